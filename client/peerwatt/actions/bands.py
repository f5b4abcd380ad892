"""Reading and changing a market's schedule of bands."""

from peerwatt.chain.closes import schedule_in
from peerwatt.chain.market import Market
from peerwatt.chain.search import find_events
from peerwatt.chain.sender import Sender
from peerwatt.errors import InputError, Refused
from peerwatt.files.clock import spell_time
from peerwatt.market.orders import Band
from peerwatt.tariffs.tariff import Tariff

MAX_SLOTS = 200_000
MAX_CHANGES = 5_000

_LEAD_SECONDS = 5
"""Time for the transaction to be mined before the first slot's commits open."""


def schedule(market: Market, from_slot: int) -> dict[int, Band]:
    """The band of `from_slot`, and each later change."""
    changes = schedule_in(find_events(market, ["BandSet"]))
    return {from_slot: market.band(from_slot)} | {slot: band for slot, band in changes if slot > from_slot}


def set_tariff(
    market: Market,
    sender: Sender,
    tariff: Tariff,
    *,
    start: int | None = None,
    end: int | None = None,
    seconds: int | None = None,
    within: tuple[int, int] | None = None,
) -> dict[int, Band]:
    """Gives the tariff's prices to the slots that begin in a period, and returns the changes that it sent.

    The period runs from the Unix time `start`, or as soon as it can, to `end` or for `seconds`. Slots outside
    it keep their bands. With no end, the first slot's band holds from then on. A tariff without a time zone
    of its own is read in UTC. With `within`, the period is cut to these two Unix times. In a monthly market
    it may begin in the past, and closes then take its prices for the slots that had no trade.
    """

    def attempt() -> dict[int, Band]:
        first, after = _period(market, start, end, seconds)
        if within and after is not None:
            first, after = _cut(first, after, within, market.timing.slot_seconds)
        unopened = (
            market.timing.first_unopened_slot(market.node.block().time) if market.terms.monthly else first
        )
        middle = max(first, unopened if after is None else min(unopened, after))
        late = _changes(market, tariff, first, middle) if first < middle else {}
        coming = _changes(market, tariff, middle, after) if middle != after else {}
        if coming:
            # The contract drops every band after a change, so those beyond the period are sent again.
            market.set_bands(sender, coming := coming if after is None else coming | schedule(market, after))
        if late:
            market.amend_bands(sender, late, middle)
        return late | coming

    try:
        return attempt()
    except Refused as refusal:
        if refusal.rule != "SlotAlreadyOpen" or (start is not None and not market.terms.monthly):
            raise
    sender.send(sender.address)  # A chain that seals only on demand shows its time in a new block.
    return attempt()


def _period(
    market: Market, start: int | None, end: int | None, seconds: int | None
) -> tuple[int, int | None]:
    timing, now = market.timing, market.node.block().time
    length = timing.slot_seconds
    first = timing.first_unopened_slot(now + _LEAD_SECONDS) if start is None else -(-start // length)
    if first < (earliest := timing.first_unopened_slot(now)) and not market.terms.monthly:
        raise InputError(
            "a band is fixed once its slot's commits open: "
            f"the earliest that can change is at {spell_time(earliest * length, 0)}"
        )
    if seconds is not None:
        end = first * length + seconds
    after = None if end is None else -(-end // length)
    if after is not None and not 0 < after - first <= MAX_SLOTS:
        raise InputError(
            f"a period holds 1 to {MAX_SLOTS:,} slots, and this one, from {spell_time(first * length, 0)}, "
            f"holds {max(0, after - first):,}"
        )
    return first, after


def _cut(first: int, after: int, within: tuple[int, int], length: int) -> tuple[int, int]:
    start, end = (-(-time // length) for time in within)
    if max(first, start) >= min(after, end):
        raise InputError(
            f"the tariff has no prices between {spell_time(first * length, 0)} "
            f"and {spell_time(after * length, 0)}"
        )
    return max(first, start), min(after, end)


def _changes(market: Market, tariff: Tariff, first: int, after: int | None) -> dict[int, Band]:
    slots = range(first, first + 1 if after is None else after)
    bands = tariff.bands([slot * market.timing.slot_seconds for slot in slots], [0] * len(slots))
    if not market.terms.shared:
        # This contract refuses an export price above the import price. A band of one price leaves no gain.
        bands = [Band(min(band), band.import_price) for band in bands]
    changes = {first + n: band for n, band in enumerate(bands) if not n or band != bands[n - 1]}
    if len(changes) > MAX_CHANGES:
        raise InputError(
            f"the prices change {len(changes):,} times, over the limit of {MAX_CHANGES:,} at once"
        )
    return changes
