import re
from pathlib import Path

import pytest

from peerwatt.errors import InputError
from peerwatt.services.agent.devices.settings import read_mqtt_settings, topic_level

BROKER = {"broker": "mqtt://127.0.0.1"}


def read(table, flag=None):
    return read_mqtt_settings(table, flag, Path("agent.toml"), Path("home"))


def test_every_name_gets_a_plain_topic_level_of_its_own():
    names = [
        "<b>x</b>",
        "=1+1",
        "../x",
        "#",
        "+",
        "$SYS",
        "a b",
        "a_b",
        "a_20b",
        "Zoë",
        "\0",
        "é" * 99,
        "é" * 98,
    ]
    levels = [topic_level(name) for name in names]
    assert all(re.fullmatch(r"[A-Za-z0-9_-]{1,64}", level) for level in levels)
    assert len(set(levels)) == len(names)
    assert (topic_level("home-08"), topic_level("../x")) == ("home-08", "_2e_2e_2fx")


def test_the_flag_wins_and_each_input_can_have_its_own_topic():
    table = BROKER | {"username": "ann", "password-file": "secret", "inputs": {"grid_power": "meter/w"}}
    settings = read(table, "mqtts://[::1]")
    assert (settings.address, settings.password_file) == (("::1", 8883, True), Path("home/secret"))
    sources = settings.sources("ann")
    assert sources["grid_power"].topic == "meter/w"
    assert sources["battery_charge"].topic == "peerwatt/ann/in/battery_charge"


def test_an_input_wins_over_the_first_device_and_that_over_the_second():
    inputs = {"battery_charge": "bms/soc", "vehicle_power": "N/c06/evcharger/40/Ac/Power"}
    sources = read(BROKER | {"device": ["shelly:em", "victron:c06"], "inputs": inputs}).sources("ann")
    assert {name: (one.topic, one.on_change) for name, one in sources.items() if "total" not in name} == {
        "grid_power": ("em/status/em:0", False),
        "battery_power": ("N/c06/system/0/Dc/Battery/Power", True),
        "battery_charge": ("bms/soc", False),
        "vehicle_power": ("N/c06/evcharger/40/Ac/Power", True),
        "vehicle_charge": ("peerwatt/ann/in/vehicle_charge", False),
    }


@pytest.mark.parametrize(
    ("table", "flag", "cause"),
    [
        ({}, "mqtt://ann:hunter2@127.0.0.1", "--mqtt: the address cannot hold a login"),
        ({"broker": "ann:hunter2@127.0.0.1"}, None, "mqtt.broker: the address cannot hold a login"),
        ({"broker": "mqtt://127.0.0.1:hunter2"}, None, "must look like mqtt://host:1883"),
        ({"broker": "mqtt://127.0.0.1?password=hunter2"}, None, "must look like"),
        ({"broker": "127.0.0.1"}, None, "must look like"),
        (BROKER | {"password": "hunter2"}, None, "no place for a password"),
        (BROKER | {"pasword": "hunter2"}, None, "'mqtt.pasword' is not a known key"),
        (BROKER | {"password_file": "a"}, None, "needs a username"),
        (BROKER | {"ca_file": "a"}, None, "must begin with mqtts://"),
        (BROKER | {"topic": "home/#"}, None, "cannot hold the wildcard"),
        (BROKER | {"inputs": {"grid": "a"}}, None, "'grid_power', 'import_total'"),
        (
            BROKER | {"device": "sonnen"},
            None,
            "one of evcc, shelly, tasmota, dsmr-reader, victron, home-assistant",
        ),
        (BROKER | {"device": {"name": "evcc"}}, None, "a device is one of"),
        (BROKER | {"device": "victron"}, None, 'write "victron:ID", where ID is its VRM portal ID'),
        (BROKER | {"device": "shelly:#"}, None, "cannot hold the wildcard"),
        (BROKER | {"inputs": {"grid_power": []}}, None, "mqtt.inputs.grid_power"),
        (BROKER | {"inputs": {"grid_power": ["a", "a"]}}, None, "same topic and key twice"),
        (BROKER | {"inputs": {"grid_power": ["a", ["b", "c"]]}}, None, "cannot hold another list"),
        (BROKER | {"inputs": {"grid_power": [["b", "c"], "a"]}}, None, "cannot hold another list"),
        (BROKER | {"inputs": {"grid_power": list("abcdefghijklm")}}, None, "at most 12 topics"),
        (BROKER | {"inputs": {"grid_power": {"topic": "a", "optional": True}}}, None, "must not be optional"),
        (BROKER | {"inputs": {"battery_charge": ["a", "b"]}}, None, "takes one topic"),
        ({}, None, "'mqtt.broker' is missing"),
    ],
)
def test_a_fault_is_named_and_no_password_is_repeated(table, flag, cause):
    with pytest.raises(InputError, match=re.escape(cause)) as refused:
        read(table, flag)
    assert "hunter2" not in str(refused.value)
