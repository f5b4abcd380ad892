import subprocess
import sys
from decimal import Decimal

import pytest

import peerwatt as api
from tests.support.shared import ROOT

DEMO = ROOT / "client" / "peerwatt" / "data" / "demo.csv"


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True).stdout


def test_every_public_name_exists_and_no_other_does():
    assert sorted(name for names in api._HOMES.values() for name in names) == sorted(api.__all__)
    assert all(getattr(api, name).__doc__ for name in api.__all__)
    with pytest.raises(AttributeError):
        api.play  # noqa: B018


def test_the_command_starts_without_the_heavy_libraries():
    loaded = python("-c", "import sys, peerwatt.cli; print(*sys.modules)").split()
    assert not {"numpy", "pydantic", "web3", "sklearn", "jinja2"}.intersection(loaded)


def test_the_example_mechanism_gives_the_seller_a_quarter_in_place_of_a_half():
    lines = python(ROOT / "examples" / "own_mechanism.py", DEMO).splitlines()
    midpoint, quarter = (Decimal(line.split()[-1]) for line in lines)
    # With an ask of 0.11 and a bid of 0.19 the seller gets 0.13 in place of 0.15, and 0.10 without a market.
    assert float(quarter / midpoint) == pytest.approx(3 / 5, abs=0.01)


def test_the_example_strategy_trades_half_as_much():
    lines = python(ROOT / "examples" / "own_strategy.py", DEMO).splitlines()
    limit_wh, cautious_wh = (int(line.split()[2]) for line in lines)
    assert cautious_wh / limit_wh == pytest.approx(0.5, abs=0.01)


def test_the_example_settings_run(peerwatt):
    ran = peerwatt("simulate", DEMO, "--config", ROOT / "examples" / "community.toml")
    assert ran.code == 0 and "48 slots" in ran.out and "up to 3 rounds" in ran.out
