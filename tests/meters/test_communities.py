"""The files that energy communities get, through the command."""

import csv
import gzip
import json
import os
import shlex
import shutil
import subprocess
import sys
import zipfile
from datetime import datetime

import numpy as np
import pytest

from peerwatt.errors import InputError
from peerwatt.files import archives
from peerwatt.meters import reader
from peerwatt.meters.reader import Hints, read_meters, salvage_meters
from peerwatt.meters.series import Quality
from tests.support.meter_files import COMMUNITIES, SAMPLES, energy, nem12_day, read

CASES = list(csv.DictReader((COMMUNITIES / "expected.csv").read_text().splitlines()))
VIENNA = {"timezone": "Europe/Vienna"}
DAYS = [(COMMUNITIES / "blank_export" / name).read_text() for name in ("day1.csv", "day2.csv")]


def table(header, *rows):
    return f"Start,{header}\n" + "".join(f"2025-06-17T1{at}:00Z,{row}\n" for at, row in enumerate(rows))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_each_case_gives_its_answer(peerwatt, case):
    flags = [COMMUNITIES / one if one.endswith(".csv") else one for one in shlex.split(case["command_flags"])]
    members = json.loads(peerwatt("meters", COMMUNITIES / case["file"], *flags, "--json").out)["members"]
    assert len(members) == int(case["members"])
    for member in members:
        assert member["intervals"] == int(case["intervals"])
        assert datetime.fromisoformat(member["first_start"]) == datetime.fromisoformat(
            case["first_start_utc"]
        )
        assert member["consumption_kwh"] is member["generation_kwh"] is None
    for key in ("import_kwh", "export_kwh"):
        found = [member[key] for member in members if member[key] is not None]
        assert (round(sum(found), 3) if found else "") == (case[key] and float(case[key]))


@pytest.mark.parametrize(
    ("name", "imports", "exports"),
    [
        ("eda_report_2022.xlsx", [2.795, 3.988], [6.783]),
        ("eda_report.xlsx", [4.014, 5.351], [9.365]),
        ("eda_report_2024.xlsx", [4.014, 2.155], [6.169]),
        ("eda_cr_msg.xml", [1.916], []),
        ("edc_sharing.csv", [2.75], [2.75]),
        ("eda_shares_as_members.csv", [4.014], []),
        ("obis_parts_beside_totals.csv", [2.922], [2.658]),
        ("mscons.txt", [], []),
    ],
)
def test_the_allocation_is_kept_apart(peerwatt, name, imports, exports):
    ran = peerwatt("meters", COMMUNITIES / name, "--timezone", "Europe/Vienna", "--json")
    for key, wanted in (("allocated_import_kwh", imports), ("allocated_export_kwh", exports)):
        found = [member[key] for member in json.loads(ran.out)["members"]]
        assert [round(kwh, 3) for kwh in found if kwh is not None] == wanted


def test_the_command_shows_quality_and_allocation_and_warns_that_out_drops_them(peerwatt, tmp_path):
    report = COMMUNITIES / "eda_report_2024.xlsx"
    second = json.loads(peerwatt("meters", report, "--json").out)["members"][1]
    assert second["quality"] == {"import": {"measured": 14, "substitute": 0, "unstated": 0, "provisional": 2}}
    shown = " ".join(peerwatt("meters", report, "--out", tmp_path / "plain.csv").out.split())
    assert f"{second['member']} 2.155 -" in shown
    assert f"{second['member']} import 14 measured, 2 provisional" in shown
    assert "the plain form keeps no allocation" in shown


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_name_that_the_terminal_cannot_encode_is_spelled_out(encoding):
    command = [sys.executable, "-m", "peerwatt", "meters", COMMUNITIES / "name_outside_code_page.csv"]
    ran = subprocess.run(
        command, env=os.environ | {"PYTHONIOENCODING": encoding}, capture_output=True, check=True
    )
    assert rb"Dvo\u0159" in ran.stdout


def test_a_folder_reads_as_its_files_with_their_companions_left_out(peerwatt, tmp_path):
    folder = tmp_path / "inbox"
    (folder / "ana").mkdir(parents=True)
    shutil.copy(COMMUNITIES / "mscons.txt", folder)
    (folder / "e66.xml.gz").write_bytes(gzip.compress((COMMUNITIES / "sdat_e66.xml").read_bytes()))
    (folder / "e31.xml").write_text('<rsm:AggregatedMeteredData_13 xmlns:rsm="http://www.strom.ch"/>')
    for name in ("invoice.pdf", ".DS_Store", "~$report.xlsx"):
        (folder / name).write_bytes(b"\0")
    for month in ("06", "07"):
        (folder / "ana" / f"2025-{month}.csv").write_text(
            table("import_wh", 1, 2).replace("-06-", f"-{month}-")
        )
    shown = json.loads(peerwatt("meters", folder, "--json").out)
    totals = {member["member"][:3]: member["import_kwh"] for member in shown["members"]}
    assert totals == {"ana": 0.006, "CH9": 7.925, "DE0": 8.213}
    assert all(name in " ".join(shown["notes"]) for name in ("invoice.pdf", "(E31): left out"))
    assert "is in a folder to read" in peerwatt("meters", folder, "--out", folder / "plain.csv").err


def test_a_folder_that_is_empty_or_crowded_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="a folder with no table"):
        read_meters(tmp_path)
    monkeypatch.setattr(archives, "MAX_FOLDER_FILES", 3)
    with pytest.raises(InputError, match="limit of 3 files"):
        read_meters(COMMUNITIES)


def test_gzip_reads_in_an_archive_and_is_limited(tmp_path, monkeypatch):
    packed = gzip.compress((COMMUNITIES / "sdat_e66.xml").read_bytes())
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("a.xml.gz", packed)
    assert read_meters(tmp_path / "all.zip").series[0].total_wh("import") == 7925
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path, packed[:-20])
    monkeypatch.setattr(reader, "MAX_METER_FILE_BYTES", 2_000_000)
    bomb = gzip.compress(b"0" * 2_000_001)
    for data in (bomb, bomb + gzip.compress(b"0")):  # The second ends with a size that is not its own.
        with pytest.raises(InputError, match="limit of 2 MB"):
            read(tmp_path, data)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("<rsm:AggregatedMeteredData_13/>", "E31"),
        ("<ESLBillingData/>", "ESL file"),
        ("<cp:ECMPList/>", "ECMPList"),
        ("<cim:NotifyValidatedMeasureData_MarketDocument/>", "CIM document"),
        ("UNB+UNOC:3'UNH+1+UTILTS:D'UNT+2+1'UNZ+1'", "UTILTS"),
        ("UNB+UNOC:3'UNH+1+INVOIC:D'UNT+2+1'UNZ+1'", "INVOIC"),
        (f"Datum;Cas od;Cas do;{'8' * 18}-{'9' * 18}\n17.06.2025;10:00;10:15;0,5", "EDC's export of shares"),
        ('{"readings": []}', "is JSON"),
        (
            "Zählpunkt;Energierichtung;Gesamtverbrauch lt. Messung [KWH];Anteil gemeinschaftliche Erzeugung;"
            "Eigendeckung gemeinschaftliche Erzeugung\nAT001;CONSUMPTION;200;80;60",
            "EDA's report of sums",
        ),
    ],
)
def test_a_format_that_is_not_read_is_refused_by_name(tmp_path, text, name):
    with pytest.raises(InputError, match=name):
        read(tmp_path, text)


@pytest.mark.parametrize("name", ["mscons.txt", "sdat_e66.xml", "datadis.json"])
def test_a_document_needs_no_last_line_end_where_files_may_grow(tmp_path, name):
    text = (COMMUNITIES / name).read_text().strip()
    assert energy(read(tmp_path, text, growing=True, **VIENNA).series[0]) == energy(
        read(tmp_path, text, **VIENNA).series[0]
    )


@pytest.mark.parametrize(
    ("header", "wanted"),
    [
        ("1-1:1.9.0 G.01 [Wh],1-1:1.9.0 G.01T [Wh]", {"import": [30, 20]}),
        ("1-1:1.9.0 G.01 [Wh],1-1:2.9.0 G.02 [Wh]", {"import": [30, 20]}),
        ("Verbrauch (Wh),Restnetzbezug (Wh)", {"import": [30, 20]}),
        ("Einspeisung (Wh),Gemeinschaftsüberschuss (Wh)", {"export": [30, 20]}),
        ("1-1:1.9.0 P.01 [Wh],1-1:2.9.0 P.01 [Wh]", {"import": [30, 20], "export": [7, 4]}),
        ("1-1:1.29.1 [Wh],1-1:1.29.2 [Wh]", {"import": [37, 24]}),
    ],
)
def test_only_separate_registers_are_added(tmp_path, header, wanted):
    assert energy(read(tmp_path, table(header, "30,7", "20,4")).series[0]) == wanted


def test_parts_in_rows_of_their_own_are_not_added(tmp_path):
    rows = [
        f"2025-06-17T1{hour}:00Z,1-1:{code},{wh}"
        for hour in (0, 1)
        for code, wh in (("1.9.0 G.01", 9), ("2.9.0 G.03", 4), ("1.9.0 P.01", 5))
    ]
    (series,) = read(tmp_path, "\n".join(["Start,OBIS,Wert (Wh)", *rows])).series
    assert (energy(series), series.allocated_wh["import"].tolist()) == ({"import": [9, 9]}, [4, 4])


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("Eigendeckung gemeinschaftliche Erzeugung [Wh],Restbezug [Wh]", "only a part of a reading"),
        ("1-1:1.9.0 [Wh],1-1:1.29.0 [Wh]", "both"),
        ("Import T1 (Wh),Import L1 (Wh)", "both"),
        ("Import (Wh),Verbrauch aus Erzeugung (Wh)", "does not say what it measures"),
    ],
)
def test_columns_that_may_be_parts_are_not_guessed_at(tmp_path, header, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, table(header, "30,7", "20,4"))


@pytest.mark.parametrize("hints", [{"blank": "zero"}, {}])
def test_a_blank_export_column_loses_no_slot(tmp_path, hints):
    net_wh = read(tmp_path, *DAYS, **hints).on_grid().net_wh
    assert (net_wh.shape, net_wh.sum()) == ((1, 48), 18_455 - 7_506)


def test_a_blank_export_column_is_zero_by_itself_only_if_the_user_says_so():
    path = COMMUNITIES / "blank_export" / "day2.csv"
    assert energy(salvage_meters(path, Hints(blank="zero"), "")[0].series[0])["export"] == [0] * 24
    assert list(salvage_meters(path, Hints(), "")[0].series[0].wh) == ["import"]


def test_a_blank_export_column_is_missing_beside_written_zeros_and_yields_to_readings(tmp_path):
    (series,) = read(tmp_path, DAYS[0].replace(",\n", ",0\n"), DAYS[1]).series
    assert np.isnan(series.wh["export"][24:]).all()
    header = "Meter,Import (Wh),Export (Wh)"
    (series,) = read(
        tmp_path, table(header, "7,1,", "7,2,"), table(header, "7,,5", "7,,3"), blank="zero"
    ).series
    assert energy(series) == {"import": [1, 2], "export": [5, 3]}


@pytest.mark.parametrize("order", [1, -1])
def test_the_better_quality_wins_whatever_the_order_of_files(tmp_path, order):
    header = "Meter,Import (Wh),Status"
    files = [
        table(header, "7,1,provisional", "7,5,measured"),
        table(header, "7,2,provisional", "7,6,estimated"),
        table(header, "7,3,estimated", "7,5,measured"),
    ]
    (series,) = read(tmp_path, *files[::order]).series
    assert energy(series) == {"import": [3, 5]}
    assert series.quality["import"].tolist() == [Quality.SUBSTITUTE, Quality.MEASURED]
    with pytest.raises(InputError, match="differs from"):
        read(tmp_path, *files[:2])


def test_nem12_keeps_its_quality_flags(tmp_path):
    days = nem12_day(20240301, "1", "V") + "400,1,46,A\n400,47,47,F14\n400,48,48,E52\n"
    (series,) = read(
        tmp_path, f"100,NEM12,202403030000,A,B\n200,N42,E1,E1,E1,N1,S1,kWh,30,\n{days}900"
    ).series
    assert series.quality["import"].tolist() == [Quality.MEASURED] * 46 + [
        Quality.SUBSTITUTE,
        Quality.PROVISIONAL,
    ]


def test_usage_that_was_read_as_import_is_marked(tmp_path):
    assert read(tmp_path, table("Usage (Wh)", 1, 2)).series[0].is_usage
    assert not read(tmp_path, table("Import (Wh)", 1, 2)).series[0].is_usage
    assert not read(tmp_path, SAMPLES["plain"].text).series[0].is_usage
