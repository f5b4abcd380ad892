import csv

import pytest

from peerwatt.errors import InputError
from peerwatt.meters.plain import write_plain
from peerwatt.meters.reader import Hints, read_meters
from tests.support.meter_files import SAMPLES, energy, green_button, nem12_day, read, starts
from tests.support.saving import SAVINGS, saved
from tests.support.shared import shared_data

WH = "<e:uom>72</e:uom>"
EXPORT = f"{WH}<e:flowDirection>19</e:flowDirection><e:powerOfTenMultiplier>-3</e:powerOfTenMultiplier>"
NEM12 = "100,NEM12,202403030000,A,B\n"
E1 = "200,N1,E1,E1,E1,N1,S1,kWh,30,\n"


@pytest.mark.parametrize("name", SAMPLES)
def test_each_layout_reads_the_same_however_it_was_saved(tmp_path, name):
    sample = SAMPLES[name]
    for saving, content in [("as it is", sample.text), *((one, saved(sample.text, one)) for one in SAVINGS)]:
        (series,) = read(tmp_path, content, **sample.hints).series
        found = (series.member, starts(series)[0], series.interval_seconds // 60, energy(series))
        assert found == sample[2:], saving


def test_nem12_with_several_meters_and_registers(tmp_path):
    text = NEM12 + E1 + nem12_day(20240301, "0.1")
    text += "200,N1,E1E2,E2,E2,N2,S1,WH,15,\n" + nem12_day(20240301, "20", size=96)
    text += "200,N1,E1Q1,Q1,Q1,N2,S1,kVArh,30,\n" + nem12_day(20240301, "9")
    text += "200,N2,B1,B1,B1,N1,S2,kWh,30,\n" + nem12_day(20240301, "0.3") + "900\n"
    first, second = read(tmp_path, text).series
    assert (first.member, energy(first)) == ("N1", {"import": [70] * 96})
    assert (second.member, energy(second)) == ("N2", {"export": [300] * 48})


def test_nem12_null_data_is_missing_and_the_latest_update_wins(tmp_path):
    text = NEM12 + E1 + nem12_day(20240301, "0.2", "V", "20240305000000") + "400,1,8,N,,\n400,9,48,A,,\n"
    meters = read(tmp_path, text + nem12_day(20240301, "0.1", "S14", "20240302000000"))
    assert meters.series[0].total_wh("import") == 40 * 200
    assert any("no import reading in 8 intervals" in note for note in meters.notes)
    assert any("no closing 900" in note for note in meters.notes)


def test_a_nem12_register_can_be_left_out(tmp_path):
    text = NEM12 + E1 + nem12_day(20240301, "0.1") + E1.replace("E1", "E2") + nem12_day(20240301, "0.2")
    assert energy(read(tmp_path, text).series[0]) == {"import": [300] * 48}
    assert energy(read(tmp_path, text, columns={"E1": "ignore"}).series[0]) == {"import": [200] * 48}
    with pytest.raises(InputError, match="--column names 'E3'"):
        read(tmp_path, text, columns={"E3": "ignore"})


@pytest.mark.parametrize("opening", [NEM12, ""])
def test_nem12_under_a_title(tmp_path, opening):
    meters = read(tmp_path, f"My usage\n\n{opening}{E1}{nem12_day(20240301, '0.1')}900\n")
    assert [(one.member, energy(one)) for one in meters.series] == [("N1", {"import": [100] * 48})]


def test_members_named_200_and_300_are_not_nem12(tmp_path):
    rows = [f"{member},2024-03-01T0{hour}:00Z,1\n" for hour in (0, 1) for member in (200, 300)]
    meters = read(tmp_path, "member,timestamp,import_kwh\n" + "".join(rows))
    assert [one.member for one in meters.series] == ["200", "300"]


def test_nem12_keeps_market_time_in_summer(tmp_path):
    text = NEM12 + E1 + nem12_day(20240101, "0.1")
    assert (
        starts(read(tmp_path, text, timezone="Australia/Sydney").series[0])[0] == "2024-01-01T01:00:00+11:00"
    )
    local = read(tmp_path, text, timezone="Australia/Perth", clock="local")
    assert starts(local.series[0])[0] == "2024-01-01T00:00:00+08:00"


def test_green_button_follows_links_to_each_reading_type(tmp_path):
    text = green_button((1, WH, [5, 6]), (1, EXPORT, [7000, 0]), (2, "<e:uom>169</e:uom>", [1]), (3, WH, [9]))
    for content in (text, text.encode("utf-16"), f"\ufeff\n{text}"):
        first, second = read(tmp_path, content).series
        assert (first.member, energy(first)) == ("home-1", {"import": [5, 6], "export": [7, 0]})
        assert (energy(second), starts(second)) == ({"import": [9]}, ["2024-03-01T00:00:00-08:00"])


def test_green_button_stamps_that_seem_local_are_asked_about(tmp_path):
    text = green_button((1, WH, [5]), start=1709251200, offset=0)
    with pytest.raises(InputError, match="--clock local"):
        read(tmp_path, text, timezone="America/Denver")
    for clock, first in (("local", "2024-03-01T00:00:00-07:00"), ("utc", "2024-02-29T17:00:00-07:00")):
        assert starts(read(tmp_path, text, timezone="America/Denver", clock=clock).series[0]) == [first]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NEM12 + nem12_day(20240301, "1"), "line 2: a 300 record comes before"),
        (nem12_day(20240229, "1") + NEM12 + E1 + nem12_day(20240301, "1"), "line 1: a 300 record comes"),
        (NEM12 + E1 + nem12_day(20240301, "1", size=47), "line 3: a 300 record must have 48 readings"),
        (NEM12 + E1 + nem12_day(20240301, "1", size=49), "line 3: a 300 record must have 48 readings"),
        (NEM12 + E1 + nem12_day(20240231, "1"), "line 3: date: '20240231' is not a date"),
        (NEM12 + E1 + nem12_day(20240301, "1") + "400,1,49,A\n", "line 4: .* the day does not have"),
        ("100,NEM13,202403030000,A,B\n", "NEM13, which has no interval data"),
        ('<!DOCTYPE feed [<!ENTITY a "b">]><feed>&a;</feed>', "defines XML entities"),
        ("<feed>\n<entry></feed>", "line 2: is not valid XML"),
        ("<html></html>", "no Green Button readings"),
        (green_button((1, WH, ["many"])), "line 5: value: 'many' is not a whole number"),
        (green_button((1, "", [1])), "no unit: give --unit"),
    ],
    ids=lambda value: value[:25],
)
def test_damaged_nem12_and_xml(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_the_published_exports_and_their_plain_form(tmp_path):
    extra = {
        "greenbutton_sdge.xml": {"clock": "local"},
        "homeassistant_history.csv": {"columns": {"state": "import_kwh"}},
    }
    expected = list(csv.DictReader(shared_data("exports/expected.csv").read_text().splitlines()))
    assert expected
    for row in expected:
        path, hints = shared_data(f"exports/{row['file']}"), extra.get(row["file"], {})
        meters = read_meters([path], Hints(timezone=row["zone"], **hints))
        write_plain(tmp_path / "plain.csv", meters.series)
        for (series,) in (meters.series, read_meters([tmp_path / "plain.csv"]).series):
            totals = {channel: series.total_wh(channel) / 1000 for channel in series.wh}
            wanted = {key[:-4]: float(value) for key, value in row.items() if key.endswith("_kwh") and value}
            assert totals == pytest.approx(wanted, abs=0.00051), path
            assert starts(series)[0] == row["first_interval_start"].replace(".000Z", "+00:00"), path
            if row["intervals"]:
                found = (len(series.starts), series.interval_seconds // 60, starts(series)[-1])
                assert found == (
                    int(row["intervals"]),
                    int(row["interval_minutes"]),
                    row["last_interval_start"],
                )
