"""Days of a home's devices, through a real Mosquitto. known.toml says where each layout comes from."""

from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest

from peerwatt.services.agent.store import HomeStore
from tests.support.brokers import broker
from tests.support.homes import BATTERY, MIDNIGHT, SLOT, VEHICLE, Home, sunny_day, true_wh
from tests.support.waiting import until

__all__ = ["broker"]

IN, HA, VICTRON = "peerwatt/ann/in", "homeassistant/sensor", "N/c0619ab1/system/0"
SOLAR, STORING, DRIVING = sunny_day(), sunny_day(battery=True), sunny_day(battery=True, vehicle=True)
HOUR = 12
"""In states."""


@pytest.fixture
def open_home(broker, monkeypatch):
    with ExitStack() as stack:
        yield partial(Home, stack, broker, monkeypatch)


def assert_true(loads_wh, states, within_wh=2):
    np.testing.assert_allclose(loads_wh, true_wh(states), atol=within_wh)
    assert sum(loads_wh) == pytest.approx(sum(true_wh(states)), rel=0.01)


def own(**values):
    return {f"{IN}/{name}": round(value, 3) for name, value in values.items()}


def evcc(state):
    return {
        "evcc/site/grid/power": state.grid,
        "evcc/site/grid/energy": round(state.imported, 3),
        "evcc/site/battery/power": -state.battery,
        "evcc/site/battery/soc": round(state.charge),
        "evcc/loadpoints/1/chargePower": state.vehicle,
    }


def shelly(state):
    totals = {"total_act": round(state.imported * 1000, 2), "total_act_ret": round(state.exported * 1000, 2)}
    return {
        "shellypro3em-a0dd/status/em:0": {"id": 0, "n_current": None, "total_act_power": state.grid},
        "shellypro3em-a0dd/status/emdata:0": {"id": 0, **totals},
    }


def tasmota(state, is_net=True, phases=1):
    # The net total passes through zero in the course of the day.
    total = state.imported - 4321 + 5 - is_net * (state.exported - 1234)
    power = state.grid if phases == 1 else [state.grid - 150, 100, 50]
    energy = {"TotalStartTime": "2022-11-22T13:42:58", "Total": round(total, 3), "Power": power}
    return {"tele/meter/SENSOR": {"Time": "2024-06-01T13:04:03", "ENERGY": energy}}


def dsmr(state):
    """The second tariff runs from 07:00 to 23:00."""
    first, last = SOLAR[min(state.seconds // 300, 7 * HOUR)], SOLAR[min(state.seconds // 300, 23 * HOUR)]
    delivered, returned = last.imported - first.imported, last.exported - first.exported
    values = {
        "delivered_1": state.imported - delivered,
        "delivered_2": 900 + delivered,
        "returned_1": state.exported - returned,
        "returned_2": 700 + returned,
        "currently_delivered": max(state.grid, 0) / 1000,
        "currently_returned": max(-state.grid, 0) / 1000,
    }
    return {f"dsmr/reading/electricity_{name}": f"{value:.3f}" for name, value in values.items()}


def victron(state, phases=3):
    grid = (state.grid - 160, 120, 40) if phases == 3 else (state.grid, None, None)
    values = {f"Ac/Grid/L{phase}/Power": watts for phase, watts in enumerate(grid, 1)}
    values |= {"Dc/Battery/Power": state.battery, "Dc/Battery/Soc": round(state.charge, 1)}
    return {f"{VICTRON}/{path}": {"value": value} for path, value in values.items()}


def home_assistant(state):
    values = {
        "import_total": f"{state.imported:.3f}",
        "export_total": f"{state.exported:.3f}",
        "battery_charge": f"{state.charge:.2f}",
        "vehicle_power": str(state.vehicle),
    }
    return {f"{HA}/{name}/state": value for name, value in values.items()}


NAMED = {
    "evcc": ("evcc", evcc, DRIVING, BATTERY | VEHICLE, False),
    "shelly": ("shelly:shellypro3em-a0dd", shelly, SOLAR, {}, False),
    "tasmota": ("tasmota:meter", tasmota, SOLAR, {}, False),
    "dsmr-reader": ("DSMR-reader", dsmr, SOLAR, {}, True),
    "victron": ("victron:c0619ab1", victron, STORING, BATTERY, True),
    "victron on one phase": ("victron:c0619ab1", partial(victron, phases=1), STORING, BATTERY, True),
    "home-assistant": ("Home Assistant", home_assistant, DRIVING, BATTERY | VEHICLE, True),
}


@pytest.mark.parametrize(("device", "messages", "day", "household", "on_change"), NAMED.values(), ids=NAMED)
def test_a_named_devices_day_is_its_true_energy(
    open_home, caplog, device, messages, day, household, on_change
):
    home = open_home(household, device=device)
    home.live(day, messages, on_change)
    # The step that ends a rest is spread backwards, so part of it can fall in an earlier slot.
    assert_true(home.loads_wh(), day, within_wh=100 if on_change else 2)
    assert not caplog.messages


def test_an_import_total_alone_does_not_hide_the_exports_that_the_power_shows(open_home, caplog):
    home = open_home(inputs={"grid_power": "evcc/site/grid/power", "import_total": "evcc/site/grid/energy"})
    home.live(SOLAR, lambda state: {topic: one for topic, one in evcc(state).items() if "grid" in topic})
    assert_true(home.loads_wh(), SOLAR)
    assert caplog.messages == ["grid_power shows exports that no total counts, so it is used in those slots"]


def test_a_register_and_a_charger_that_rest_count_while_their_device_sends_anything(open_home):
    day = sunny_day(vehicle=True)
    home = open_home(VEHICLE)
    for state in day:
        home.hear(
            state.seconds, own(import_total=state.imported, export_total=state.exported), on_change=True
        )
        home.hear(state.seconds, own(vehicle_power=state.vehicle), on_change=not state.vehicle)
    assert_true(home.loads_wh(), day, within_wh=60)


def test_the_first_export_total_leaves_the_earlier_readings(open_home):
    home, morning = open_home(), SOLAR[: 9 * HOUR + 1]
    for state in morning:
        exports = own(export_total=state.exported) if state.seconds >= 5 * 3600 + 300 else {}
        home.hear(state.seconds, own(import_total=state.imported) | exports)
    assert_true(home.loads_wh(36), morning)


@pytest.mark.parametrize("left_out", ["currently", "_1"])
def test_an_input_adds_and_subtracts_several_topics(open_home, left_out):
    topic, morning = "dsmr/reading/electricity_{}".format, SOLAR[: 9 * HOUR + 1]
    registers = [topic("delivered_1"), topic("delivered_2")]
    registers += [{"topic": topic(f"returned_{tariff}"), "scale": -1} for tariff in (1, 2)]
    signs = {"delivered": 1000, "returned": -1000}
    powers = [{"topic": topic(f"currently_{way}"), "scale": scale} for way, scale in signs.items()]
    home = open_home(inputs={"net_total": registers, "grid_power": powers})
    home.live(morning, lambda state: {key: one for key, one in dsmr(state).items() if left_out not in key})
    assert_true(home.loads_wh(36), morning)


def test_an_import_total_that_runs_backwards_is_read_as_a_net_total(open_home, caplog):
    home, morning = (
        open_home(inputs={"import_total": {"topic": "tele/meter/SENSOR", "key": "ENERGY.Total"}}),
        SOLAR[: 9 * HOUR + 1],
    )
    home.live(morning, tasmota)
    assert_true(home.loads_wh(36), morning)
    assert "import_total runs backwards" in caplog.text


def test_a_tasmota_on_three_phases_whose_total_counts_only_imports(open_home):
    home, morning = open_home(device="tasmota:meter"), SOLAR[: 9 * HOUR + 1]
    home.live(morning, partial(tasmota, is_net=False, phases=3))
    assert_true(home.loads_wh(36), morning)


@pytest.mark.parametrize("with_power", [False, True])
def test_a_charge_that_drops_to_nothing_and_comes_back_is_not_believed(open_home, caplog, with_power):
    home = open_home(BATTERY)
    for seconds in range(0, 3601, 300):
        charge = 0 if seconds in (900, 1200) else 80
        home.hear(
            seconds, own(grid_power=400, battery_charge=charge) | (own(battery_power=0) if with_power else {})
        )
    assert home.loads_wh(4).tolist() == [100] * 4
    assert home.meter.charge_share("battery", MIDNIGHT + 900) == 0.8
    assert "further than the battery's power can explain" in caplog.text


def test_a_dead_device_does_not_rest_and_another_device_does_not_vouch_for_it(open_home):
    home = open_home(VEHICLE, inputs={"vehicle_power": "charger/power"})
    home.hear(0, {"charger/power": 0})
    home.live(SOLAR[: 2 * HOUR + 1], lambda state: own(grid_power=state.grid))
    assert np.isnan(home.loads_wh(8)).all() and home.meter.lacking(MIDNIGHT) == ["vehicle_power"]


@pytest.mark.parametrize(
    "last", [own(grid_power=0, vehicle_power=0), own(grid_power=500, vehicle_power=7000)]
)
def test_a_silent_meter_or_a_busy_charger_is_not_taken_to_rest(open_home, last):
    home = open_home(VEHICLE)
    home.hear(0, last)
    beating = "vehicle_power" if last[f"{IN}/grid_power"] == 0 else "grid_power"
    home.live(SOLAR[: 2 * HOUR + 1], lambda _: own(**{beating: 0}))
    assert np.isnan(home.loads_wh(8)).all()


def test_a_retained_value_stands_while_its_availability_topic_says_online(open_home, broker):
    charger = broker.client()
    charger.send("charger/power", 7000, retain=True)
    charger.send("charger/LWT", "Online", retain=True)
    home = open_home(
        VEHICLE, inputs={"vehicle_power": {"topic": "charger/power", "availability": "charger/LWT"}}
    )
    news = {3600: {"charger/LWT": "Offline"}, 7200: {"charger/LWT": "Online"}}
    for seconds in range(0, 10_801, 300):
        home.hear(seconds, own(grid_power=7400))
        home.hear(seconds, news.get(seconds, {}))
    np.testing.assert_equal(home.loads_wh(12), [100] * 4 + [np.nan] * 4 + [100] * 4)


def test_a_sensor_that_has_become_unavailable_does_not_rest(open_home, caplog):
    home = open_home(VEHICLE, device="home-assistant", inputs={"vehicle_power": f"{HA}/wallbox/state"})
    for seconds in range(0, 7201, 300):
        charger = "7000" if seconds <= 3600 else "unavailable"
        total = 10 + 7.4 * seconds / 3600
        home.hear(
            seconds, {f"{HA}/import_total/state": total, f"{HA}/wallbox/state": charger}, on_change=True
        )
    np.testing.assert_equal(home.loads_wh(8), [100] * 4 + [np.nan] * 4)
    assert f"{HA}/wallbox/state says that it has no value" in caplog.text


@pytest.mark.parametrize("with_power", [False, True])
def test_a_register_that_only_seemed_to_rest_loses_its_readings(open_home, caplog, with_power):
    home, noon = open_home(), SOLAR[9 * HOUR : 14 * HOUR + 1]
    for state in noon:
        messages = own(import_total=state.imported) | (own(grid_power=state.grid) if with_power else {})
        is_heard = state is noon[0] or (state is noon[-1] and not with_power)
        home.hear(state.seconds, messages | (own(export_total=state.exported) if is_heard else {}))
    if with_power:
        assert_true(home.loads_wh(56)[36:], noon)
        assert "export_total is silent while grid_power shows a flow" in caplog.text
    else:
        assert np.isnan(home.loads_wh(56)).all()


def test_a_disproved_rest_does_not_return_when_the_flow_has_ended(open_home):
    home = open_home()
    home.hear(0, own(export_total=5))
    for seconds in range(0, 28 * 3600 + 1, SLOT):
        home.hear(seconds, own(import_total=9, grid_power=-4000 * (seconds < 7200)))
    assert home.loads_wh(112).tolist() == [-1000] * 8 + [0] * 104


def test_a_rest_outlasts_a_short_restart_and_no_long_one(broker, monkeypatch):
    store = HomeStore(SLOT)
    for first, last in ((0, 1800), (2100, 3600), (10_800, 14_400)):
        with ExitStack() as stack:
            home = Home(stack, broker, monkeypatch, VEHICLE, store, first, device="home-assistant")
            for seconds in range(first, last + 1, 300):
                charger = {} if seconds else {f"{HA}/vehicle_power/state": 0}
                home.hear(seconds, {f"{HA}/grid_power/state": 400} | charger)
    np.testing.assert_equal(home.loads_wh(16), [100] * 4 + [np.nan] * 12)


@pytest.mark.parametrize("exports", [False, True])
def test_a_power_of_the_wrong_sign_is_warned_of_and_the_totals_are_used(open_home, caplog, exports):
    home, night = open_home(), SOLAR[: 4 * HOUR + 1]
    register = own(export_total=0) if exports else {}
    home.live(night, lambda state: own(grid_power=-state.grid, import_total=state.imported) | register)
    assert_true(home.loads_wh(16), night)
    assert caplog.messages == ["grid_power contradicts the totals, which are used: check its sign and unit"]


def test_a_battery_power_of_the_wrong_sign_is_warned_of(open_home, caplog):
    noon = STORING[10 * HOUR : 12 * HOUR]
    open_home(BATTERY).live(
        noon, lambda state: own(battery_power=-state.battery, battery_charge=state.charge)
    )
    assert "battery_charge contradicts battery_power" in caplog.text


def test_victron_is_asked_for_everything_and_then_kept_awake(open_home):
    home = open_home(device="victron:c0619ab1")

    def asked():
        return [payload for topic, payload in home.device.heard if topic == "R/c0619ab1/keepalive"]

    until(lambda: len(asked()) == 2)
    home.hear(30, {})
    until(lambda: len(asked()) == 3)
    assert asked() == [b"", *[b'{"keepalive-options": ["suppress-republish"]}'] * 2]
