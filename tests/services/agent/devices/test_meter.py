import sqlite3
import stat
from contextlib import closing
from math import nan

import numpy as np
import pytest

from peerwatt.agents.settings import MemberSettings
from peerwatt.errors import InputError
from peerwatt.files.clock import Clock
from peerwatt.services.agent.devices.meter import DeviceMeter
from peerwatt.services.agent.store import HomeStore, open_home_store

NOON, SLOT = 1_717_243_200, 900
BATTERY = {"battery": {"capacity_kwh": 10, "charge_kw": 5, "efficiency": 0.8}}


def meter_of(store=None, includes_batteries=True, **household):
    settings = MemberSettings.from_table(household)
    return DeviceMeter(store or HomeStore(SLOT), Clock(0, 0, SLOT), settings, includes_batteries)


def feed(meter, name, samples):
    for seconds, value in samples.items():
        meter.series.add(name, NOON + seconds, value)


def assert_loads(meter, *loads_wh):
    np.testing.assert_equal(meter.load_wh(range(NOON, NOON + SLOT * len(loads_wh), SLOT)), loads_wh)


def test_a_power_holds_until_the_next_sample_and_a_slot_counts_only_when_whole():
    meter = meter_of()
    feed(meter, "grid_power", {-10: 1200, 300: -600, 1200: 3600, 1799: 0})
    assert_loads(meter, 100 - 100, nan)
    feed(meter, "grid_power", {1800: 400, 2000: 400, 3600: 400, 4500: 0})
    assert_loads(meter, 0, -50 + 599, nan, nan, 100)


def test_a_slots_energy_does_not_depend_on_when_the_next_power_arrives():
    for milliseconds in range(1, 500):
        store = HomeStore(SLOT)
        feed(meter_of(store), "grid_power", {-SLOT: 400, milliseconds / 1000: 300})
        assert store.amounts("grid_power", 0, NOON - 1) == {NOON - SLOT: 100}


def test_totals_are_spread_between_samples_and_win_over_power():
    meter = meter_of()
    feed(meter, "grid_power", {0: 4, 900: 4, 1800: 4, 2700: 4})
    feed(meter, "import_total", {-450: 100, 1350: 100.4, 1800: 100.5})
    assert_loads(meter, 200, 200, 1)
    feed(meter, "export_total", {0: 7, 900: 7.5})
    assert_loads(meter, -300, 1, 1)


def test_a_glitch_in_a_total_is_dropped_and_a_new_meter_is_followed():
    meter = meter_of()
    feed(meter, "import_total", {0: 5000})
    for seconds, glitch in ((300, 0), (400, 0), (500, 99_999), (1000, 3)):
        if seconds == 1000:
            feed(meter, "import_total", {900: 5000.25})
        with pytest.raises(ValueError, match="fell or leapt"):
            feed(meter, "import_total", {seconds: glitch})
    feed(meter, "import_total", {1800: 3.1, 2700: 3.5})
    assert_loads(meter, 250, nan, 400)
    with pytest.raises(ValueError, match="older than"):
        feed(meter, "import_total", {2699: 3.5})


def test_the_batterys_flow_is_taken_off_the_meter_by_its_power_or_else_its_charge():
    meter = meter_of(**BATTERY)
    feed(meter, "import_total", {0: 0, 3600: 4})
    feed(meter, "battery_charge", {0: 50, 900: 54, 1800: 49, 2700: 49})
    feed(meter, "battery_power", {1800: 80, 2700: 0})
    assert_loads(meter, 1000 - 500, 1000 + 400, 1000 - 20, nan)
    assert meter.lacking(NOON + 2700) == ["battery_power or battery_charge"]

    apart = meter_of(includes_batteries=False, **BATTERY)
    feed(apart, "import_total", {0: 0, 900: 1})
    assert_loads(apart, 1000)


def test_the_charge_at_a_slots_start_is_the_nearest_sample_until_two_enclose_it():
    meter = meter_of(battery={"capacity_kwh": 1, "charge_kw": 5})
    feed(meter, "battery_charge", {100: 20, 200: 30, 800: 40})
    assert [meter.charge_share("battery", NOON + start) for start in (0, 900, 1800)] == [0.2, 0.4, None]
    feed(meter, "battery_charge", {1000: 60, 1100: 70})
    assert meter.charge_share("battery", NOON + 900) == 0.5


def test_a_charge_is_checked_against_the_measured_power_and_not_only_the_rating():
    meter = meter_of(**BATTERY)
    feed(meter, "battery_power", dict.fromkeys(range(0, 3601, SLOT), 0))
    feed(meter, "battery_charge", {0: 30})
    with pytest.raises(ValueError, match="power can explain"):
        feed(meter, "battery_charge", {3600: 0})


def test_a_recalibrated_charge_is_believed_after_half_an_hour_and_is_no_flow():
    meter = meter_of(**BATTERY)
    feed(meter, "grid_power", dict.fromkeys(range(0, 4501, SLOT), 400))
    feed(meter, "battery_charge", {0: 60, 900: 60})
    for seconds in (1800, 2700):
        with pytest.raises(ValueError, match="power can explain"):
            feed(meter, "battery_charge", {seconds: 100})
    feed(meter, "battery_charge", {3600: 100, 4500: 100})
    assert_loads(meter, 100, nan, nan, nan, 100)
    assert meter.charge_share("battery", NOON + 3600) == 1


def test_imports_alone_are_no_reading_in_a_home_whose_power_has_shown_exports():
    meter = meter_of()
    feed(meter, "import_total", {0: 10, 900: 10, 1800: 10})
    feed(meter, "grid_power", {0: -2000, 900: -2000})
    assert_loads(meter, -500, nan)


def test_a_restart_in_the_middle_of_a_slot_loses_nothing(tmp_path):
    path = tmp_path / "home.sqlite"
    for samples in ({0: 10, 400: 10.1}, {900: 10.3}):
        with open_home_store(path, SLOT) as store:
            feed(meter_of(store), "import_total", samples)
    with open_home_store(path, SLOT) as store:
        assert_loads(meter_of(store), 300)
        store.forget(NOON + 219 * 86_400)
        assert_loads(meter_of(store), nan)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("PRAGMA user_version = 2", "format version 2"),
        ("PRAGMA application_id = 1", "not a home's store"),
        ("UPDATE clock SET slot_seconds = 60", "slots of another length"),
        (None, "file is not a database"),
    ],
)
def test_another_file_is_refused_and_left_alone(tmp_path, change, cause):
    path = tmp_path / "home.sqlite"
    with open_home_store(path, SLOT), closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute(change) if change else path.write_text("timestamp,kwh\n" * 99)
    before = path.read_bytes()
    with pytest.raises(InputError, match=cause), open_home_store(path, SLOT):
        pass
    assert path.read_bytes() == before
