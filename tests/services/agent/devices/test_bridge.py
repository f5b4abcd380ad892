"""Against a real Mosquitto. The chain is only a time here."""

import json
import re
import subprocess
import threading
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

import jinja2
import pytest

from peerwatt.agents.battery import Setpoint
from peerwatt.agents.settings import MemberSettings
from peerwatt.files.clock import Clock
from peerwatt.market.orders import Band
from peerwatt.services.agent.devices import bridge as bridge_module
from peerwatt.services.agent.devices.bridge import Bridge, Identity
from peerwatt.services.agent.devices.broker import Broker
from peerwatt.services.agent.devices.meter import DeviceMeter
from peerwatt.services.agent.devices.settings import PASSWORD_VARIABLE, read_mqtt_settings, topic_level
from peerwatt.services.agent.dispatch import Dispatch
from peerwatt.services.agent.planner import Instruction
from peerwatt.services.agent.store import HomeStore
from tests.support.brokers import broker, mosquitto
from tests.support.nodes import free_port
from tests.support.waiting import until

__all__ = ["broker"]

NOON, SLOT = 1_717_243_200, 900
SELLING = {"battery": Instruction(Setpoint(-500, -1250, 1250), -700, False)}
DISPATCH = Dispatch(NOON // SLOT, NOON, NOON + SLOT, Band(100_000, 200_000), 150_000, -500, SELLING)
SETPOINT, POWER = "peerwatt/ann/setpoint", "peerwatt/ann/in/grid_power"


class Home:
    def __init__(self, stack, url, name="ann", **table):
        self.store, clock = HomeStore(SLOT), Clock(0, 0, SLOT)
        settings = read_mqtt_settings(table, url, None, Path())
        identity = Identity(name, f"test-{topic_level(name)}", "EUR", ["battery", "vehicle"])
        meter = DeviceMeter(self.store, clock, MemberSettings())
        self.bridge = Bridge(settings, identity, meter, self.store, clock, SLOT)
        self.bridge.tend(NOON)
        self.bridge.announce(DISPATCH)
        stack.enter_context(self.bridge)

    def until(self, condition, head_time=NOON):
        """Runs the agent's loop meanwhile."""
        return until(lambda: self.bridge.tend(head_time) or condition())


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def mode(device, topic=SETPOINT):
    setpoint = device.latest(topic) or {}
    return setpoint.get("online"), setpoint.get("mode")


def test_home_assistant_finds_each_value_and_names_stay_text(broker, stack):
    device, names = broker.client(), ["<b>x</b>", "=1+1", "../x", "#", "+", "{{ 1 }}"]
    for name in names:
        Home(stack, broker.url, name)
    for name in names:
        until(lambda name=name: mode(device, f"peerwatt/{topic_level(name)}/setpoint") == (True, "market"))

    shape = r"peerwatt/[\w-]+/(price|trade|setpoint)|homeassistant/sensor/[\w-]+/\w+/config"
    assert all(re.fullmatch(shape, topic, re.ASCII) for topic, _ in device.heard)
    sensors = [json.loads(data) for topic, data in device.heard if topic.endswith("/config")]
    assert len({sensor["unique_id"] for sensor in sensors}) == len(sensors) == 14 * len(names)

    def render(sensor, kind, template):
        return jinja2.Template(sensor[template]).render(value_json=device.latest(sensor[f"{kind}_topic"]))

    own = {one["name"]: one for one in sensors if one["device"]["name"] == "Peerwatt ../x"}
    assert {title: render(sensor, "state", "value_template") for title, sensor in own.items()} == {
        "Price": "0.15",
        "Import price": "0.2",
        "Export price": "0.1",
        "Net purchase": "-500",
        "Battery mode": "market",
        "Battery grid setpoint": "-2000",
        "Battery least power": "-5000",
        "Battery most power": "5000",
        "Battery planned power": "-2800",
        "Vehicle mode": "self_consumption",
        "Vehicle grid setpoint": "0",
        **dict.fromkeys(("Vehicle least power", "Vehicle most power", "Vehicle planned power"), "None"),
    }
    assert render(own["Price"], "availability", "availability_template") == "online"
    assert (own["Price"]["unit_of_measurement"], own["Battery mode"]["expire_after"]) == ("EUR/kWh", 120)


def test_the_setpoint_lapses_when_the_loop_hangs_the_slot_ends_or_the_agent_stops(broker, caplog):
    device = broker.client()
    with ExitStack() as stack:
        home = Home(stack, broker.url, lapse_seconds=2)
        home.until(lambda: mode(device) == (True, "market"))
        until(lambda: mode(device) == (False, "self_consumption"))
        assert device.latest(SETPOINT)["grid_w"] == 0 and "its setpoint has lapsed" in caplog.text
        home.until(lambda: mode(device) == (True, "market"))
        home.until(lambda: mode(device) == (True, "self_consumption"), NOON + SLOT + 60)
    late = broker.client()
    until(lambda: mode(late) == (False, "self_consumption"))
    given = (json.loads(data)["valid_until"] for topic, data in device.heard if topic == SETPOINT)
    assert all(NOON < datetime.fromisoformat(time).timestamp() <= NOON + SLOT + 60 for time in given if time)


def test_bad_messages_are_logged_and_dropped_and_good_ones_still_count(broker, stack, caplog, monkeypatch):
    monkeypatch.setattr(bridge_module, "_PATIENCE_SECONDS", 0)
    device = broker.client()
    device.send("peerwatt/ann/in/battery_charge", "55", retain=True)
    home = Home(stack, broker.url)
    home.until(lambda: device.latest(SETPOINT))
    device.send(POWER, {"value": 400, "time": NOON - SLOT})
    bad = {
        "neither a number": b"\xff\nforged line",
        "over 16,384 bytes": "1" + " " * 16_384,
        "outside": "1e9",
        "in the future": {"value": 1, "time": NOON + 3600},
        "older than": {"value": 1, "time": NOON - 2 * SLOT},
    }
    for payload in (*bad.values(), "1" + " " * 1_000_000, "300"):
        device.send(POWER, payload)
    home.until(lambda: (home.store.latest("grid_power") or (0, 0))[1] == 300)

    assert home.store.amounts("grid_power", 0, NOON - 1) == {NOON - SLOT: 100}
    assert home.store.latest("battery_charge") is None
    dropped = [message for message in caplog.messages if message.startswith(f"dropped a message on {POWER}")]
    assert sorted(cause for cause in bad for message in dropped if cause in message) == sorted(bad)
    assert "forged" not in caplog.text


def test_a_sample_is_dated_by_the_chain_unless_the_node_has_fallen_far_behind(broker, stack, caplog):
    device, home = broker.client(), Home(stack, broker.url)
    until(lambda: device.latest(SETPOINT))
    for watts, head_time in ((1, NOON + 40), (2, NOON + 1)):
        home.bridge.tend(head_time)
        device.send(POWER, watts)
        home.until(lambda watts=watts: (home.store.latest("grid_power") or (0, 0))[1] == watts, head_time)
        assert NOON + 40 <= home.store.latest("grid_power")[0] < NOON + SLOT
    home.bridge.tend(NOON - 7200)
    device.send(POWER, 3)
    home.until(lambda: "older than" in caplog.text, NOON - 7200)
    assert home.store.latest("grid_power")[1] == 2


def test_the_agent_says_nothing_until_it_listens_and_has_introduced_itself(broker, stack, monkeypatch):
    subscribe, delay = Broker._connected, 3 * bridge_module._TICK_SECONDS
    monkeypatch.setattr(Broker, "_connected", lambda *given: threading.Timer(delay, subscribe, given).start())
    device, home = broker.client(), Home(stack, broker.url)
    until(lambda: device.latest(SETPOINT))
    assert all(topic.endswith("/config") for topic, _ in device.heard[:14])
    device.send(POWER, 400)
    assert home.until(lambda: home.store.latest("grid_power"))[1] == 400


def test_a_flood_is_cut_off_at_the_limit(broker, stack, caplog, monkeypatch):
    monkeypatch.setattr(bridge_module, "MAX_WAITING", 3)
    device, home = broker.client(), Home(stack, broker.url)
    until(lambda: device.latest(SETPOINT))
    for watts in range(1, 5):
        device.send(POWER, watts)
    until(lambda: "3 samples are waiting already" in caplog.text)
    home.bridge.tend(NOON)
    assert home.store.latest("grid_power")[1] == 3


def test_a_broker_that_starts_late_or_restarts_is_told_everything(broker, stack, caplog):
    broker.stop()
    home = Home(stack, broker.url)
    until(lambda: "cannot be reached" in caplog.text)
    for _ in range(2):
        broker.start()
        device = broker.client()
        home.until(lambda device=device: mode(device) == (True, "market"))
        until(lambda device=device: len({topic for topic, _ in device.heard}) == 14 + 3)
        device.close()
        broker.stop()


def test_a_login_is_used_and_never_logged(tmp_path, stack, caplog, monkeypatch):
    caplog.set_level("DEBUG")
    broker = stack.enter_context(mosquitto(tmp_path, ("ann", "hunter2")))
    device = broker.client()
    (tmp_path / "password").write_text("hunter2\r\n")
    monkeypatch.setenv(PASSWORD_VARIABLE, "hunter3")
    Home(stack, broker.url, "bob", username="ann")
    Home(stack, broker.url, username="ann", password_file=str(tmp_path / "password"))
    until(lambda: device.latest(SETPOINT) and "refused the connection: Not authorized" in caplog.text)
    assert "hunter" not in caplog.text and device.latest("peerwatt/bob/setpoint") is None


def test_tls_trusts_only_the_named_certificate(tmp_path, stack, caplog):
    key, certificate, port = tmp_path / "key.pem", tmp_path / "certificate.pem", free_port()
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=broker -addext"
    files = "-keyout", key, "-out", certificate
    subprocess.run(["openssl", *request.split(), "subjectAltName=IP:127.0.0.1", *files], check=True)
    listener = f"listener {port} 127.0.0.1\ncertfile {certificate}\nkeyfile {key}"
    device = stack.enter_context(mosquitto(tmp_path, more=listener)).client()
    Home(stack, f"mqtts://127.0.0.1:{port}", "bob")
    Home(stack, f"mqtts://127.0.0.1:{port}", ca_file=str(certificate))
    until(lambda: device.latest(SETPOINT) and "certificate is not trusted" in caplog.text)
    assert device.latest("peerwatt/bob/setpoint") is None
