from dataclasses import replace
from datetime import UTC

import pytest

from peerwatt.market.history import Auction, History
from peerwatt.market.indices import volume_wh
from peerwatt.market.mechanisms import clear
from peerwatt.report.blocks import Headline
from peerwatt.report.curves import MAX_AUCTIONS, MAX_CORNERS, curves
from peerwatt.report.market import market_blocks
from peerwatt.report.members import flows
from peerwatt.report.page import write_page
from peerwatt.report.timeline import MAX_POINTS, timeline
from tests.support.browser import DESKTOP, PHONE
from tests.support.histories import MIDSUMMER, solar_history
from tests.support.ranked_books import book_of, stored_book

MEMBERS = ["<script>x</script>", "=1+1", "0x" + "ab" * 20, "Zoë"]
HEADLINE = Headline("The market saved 1.00", tone="good")
SERIES = "canvas => Chart.getChart(canvas).data.datasets.map(series => series.data)"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "report.html"


def write_report(path, histories):
    write_page(path, "Market report", HEADLINE, list(market_blocks(histories, UTC)))


def history_of(book, mechanism="midpoint"):
    return History(mechanism, 0, 3600, [Auction(7, MIDSUMMER, 0, book, clear(book, mechanism))], [])


def traded_wh(history):
    return sum(volume_wh(auction.trades) for auction in history.auctions)


@pytest.mark.parametrize(("viewport", "scheme"), [(DESKTOP, "light"), (PHONE, "dark")])
def test_the_report_reads_in_order_and_fits_the_screen(viewport, scheme, path, opened):
    write_report(path, [solar_history(MEMBERS, 48)])
    page = opened(path, viewport=viewport, color_scheme=scheme)

    assert page.locator("h1, h2").all_text_contents() == [
        "The market saved 1.00",
        "The market",
        "Price",
        "Energy traded",
        "Supply and demand",
        "Who sold to whom",
        "Statements",
    ]
    assert page.evaluate("document.documentElement.scrollWidth") == viewport["width"]
    assert [all(canvas.evaluate(SERIES)) for canvas in page.locator("canvas").all()] == [True] * 3
    assert page.get_by_role("region", name="Statements").locator("tbody th").all_text_contents() == MEMBERS


def test_the_reader_chooses_an_auction(path, opened):
    history = solar_history(MEMBERS, 24)
    first, second, *_ = [auction for auction in history.auctions if auction.book.bids and auction.book.asks]
    write_report(path, [history])
    page = opened(path)

    def supply_kwh():
        return page.locator("canvas").last.evaluate(SERIES)[0][-1]["x"]

    page.get_by_role("combobox").select_option(index=0)
    assert supply_kwh() == sum(ask.wh for ask in first.book.asks) / 1000
    assert page.get_by_role("button", name="Previous").is_disabled()
    page.get_by_role("button", name="Next").click()
    assert supply_kwh() == sum(ask.wh for ask in second.book.asks) / 1000
    assert page.locator(".choice .note").text_content().startswith(f"Auction {second.number}:")


def test_communities_with_trades_without_any_and_without_auctions(path, opened):
    histories = [
        solar_history(MEMBERS, 24, community="Hill"),
        solar_history(MEMBERS, 3, community="Night"),
        History("midpoint", 250, 3600, [], [], "New"),
    ]
    write_report(path, histories)
    page = opened(path)

    assert page.locator("nav a").all_text_contents() == ["Hill", "Night", "New"]
    for sentence in ("Nothing was traded.", "No auction was settled", "a fee of 2.5%"):
        assert sentence in page.inner_text("main")


def test_a_year_is_thinned_loses_no_energy_and_says_so(path):
    day = solar_history([f"m{n}" for n in range(100)], 24)
    year = replace(day, auctions=[replace(day.auctions[n % 24], start=3600 * n) for n in range(8_760)])
    write_report(path, [year])

    assert path.stat().st_size < 1_000_000
    for sentence in ("each one covers 1 day", f"The list holds {MAX_AUCTIONS}", "the others are summed"):
        assert sentence in path.read_text()
    _, volume = timeline(year)
    assert [kwh for _, kwh in volume.series[0].points[:-1]] == [traded_wh(day) / 1000] * 365


@pytest.mark.parametrize("slot_seconds", [7, 300, 1200, 3600])
@pytest.mark.parametrize("slots", [1, MAX_POINTS, MAX_POINTS + 1, 10**7])
def test_the_timeline_stays_within_its_points(slot_seconds, slots):
    (first,) = history_of(stored_book("published")).auctions
    last = replace(first, start=first.start + (slots - 1) * slot_seconds)
    price, volume = timeline(History("midpoint", 0, slot_seconds, [first, last], []))

    assert len(price.series[0].points) <= MAX_POINTS
    assert ("one slot" in volume.note) == (slots <= MAX_POINTS)
    assert sum(kwh for _, kwh in volume.series[0].points[:-1]) == pytest.approx(1.4)


def test_the_two_sides_prices_are_drawn_apart_when_they_differ():
    price, _ = timeline(history_of(stored_book("published"), "mcafee"))
    assert {series.name: series.points[0][1] for series in (*price.series, *price.band)} == {
        "Buyers pay": 0.122,
        "Sellers get": 0.121,
        "Export price": 0.1,
        "Import price": 0.2,
    }


def test_curves_add_up_each_price_and_end_at_the_retailers():
    book = book_of([("a", 100, 190_000), ("b", 50, 190_000), ("c", 50, 120_000)], [("s", 400, 150_000)])
    supply, demand, traded = curves(history_of(book), UTC).charts[0].series
    assert supply.points == [(0, 0.15), (0.4, 0.2)]
    assert demand.points == [(0, 0.19), (0.15, 0.12), (0.2, 0.1)]
    assert traded.points == [(0.15, 0.17)]


def test_a_long_curve_is_thinned():
    book = book_of([(f"b{n}", 1, 150_000 + n) for n in range(5_001)], [("s", 1, 100_000)])
    (chart,) = curves(history_of(book), UTC).charts
    assert len(chart.series[1].points) <= MAX_CORNERS + 1
    assert chart.series[1].points[-1][0] == 5.001
    assert "evenly spaced" in chart.note


@pytest.mark.parametrize(("buyers", "last", "last_kwh"), [(13, "b12", "0.088"), (14, "2 others", "0.175")])
def test_the_smallest_buyers_are_summed(buyers, last, last_kwh):
    book = book_of([(f"b{n}", 100 - n, 190_000) for n in range(buyers)], [("s", 9_999, 100_000)])
    table = flows(history_of(book))
    assert (table.header[1], table.rows[0][:2]) == ("b0", ["s", "0.100"])
    assert (table.header[-1], table.rows[0][-1]) == (last, last_kwh)
