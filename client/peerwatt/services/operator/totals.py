"""A monthly market's totals, which the chain does not have, for its present members alone."""

from peerwatt.chain.market import Market
from peerwatt.closing.books import Books
from peerwatt.errors import InputError
from peerwatt.market.orders import Rejection
from peerwatt.services.close_totals import CloseTotals
from peerwatt.services.messages import TotalsRequest
from peerwatt.services.operator.relay import Declined
from peerwatt.services.runtime import Watch, log

FRESH_SECONDS = 300
"""How far the time in a request may be from that of the chain's latest block."""


def totals_for(request: TotalsRequest, market: Market, watch: Watch, books: Books | None) -> CloseTotals:
    """Raises `Declined` for anyone but a member, before it says anything of the books."""
    if not request.is_signed(market.domain):
        raise Declined(403, "bad_signature", "the signature is not the member's for this market and chain")
    head = watch.look().head
    if abs(head.time - request.signed_at) > FRESH_SECONDS:
        raise Declined(403, "stale_signature", f"sign within {FRESH_SECONDS} s of the latest block's time")
    if not market.account(request.member, head.number).admitted:
        raise Declined(403, "not_member", Rejection.NOT_MEMBER.value)
    try:
        close = books.find(request.close) if books and market.terms.monthly else None
        if not (books and close) or close.heading.market != market.address:
            raise Declined(404, "no_totals", "this operator does not have the books of that close")
        return CloseTotals.of(books, close)
    except InputError as error:
        log.warning("a member asked for totals: %s", error)  # Its words name a file, so they stay here.
        raise Declined(503, "unavailable", "the operator cannot read the books just now") from None
