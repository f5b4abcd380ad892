import math

from hypothesis import given
from hypothesis import strategies as st

from peerwatt.agents.battery import batteries_of, run_slot
from peerwatt.agents.settings import MemberSettings
from tests.support.households import BATTERY, VEHICLE


def owning(slot_seconds=3600, **table):
    return batteries_of(MemberSettings.from_table(table), slot_seconds)


def test_self_consumption_step_by_step():
    (battery,) = batteries = owning(battery=BATTERY)
    # 1 kWh held of 4, at 1.5 kW and 90% each way. Each row: load, meter, charge afterwards.
    for load_wh, metered_wh, charge_wh in [
        (-1000, 0, 1900),
        (-2000, -500, 3250),
        (-2000, -1167, 3999),
        (900, 0, 2999),
        (2000, 500, 1332),
        (2000, 802, 0),
    ]:
        assert (run_slot(batteries, 0, load_wh, 0), battery.charge_wh) == (metered_wh, charge_wh)


def test_a_battery_makes_good_a_sale_and_stores_an_unused_purchase():
    assert run_slot(owning(battery=BATTERY), 0, -200, traded_wh=-700) == -700
    assert run_slot(owning(battery=BATTERY), 0, 200, traded_wh=700) == 700


def test_a_battery_rests_in_a_slot_without_a_reading():
    batteries = owning(battery=BATTERY)
    assert math.isnan(run_slot(batteries, 0, math.nan, 500))
    assert batteries[0].charge_wh == 1000


@given(
    capacity_wh=st.integers(1, 20_000),
    watts=st.tuples(st.integers(0, 9000), st.integers(0, 9000)),
    percent=st.integers(1, 100),
    slot_seconds=st.sampled_from([300, 900, 3600]),
    slots=st.lists(st.tuples(st.integers(-9000, 9000), st.integers(-9000, 9000)), max_size=40),
)
def test_a_battery_keeps_to_its_capacity_and_power_and_its_energy_balances(
    capacity_wh, watts, percent, slot_seconds, slots
):
    efficiency = percent / 100
    table = {
        "capacity_kwh": capacity_wh / 1000,
        "charge_kw": watts[0] / 1000,
        "discharge_kw": watts[1] / 1000,
    }
    (battery,) = batteries = owning(slot_seconds, battery={**table, "efficiency": efficiency})
    for load_wh, traded_wh in slots:
        before_wh = battery.charge_wh
        flow_wh = run_slot(batteries, 0, load_wh, traded_wh) - load_wh
        assert 0 <= battery.charge_wh <= capacity_wh
        assert -watts[1] <= flow_wh * 3600 / slot_seconds <= watts[0]
        exact_wh = before_wh + (flow_wh * efficiency if flow_wh > 0 else flow_wh / efficiency)
        assert -1e-6 < exact_wh - battery.charge_wh < 1


def test_a_vehicle_charges_at_the_last_moment_and_loses_its_trip():
    (vehicle,) = batteries = owning(vehicle={**VEHICLE, "efficiency": 1})
    metered_wh = [run_slot(batteries, hour * 3600, 0, 0) for hour in range(48)]
    charged = {hour: wh for hour, wh in enumerate(metered_wh) if wh}
    assert charged == {12: 1000, 13: 3000, 14: 3000, 15: 3000, 37: 1000, 38: 3000, 39: 3000}
    assert vehicle.charge_wh == 3000


@given(
    slots=st.lists(st.tuples(st.integers(-9000, 9000), st.integers(-9000, 9000)), min_size=48, max_size=48),
    discharge_kw=st.sampled_from([0, 5]),
)
def test_a_vehicle_leaves_charged_whatever_is_traded_and_takes_nothing_while_away(slots, discharge_kw):
    overnight = {**VEHICLE, "arrival": "18:30", "departure": "07:00", "discharge_kw": discharge_kw}
    (vehicle,) = batteries = owning(vehicle=overnight)
    for hour, (load_wh, traded_wh) in enumerate(slots):
        flow_wh = run_slot(batteries, hour * 3600, load_wh, traded_wh) - load_wh
        assert -1000 * discharge_kw <= flow_wh <= 3000 and 0 <= vehicle.charge_wh <= 20_000
        if 7 <= hour % 24 <= 18:
            assert flow_wh == 0
        if hour % 24 == 6:
            assert vehicle.charge_wh >= 10_000


def test_the_home_battery_covers_what_the_vehicle_must_take():
    batteries = owning(battery=BATTERY, vehicle=VEHICLE)
    assert run_slot(batteries, 15 * 3600, 100, 0) == 100 + 3000 - 900
