"""What a market's token is, and whether it would let money out."""

from collections.abc import Iterable
from itertools import islice

from peerwatt.chain.addresses import checksummed
from peerwatt.chain.builds import token_build
from peerwatt.chain.market import Market
from peerwatt.chain.node import Reverted

BANNED = (
    "the token refuses transfers from the market, so no money can be withdrawn until its issuer allows them"
)

_MOST_HOLDERS = 5
_NOBODY = checksummed("0x" + "11" * 20)


def minter(market: Market) -> str | None:
    """Who can mint the market's token, if that is the test token."""
    is_test_token = token_build().is_deployed_as(market.node.code(market.token.address))
    return checksummed(market.token.view("owner")) if is_test_token else None


def is_banned(market: Market, holders: Iterable[str] = ()) -> bool:
    """Whether the token would refuse to pay out of the market. Some take deposits all the same.

    A withdrawal can name any receiver, so the `holders`, the admin and a stranger must all be refused.
    """
    receivers = [market.admin(), _NOBODY, *islice(holders, _MOST_HOLDERS)]
    tokens = min(1, market.token.view("balanceOf", market.address))
    if any(_transfers(market, market.address, one, tokens) for one in receivers):
        return False
    # An empty market can only try a transfer of nothing, which some tokens refuse from anyone.
    return tokens > 0 or any(_transfers(market, one, one, 0) for one in receivers)


def _transfers(market: Market, sender: str, receiver: str, tokens: int) -> bool:
    call = market.token.build.encode_call("transfer", receiver, tokens)
    try:
        answer = market.node.call(market.token.address, call, sender=sender)
    except Reverted:
        return False
    return not answer or any(answer[:32])
