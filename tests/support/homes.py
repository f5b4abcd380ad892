"""A solar home's day, and an agent's bridge that hears of it through a real Mosquitto on a faked clock."""

import math
import random
import time
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import pytest

from peerwatt.agents.settings import MemberSettings
from peerwatt.files.clock import Clock
from peerwatt.services.agent.devices import bridge as bridge_module
from peerwatt.services.agent.devices.bridge import Bridge, Identity
from peerwatt.services.agent.devices.meter import DeviceMeter
from peerwatt.services.agent.devices.settings import read_mqtt_settings
from peerwatt.services.agent.store import HomeStore
from tests.support.waiting import until

MIDNIGHT, SLOT, STEP, DAY = 1_717_200_000, 900, 300, 86_400
BATTERY = {"battery": {"capacity_kwh": 10, "charge_kw": 5, "efficiency": 1}}
_DAILY_TRIP = {"arrival": "18:00", "departure": "07:00", "departure_kwh": 30, "trip_kwh": 10}
VEHICLE = {"vehicle": {"capacity_kwh": 50, "charge_kw": 7, **_DAILY_TRIP}}


class State(NamedTuple):
    """The powers in W from `seconds` after midnight on, and the totals in kWh and the charge until then."""

    seconds: int
    load: int
    battery: int
    vehicle: int
    grid: int
    imported: float
    exported: float
    charge: float


def sunny_day(battery=False, vehicle=False):
    """A state for every five minutes, and one for the next midnight."""
    draw, states, imported, exported, charge = random.Random(7), [], 4321.0, 1234.0, 20.0
    for seconds in range(0, DAY + 1, STEP):
        hour = seconds / 3600
        sun = max(math.sin((hour - 6) / 14 * math.pi), 0) * draw.uniform(2500, 5000)
        load = round(draw.uniform(200, 900) - sun)
        stored = 1500 * battery * ((10 <= hour < 14) - (20 <= hour < 23))
        driven = 7000 * (vehicle and 1 <= hour < 2.5)
        grid = load + stored + driven
        states.append(State(seconds, load, stored, driven, grid, imported, exported, charge))
        imported += max(grid, 0) * STEP / 3.6e6
        exported += max(-grid, 0) * STEP / 3.6e6
        charge += stored * STEP / 3600 / 100
    return states


def true_wh(states):
    """Each slot's load."""
    return [sum(one.load for one in states[at : at + 3]) / 12 for at in range(0, len(states) - 1, 3)]


class Home:
    """`table` is the agent's [mqtt]."""

    def __init__(self, stack, broker, monkeypatch, household=None, store=None, seconds=0, **table):
        self.now, self.store, clock = MIDNIGHT + seconds, store or HomeStore(SLOT), Clock(0, 0, SLOT)
        monkeypatch.setattr(bridge_module, "time", SimpleNamespace(monotonic=lambda: self.now))
        table["inputs"] = table.get("inputs", {}) | {"vehicle_charge": "marker"}
        settings = read_mqtt_settings(table | {"lapse_seconds": 3600}, broker.url, None, Path())
        self.meter = DeviceMeter(self.store, clock, MemberSettings.from_table(household or {}))
        identity = Identity("ann", "test-ann", "EUR", ["battery"])
        self.device, self._sent, self._marker = broker.client(), {}, 0
        self.bridge = Bridge(settings, identity, self.meter, self.store, clock, SLOT)
        self.bridge.tend(self.now)
        stack.enter_context(self.bridge)
        until(lambda: (self.device.latest("peerwatt/ann/setpoint") or {}).get("online"))

    def hear(self, seconds, messages, on_change=False):
        """Sends the messages at that time of the day, and returns once the agent has taken them in."""
        self.now = MIDNIGHT + seconds
        for topic, payload in messages.items():
            if not (on_change and self._sent.get(topic) == payload):
                self.device.send(topic, payload)
        self._sent |= messages
        # A broker keeps one client's messages in order, so the marker is the last to arrive.
        self._marker = (self._marker + 1) % 100
        self.device.send("marker", self._marker)
        deadline = time.monotonic() + 60
        while self.store.latest("vehicle_charge") != (pytest.approx(self.now, abs=0.01), self._marker):
            assert time.monotonic() < deadline, "the marker never arrived"
            time.sleep(0.0005)
            self.bridge.tend(self.now)

    def live(self, states, messages, on_change=False):
        for state in states:
            self.hear(state.seconds, messages(state), on_change)

    def loads_wh(self, slots=96):
        return self.meter.load_wh(range(MIDNIGHT, MIDNIGHT + slots * SLOT, SLOT))
