"""The checks that every result must pass, whatever the mechanism, and the money that it moves."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from peerwatt.errors import Refused
from peerwatt.market.book import Book, Offer, Trade
from peerwatt.market.terms import Rule
from peerwatt.market.units import BASIS_POINTS, RATE_PER_PRICE, format_price, format_rate


class Totals(NamedTuple):
    """A result's grid fees, and its spread: what buyers pay less what sellers get before the fee."""

    fees: int
    spread: int


def fee(trade: Trade, fee_bps: int) -> int:
    """The grid fee on a trade: basis points of the seller's receipts, capped at the seller's gain."""
    gain = trade.seller_rate - trade.ask.price * RATE_PER_PRICE
    return trade.wh * min(abs(trade.seller_rate) * fee_bps // BASIS_POINTS, max(gain, 0))


def totals(trades: Sequence[Trade], fee_bps: int) -> Totals:
    """What a result pays to the grid, and leaves over or short."""
    fees = sum(fee(trade, fee_bps) for trade in trades) if fee_bps else 0
    return Totals(fees, sum(trade.wh * (trade.buyer_rate - trade.seller_rate) for trade in trades))


def violations(book: Book, trades: Sequence[Trade], rule: Rule) -> Iterator[Refused]:
    """Every breach of individual rationality, budget balance or a step's size, under the contract's names."""
    if not trades:
        return
    bids, asks = dict.fromkeys(book.bids, 0), dict.fromkeys(book.asks, 0)
    for trade in trades:
        for offer, filled in ((trade.bid, bids), (trade.ask, asks)):
            if offer in filled:
                filled[offer] += trade.wh
            else:
                yield Refused("UnknownOrder", f"{_name(offer)} is not on that side of the revealed book")
        if breach := _price_breach(trade, rule):
            yield breach
    for offer, wh in (*bids.items(), *asks.items()):
        if wh > offer.wh:
            yield Refused("Overfilled", f"{_name(offer)} trades {wh} Wh of {offer.wh}")
        elif offer.whole and 0 < wh < offer.wh:
            yield Refused("WholeStepCut", f"{_name(offer)} is whole-only but trades {wh} Wh of {offer.wh}")


def _price_breach(trade: Trade, rule: Rule) -> Refused | None:
    bid, ask, wh, buyer_rate, seller_rate = trade
    if wh <= 0:
        return Refused("EmptyTrade", f"{_pair(trade)} has no energy")
    if buyer_rate > bid.price * RATE_PER_PRICE:
        detail = (
            f"{bid.member} would pay {format_rate(buyer_rate)}, above its bid of {format_price(bid.price)}"
        )
        return Refused("BuyerAboveBid", detail)
    if seller_rate < ask.price * RATE_PER_PRICE:
        detail = (
            f"{ask.member} would get {format_rate(seller_rate)}, below its ask of {format_price(ask.price)}"
        )
        return Refused("SellerBelowAsk", detail)
    if bid.price < ask.price:
        return Refused("BidBelowAsk", f"{_pair(trade)} joins a bid to a higher ask")
    within_gain = buyer_rate >= ask.price * RATE_PER_PRICE and seller_rate <= bid.price * RATE_PER_PRICE
    if buyer_rate < seller_rate and not (rule is Rule.VCG and within_gain):
        return Refused("MoneyCreated", f"{_pair(trade)} pays out more than it takes in")
    if buyer_rate > seller_rate and rule not in (Rule.MCAFEE, Rule.TRADE_REDUCTION):
        return Refused("MoneySkimmed", f"{_pair(trade)} takes in more than it pays out")
    return None


def _name(offer: Offer) -> str:
    return f"step {offer.step} of {offer.member}"


def _pair(trade: Trade) -> str:
    return f"the trade from {trade.seller} to {trade.buyer}"
