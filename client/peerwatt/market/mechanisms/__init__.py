"""The mechanisms by name, and `clear`, which runs one on a book.

A market stores only its mechanism's name, and an audit replays it years later. So what a built-in name
computes must never change: a different rule needs a new name.
"""

import re
from collections.abc import Callable
from functools import partial
from operator import index

from peerwatt.errors import InputError
from peerwatt.market.book import Book, Trade
from peerwatt.market.mechanisms import bounded, multi_unit, proved, single_unit
from peerwatt.market.mechanisms.continuous import continuous
from peerwatt.market.mechanisms.lots import LotAuction
from peerwatt.market.mechanisms.whole import clear_whole_steps
from peerwatt.market.units import RATE_PER_PRICE

__all__ = ["Mechanism", "clear", "find_mechanism", "mechanism_names", "register_mechanism"]

Mechanism = Callable[[Book], list[Trade]]

_BUILT_IN: dict[str, Mechanism] = {
    "midpoint": proved.midpoint,
    "mcafee": proved.mcafee,
    "trade-reduction": proved.trade_reduction,
    "vcg": proved.vcg,
    "average": proved.average,
    "uniform": proved.uniform,
    "pay-as-bid": proved.pay_as_bid,
    "vickrey": bounded.vickrey,
    "second-price": bounded.second_price,
    "winners-mean": bounded.winners_mean,
    "bid-mean": bounded.bid_mean,
    "weighted-mean": bounded.weighted_mean,
    "english": LotAuction(partial(single_unit.sell_lots, single_unit.english), ("lot", "open", "raise")),
    "dutch": LotAuction(partial(single_unit.sell_lots, single_unit.dutch)),
    "lot-first-price": LotAuction(partial(single_unit.sell_lots, single_unit.first_price)),
    "lot-second-price": LotAuction(partial(single_unit.sell_lots, single_unit.second_price)),
    "lot-mixed": LotAuction(partial(single_unit.sell_lots, single_unit.mixed)),
    "lot-uniform": LotAuction(multi_unit.uniform),
    "lot-discriminatory": LotAuction(multi_unit.discriminatory),
}
_OPTIONAL: dict[str, Mechanism] = {"sbba": bounded.sbba, "continuous": continuous}
"""Built in too, but compared only when named. A rule that a program registers under such a name wins."""
_REDUCING = (proved.mcafee, proved.trade_reduction, bounded.sbba)
_NAME = re.compile(r"[a-z][a-z0-9_-]{0,31}")
_registered: dict[str, Mechanism] = {}


def clear(book: Book, mechanism: str = "midpoint", *, as_published: bool = False) -> list[Trade]:
    """The trades that `mechanism` makes of `book`, in matching order, with no whole-only step cut.

    Parameters
    ----------
    book : Book
        The ranked bids and asks, as `seeded_book` makes them.
    mechanism : str
        The name of a built-in or a registered mechanism.
    as_published : bool
        Leave a price as the rule gives it. By default it is clamped between its trade's ask and bid.

    Returns
    -------
    list of Trade
        Energy is in Wh, and rates are in 1e-18 of the currency per Wh.

    References
    ----------
    `mcafee`: R. P. McAfee, "A dominant strategy double auction", Journal of Economic Theory 56 (1992).

    `sbba`: E. Segal-Halevi, A. Hassidim and Y. Aumann, "SBBA: a Strongly-Budget-Balanced Double-Auction
    Mechanism", 2016, arXiv:1607.05139.

    Examples
    --------
    >>> from peerwatt import Band, Book, Offer, clear
    >>> bid, ask = Offer("ann", 0, 500, 190_000), Offer("bob", 0, 300, 110_000)
    >>> book = Book((bid,), (ask,), Band(100_000, 200_000), bytes(32))
    >>> [(trade.wh, trade.buyer_rate / 1e15) for trade in clear(book)]
    [(300, 0.15)]
    """
    function = find_mechanism(mechanism)
    if not book.bids or not book.asks:
        return []
    trades = clear_whole_steps(book, function, reducing=function in _REDUCING)
    return trades if as_published else [_clamp(trade) for trade in trades]


def mechanism_names(*, every: bool = False) -> list[str]:
    """The mechanisms that a comparison runs by default, or `every` one. Registered ones come last."""
    optional = [name for name in _OPTIONAL if every and name not in _registered]
    return [*_BUILT_IN, *optional, *_registered]


def find_mechanism(name: str) -> Mechanism:
    """The bare rule with this name, without the clamp and the whole-only loop that `clear` adds.

    A lot auction's name may carry settings: `english:lot=50:raise=10`.
    """
    if function := _BUILT_IN.get(name) or _registered.get(name) or _OPTIONAL.get(name):
        return function
    plain_name = name.partition(":")[0]
    if isinstance(auction := _BUILT_IN.get(plain_name), LotAuction):
        return auction.configured(name)
    if plain_name in (names := mechanism_names(every=True)):
        raise InputError(f"the mechanism {plain_name!r} takes no settings, so {name!r} names nothing")
    raise InputError(f"there is no mechanism {name!r}; choose from {', '.join(names)}")


def register_mechanism(name: str, function: Mechanism) -> None:
    """Makes `function` available as `name` in this process, in place of any registered under it before.

    Parameters
    ----------
    name : str
        A lower-case letter, then up to 31 more, digits, `-` or `_`.
    function : callable
        Takes a `Book` with at least one bid and one ask, and returns a list of `Trade`, in whole Wh and whole
        1e-18 of the currency per Wh. To be auditable it must depend on that book alone.

    Examples
    --------
    >>> from peerwatt import clear, register_mechanism
    >>> register_mechanism("best-pair", lambda book: clear(book, "midpoint")[:1])
    """
    if name in _BUILT_IN:
        raise InputError(f"{name!r} is a built-in mechanism and cannot be replaced")
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot name a mechanism: use a lower-case letter, then up to 31 more, digits, - or _"
        )
    if not callable(function):
        raise InputError(f"the mechanism {name!r} must be a function from a book to a list of trades")
    _registered[name] = partial(_in_integers, name, function)


def _in_integers(name: str, function: Mechanism, book: Book) -> list[Trade]:
    given = function(book)
    try:
        return [Trade(bid, ask, *map(index, numbers)) for bid, ask, *numbers in given]
    except (TypeError, ValueError):
        raise InputError(f"the mechanism {name!r} must return trades in whole numbers") from None


def _clamp(trade: Trade) -> Trade:
    bid, ask, wh, buyer_rate, seller_rate = trade
    low, high = ask.price * RATE_PER_PRICE, bid.price * RATE_PER_PRICE
    if low <= buyer_rate <= high and low <= seller_rate <= high:
        return trade
    return Trade(bid, ask, wh, min(max(buyer_rate, low), high), min(max(seller_rate, low), high))
