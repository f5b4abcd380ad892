"""What a controller and Home Assistant hear as slots pass, through a real Mosquitto."""

import json
from contextlib import ExitStack
from datetime import datetime
from itertools import groupby

import jinja2
import pytest

from peerwatt.agents.battery import Setpoint
from peerwatt.market.orders import Band
from peerwatt.services.agent.dispatch import Dispatch
from peerwatt.services.agent.planner import Instruction
from tests.support.brokers import broker
from tests.support.homes import MIDNIGHT, SLOT, Home
from tests.support.waiting import until

__all__ = ["broker"]

SETPOINT = "peerwatt/ann/setpoint"


@pytest.fixture
def home(broker, monkeypatch):
    with ExitStack() as stack:
        yield Home(stack, broker, monkeypatch)


def setpoints(home):
    return [json.loads(data) for topic, data in home.device.heard if topic == SETPOINT]


def begin(home, slot, meter_wh, least_wh=-1250, name="battery"):
    """Announces the slot's plan, and returns the setpoint that follows."""
    start, plan = (
        MIDNIGHT + slot * SLOT,
        {name: Instruction(Setpoint(meter_wh, least_wh, 1250), meter_wh, False)},
    )
    home.bridge.announce(
        Dispatch(start // SLOT, start, start + SLOT, Band(100_000, 200_000), 150_000, -500, plan)
    )

    def is_new():
        valid_until = home.device.latest(SETPOINT)["valid_until"]
        return valid_until and datetime.fromisoformat(valid_until).timestamp() >= start + SLOT

    until(is_new)
    return home.device.latest(SETPOINT)


def test_the_setpoint_is_held_across_a_boundary_and_changes_only_when_that_matters(home):
    for slot, meter_wh in enumerate((-500, -505, -510, -515, 300)):
        heard = len(setpoints(home))
        home.hear(slot * SLOT + 2, {})
        if slot:  # The renewal that is due now comes before the new plan.
            until(lambda heard=heard: len(setpoints(home)) > heard)
        begin(home, slot, meter_wh)
    writes = [
        key for key, _ in groupby((one["mode"], one["grid_w"], one["battery_w"]) for one in setpoints(home))
    ]
    assert writes == [("self_consumption", 0, None), *(("market", w, w) for w in (-2000, -2060, 1200))]


def test_a_vehicle_gets_all_the_power_that_it_must_have(home):
    for slot, least_wh in enumerate((500, 501)):
        home.hear(slot * SLOT, {})
        assert begin(home, slot, 0, least_wh, "vehicle")["vehicle"]["min_w"] == 4 * least_wh


def test_home_assistant_shows_no_price_or_trade_once_no_new_plan_has_come(home):
    def shown():
        sensors = [json.loads(data) for topic, data in home.device.heard if topic.endswith("/config")]
        return [
            jinja2.Template(one["availability_template"]).render(
                value_json=home.device.latest(one["availability_topic"])
            )
            for one in sensors
            if one["state_topic"] != SETPOINT
        ]

    begin(home, 0, -500)
    assert shown() == ["online"] * 4
    home.hear(SLOT + 60, {})
    until(lambda: home.device.latest(SETPOINT)["mode"] == "self_consumption")
    assert home.device.latest(SETPOINT)["online"] and shown() == ["offline"] * 4
