"""A clearer who cheats, for showing what the contract does about it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from peerwatt.chain.node import Node
from peerwatt.errors import PeerwattError, Refused
from peerwatt.market.book import Trade
from peerwatt.market.units import RATE_PER_PRICE
from peerwatt.simulation.chain_venue import ChainVenue
from peerwatt.simulation.venue import Plan, Settlement


class Tampered(NamedTuple):
    """What the clearer tried, and the contract's answer."""

    attempt: str
    refusal: Refused


class TamperingVenue(ChainVenue):
    """In the first auction that allows it, tries dishonest results first, and adds them to `tampered`."""

    def __init__(self, plan: Plan, node: Node, tampered: list[Tampered]) -> None:
        super().__init__(plan, node)
        self.tampered = tampered

    def settle(self, trades: Sequence[Trade]) -> Settlement:
        if not self.tampered and len(trades) > 1 and trades[0].bid.price > trades[0].ask.price:
            for attempt, dishonest in _dishonest_results(trades):
                try:
                    super().settle(dishonest)
                except Refused as refusal:
                    self.tampered.append(Tampered(attempt, refusal))
                else:
                    raise PeerwattError(f"the contract accepted a result that {attempt}")
        return super().settle(trades)


def _dishonest_results(trades: Sequence[Trade]) -> Iterator[tuple[str, Sequence[Trade]]]:
    first, *others = trades
    bid_rate = first.bid.price * RATE_PER_PRICE
    above = bid_rate + RATE_PER_PRICE
    yield "charges a buyer more than its bid", [first._replace(buyer_rate=above, seller_rate=above), *others]
    yield "keeps a cut for the clearer", [first._replace(buyer_rate=bid_rate), *others]
    favour = first._replace(buyer_rate=bid_rate, seller_rate=bid_rate)
    yield "favours a seller, within both limits", [favour, *others]
    yield "leaves out the last trade", trades[:-1]
