"""Finishing a settlement that its poster left half done. Until someone does, no new order can be sealed."""

from collections.abc import Iterable

from peerwatt.chain.events import Event
from peerwatt.chain.market import Market, Mined
from peerwatt.chain.searching import read_events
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
    """The trades of the auction's accepted result."""
    windows = market.timing.windows(auction)
    trades = accepted_in(
        read_events(market, auction, windows.clear_opens, windows.closes, market.node.block())
    )
    if trades is None:
        raise NodeError(f"the node's logs hold no accepted result for auction {auction}")
    return trades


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
