"""Sharing after delivery: members' forecast misses cancel each other before anything is left to the retailer.

Energy is positive towards the household. `contracts/libraries/PoolLib.sol` follows the same rule.
"""

from collections.abc import Sequence
from typing import NamedTuple

from peerwatt.market.delivery import collateral, retail_cost
from peerwatt.market.orders import Band
from peerwatt.market.units import BASIS_POINTS, RATE_PER_PRICE


class Line(NamedTuple):
    """A member as it enters a slot's pool.

    `counted_wh` is the reading as far as the member can pay for it, and zero if the reading is missing.
    `traded_wh` is its net purchase over all of the slot's rounds.
    """

    member: str
    reading_wh: int | None
    counted_wh: int
    traded_wh: int


class Share(NamedTuple):
    """A member's `Line`, with what the pool made of it.

    `shared_wh` is the part of the reading that neighbours cover, which the retailer does not bill.
    `matched_wh` is the part of the member's miss that a neighbour's miss cancels. The member pays `charge` to
    the other members (a negative one is a credit), and `fee` to the grid.
    """

    member: str
    reading_wh: int | None
    counted_wh: int
    traded_wh: int
    shared_wh: int
    matched_wh: int
    charge: int
    fee: int


def share(values: Sequence[int]) -> list[int]:
    """Matches the positive values against the negative ones: the smaller side wholly, the larger pro rata.

    Each side's running total is rounded down, so both sides add up to the same whole number.

    >>> share([-400, 800, 400, -200])
    [-400, 400, 200, -200]
    """
    positive = sum([value for value in values if value > 0])
    negative = positive - sum(values)
    matched = min(positive, negative)
    if not matched:
        return [0] * len(values)
    sign, total = (1, positive) if positive > negative else (-1, negative)
    shares, running, given = [], 0, 0
    for value in values:
        if value * sign > 0:
            running += value * sign
            due = running * matched // total
            shares.append((due - given) * sign)
            given = due
        else:
            shares.append(value)
    return shares


def affordable_wh(reading_wh: int, traded_wh: int, free: int, band: Band) -> int:
    """The reading, moved towards zero until the slot's collateral and `free` cover the miss at retail."""
    miss_wh = reading_wh - traded_wh
    cost = retail_cost(miss_wh, band)
    if cost <= free or cost <= (funds := free + collateral(traded_wh, band)):
        return reading_wh
    most_wh = funds // (cost // abs(miss_wh))
    return traded_wh + (most_wh if miss_wh > 0 else -most_wh)


def held(line: Line, band: Band) -> int:
    """What stays locked until the line is charged. The charge and the fee together never exceed it."""
    return max(retail_cost(line.counted_wh - line.traded_wh, band), collateral(line.traded_wh, band))


class Rates(NamedTuple):
    """One slot's prices, as amounts per Wh. `fee` is what the grid takes for each Wh that is supplied."""

    exports: int
    imports: int
    middle: int
    fee: int

    @classmethod
    def of(cls, band: Band, fee_bps: int) -> "Rates":
        exports, imports = band.export_price * RATE_PER_PRICE, band.import_price * RATE_PER_PRICE
        middle = (exports + imports) // 2
        return cls(
            exports, imports, middle, max(min(abs(middle) * fee_bps // BASIS_POINTS, middle - exports), 0)
        )

    def charge(
        self, reading_wh: int, traded_wh: int, shared_wh: int, matched_wh: int, moved_wh: int = 0
    ) -> tuple[int, int]:
        """A line's charge and its fee. `moved_wh` is what the grid operator allocates beyond `shared_wh`."""
        export_rate, import_rate, middle_rate, fee_rate = self
        unmatched_wh, retail_wh = reading_wh - traded_wh - matched_wh, reading_wh - shared_wh
        matched_wh += moved_wh
        charge = (
            matched_wh * middle_rate
            + unmatched_wh * (import_rate if unmatched_wh > 0 else export_rate)
            - retail_wh * (import_rate if retail_wh > 0 else export_rate)
        )
        return charge, -matched_wh * fee_rate if matched_wh < 0 else 0


def is_inverted(band: Band) -> bool:
    """Whether the retailer pays more for an export than it asks for an import, so that nothing is shared."""
    return band.export_price > band.import_price


def allocate(lines: Sequence[Line], band: Band, fee_bps: int = 0) -> list[Share]:
    """Shares out one slot. `lines` come by seat and hold every trader, so the charges add up to zero."""
    if is_inverted(band):
        return [Share(*line, 0, 0, 0, 0) for line in lines]
    charge = Rates.of(band, fee_bps).charge
    shared = share([line.counted_wh for line in lines])
    matched = share([line.counted_wh - line.traded_wh for line in lines])
    return [
        Share(*line, shared_wh, matched_wh, *charge(line.counted_wh, line.traded_wh, shared_wh, matched_wh))
        for line, shared_wh, matched_wh in zip(lines, shared, matched, strict=True)
    ]
