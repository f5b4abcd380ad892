"""One auction, read back from its events. No process needs a memory of it, so a restart forgets nothing."""

from dataclasses import dataclass, field

from peerwatt.chain.events import Event, decode
from peerwatt.chain.logs import read_logs
from peerwatt.chain.market import Market
from peerwatt.chain.node import Block
from peerwatt.chain.structs import PostedTrade
from peerwatt.live.watching import first_block_from
from peerwatt.market.book import Offer, Trade
from peerwatt.market.orders import Opening, Order
from peerwatt.market.rounds import RoundResult


@dataclass(frozen=True)
class Outcome:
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


def read_events(market: Market, auction: int, start: int, end: int, last: Block) -> list[Event]:
    """The auction's events from Unix time `start` to just before `end`, as far as block `last`."""
    node = market.node
    first_block, last_block = first_block_from(node, start, last), first_block_from(node, end, last) - 1
    events = map(decode, read_logs(node, market.address, first_block, last_block))
    return [event for event in events if event.arguments.get("auction") == auction]


def read_outcome(market: Market, auction: int, last: Block) -> Outcome:
    """The auction as it stood at block `last`."""
    windows = market.timing.windows(auction)
    openings: list[Opening] = []
    attempts: dict[str, list[PostedTrade]] = {}
    accepted: list[PostedTrade] = []
    for name, arguments, _ in read_events(market, auction, windows.reveal_opens, windows.closes, last):
        if name == "Revealed":
            openings.append(Opening(Order(arguments["member"], arguments["steps"]), arguments["salt"]))
        elif name == "PagePosted":
            if arguments["index"] == 0:
                attempts[arguments["poster"]] = []
            attempts[arguments["poster"]] += arguments["trades"]
        elif name == "Accepted":
            accepted = attempts[arguments["poster"]]
    offers = {
        (member, index): Offer(member, index, wh, price, whole)
        for (member, steps), _ in openings
        for index, (_, wh, price, whole) in enumerate(steps)
    }
    trades = [
        Trade(offers[buyer, buy_step], offers[seller, sell_step], *terms)
        for buyer, buy_step, seller, sell_step, *terms in accepted
    ]
    return Outcome(openings, trades)
