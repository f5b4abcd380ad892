"""Finishing a settlement that its poster left half done. Until someone does, no new order can be sealed."""

from bisect import bisect_left

from peerwatt.chain.events import decode
from peerwatt.chain.logs import read_logs
from peerwatt.chain.market import Market, Mined
from peerwatt.chain.sender import Sender
from peerwatt.chain.structs import PostedTrade, Status
from peerwatt.errors import NodeError, Refused

_OVERTAKEN = ("NothingToSettle", "NotTheAcceptedTrades")


def finish_settlement(market: Market, sender: Sender) -> Mined | None:
    """Applies what is left of an accepted result. Returns None if nothing was, or another sender did it."""
    while any(left := market.contract.view("unsettledDigest")):
        auction = market.contract.view("latestAuction")
        if market.auction(auction).status is not Status.ACCEPTED:
            break
        try:
            return market.settle(sender, auction, accepted_trades(market, auction))
        except Refused as refusal:
            if refusal.rule not in _OVERTAKEN or market.contract.view("unsettledDigest") == left:
                raise
    return None


def accepted_trades(market: Market, auction: int) -> list[PostedTrade]:
    """The trades of the auction's accepted result, from the pages of the poster's last attempt."""
    node, windows = market.node, market.timing.windows(auction)
    blocks = range(market.contract.view("deployBlock"), node.block().number + 1)
    first, after = (
        blocks.start + bisect_left(blocks, moment, key=lambda number: node.block(number).time)
        for moment in (windows.clear_opens, windows.closes)
    )
    attempts: dict[str, list[PostedTrade]] = {}
    for name, arguments, _ in map(decode, read_logs(node, market.address, first, after - 1)):
        if name == "PagePosted" and arguments["auction"] == auction:
            earlier = attempts.get(arguments["poster"], []) if arguments["index"] else []
            attempts[arguments["poster"]] = [*earlier, *arguments["trades"]]
        elif name == "Accepted" and arguments["auction"] == auction:
            return attempts[arguments["poster"]]
    raise NodeError(f"the node's logs hold no accepted result for auction {auction}")
