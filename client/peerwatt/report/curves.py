"""Supply and demand curves, for an auction that the reader chooses."""

import math
from collections.abc import Sequence
from datetime import datetime, tzinfo
from itertools import groupby
from operator import attrgetter

from peerwatt.market.book import Offer
from peerwatt.market.history import Auction, History
from peerwatt.market.indices import average_rate, volume_wh
from peerwatt.market.units import PRICE_DECIMALS, RATE_DECIMALS
from peerwatt.report.blocks import Chart, ChartChoice, Note, Point, Series
from peerwatt.report.numbers import show_kwh, show_rate

MAX_AUCTIONS = 400
MAX_CORNERS = 200

_TITLE = "Supply and demand"


def curves(history: History, timezone: tzinfo, most: int = MAX_AUCTIONS) -> ChartChoice | Note:
    """The curves of up to `most` auctions, opening at the one that traded most energy."""
    total = count = busiest = 0
    most_wh, rounds = -1, False
    for auction in history.auctions:
        total, rounds = total + 1, rounds or auction.round > 0
        if _has_both_sides(auction):
            if (wh := volume_wh(auction.trades)) > most_wh:
                busiest, most_wh = count, wh
            count += 1
    if not count:
        return Note(_TITLE, "No auction had both a bid and an ask.")
    evenly_spaced = {turn * count // (most - 1) for turn in range(most - 1)}
    places = {busiest, *evenly_spaced}
    note = f"Auctions with both bids and asks: {count:,} of {total:,}."
    if len(places) < count:
        note += f" The list holds {len(places):,} of them: the busiest, and others evenly spaced."
    two_sided = enumerate(filter(_has_both_sides, history.auctions))
    charts = [_chart(auction, timezone, rounds) for place, auction in two_sided if place in places]
    return ChartChoice(_TITLE, "Auction", charts, sorted(places).index(busiest), note)


def _has_both_sides(auction: Auction) -> bool:
    return bool(auction.book.bids and auction.book.asks)


def _chart(auction: Auction, timezone: tzinfo, rounds: bool) -> Chart:
    book, trades = auction.book, auction.trades
    start = datetime.fromtimestamp(auction.start, timezone)
    title = f"{start:%Y-%m-%d %H:%M}" + (f":{start:%S}" if start.second else "")
    title += f", round {auction.round + 1}" if rounds else ""
    series = [
        Series("Supply", _curve(book.asks, book.band.import_price), "steps"),
        Series("Demand", _curve(book.bids, book.band.export_price), "steps"),
    ]
    note = f"Auction {auction.number}: nothing traded."
    if (rate := average_rate(trades)) is not None:
        wh = volume_wh(trades)
        series.append(Series("Traded", [(wh / 1000, rate / 10**RATE_DECIMALS)], "dots"))
        note = f"Auction {auction.number}: {show_kwh(wh)} kWh traded at an average of {show_rate(rate)}."
    if any(len({offer.price for offer in side}) > MAX_CORNERS for side in (book.bids, book.asks)):
        note += f" A curve with more than {MAX_CORNERS} prices is drawn through evenly spaced ones."
    return Chart(title, "line", series, "kWh", "per kWh", note)


def _curve(offers: Sequence[Offer], retail_price: int) -> list[Point]:
    """A corner where each price begins, and a last one where the retailer's price takes over."""
    corners: list[Point] = []
    wh = 0
    for price, level in groupby(offers, attrgetter("price")):
        corners.append((wh / 1000, price / 10**PRICE_DECIMALS))
        wh += sum(offer.wh for offer in level)
    return [
        *corners[:: math.ceil(len(corners) / MAX_CORNERS)],
        (wh / 1000, retail_price / 10**PRICE_DECIMALS),
    ]
