"""The report of a simulation, as a members' meeting sees it."""

import numpy as np
import pytest

from peerwatt.simulation.report import write_report
from peerwatt.simulation.settings import Settings
from peerwatt.simulation.simulator import simulate
from tests.support.browser import DESKTOP, PHONE
from tests.support.households import BATTERY, grid_of, street

NAMES = ["<b>x</b>", "=1+1", "../x", "</script><img src=x>"]
SERIES = (
    "canvas => Object.fromEntries(Chart.getChart(canvas).data.datasets.map(one => [one.label, one.data]))"
)


def rows_of(page, table):
    rows = page.get_by_role("region", name=table).locator("tbody tr").all()
    return [row.locator("th, td").all_text_contents() for row in rows]


def test_a_short_run_claims_no_saving_for_a_year(tmp_path):
    settings = Settings(settlement="pool", forecast="perfect", strategy="none")
    write_report(simulate(grid_of(street(days=7, members=4)), settings), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "a year (estimate)" not in page
    assert "yearly figure" not in page and "a real year" not in page


def test_savings_are_given_for_the_period_and_after_all_seasons_for_a_year(tmp_path, opened, monkeypatch):
    monkeypatch.setattr("peerwatt.simulation.report._ALL_SEASONS_SECONDS", 86_400)
    # Each hour of sharing saves each side 0.05. Ann's meter is silent for the second half of the day.
    net_wh = {"Ann": [1000] * 12 + [np.nan] * 12, "Bo": [-1000] * 24}
    settings = Settings(settlement="pool", forecast="perfect", strategy="none", currency="EUR")
    write_report(simulate(grid_of(net_wh), settings), tmp_path / "report.html")
    page = opened(tmp_path / "report.html")

    assert page.inner_text("h1") == "The market saved its members 1.20 EUR"
    assert "on 1 June 2024" in page.inner_text("header") and "657" not in page.inner_text("header")
    assert rows_of(page, "Savings") == [
        ["Ann", "0.6000", "438", "2.4000", "1.8000", "12.0", "0.0"],
        ["Bo", "0.6000", "219", "-2.4000", "-3.0000", "0.0", "12.0"],
        ["All members", "1.2000", "657", "0.0000", "-1.2000", "12.0", "12.0"],
    ]
    assert rows_of(page, "The members' bills together")[:3] == [
        ["Alone", "0.00", "0.00"],
        ["Sharing key", "-1.20", "1.20"],
        ["This market", "-1.20", "1.20"],
    ]
    text = page.inner_text("main")
    assert text.index("In a year (estimate)") < text.index("Technical details") < text.index("Wrong trading")
    assert text.index("are made up") < text.index("Deposits")
    assert "The yearly figure scales this period" in text and "a real year may be very different" in text


@pytest.mark.parametrize("viewport", [DESKTOP, PHONE])
def test_names_stay_text_and_a_battery_is_drawn_against_the_price(tmp_path, opened, viewport):
    net_wh = dict(zip(NAMES, street(days=2, members=4).values(), strict=True))
    members = {NAMES[3]: {"battery": BATTERY}}
    settings = Settings(settlement="pool", forecast="perfect", members=members, currency="<i>$</i>")
    outcome = simulate(grid_of(net_wh), settings)
    write_report(outcome, tmp_path / "report.html")
    page = opened(tmp_path / "report.html", viewport=viewport)

    assert [row[0] for row in rows_of(page, "Savings")] == [*NAMES, "All members"]
    assert page.locator("main b, i, img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == viewport["width"]
    drawn = page.get_by_role("img", name="Charge and price").evaluate(SERIES)
    charge_wh = outcome.communities[0].trace.charge_wh[NAMES[3]]
    assert [round(1000 * point["y"]) for point in drawn["Charge"]] == charge_wh and max(charge_wh) > 1000
    assert {point["y"] for point in drawn["Market price"]} == {None, 0.15}
