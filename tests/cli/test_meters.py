import json
import subprocess
import sys

import pytest

from peerwatt.cli.options import parse_slot
from peerwatt.errors import InputError


@pytest.fixture
def download(tmp_path):
    path = tmp_path / "ana.csv"
    path.write_text("Time;Drawn\n01/02/2024 10:30;0,4\n01/02/2024 11:00;1,2\n")
    return path


FLAGS = ["--timezone", "Europe/Paris", "--column", "drawn=import_kw", "--date-order", "dmy", "--stamp", "end"]


def test_json_and_the_plain_form(peerwatt, download, tmp_path):
    out = tmp_path / "plain.csv"
    ran = peerwatt("meters", download, *FLAGS, "--json", "--out", out)
    assert json.loads(ran.out)["members"] == [
        {
            "member": "ana",
            "community": None,
            "intervals": 2,
            "interval_minutes": 30,
            "first_start": "2024-02-01T10:00:00+01:00",
            "last_start": "2024-02-01T10:30:00+01:00",
            "missing_intervals": 0,
            "import_kwh": 0.8,
            "export_kwh": None,
            "consumption_kwh": None,
            "generation_kwh": None,
            "allocated_import_kwh": None,
            "allocated_export_kwh": None,
            "quality": {"import": {"measured": 0, "substitute": 0, "unstated": 2, "provisional": 0}},
        }
    ]
    assert out.read_text().splitlines()[:2] == [
        "timestamp,member,import_kwh",
        "2024-02-01T10:00:00+01:00,ana,0.2",
    ]


def test_people_get_totals_and_notes(peerwatt, download):
    ran = peerwatt("meters", download, *FLAGS)
    assert "0.800" in ran.out
    assert "mean power" in ran.out


def test_a_config_table_stands_for_the_flags_and_flags_win(peerwatt, download, tmp_path):
    config = tmp_path / "peerwatt.toml"
    config.write_text(
        '[meters]\ntimezone = "UTC"\ndate-order = "mdy"\n[meters.columns]\nDrawn = "import_kwh"\n'
    )
    ran = peerwatt("meters", download, "--config", config, "--date-order", "dmy", "--json")
    assert json.loads(ran.out)["members"][0]["first_start"] == "2024-02-01T10:30:00+00:00"
    config.write_text('[meters]\nzone = "UTC"\n')
    assert "'zone' is not a setting" in peerwatt("meters", download, "--config", config).err


def test_what_cannot_be_known_exits_2_and_names_the_flag(peerwatt, download):
    ran = peerwatt("meters", download, "--json")
    assert (ran.code, ran.out) == (2, "")
    assert "ana.csv, line 1" in ran.err
    assert "--column" in ran.err


def test_out_never_replaces_a_download(peerwatt, download):
    before = download.read_text()
    assert peerwatt("meters", download, *FLAGS, "--out", download).code == 2
    assert download.read_text() == before


def test_reading_text_imports_nothing_heavy(tmp_path):
    (tmp_path / "a.csv").write_text("timestamp,import_wh\n2024-03-01T10:00Z,1\n2024-03-01T11:00Z,1\n")
    code = "import sys; from peerwatt.meters.reader import *; read_meters(['a.csv']); print(*sys.modules)"
    ran = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert not {"openpyxl", "pandas", "defusedxml", "web3"} & set(ran.stdout.split())


def test_lengths_of_time():
    assert [parse_slot(text) for text in ("20s", "60m", "15 min", "1H")] == [20, 3600, 900, 3600]
    for text in ("60", "0m", "-1h", "1.5h"):
        with pytest.raises(InputError, match="such as 20s"):
            parse_slot(text)
