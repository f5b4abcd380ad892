"""Turning a result into the pages that the contract checks, and any long list into transactions that fit."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from eth_abi import abi

from peerwatt.chain.builds import keccak
from peerwatt.chain.structs import PostedTrade
from peerwatt.market.book import Book, Trade
from peerwatt.market.orders import Opening
from peerwatt.market.terms import Terms
from peerwatt.market.walk import walk

_T = TypeVar("_T")

# Upper bounds on what one entry costs, with every word that it writes written for the first time. None is
# under 140 gas for each byte of calldata, so a transaction within the gas cap is also within 128 KB.
COMMIT_GAS = 85_000
ADMISSION_GAS = 85_000
POOLED_ADMISSION_GAS = 165_000
BAND_GAS = 70_000
READING_GAS = 50_000
BOOKING_GAS = 80_000
AMENDMENT_GAS = 14_000
POOL_LINE_GAS, POOL_CHARGE_GAS = 85_000, 32_000
_REVEAL_GAS, _STEP_GAS = 60_000, 14_000
_TRADE_GAS, _FIRST_WRITES_GAS = 50_000, 46_000
_CUT_GAS, _REST_GAS = 20_000, 9_000
_OVERHEAD_GAS = 1_200_000


class Cut(NamedTuple):
    """A match of the greedy walk that trade reduction gives up."""

    buyer: str
    buy_step: int
    seller: str
    sell_step: int


class StepId(NamedTuple):
    member: str
    step: int


class Page(NamedTuple):
    """The contract's `Page`."""

    number: int
    last: bool
    trades: Sequence[PostedTrade]
    cuts: Sequence[Cut] = ()
    rest: Sequence[StepId] = ()


def whole_page(book: Book, trades: Sequence[Trade], terms: Terms) -> Page:
    """The result as a single page, with the proof if the market's mechanism is proved."""
    posted = [PostedTrade.of(trade) for trade in trades]
    if not terms.proved:
        return Page(0, True, posted)
    matches = walk(book.bids, book.asks).matches[len(trades) :]
    cuts = [Cut(bid.member, bid.step, ask.member, ask.step) for bid, ask, _ in matches]
    named = {pair[side : side + 2] for pair in (*posted, *cuts) for side in (0, 2)}
    steps = (StepId(offer.member, offer.step) for offer in (*book.bids, *book.asks))
    return Page(0, True, posted, cuts, [step for step in steps if step not in named])


def split(page: Page, terms: Terms, gas_cap: int) -> list[Page]:
    """The same result in as many pages as the gas cap needs."""
    gas = {PostedTrade: trade_gas(terms), Cut: _CUT_GAS, StepId: _REST_GAS}
    entries: list[PostedTrade | Cut | StepId] = [*page.trades, *page.cuts, *page.rest]
    parts = list(batches(entries, lambda entry: gas[type(entry)], gas_cap)) or [[]]
    return [
        Page(
            number,
            number == len(parts) - 1,
            [entry for entry in part if isinstance(entry, PostedTrade)],
            [entry for entry in part if isinstance(entry, Cut)],
            [entry for entry in part if isinstance(entry, StepId)],
        )
        for number, part in enumerate(parts)
    ]


def digests(trades: Iterable[PostedTrade]) -> list[bytes]:
    """The contract's digest of no trades, of the first, of the first two, and so on."""
    chain = [bytes(32)]
    for trade in trades:
        encoded = abi.encode(("address", "uint8", "address", "uint8", "uint32", "int80", "int80"), trade)
        chain.append(keccak(chain[-1] + encoded))
    return chain


def batches(entries: Iterable[_T], gas: Callable[[_T], int], gas_cap: int) -> Iterator[list[_T]]:
    """Consecutive runs of entries that each fit one transaction."""
    batch: list[_T] = []
    used = _OVERHEAD_GAS
    for entry in entries:
        if batch and used + gas(entry) > gas_cap:
            yield batch
            batch, used = [], _OVERHEAD_GAS
        batch.append(entry)
        used += gas(entry)
    if batch:
        yield batch


def reveal_gas(opening: Opening) -> int:
    return _REVEAL_GAS + _STEP_GAS * len(opening.order.steps)


def trade_gas(terms: Terms) -> int:
    """Positions in a metered market and fill counts in a bounded one are two more words a trade each.

    So are a pool's marks of its traders, if their seats lie far apart.
    """
    return _TRADE_GAS + _FIRST_WRITES_GAS * (terms.metered + terms.pooled + (not terms.proved))
