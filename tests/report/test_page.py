from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from peerwatt.report.blocks import Chart, ChartChoice, Headline, KeyFigure, Note, Section, Series, TableBlock
from peerwatt.report.numbers import show_kwh, show_money, show_rate
from peerwatt.report.page import MAX_LISTED, MAX_ROWS, write_page
from tests.support.browser import PHONE, visit

MARKUP = "\"></script><script>document.title='ran'</script><!-- {{ 1 + 1 }} <i>"
CHART = "Chart.getChart(document.querySelector('canvas'))"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "page.html"


def test_markup_stays_text_in_every_field(path, opened):
    text = MARKUP
    figures = [KeyFigure(text, text, text)]
    chart = Chart(text, "bar", [Series(text, [(text, 1)])], text, text, text)
    blocks = [
        Section(text, text, figures),
        Section(text),
        chart,
        ChartChoice(text, text, [chart], note=text),
        TableBlock(text, [text, text], [[text, text]], text),
        Note(text, text),
    ]
    write_page(path, text, Headline(text, text, "bad", figures, [text], [text]), blocks)
    page = opened(path, viewport=PHONE)

    assert page.title() == f"{text} · Peerwatt"
    assert page.locator("i").count() == 0
    assert set(page.locator("h1, h2, dt, dd, li, th, td, option, nav a").all_text_contents()) == {text}
    assert page.evaluate(f"{CHART}.data.datasets[0].label") == text
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]


def test_the_policy_runs_no_script_but_the_pages_own(path, browser):
    write_page(path, "Report", Headline("Fine"), [])
    path.write_text(path.read_text().replace("<main>", "<main><script>document.title='ran'</script>"))
    with visit(browser, path.as_uri()) as seen:
        assert seen.page.title() != "ran"
        assert "Content Security Policy" in seen.errors[0]
        policy = seen.page.get_attribute("meta[http-equiv=Content-Security-Policy]", "content")
    assert policy.startswith("default-src 'none';")


@pytest.mark.parametrize("kind", ["line", "bar", "scatter"])
def test_gaps_and_empty_charts_are_drawn_and_can_be_pointed_at(kind, path, opened):
    series = [Series("a", [(1, 2), (2, None), (3, float("nan")), (4, -1)]), Series("none", [])]
    write_page(path, "Report", Headline("Fine"), [Chart("Gaps", kind, series), Chart("Empty", kind, [])])
    page = opened(path)
    page.locator("canvas").first.hover(position={"x": 150, "y": 12})

    page.wait_for_function(f"() => {CHART}.tooltip.opacity > 0")
    value = "x" if kind == "bar" else "y"
    assert page.evaluate(f"{CHART}.data.datasets[0].data.map(p => p.{value})") == [2, None, None, -1]


def test_time_is_on_the_markets_clock_and_never_runs_backwards(path, opened):
    start = datetime(2024, 10, 26, 22, tzinfo=UTC).timestamp()  # Midnight in Paris, on a day of 25 hours.
    chart = Chart("Day", "line", [Series("a", [(start + 1800 * n, n) for n in range(51)])], time=True)
    write_page(path, "Report", Headline("Fine"), [chart], timezone=ZoneInfo("Europe/Paris"))
    page = opened(path, timezone_id="America/Denver")

    ticks = page.evaluate(f"{CHART}.scales.x.ticks.map(tick => tick.label)")
    assert (ticks[0], ticks[1], ticks[-1]) == ("27 Oct", "03:00", "28 Oct")
    xs = page.evaluate(f"{CHART}.data.datasets[0].data.map(point => point.x)")
    assert xs == sorted(xs)


def test_charts_follow_a_change_to_dark(path, opened):
    write_page(path, "Report", Headline("Fine"), [Chart("One", "line", [Series("a", [(1, 1)])])])
    page = opened(path, color_scheme="light")
    colour = f"{CHART}.data.datasets[0].borderColor"
    light = page.evaluate(colour)

    page.emulate_media(color_scheme="dark")
    page.wait_for_function(f"light => {colour} !== light", arg=light)
    assert page.evaluate(colour).startswith("#")


def test_only_a_table_that_overflows_says_to_scroll(path, opened):
    tables = [TableBlock("Narrow", ["a", "b"], [[1, 2]] * 19), TableBlock("Wide", ["a"] * 30, [[1234] * 30])]
    write_page(path, "Report", Headline("Fine"), tables)
    narrow, wide = opened(path, viewport=PHONE).get_by_text("Scroll the table").all()
    wide.wait_for(state="visible")
    assert narrow.is_hidden()


def test_what_is_cut_short_says_so(path):
    headline = Headline("Bad", findings=[f"finding {n}" for n in range(MAX_LISTED + 1)])
    write_page(path, "Report", headline, [TableBlock("Long", ["n"], [[n] for n in range(MAX_ROWS + 1)])])
    html = path.read_text()

    assert "Findings (201)" in html
    assert "Only the first 200 are listed" in html
    assert "Only the first 2,000 of 2,001 rows" in html
    assert (html.count("<li>"), html.count('scope="row"')) == (MAX_LISTED, MAX_ROWS)


def test_numbers_are_rounded_for_reading():
    assert show_money(-1_234_567 * 10**15) == "-1,234.57"
    assert show_money(-1) == "0.00"
    assert (show_money(125 * 10**15), show_money(-125 * 10**15)) == ("0.13", "-0.13")
    assert show_rate(121_560 * 10**9) == "0.1216"
    assert (show_kwh(1_500_600, 0), show_kwh(7)) == ("1,501", "0.007")
