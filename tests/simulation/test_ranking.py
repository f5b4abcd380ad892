from peerwatt.files.orders import read_orders
from peerwatt.market.orders import Band
from peerwatt.simulation.books import seeded_book
from peerwatt.simulation.comparison import on_book, on_meters
from peerwatt.simulation.ranking import summarise_book, summarise_run
from peerwatt.simulation.scenario import prepare
from peerwatt.simulation.settings import Settings
from tests.support.households import grid_of
from tests.support.shared import BOOKS


def of_book(name, *mechanisms):
    book = seeded_book(read_orders(BOOKS / name), Band(0, 1_000_000), 0)
    return summarise_book([on_book(book, one, as_published=True) for one in mechanisms])


def of_run(net_wh, settlement, *mechanisms):
    settings = Settings(settlement=settlement, forecast="persistence", strategy="limit")
    scenario = prepare(grid_of(net_wh), settings)
    return summarise_run([on_meters(scenario, settings, one)[0] for one in mechanisms], settlement == "pool")


def test_a_book_is_won_by_the_greatest_gain_from_trade():
    lines = of_book("published.csv", "mcafee", "vickrey", "vcg")
    assert lines[0].startswith("Best: vickrey and vcg gained 0.0151 from trade, which is 100.0%")
    assert lines[1] == "Last: mcafee gained 0.0150. mcafee traded 600 Wh against 700 Wh."
    assert lines[-2].startswith("vcg needed a subsidy") and lines[-1].startswith("vickrey broke")
    assert of_book("no-cross.csv", "midpoint", "vcg") == ["No mechanism made a trade on this book."]


def test_trading_less_loses_when_forecasts_are_right_and_a_subsidy_wins_nothing():
    lines = of_run({"a": [1000] * 4, "b": [-1000] * 4}, "retail", "trade-reduction", "midpoint", "vcg")
    assert lines[0] == "Best: midpoint and vcg saved 0.2000, 50.0% of what a sharing key saves."
    assert lines[1].endswith("trade-reduction traded less (0.0 kWh against 2.0).")


def test_trading_less_wins_when_forecasts_are_wrong_and_the_pool_makes_it_a_tie():
    net_wh = {"a": [1000, 0, -1000], "b": [-1000, 0, 1000]}
    best, last = of_run(net_wh, "retail", "midpoint", "trade-reduction")[:2]
    assert best.startswith("Best: trade-reduction saved 0.00")
    assert "saved -0.1000" in last and "meters did not show (2.0 kWh against 0.0)" in last
    tie, why = of_run(net_wh, "pool", "midpoint", "trade-reduction")[:2]
    assert tie.startswith("A tie: each of the 2 mechanisms saved 0.2000") and "who gets the saving" in why
