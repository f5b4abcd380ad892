"""Commands give what a release gave. Keys and columns may be added."""

import csv
import json
import tomllib

import pytest

from tests.support.releases import assert_holds
from tests.support.shared import ROOT

CASES = [
    pytest.param(listing.parent / name, command, id=f"{listing.parent.name}-{name}")
    for listing in sorted((ROOT / "tests" / "data" / "results").glob("*/commands.toml"))
    for name, command in tomllib.loads(listing.read_text()).items()
]
# A fitted forecast depends on the machine's linear algebra, so its orders may differ by a few Wh.
FITTED_TOLERANCE = 0.05


def read_table(path, index_columns):
    reader = csv.DictReader(path.read_text(encoding="utf-8").splitlines())
    rows = [
        {key: float(cell) if cell and key in index_columns else cell for key, cell in row.items()}
        for row in reader
    ]
    return reader.fieldnames, rows


@pytest.mark.parametrize(("folder", "command"), CASES)
def test_a_released_command_gives_its_released_results(peerwatt, monkeypatch, tmp_path, folder, command):
    monkeypatch.chdir(folder.parent)
    ran = peerwatt(*(tmp_path if word == "OUT" else word for word in command.split()), "--json")
    assert ran.code == 0, ran.err
    now, released = json.loads(ran.out), json.loads((folder / "output.json").read_text())
    if now.get("folder") == str(tmp_path):
        now["folder"] = "OUT"
    if folder.name.endswith("fitted"):
        for key in ("traded_kwh", "bill", "saving", "forecast_mae_wh"):
            assert float(now[key]) == pytest.approx(float(released[key]), rel=FITTED_TOLERANCE), key
        return
    assert_holds(now, released, "output")
    index_columns = {key for row in released.get("results", ()) for key in row if isinstance(row[key], float)}
    for path in folder.glob("*.csv"):
        header, rows = read_table(tmp_path / path.name, index_columns)
        released_header, released_rows = read_table(path, index_columns)
        assert header[: len(released_header)] == released_header
        assert_holds(rows, released_rows, path.name)
