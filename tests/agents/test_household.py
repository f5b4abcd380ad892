import pytest

from peerwatt.agents.battery import Setpoint
from peerwatt.agents.household import Household
from peerwatt.agents.settings import MemberSettings
from peerwatt.agents.situation import Outlook
from peerwatt.errors import InputError
from peerwatt.market.orders import Band, Limits
from tests.support.households import BATTERY, VEHICLE

BAND = Band(100_000, 200_000)


def household_with(**table):
    return Household("ann", MemberSettings.from_table({"strategy": "limit", **table}), 3600, 0)


def wanted_wh(household, hour, net_wh, utc_offset=0):
    household.begin(Outlook(hour * 3600, utc_offset, BAND, net_wh))
    return sum(step.wh for step in household.order())


def test_the_charge_is_projected_through_the_slot_that_is_not_yet_read():
    household = household_with(battery={**BATTERY, "efficiency": 1})
    assert wanted_wh(household, 0, 600) == 0
    # Slot 0 is expected to leave 400 Wh.
    assert wanted_wh(household, 1, 1000) == 600
    household.fill(600, 0)
    # In fact it took only 100 Wh. Slot 1 is expected to take 400, which leaves 500.
    assert household.read(0, 100) == 0
    assert wanted_wh(household, 2, 1200) == 700
    assert household.read(3600, 1000) == 600
    assert household.batteries[0].charge_wh == 500


def test_a_slot_that_is_never_read_does_not_hold_up_later_ones():
    household = household_with(battery={**BATTERY, "efficiency": 1})
    wanted_wh(household, 0, 600)
    wanted_wh(household, 1, 600)
    assert household.read(3600, 300) == 0
    assert wanted_wh(household, 2, 1000) == 300


def test_a_vehicle_that_must_charge_adds_to_the_order_on_the_local_clock():
    assert wanted_wh(household_with(vehicle=VEHICLE), 5, 200, utc_offset=10 * 3600) == 3200
    assert wanted_wh(household_with(vehicle=VEHICLE), 5, 200) == 200


def test_a_fill_needs_an_order():
    with pytest.raises(ValueError, match="no open order"):
        household_with().fill(1, 0)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"strategie": "limit"}, "'members.ann.strategie' is not a known key"),
        ({"buy_share": 50}, "members.ann.buy_share: Input should be less than or equal to 1"),
        ({"buy_share": float("nan")}, "members.ann.buy_share"),
        ({"sell": "some"}, "'surplus', 'all' or 'none'"),
        ({"battery": 5}, "'members.ann.battery' must be a table"),
        ({"battery": {"capacity": 5, "charge_kw": 1}}, "battery.capacity' is not a known key"),
        ({"battery": {"charge_kw": 1}}, "battery.capacity_kwh' is missing"),
        ({"battery": {**BATTERY, "initial_kwh": 9}}, "initial_kwh is more than capacity_kwh"),
        ({"vehicle": {**VEHICLE, "arrival": 18}}, "arrival is a time of day"),
        ({"vehicle": {**VEHICLE, "arrival": "16:00"}}, "the same time"),
    ],
)
def test_a_bad_setting_is_named(table, message):
    with pytest.raises(InputError, match=message):
        MemberSettings.from_table(table, "members.ann")


def test_an_order_is_cut_to_the_limits_over_all_rounds():
    household = Household("ann", MemberSettings(strategy="limit"), 3600, 0, Limits(500, 200))
    assert wanted_wh(household, 0, -900) == 200
    assert wanted_wh(household, 1, 900) == 500
    household.fill(400, 0)
    assert [step.wh for step in household.order(1)] == [100]


def test_the_setpoint_of_a_simple_strategy_is_its_net_purchase():
    household = household_with(battery={**BATTERY, "initial_kwh": 0})
    wanted_wh(household, 0, 600)
    household.fill(250, 0)
    assert household.setpoints() == (Setpoint(250),)


def test_a_battery_keeps_its_reserve():
    household = household_with(battery={**BATTERY, "efficiency": 1, "reserve_kwh": 0.7})
    assert wanted_wh(household, 0, 1000) == 700
    assert household.read(0, 1000) == 700


def test_a_vehicle_under_an_import_limit_starts_early_and_leaves_charged():
    settings = MemberSettings.from_table({"strategy": "limit", "vehicle": VEHICLE})
    household = Household("ann", settings, 3600, 0, Limits(buy_wh=2500))
    metered_wh = []
    for hour in range(16):
        household.begin(Outlook(hour * 3600, 0, BAND, 100))
        metered_wh.append(household.read(hour * 3600, 100))
    assert household.batteries[0].charge_wh >= 10_000
    assert max(metered_wh) <= 2500
