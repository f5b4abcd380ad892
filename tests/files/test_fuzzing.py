"""Damaged order, tariff and meter files give a sound result or an InputError, and nothing else."""

import os
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerwatt.errors import InputError
from peerwatt.files.orders import read_orders
from peerwatt.market.orders import Band, Limits, find_fault
from peerwatt.market.units import MAX_PRICE
from peerwatt.meters.plausibility import implausible
from peerwatt.meters.reader import Hints, salvage_meters
from peerwatt.tariffs.tariff import read_tariff
from tests.support.eda import Point, eda_rows
from tests.support.meter_files import COMMUNITIES, SAMPLES, green_button, read
from tests.support.saving import saved
from tests.support.shared import ROOT

# A NumPy warning would reach the user, and usually means a wrong number.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
EXAMPLES = int(os.environ.get("PEERWATT_FUZZ_EXAMPLES", "150"))

ORDERS = "member,side,kwh,price,whole\na,buy,1.5,0.12,yes\nb,sell,0.25,-0.1,\na,sell,2,0.2,no"
TARIFFS = (
    "from,to,days,export_price,import_price\n07:00,22:00,mon-sun,0.16,0.2\n22:00,07:00,,0.09,0.15",
    "timestamp,export_price,import_price\n2024-03-01T10:00Z,0.1,0.2\n2024-03-01T11:00Z,0.1,0.3",
    "date,from,to,export_price,import_price\n2024-03-01,00:00,12:00,0.1,0.2\n2024-03-01,12:00,24:00,0.1,0.3",
    "MTU (CET),Area,Import price (EUR/MWh),Export price (EUR/MWh)\n"
    "01.03.2024 11:00 - 01.03.2024 12:00,A,45,-3",
)
METERS = [(sample.text, sample.hints) for sample in SAMPLES.values()]
METERS.append((green_button((1, "<e:uom>72</e:uom>", [5, 6, 7])), {}))
METERS += [
    ("\n".join(lines[:9] + lines[-3:]), {"timezone": "Europe/Vienna"})
    for path in sorted((ROOT / "tests" / "data" / "downloads").glob("*.csv"))
    for lines in [path.read_text("utf-8", "replace").replace(",", ".").replace(";", ",").splitlines()]
    if b";" in path.read_bytes()
]
METERS.append(("time,ana_import_wh,bo_import_wh,Total\n2024-03-01T10:00Z,1,2,3\n2024-03-01T11:00Z,4,1,5", {}))
OPERATORS = [
    (COMMUNITIES / name).read_text("utf-8")
    for name in (
        "eda_cr_msg.xml",
        "sdat_e66.xml",
        "mscons.txt",
        "datadis.json",
        "edc_sharing.csv",
        "ha_energy.csv",
    )
]
_POINTS = [
    Point("AT1", "import", np.arange(3.0), np.zeros(3)),
    Point("AT2", "export", np.ones(3), np.ones(3)),
]
OPERATORS.append("\n".join(",".join(map(str, row)) for row in eda_rows(1_750_000_500, _POINTS)))
AWKWARD = (
    "", "0", "-1", "25", "1,234", "1e99", "9" * 40, "nan", "²", '"', "\n", ";", "24:00", "10:07",
    "31/12/2199", "1971-01-01", "2024-03-31 02:30", "2024-10-27 02:30", "2024-03-01T10:00:01+23:59",
    "total", "kW", "net_kwh", "member", "date", "end", "duration", "temperature", "type", "unit", "community",
    "weather", "300", "400", "UNH", "UNT", "LOC", "LIN", "QTY", "DTM", "?", "672", "null", "[]", "L3", "MM",
)  # fmt: skip


@st.composite
def damaged(draw, text):
    """The text with a few cells or lines replaced, repeated or lost, and then perhaps a few bytes."""
    for _ in range(draw(st.integers(1, 3))):
        parts = re.split(draw(st.sampled_from([r"([,\n<>])", r"(\n)", r"""([;'+:"<>])"""])), text)
        at, other = (2 * draw(st.integers(0, len(parts) // 2)) for _ in range(2))
        parts[at] = draw(st.sampled_from(AWKWARD) | st.just(parts[other]) | st.text(max_size=6))
        text = "".join(parts)
    data = text.encode(draw(st.sampled_from(["utf-8", "utf-8", "utf-16"])))
    return draw(spliced(data)) if draw(st.integers(0, 4)) == 4 else data


@st.composite
def spliced(draw, data):
    at = draw(st.integers(0, len(data)))
    return data[:at] + draw(st.binary(max_size=4)) + data[at + draw(st.integers(0, 4)) :]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzzing")


@settings(max_examples=2 * EXAMPLES)
@given(damaged(ORDERS) | spliced(saved(ORDERS, "a workbook")) | st.binary())
def test_orders(folder, data):
    (folder / "orders").write_bytes(data)
    with suppress(InputError):
        for order in read_orders(folder / "orders"):
            assert order.member
            assert find_fault(order.steps, Band(-MAX_PRICE, MAX_PRICE), Limits(), whole_steps=True) is None


@settings(max_examples=2 * EXAMPLES)
@given(st.sampled_from(TARIFFS).flatmap(damaged), st.sampled_from([None, "Europe/Berlin"]))
def test_tariffs(folder, data, zone):
    (folder / "tariff").write_bytes(data)
    with suppress(InputError):
        (band,) = read_tariff(folder / "tariff", zone).bands([1709287200], [0])
        assert all(isinstance(price, int) and abs(price) <= MAX_PRICE for price in band)


def assert_sound(meters):
    for series in meters.series:
        assert (series.seconds > 0).all()
        assert (np.diff(series.starts) >= series.seconds[:-1]).all()
        for wh in (*series.wh.values(), *series.allocated_wh.values()):
            assert len(wh) == len(series.starts)
            assert not (wh < 0).any()
        assert all(len(held) == len(series.starts) for held in implausible(series).values())


@settings(max_examples=4 * EXAMPLES)
@given(st.sampled_from(OPERATORS).flatmap(damaged) | spliced((COMMUNITIES / "eda_report.xlsx").read_bytes()))
def test_grid_operators_files(folder, data):
    with suppress(InputError):
        assert_sound(read(folder, data, timezone="Europe/Vienna"))
    with suppress(InputError):
        assert_sound(salvage_meters(folder / "home.csv", Hints(), "home")[0])


@settings(max_examples=6 * EXAMPLES)
@given(st.data(), st.sampled_from(METERS), st.booleans())
def test_meters(folder, data, sample, growing):
    text, hints = sample
    with suppress(InputError):
        meters = read(folder, data.draw(damaged(text)), growing=growing, **hints)
        assert_sound(meters)
        assert not (meters.on_grid(86_400).net_wh % 1 > 0).any()
