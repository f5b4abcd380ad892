"""One auction's result, read back from its events, so that a process that restarts forgets nothing."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from peerwatt.chain.events import Event
from peerwatt.chain.market import Market
from peerwatt.chain.node import Block
from peerwatt.chain.search import read_events
from peerwatt.chain.structs import PostedTrade, trades_among
from peerwatt.market.book import Offer, Trade
from peerwatt.market.orders import Opening, Order
from peerwatt.market.rounds import RoundResult


@dataclass(frozen=True)
class AuctionResult:
    """An auction's revealed orders, and the trades of its accepted result if it has one."""

    openings: list[Opening] = field(default_factory=list)
    trades: list[Trade] = field(default_factory=list)

    @property
    def result(self) -> RoundResult:
        return RoundResult(len(self.openings), self.trades)

    def fill(self, member: str) -> tuple[int, int]:
        """The Wh that the member bought and sold."""
        bought_wh = sum(trade.wh for trade in self.trades if trade.buyer == member)
        return bought_wh, sum(trade.wh for trade in self.trades if trade.seller == member)


def read_result(market: Market, auction: int, last: Block) -> AuctionResult:
    """The auction as it stood at block `last`."""
    windows = market.timing.windows(auction)
    events = read_events(market, auction, windows.reveal_opens, windows.closes, last)
    reveals = (event.arguments for event in events if event.name == "Revealed")
    openings = [Opening(Order(reveal["member"], reveal["steps"]), reveal["salt"]) for reveal in reveals]
    offers = (
        Offer(member, index, wh, price, whole)
        for (member, steps), _ in openings
        for index, (_, wh, price, whole) in enumerate(steps)
    )
    return AuctionResult(openings, trades_among(offers, accepted_in(events) or ()))


def accepted_in(events: Iterable[Event]) -> list[PostedTrade] | None:
    """From one auction's events, the pages of the accepted poster's last attempt. None if there is none."""
    attempts: dict[str, list[PostedTrade]] = {}
    for name, arguments, _ in events:
        if name == "PagePosted":
            if arguments["index"] == 0:
                attempts[arguments["poster"]] = []
            attempts.setdefault(arguments["poster"], []).extend(arguments["trades"])
        elif name == "Accepted":
            return attempts.get(arguments["poster"])
    return None
