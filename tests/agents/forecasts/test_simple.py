from dataclasses import replace

import numpy as np
import pytest

from peerwatt.agents.forecasts import make_forecaster
from tests.support.pasts import home, with_gap

COUNTING = replace(home(3), net_wh=np.arange(72.0))


@pytest.mark.parametrize(
    ("name", "gap", "slot", "expected"),
    [
        ("perfect", [], 60, 60),
        ("persistence", [], 60, 58),
        ("persistence", [57, 58], 60, 56),
        ("persistence", [], 80, 71),
        ("weighted", [], 60, 0.5 * 58 + 0.3 * 57 + 0.2 * 56),
        ("weighted", [57], 60, 0.5 * 58 + 0.3 * 56 + 0.2 * 55),
        ("weighted", [], 3, 0.5 / 0.8),
        ("yesterday", [], 60, 36),
        ("yesterday", [36], 60, 12),
        ("yesterday", [12, 36], 60, 58),
    ],
)
def test_the_rule(name, gap, slot, expected):
    forecast = make_forecaster(name).predict(with_gap(COUNTING, gap), range(slot, slot + 1))
    assert forecast.net_wh.tolist() == [pytest.approx(expected)]
    assert forecast.quantiles_wh is None


def test_perfect_knows_nothing_outside_the_readings():
    net_wh = make_forecaster("perfect").predict(COUNTING, range(-1, 73)).net_wh
    assert np.flatnonzero(np.isnan(net_wh)).tolist() == [0, 73]


def test_each_channel_has_its_own_forecast():
    past = home(3)
    forecast = make_forecaster("yesterday").predict(past, range(48, 72))
    assert forecast.consumption_wh.tolist() == past.consumption_wh[24:48].tolist()
    assert forecast.generation_wh.tolist() == past.generation_wh[24:48].tolist()
