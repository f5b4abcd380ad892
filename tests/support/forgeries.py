"""Seeded random orders, and every way to make one change to a result."""

from peerwatt.chain.pages import Cut, StepId
from peerwatt.chain.structs import PostedTrade
from peerwatt.market.orders import Side, Step


def random_steps(chance, band, *, whole=False):
    """A valid order. Prices and sizes come from short lists, so that ties are the usual case."""
    low, high = band
    prices = [low + (high - low) * sixth // 6 for sixth in range(7)] + [chance.randint(low, high)]
    lowest_ask = chance.choice([low, low, high + 1, high + 1, *prices[2:5]])
    return [
        Step(
            Side.BUY if price < lowest_ask else Side.SELL,
            chance.choice([1, 50, 100, 100, 100, 250, 333]),
            price,
            whole and chance.random() < 0.3,
        )
        for price in chance.choices(prices, k=chance.choice([1, 1, 1, 2, 3, 8]))
    ]


def forgeries(page, book):
    """Each page that differs from this proved one by one change."""
    bids, asks = ([StepId(offer.member, offer.step) for offer in side] for side in (book.bids, book.asks))
    trades, cuts, rest = list(page.trades), list(page.cuts), list(page.rest)
    # The rest's bids and asks may be mixed in any way, so each side is changed by itself.
    rest_bids, rest_asks = ([step for step in rest if step in side] for side in (bids, asks))

    yield from (page._replace(trades=new) for new in _edits(trades, lambda t: _other_trades(t, bids, asks)))
    yield from (page._replace(cuts=new) for new in _edits(cuts, lambda cut: _other_pairs(cut, bids, asks)))
    for side, others in ((rest_bids, rest_asks), (rest_asks, rest_bids)):
        for new in _edits(side, lambda step: [other for other in (*bids, *asks) if other != step]):
            yield page._replace(rest=new + others)
    if trades:
        yield page._replace(trades=trades[:-1], cuts=[Cut(*trades[-1][:4]), *cuts])
        for changes in ((1, 0), (0, -1), (1, 1), (-1, -1)):
            yield page._replace(trades=[_repriced(trade, *changes) for trade in trades])
    if trades and cuts:
        offers = {(offer.member, offer.step): offer.wh for offer in (*book.bids, *book.asks)}
        for trade in trades:
            offers[trade[:2]] -= trade.wh
            offers[trade[2:4]] -= trade.wh
        wh = min(offers[cuts[0][:2]], offers[cuts[0][2:]])
        yield page._replace(trades=[*trades, PostedTrade(*cuts[0], wh, *trades[0][5:])], cuts=cuts[1:])


def _edits(entries, alternatives):
    """The list with one entry dropped, repeated, swapped with the next, or replaced."""
    for at, entry in enumerate(entries):
        before, after = entries[:at], entries[at + 1 :]
        yield before + after
        yield [*before, entry, entry, *after]
        if after:
            yield [*before, after[0], entry, *after[1:]]
        yield from ([*before, other, *after] for other in alternatives(entry))


def _other_trades(trade, bids, asks):
    yield from _other_pairs(trade, bids, asks)
    for change in (1, -1):
        yield trade._replace(wh=trade.wh + change)
        yield from (_repriced(trade, *pair) for pair in ((change, 0), (0, change), (change, change)))


def _other_pairs(pair, bids, asks):
    yield from (pair._replace(buyer=member, buy_step=step) for member, step in _neighbours(pair[:2], bids))
    yield from (pair._replace(seller=member, sell_step=step) for member, step in _neighbours(pair[2:4], asks))


def _neighbours(step, side):
    at = side.index(step)
    return side[max(at - 1, 0) : at] + side[at + 1 : at + 2]


def _repriced(trade, buyer_change, seller_change):
    return trade._replace(
        buyer_rate=trade.buyer_rate + buyer_change, seller_rate=trade.seller_rate + seller_change
    )
