"""What the lot auctions share: their settings, the order of sellers, and the limits on their work.

They follow D. Teixeira, L. Gomes and Z. Vale, "Single-unit and multi-unit auction framework for peer-to-peer
transactions", International Journal of Electrical Power and Energy Systems 133 (2021) 107235.

An ask has at most 1,000 lots or pieces, or 50,000 divided by the number of asks if that is fewer. Beyond
that, an indivisible lot is the size of the largest remaining need, and the pieces of a divisible one grow.
The 128 best-ranked bidders contest a lot, and a divisible lot admits more until they need more than it holds.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from peerwatt.errors import InputError
from peerwatt.market.book import Book, Offer, Trade
from peerwatt.market.mechanisms.chance import Chance
from peerwatt.market.units import MAX_WH

MAX_OFFERS = 20_000
MAX_BIDDERS = 128
MAX_LOTS_PER_ASK = 1_000
MAX_LOTS_PER_BOOK = 50_000


@dataclass(frozen=True, slots=True)
class LotSettings:
    """The size of a lot, and for `english` the opening share of the import price and the raise."""

    lot_wh: int = 100
    open_percent: int = 50
    raise_percent: int = 5


_SETTINGS = {
    "lot": ("lot_wh", 1, MAX_WH),
    "open": ("open_percent", 0, 100),
    "raise": ("raise_percent", 1, 100),
}


@dataclass(frozen=True, slots=True)
class LotAuction:
    """A lot auction as a mechanism. `keys` are the settings that its name may carry."""

    rule: Callable[[Book, LotSettings, Chance], list[Trade]]
    keys: tuple[str, ...] = ("lot",)
    settings: LotSettings = LotSettings()

    def __call__(self, book: Book) -> list[Trade]:
        offers = len(book.bids) + len(book.asks)
        if offers > MAX_OFFERS:
            raise InputError(
                f"a lot auction takes at most {MAX_OFFERS:,} steps, and this book has {offers:,}"
            )
        return self.rule(book, self.settings, Chance(book.draw))

    def configured(self, name: str) -> "LotAuction":
        """This auction with the settings in `name`, such as `english:lot=50:raise=10`."""
        values: dict[str, int] = {}
        for part in name.split(":")[1:]:
            key, _, digits = part.partition("=")
            if key not in self.keys:
                choices = ", ".join(f":{key}=N" for key in self.keys)
                raise InputError(f"the mechanism {name!r} has no setting {key!r}; it takes {choices}")
            field, low, high = _SETTINGS[key]
            if field in values:
                raise InputError(f"the mechanism {name!r} sets {key} twice")
            if not (
                digits.isascii() and digits.isdigit() and len(digits) < 10 and low <= int(digits) <= high
            ):
                raise InputError(
                    f"in the mechanism {name!r}, {key} must be a whole number from {low} to {high}"
                )
            values[field] = int(digits)
        return LotAuction(self.rule, self.keys, LotSettings(**values))


def asks_in_turn(book: Book, chance: Chance) -> Iterator[Offer]:
    """The asks seller by seller, in a drawn order. A seller has one turn however many steps it has."""
    for asks in chance.members(book.asks):
        yield from asks


def lots_per_ask(book: Book) -> int:
    """How many pieces of the set size one ask is sold in before larger ones take over."""
    return min(MAX_LOTS_PER_ASK, MAX_LOTS_PER_BOOK // max(len(book.asks), 1))


def take(needs: dict[Offer, int], bid: Offer, wh: int) -> None:
    """Takes `wh` off what a bid still needs, and forgets the bid once it is filled."""
    needs[bid] -= wh
    if not needs[bid]:
        del needs[bid]
