"""Each way to cheat is refused by name, with no balance changed, and the honest result still passes."""

import pytest

from tests.support.cast import (
    ANN,
    BOB,
    CAT,
    CLEARER,
    DAN,
    EVE,
    FAY,
    STRANGER,
    band,
    buy,
    rate,
    sell,
)
from tests.support.rig import posted, result

ORDERS = {ANN: buy(100, 19), BOB: buy(50, 17), CAT: buy(100, 11), DAN: sell(120, 11), EVE: sell(100, 15)}
FIRST, SECOND, THIRD = posted(ANN, DAN, 100, 15), posted(BOB, DAN, 20, 14), posted(BOB, EVE, 30, 16)


def with_first(first):
    return result(first, SECOND, THIRD, rest=[CAT])


def with_rest(*members):
    return result(FIRST, SECOND, THIRD, rest=members)


# FAY commits and does not reveal.
MIDPOINT = {
    "a price above the bid": ("BuyerAboveBid", [ANN], with_first(posted(ANN, DAN, 100, 19.0001))),
    "a price below the ask": ("SellerBelowAsk", [DAN], with_first(posted(ANN, DAN, 100, 10.9999))),
    "money created": ("MoneyCreated", [ANN, DAN], with_first(FIRST._replace(seller_rate=rate(15) + 1))),
    "money skimmed": ("MoneySkimmed", [ANN, DAN], with_first(FIRST._replace(seller_rate=rate(15) - 1))),
    "an overfilled bid": ("Overfilled", [ANN], with_first(FIRST._replace(wh=101))),
    "an overfilled ask": ("Overfilled", [DAN], result(FIRST, SECOND._replace(wh=50), rest=[CAT, EVE])),
    "a repeated trade": ("Overfilled", [ANN], result(FIRST, FIRST, SECOND, THIRD, rest=[CAT])),
    "a filled bid in a cut": (
        "Overfilled",
        [BOB],
        result(FIRST, SECOND, THIRD, cuts=[(BOB, EVE)], rest=[CAT]),
    ),
    "a trade of nothing": ("EmptyTrade", [ANN, DAN], with_first(FIRST._replace(wh=0))),
    "an unrevealed order": ("UnknownOrder", [FAY], with_first(FIRST._replace(seller=FAY))),
    "a stranger's order": ("UnknownOrder", [STRANGER], with_first(FIRST._replace(buyer=STRANGER))),
    "a step past the order's last": ("UnknownOrder", [ANN], with_first(FIRST._replace(buy_step=1))),
    "an unrevealed order in the rest": ("UnknownOrder", [FAY], with_rest(FAY)),
    "an ask as a bid": ("WrongSide", [EVE], with_first(FIRST._replace(buyer=EVE))),
    "a bid as an ask": ("WrongSide", [CAT], with_first(FIRST._replace(seller=CAT))),
    "a repeated order": ("OrderRepeated", [CAT], with_rest(CAT, CAT)),
    "a traded order in place of one left out": ("OrderRepeated", [EVE], with_rest(EVE)),
    "an order left out": ("OrderLeftOut", ["4 of the 5"], with_rest()),
    "a better bid skipped": (
        "BetterOrderSkipped",
        [ANN],
        result(posted(BOB, DAN, 50, 14), posted(ANN, DAN, 70, 15), posted(ANN, EVE, 30, 17), rest=[CAT]),
    ),
    "a better ask skipped": (
        "BetterOrderSkipped",
        [DAN],
        result(posted(ANN, EVE, 100, 17), rest=[BOB, CAT, DAN]),
    ),
    "a better ask left unfinished": (
        "BetterOrderSkipped",
        [DAN],
        result(FIRST, posted(BOB, EVE, 50, 16), rest=[CAT]),
    ),
    "a trade left out": ("TradeLeftOut", [BOB, EVE], result(FIRST, SECOND, rest=[CAT, EVE])),
    "a trade cut short": ("TradeLeftOut", [ANN, DAN], with_first(FIRST._replace(wh=99))),
    "a trade passed off as cut": (
        "TradeLeftOut",
        [BOB, EVE],
        result(FIRST, SECOND, cuts=[(BOB, EVE)], rest=[CAT]),
    ),
    "a cut that could not trade": (
        "BidBelowAsk",
        [CAT, EVE],
        result(FIRST, SECOND, THIRD, cuts=[(CAT, EVE)]),
    ),
    "an empty result": ("OrderLeftOut", ["0 of the 5"], result()),
    "an empty result that lists every order": ("TradeLeftOut", [ANN, DAN], result(rest=ORDERS)),
    "a fair-looking price": ("WrongPrice", [ANN, DAN], with_first(posted(ANN, DAN, 100, 15.0001))),
}


@pytest.mark.parametrize(("rule", "named", "page"), MIDPOINT.values(), ids=MIDPOINT)
def test_a_dishonest_midpoint_result(rig, rule, named, page):
    rig.collect(ORDERS, silent=[FAY])
    with rig.refuses(rule, *named):
        rig.post(page)
    assert rig.post(with_first(FIRST)).named("Settled")


# The walk is ANN-DAN, BOB-DAN, BOB-EVE, CAT-EVE, so CAT and EVE give up the last two matches.
REDUCED_ORDERS = ORDERS | {CAT: buy(100, 16)}
KEPT = posted(ANN, DAN, 100, 16, 15), posted(BOB, DAN, 20, 16, 15)
CUTS = (BOB, EVE), (CAT, EVE)
REDUCED = {
    "the last ask kept": (
        "MarginalTradeKept",
        result(*KEPT, posted(BOB, EVE, 30, 16, 15), cuts=CUTS[1:]),
    ),
    "a match too many cut": ("TradeLeftOut", result(KEPT[0], cuts=[(BOB, DAN), *CUTS])),
    "every match cut": ("TradeLeftOut", result(cuts=[(ANN, DAN), (BOB, DAN), *CUTS])),
    "the walk stopped early": ("TradeLeftOut", result(*KEPT, cuts=CUTS[:1], rest=[CAT])),
    "buyers undercharged": (
        "WrongPrice",
        result(*(t._replace(buyer_rate=rate(15)) for t in KEPT), cuts=CUTS),
    ),
    "sellers overpaid": ("WrongPrice", result(*(t._replace(seller_rate=rate(16)) for t in KEPT), cuts=CUTS)),
    "one buyer favoured": ("WrongPrice", result(KEPT[0], posted(BOB, DAN, 20, 15, 15), cuts=CUTS)),
    "one seller favoured": ("WrongPrice", result(KEPT[0], posted(BOB, DAN, 20, 16, 16), cuts=CUTS)),
    "money created": ("MoneyCreated", result(*(t._replace(buyer_rate=rate(14)) for t in KEPT), cuts=CUTS)),
}


@pytest.mark.parametrize("mechanism", ["trade-reduction", "mcafee"])
@pytest.mark.parametrize(("rule", "page"), REDUCED.values(), ids=REDUCED)
def test_a_dishonest_reduced_result(deploy, mechanism, rule, page):
    # In this band McAfee's price is below every ask, so that it reduces too.
    rig = deploy(mechanism, band=band(0, 20))
    rig.collect(REDUCED_ORDERS)
    with rig.refuses(rule):
        rig.post(page)
    assert rig.post(result(*KEPT, cuts=CUTS)).named("Settled")


def test_the_last_bid_kept(deploy):
    rig = deploy("trade-reduction")
    rig.collect({ANN: buy(100, 19), DAN: sell(50, 11), EVE: sell(50, 15)})
    with rig.refuses("MarginalTradeKept", ANN, EVE):
        rig.post(result(posted(ANN, DAN, 50, 19, 15), cuts=[(ANN, EVE)]))
    rig.post(result(cuts=[(ANN, DAN), (ANN, EVE)]))


def test_a_trade_cut_where_mcafee_cuts_none(deploy):
    rig = deploy("mcafee")
    rig.collect({ANN: buy(100, 19), DAN: sell(100, 11)})
    with rig.refuses("TradeLeftOut", ANN, DAN):
        rig.post(result(cuts=[(ANN, DAN)]))


@pytest.mark.parametrize("listed", [True, False], ids=["listed", "served second"])
def test_a_wrong_tie(rig, listed):
    book = rig.collect({ANN: buy(100 if listed else 150, 18), DAN: sell(100, 12), EVE: sell(100, 12)})
    winner, loser = (ask.member for ask in book.asks)
    favour = posted(ANN, loser, 100, 15)
    with rig.refuses("WrongTie", winner):
        rig.post(result(favour, rest=[winner]) if listed else result(favour, posted(ANN, winner, 50, 15)))
    rig.post(rig.honest(book))


def test_an_order_from_an_earlier_auction(rig):
    rig.trade({DAN: sell(100, 12)})
    rig.next_auction()
    rig.collect({ANN: buy(100, 18), EVE: sell(100, 19)})
    with rig.refuses("UnknownOrder", DAN):
        rig.post(result(posted(ANN, DAN, 100, 15)))


def test_an_earlier_order_of_a_member_who_is_now_silent(rig):
    rig.trade({DAN: sell(100, 12)})
    rig.next_auction()
    rig.collect({ANN: buy(100, 18), EVE: sell(100, 19)}, silent=[DAN])
    with rig.refuses("UnknownOrder", DAN):
        rig.post(result(posted(ANN, DAN, 100, 15)))


def test_a_step_left_over_from_an_earlier_and_longer_order(rig):
    rig.trade({DAN: [sell(100, 12), sell(100, 12)]})
    rig.next_auction()
    rig.collect({ANN: buy(100, 18), DAN: sell(100, 19)})
    with rig.refuses("UnknownOrder", DAN):
        rig.post(result(posted(ANN, DAN, 100, 15, steps=(0, 1))))


def test_a_second_result(rig):
    rig.collect(ORDERS)
    rig.post(with_first(FIRST))
    for poster in (CLEARER, STRANGER):
        with rig.refuses("AuctionNotOpen", rig.auction):
            rig.post(with_first(FIRST), poster)
