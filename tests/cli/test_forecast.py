import json

import pytest

from tests.support.browser import chromium, visit
from tests.support.households import street, write_meters


@pytest.fixture
def meters(tmp_path):
    return write_meters(tmp_path / "meters.csv", street(days=5, members=2))


def test_json_scores_every_model(peerwatt, meters):
    ran = peerwatt("forecast", meters, "--start", "2024-06-05", "--days", 1, "--json")
    result = json.loads(ran.out)
    assert (ran.code, result["slots"]) == (0, 24)
    assert list(result["models"]) == ["persistence", "yesterday", "weighted", "svr", "auto"]
    assert all(model["scored_slots"] == 48 and model["mae_wh"] > 0 for model in result["models"].values())
    assert result["models"]["weighted"]["coverage"] is None
    assert result["models"]["auto"]["coverage"]["0.1"] < result["models"]["auto"]["coverage"]["0.9"]
    assert [member["member"] for member in result["members"]] == ["m0", "m1"]


def test_the_table_names_the_best_model(peerwatt, meters):
    ran = peerwatt("forecast", meters, "--models", "weighted, perfect")
    assert "The lowest mean absolute error is 0.0 Wh, by perfect." in ran.out


def test_the_report_draws_its_charts(peerwatt, meters, tmp_path):
    ran = peerwatt("forecast", meters, "--days", 1, "--models", "auto", "--out", tmp_path / "out")
    assert "at or below each quantile" in ran.out
    with chromium() as browser, visit(browser, (tmp_path / "out" / "report.html").as_uri()) as seen:
        assert seen.page.evaluate("Object.keys(Chart.instances).length") == 3
        assert (seen.errors, seen.requests) == ([], [])


def test_too_few_readings_score_nothing(peerwatt, tmp_path):
    path = write_meters(tmp_path / "short.csv", {"home": [100, 200]})
    ran = peerwatt("forecast", path, "--out", tmp_path)
    assert (ran.code, "No slot could be scored" in ran.out) == (0, True)
    assert json.loads(peerwatt("forecast", path, "--json").out)["models"]["auto"]["mae_wh"] is None


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--models", "auto,magic"], "no forecast 'magic'"),
        (["--models", ","], "at least one forecast"),
        (["--start", "2025-01-01"], "the readings run from 2024-06-01 to 2024-06-05"),
        (["--days", 0], "at least 1 day"),
    ],
)
def test_bad_flags_are_refused(peerwatt, meters, flags, cause):
    ran = peerwatt("forecast", meters, *flags)
    assert (ran.code, ran.out) == (2, "")
    assert cause in ran.err
