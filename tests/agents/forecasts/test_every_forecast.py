"""What every forecast promises."""

from dataclasses import astuple, replace

import numpy as np
import pytest

from peerwatt.agents.forecasts import FORECASTS, HISTORY_DAYS, make_forecaster
from peerwatt.agents.household import Household
from peerwatt.agents.settings import MemberSettings
from peerwatt.agents.situation import Outlook
from peerwatt.errors import InputError
from peerwatt.market.orders import Band
from tests.support.pasts import changed, cut, home, net_only, with_gap

HONEST = [name for name in FORECASTS if name != "perfect"]
# The made-up data starts on a Saturday, and weekly fits take the readings before Thursday, UTC.
FIRST_SLOT_OF_A_FIT = 19 * 24 + 1


def with_weather(past):
    return replace(past, weather={"temperature": np.random.default_rng(1).normal(15, 5, len(past.net_wh))})


def row(forecast, index):
    return [None if part is None else part[index].tolist() for part in astuple(forecast)]


def order_for(name, past, slot):
    """The order, and the forecast behind it, made as a simulation does: with later slots in the same call."""
    forecast = row(make_forecaster(name).predict(past, range(slot, slot + 3)), 0)
    household = Household("home", MemberSettings(forecast=name), past.slot_seconds, seed=0)
    household.begin(Outlook(past.start + slot * past.slot_seconds, 0, Band(100_000, 200_000), *forecast))
    return household.order(), forecast


def scrambled_from(past, first):
    random = np.random.default_rng(2)

    def scramble(series):
        series[first:] += random.integers(500, 5000, len(series) - first)
        return series

    return changed(past, scramble)


@pytest.mark.parametrize("name", HONEST)
@pytest.mark.parametrize(
    ("slot_seconds", "slot"),
    [
        (3600, 11),
        (3600, 4 * 24 + 1),
        (3600, FIRST_SLOT_OF_A_FIT - 1),
        (3600, FIRST_SLOT_OF_A_FIT),
        (3600, 20 * 24 + 12),
        (900, 5 * 96 + 50),
    ],
)
def test_no_reading_after_two_slots_before_changes_the_order(name, slot_seconds, slot):
    past = with_weather(home(21, slot_seconds))
    steps, forecast = order_for(name, past, slot)
    assert steps
    assert order_for(name, scrambled_from(past, slot - 1), slot) == (steps, forecast)


@pytest.mark.parametrize("name", ["persistence", "weighted", "svr", "auto"])
def test_the_reading_two_slots_before_does_change_the_order(name):
    past, slot = home(6), 5 * 24 + 12
    assert order_for(name, scrambled_from(past, slot - 2), slot)[0] != order_for(name, past, slot)[0]


@pytest.mark.parametrize("name", HONEST)
@pytest.mark.parametrize(("slot_seconds", "first"), [(3600, 68), (3600, FIRST_SLOT_OF_A_FIT - 4), (900, 420)])
def test_slot_by_slot_gives_what_one_call_gives(name, slot_seconds, first):
    past = with_gap(with_weather(home(21, slot_seconds)), [first - 30, first + 5, first + 6])
    slots = range(first, first + 14)
    whole, live = make_forecaster(name).predict(past, slots), make_forecaster(name)
    for index, slot in enumerate(slots):
        # A live agent's arrays end at its latest reading, which a gap makes older than slot - 2.
        stop = np.flatnonzero(~np.isnan(past.net_wh[: slot - 1]))[-1] + 1
        assert row(live.predict(cut(past, 0, stop), range(slot, slot + 1)), 0) == row(whole, index)


@pytest.mark.parametrize("name", HONEST)
def test_history_days_are_all_that_an_agent_needs(name):
    # The last slot of a week's model is the one furthest from its oldest reading.
    past, slot = home(HISTORY_DAYS + 20), FIRST_SLOT_OF_A_FIT + 30 * 168 - 1
    first = slot - HISTORY_DAYS * 24
    assert first > 0
    short = make_forecaster(name).predict(cut(past, first, slot - 1), range(slot - first, slot - first + 1))
    assert row(short, 0) == row(make_forecaster(name).predict(past, range(slot, slot + 1)), 0)


@pytest.mark.parametrize("name", HONEST)
def test_a_forecast_needs_a_reading_of_the_last_week(name):
    past = home(4)
    assert np.isnan(make_forecaster(name).predict(cut(past, 0, 0), range(5)).net_wh).all()
    assert np.isnan(make_forecaster(name).predict(past, range(3)).net_wh).tolist() == [True, True, False]
    silent = make_forecaster(name).predict(past, range(95 + 168, 95 + 170))
    assert np.isnan(silent.net_wh).tolist() == [False, True]
    assert len(make_forecaster(name).predict(past, range(0)).net_wh) == 0


@pytest.mark.parametrize("name", FORECASTS)
def test_a_net_meter_gives_a_net_forecast_alone(name):
    forecast = make_forecaster(name).predict(net_only(home(21)), range(480, 504))
    assert np.isfinite(forecast.net_wh).all()
    assert np.isnan([forecast.consumption_wh, forecast.generation_wh]).all()


@pytest.mark.parametrize("name", FORECASTS)
@pytest.mark.parametrize("wh", [0, 400])
def test_a_constant_load_is_forecast_as_it_is(name, wh):
    load = np.full(120, float(wh))
    past = replace(home(5), net_wh=load, consumption_wh=load, generation_wh=0 * load)
    assert make_forecaster(name).predict(past, range(2, 120)).net_wh == pytest.approx(wh, abs=1)


@pytest.mark.parametrize("name", HONEST)
def test_devnet_slots_of_seconds_are_forecast(name):
    forecast = make_forecaster(name).predict(cut(home(1, slot_seconds=4), 0, 50), range(51, 52))
    assert np.isfinite(forecast.net_wh).all()


def test_an_unknown_name_is_refused_with_the_choices():
    with pytest.raises(InputError, match=r"'magic'.*persistence.*auto"):
        make_forecaster("magic")
