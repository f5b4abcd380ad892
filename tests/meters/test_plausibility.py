import numpy as np
import pytest

from peerwatt.meters.plausibility import implausible
from peerwatt.meters.series import MeterSeries

QUARTERS = np.arange(30 * 96)
SUN = np.sin((QUARTERS % 96 - 20) * np.pi / 64).clip(0) * (QUARTERS % 96 >= 20)
HOME = np.random.default_rng(1).integers(10, 240, len(QUARTERS)).astype(float)


def held(wh):
    size = len(wh)
    starts = 1_748_736_000 + 900 * np.arange(size)
    series = MeterSeries("ana", "", starts, np.full(size, 900), np.zeros(size, np.int64), {"import": wh}, {})
    return np.flatnonzero(implausible(series)["import"]).tolist()


@pytest.mark.parametrize(
    "wh",
    [
        pytest.param(HOME, id="a home"),
        pytest.param(HOME / 1000, id="next to nothing"),
        pytest.param(HOME * (QUARTERS > 48), id="half a day of zeros"),
        pytest.param(HOME * 0, id="an empty house"),
        pytest.param(HOME * np.nan, id="no readings"),
        pytest.param(SUN * 25_000, id="100 kWp"),
        pytest.param((SUN * 25).round()[44:60] * 1000, id="100 kWp at noon in whole kWh"),
        pytest.param(SUN * np.where(QUARTERS // 96 == 9, 22_000, 200), id="100 kWp on one clear day"),
        pytest.param(HOME * 120, id="a business that averages 60 kW"),
    ],
)
def test_ordinary_readings_are_not_held(wh):
    assert held(wh) == []


@pytest.mark.parametrize("wh", [HOME * 1000, (HOME / 6).round() * 1000, HOME[:4] * 1000.5, SUN * 1e6])
def test_wh_labelled_as_kwh_holds_the_whole_channel(wh):
    assert held(wh) == list(range(len(wh)))


@pytest.mark.parametrize("spike", [20_000, 1e9])
def test_a_spike_is_held_alone_however_it_lifts_the_mean(spike):
    assert held(np.where(QUARTERS == 700, spike, HOME)) == [700]


def test_a_spike_among_zeros_is_held():
    assert held(np.where(QUARTERS == 700, 5e6, 0)) == [700]


def test_days_in_the_wrong_unit_are_held_and_the_others_are_not():
    assert held(HOME * np.where(QUARTERS < 5 * 96, 1000, 1)) == list(range(5 * 96))
