"""`peerwatt agent` as a process of its own, in a household's folder, with a real broker."""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest
from eth_account import Account

from peerwatt.chain.deployment import write_deployment
from peerwatt.chain.sandbox import play_account
from peerwatt.community.folder import FOLDER_VARIABLE
from peerwatt.market.orders import Side
from tests.support.brokers import mosquitto
from tests.support.nodes import free_port
from tests.support.streets import open_street, street_node
from tests.support.waiting import until

__all__ = ["open_street", "street_node"]

TOPIC = "peerwatt/_2e_2e_2fx"
SETTINGS = """
member = "../x"
[household]
forecast = "persistence"
strategy = "limit"
battery = {{ capacity_kwh = 10, charge_kw = 5, efficiency = 1, initial_kwh = 9 }}
[mqtt]
broker = "{url}"
username = "ann"
password_file = "keys/mqtt.password"
lapse_seconds = 10
"""


@pytest.fixture
def street(open_street, monkeypatch):
    """Its folder is Ann's, and commands run outside it."""
    street = open_street()
    folder = street.folder
    monkeypatch.setenv("PEERWATT_PASSWORD", "secret")
    monkeypatch.setenv(FOLDER_VARIABLE, str(folder))
    for name in ("keys", "settings"):
        (folder / name).mkdir()
    head = 'format = "peerwatt-community"\nversion = 1\n'
    (folder / "peerwatt.toml").write_text(
        f'{head}name = "Elm"\ncurrency = "EUR"\ntimezone = "Europe/Vienna"\n'
    )
    write_deployment(folder / "deployment.json", street.deployment)
    keystore = Account.encrypt(play_account("ann").key, "secret", kdf="pbkdf2", iterations=2)
    (folder / "keys" / "household.json").write_text(json.dumps(keystore))
    street.sender("ann")
    return street


@contextmanager
def running_agent(log):
    with (
        log.open("a") as errors,
        subprocess.Popen([sys.executable, "-m", "peerwatt", "agent"], stderr=errors) as agent,
    ):
        try:
            yield agent
        finally:
            agent.kill()


def test_a_home_trades_on_its_devices_alone_and_its_setpoint_dies_with_its_agent(street):
    log, (opens, reveals, clears, closes) = street.folder / "agent.log", street.windows
    with mosquitto(street.folder, ("ann", "hunter2")) as broker:
        (street.folder / "settings" / "agent.toml").write_text(SETTINGS.format(url=broker.url))
        (street.folder / "keys" / "mqtt.password").write_text("hunter2\n")
        device = broker.client()

        def shows(online, mode):
            setpoint = device.latest(f"{TOPIC}/setpoint") or {}
            return (setpoint.get("online"), setpoint.get("mode")) == (online, mode)

        def send(time, total_kwh, percent):
            device.send(f"{TOPIC}/in/import_total", {"value": total_kwh, "time": time})
            device.send(f"{TOPIC}/in/battery_charge", {"value": percent, "time": time})

        with running_agent(log) as agent:
            until(lambda: shows(True, "self_consumption"))
            send(opens - 7200, 99.5, 10)
            send(opens - 3600, 100, 10)
            device.send(f"{TOPIC}/in/import_total", {"value": 0, "time": 1})
            until(lambda: "older than" in log.read_text())
            agent.terminate()
            assert agent.wait() == 0
        until(lambda: shows(False, "self_consumption"))

        # The load is 100 Wh from the grid and 400 from the battery. That leaves 600 Wh, and not the 9 kWh of
        # the settings: 500 for the slot under way and 100 for the one on sale.
        with running_agent(log) as agent:
            until(lambda: shows(True, "self_consumption"))
            street.agent("cy")
            street.play(opens)
            send(opens, 100.1, 6)
            until(lambda: len(street.events("Committed")) == 2)
            street.play(reveals)
            until(lambda: len(street.events("Revealed")) == 2)
            (step,) = next(
                one.arguments["steps"]
                for one in street.events("Revealed")
                if street.at["ann"] in one.arguments.values()
            )
            assert (step.side, step.wh) == (Side.BUY, 400)
            street.operator()
            street.play(clears, closes)

            until(lambda: shows(True, "market"))
            setpoint = device.latest(f"{TOPIC}/setpoint")
            assert (setpoint["grid_w"], setpoint["battery_w"]) == (400, -100)
            assert device.latest(f"{TOPIC}/trade")["traded_wh"] == 400
            assert device.latest(f"{TOPIC}/price")["price"] == 0.15

            agent.send_signal(signal.SIGSTOP)
            until(lambda: shows(False, "self_consumption"))
            agent.send_signal(signal.SIGCONT)
            until(lambda: shows(True, "market"))
            agent.kill()
            until(lambda: shows(False, "self_consumption"))
    assert "hunter2" not in log.read_text()


def test_the_agent_says_what_its_folder_lacks(street, peerwatt, monkeypatch):
    settings = street.folder / "settings" / "agent.toml"
    settings.write_text('member = "Ann"\n')
    assert f"set `files` or [mqtt] in {settings}" in peerwatt("agent").err

    for module in ("bridge", "broker"):
        monkeypatch.delitem(sys.modules, f"peerwatt.services.agent.devices.{module}", raising=False)
    monkeypatch.setitem(sys.modules, "paho.mqtt.client", None)
    ran = peerwatt("agent", "--mqtt", f"mqtt://127.0.0.1:{free_port()}")
    assert ran.code == 2 and 'pip install ".[mqtt]"' in ran.err


def test_a_homes_own_file_need_not_use_its_name_in_the_register(street, peerwatt, monkeypatch):
    monkeypatch.setattr("peerwatt.services.runtime.run", lambda *_: None)
    (street.folder / "settings" / "agent.toml").write_text('member = "Ann"\nfiles = ["home.csv"]\n')
    (street.folder / "home.csv").write_text("timestamp,import_kwh\n2024-06-01 10:00,1\n2024-06-01 11:00,1\n")
    ran = peerwatt("agent")
    assert ran.code == 0 and f"trading as {street.at['ann']}" in ran.err
