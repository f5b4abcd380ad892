"""A market's price and volume over time."""

from collections.abc import Sequence
from dataclasses import dataclass

from peerwatt.market.history import Auction, History
from peerwatt.market.units import PRICE_DECIMALS, RATE_DECIMALS
from peerwatt.report.blocks import Chart, Point, Series

MAX_POINTS = 1_000

_HALF_WIDTH_POINTS = 200
_UNITS = {"day": 86_400, "hour": 3_600, "minute": 60, "second": 1}
_PERIOD_SECONDS = (60, 900, 3_600, 3 * 3_600, 6 * 3_600, 86_400, 7 * 86_400)


@dataclass(frozen=True, slots=True)
class _Period:
    """One point of the charts. Prices are currency per kWh, and None where there is nothing to show."""

    start: int
    kwh: float
    buyers_price: float | None
    sellers_price: float | None
    export_price: float | None
    import_price: float | None


def timeline(history: History) -> list[Chart]:
    """The price inside the band, and the energy traded. The history must have an auction."""
    first = min(auction.start for auction in history.auctions)
    span = max(auction.start for auction in history.auctions) - first
    seconds = _period_seconds(history.slot_seconds, span)
    groups: list[list[Auction]] = [[] for _ in range(span // seconds + 1)]
    for auction in history.auctions:
        groups[(auction.start - first) // seconds].append(auction)
    periods = [_period(first + place * seconds, group) for place, group in enumerate(groups)]

    def points(field: str) -> list[Point]:
        return [(period.start, getattr(period, field)) for period in periods]

    def steps(field: str) -> list[Point]:
        return [*points(field), (periods[-1].start + seconds, getattr(periods[-1], field))]

    prices = [Series("Buyers pay", points("buyers_price")), Series("Sellers get", points("sellers_price"))]
    if prices[0].points == prices[1].points:
        prices = [Series("Average price", prices[0].points)]
    band = Series("Export price", steps("export_price")), Series("Import price", steps("import_price"))
    volume = Series("Traded", steps("kwh"), "area")
    price_note = "Averaged by energy, inside the retailer's band."
    volume_note = f"Each point is one slot of {_duration(seconds)}."
    if seconds != history.slot_seconds:
        volume_note = f"To stay within {MAX_POINTS:,} points, each one covers {_duration(seconds)}."
        price_note += f" {volume_note} The band is the widest in that time."
    half = len(periods) <= _HALF_WIDTH_POINTS
    return [
        Chart("Price", "line", prices, y_label="per kWh", note=price_note, time=True, band=band, half=half),
        Chart("Energy traded", "line", [volume], y_label="kWh", note=volume_note, time=True, half=half),
    ]


def _period_seconds(slot_seconds: int, span_seconds: int) -> int:
    """The shortest round period, in whole slots, that keeps the chart within its points."""
    least_slots = span_seconds // slot_seconds // MAX_POINTS + 1
    choices = (slot_seconds, *(seconds for seconds in _PERIOD_SECONDS if seconds % slot_seconds == 0))
    least = least_slots * slot_seconds
    return next((seconds for seconds in choices if seconds >= least), least)


def _period(start: int, auctions: Sequence[Auction]) -> _Period:
    if not auctions:
        return _Period(start, 0, None, None, None, None)
    trades = [trade for auction in auctions for trade in auction.trades]
    wh = sum(trade.wh for trade in trades)
    scale = wh * 10**RATE_DECIMALS
    return _Period(
        start,
        kwh=wh / 1000,
        buyers_price=round(sum(trade.wh * trade.buyer_rate for trade in trades) / scale, 7) if wh else None,
        sellers_price=round(sum(trade.wh * trade.seller_rate for trade in trades) / scale, 7) if wh else None,
        export_price=min(auction.book.band.export_price for auction in auctions) / 10**PRICE_DECIMALS,
        import_price=max(auction.book.band.import_price for auction in auctions) / 10**PRICE_DECIMALS,
    )


def _duration(seconds: int) -> str:
    name, length = next(unit for unit in _UNITS.items() if seconds % unit[1] == 0)
    return f"1 {name}" if seconds == length else f"{seconds // length} {name}s"
