"""Sheets that are laid out for people. Each case holds the same four half hours."""

import pytest

from peerwatt.errors import InputError
from tests.support.meter_files import energy, read, starts

ZONE = {"timezone": "Europe/Berlin"}
IMPORT, EXPORT = [300, 100, 400, 200], [0, 50, 20, 0]
TIMES = [("23:00", "23:30"), ("23:30", "00:00"), ("00:00", "00:30"), ("00:30", "01:00")]


def rows(pattern, part=slice(None)):
    """The four readings, each written by `pattern`."""
    days = [19, 19, 20, 20]
    cells = zip(days, TIMES, IMPORT, EXPORT, strict=True)
    lines = [pattern.format(d=d, s=s, e=e, ed=20 if e < "02" else d, i=i, x=x) for d, (s, e), i, x in cells]
    return "".join(f"{line}\n" for line in lines[part])


FIRST, LAST = slice(2), slice(2, None)
ISO = "2024-03-{d} {s},{i}"
IMPORTS = {
    "a range with one date": "Zeitraum;Bezug (Wh)\n" + rows("{d}.03.2024 {s} - {e};{i}"),
    "a range that looks like an offset": "Period,Import Wh\n" + rows("2024-03-{d} {s}-{e},{i}"),
    "an ISO interval": "interval,Import Wh\n" + rows("2024-03-{d}T{s}+01:00/2024-03-{ed}T{e}+01:00,{i}"),
    "a range in words": ",Import Wh\n" + rows("03/{d}/2024 {s} to 03/{ed}/2024 {e},{i}"),
    "a short weekday": "Tijdstempel;Afname (Wh)\n" + rows("wo {d}-03-2024 {s};{i}"),
    "a weekday and a month's name": "Date;Heure;Soutirage (Wh)\n" + rows("mercredi {d} mars 2024;{s};{i}"),
    "a weekday after the date": "Zeitstempel;Bezug (Wh)\n" + rows("{d}.03.2024 (Mi.) {s};{i}"),
    "dates among the times": "Time,Import Wh\nTuesday 19 March 2024\n"
    + rows("{s},{i}", FIRST)
    + "Total,400\n\nWednesday 20 March 2024\n"
    + rows("{s},{i}", LAST)
    + "Total,600\n",
    "dates in a column of their own": "Date,Time,Import Wh\n2024-03-19,,\n"
    + rows(",{s},{i}", FIRST)
    + "2024-03-20,,\n"
    + rows(",{s},{i}", LAST),
    "a date in each day's first row": "Date,From,To,Import Wh\n2024-03-19"
    + rows(",{s},{e},{i}", FIRST)
    + "2024-03-20"
    + rows(",{s},{e},{i}", LAST),
    "a date above each day's header": "19.03.2024\nZeit;Bezug Wh\n"
    + rows("{s};{i}", FIRST)
    + "\n20.03.2024\nZeit;Bezug Wh\n"
    + rows("{s};{i}", LAST),
    "a total for each day": "Datum;Zeit;Bezug Wh\n"
    + rows("{d}.03.2024;{s};{i}", FIRST)
    + "19.03.2024;Tagessumme;400\n"
    + rows("{d}.03.2024;{s};{i}", LAST)
    + "20.03.2024;Tagessumme;600\n",
    "a total first": "time,Import Wh\nTotal,1000\n" + rows(ISO),
    "a dated label": "time,Import Wh\n" + rows(ISO, FIRST) + "Total 2024-03-19,400\n" + rows(ISO, LAST),
    "unlabelled subtotals": "time,Import Wh\n"
    + rows(ISO, FIRST)
    + ",400\n"
    + rows(ISO, LAST)
    + ",600\n,1000\n",
    "a total that spans the readings": "from,to,Import Wh\n2024-03-19 23:00,2024-03-20 01:00,1000\n"
    + rows("2024-03-{d} {s},2024-03-{ed} {e},{i}"),
    "a summary below": "time,Import Wh\n"
    + rows(ISO)
    + "\nBilling summary\nStanding charge,0.45\nDue,12.80,EUR\n",
    "a table of days below": "time,Import Wh\n"
    + rows(ISO)
    + "\nDate,Total usage Wh\n2024-03-19,400\n2024-03-20,600\n",
    "a table of days above": "Date,Import Wh\n2024-03-19,400\n2024-03-20,600\n\ntime,Import Wh\n" + rows(ISO),
    "a table of days beside": "time,Import Wh,,Day,Sum\n2024-03-19 23:00,300,,2024-03-19,400\n"
    "2024-03-19 23:30,100,,2024-03-20,600\n" + rows(ISO, LAST),
    "a remark": "time,Import Wh\n" + rows(ISO, FIRST) + rows(ISO + ",estimated", LAST),
    "a figure beside": "time;Import Wh\n"
    + rows("2024-03-{d} {s};{i};;Total;1000", FIRST)
    + rows("2024-03-{d} {s};{i}", LAST),
    "a word for the duration": "start,duration,Import Wh\n" + rows("2024-03-{d} {s},Half Hour,{i}"),
    "a unit in each cell": "time,Import\n" + rows("2024-03-{d} {s},{i} Wh"),
    "a unit in the title": "Lastgang in Wh\nZeit;Bezug\n" + rows("{d}.03.2024 {s};{i}"),
    "money and quality": "time,Import Wh,Import (£),Export earnings,Import quality,Import rate (p/kWh)\n"
    + rows(ISO + ",0.07,0.01,3,24.5"),
    "a billing period and a kind of meter": "time,Billing period,Usage Wh,Meter type\n"
    + rows("2024-03-{d} {s},2024-03-01 - 2024-03-31,{i},Solar"),
    "a stamp after the readings": "time,Import Wh,Updated,id\n"
    + rows(ISO + ",2024-05-01 10:00,{x}")
    + "For information only\n",
    "money known by its cells": "time,Import Wh,Export value\n" + rows(ISO + ",$0.02"),
    "decimal commas under strange names": "Id;Alkaen;Ostot import Wh;Tila\n"
    + rows("7;2024-03-{d} {s};{i},0;kWh ok"),
}
BOTH = {
    "a block for each direction": "Bezug\nZeit;Wert (Wh)\n"
    + rows("{d}.03.2024 {s};{i}")
    + "\nEinspeisung\nZeit;Wert (Wh)\n"
    + rows("{d}.03.2024 {s};{x}"),
    "a block for each OBIS code": "".join(
        f"Kennzahl;1-1:{code}.9.0 P.01\nZeit;Verbrauch (Wh)\n" + rows(f"{{d}}.03.2024 {{s}};{{{value}}}")
        for code, value in ((1, "i"), (2, "x"))
    ),
    "another header below": "time,Import Wh\n"
    + rows(ISO)
    + "time,Meter,Export Wh\n"
    + rows("2024-03-{d} {s},xxx,{x}"),
    "titles over repeated names": ",Import,,Export,\ntime,kWh,Status,kWh,Status\n"
    + rows("2024-03-{d} {s},0.{i:03d},ok,0.{x:03d},ok"),
    "tables side by side in opposite order": "time,Import Wh,time,Export Wh\n"
    + "".join(
        f"{one},{other}\n"
        for one, other in zip(
            rows(ISO).splitlines(), rows("2024-03-{d} {s},{x}").splitlines()[::-1], strict=True
        )
    ),
    "a direction under any name": "time,Art,Menge (Wh)\n"
    + rows("2024-03-{d} {s},Bezug,{i}")
    + rows("2024-03-{d} {s},Einspeisung,{x}"),
    "a direction written once": "Direction,time,Wh\nDelivered"
    + rows(",2024-03-{d} {s},{i}")
    + "Received"
    + rows(",2024-03-{d} {s},{x}"),
}


@pytest.mark.parametrize("name", IMPORTS | BOTH)
def test_each_shape_gives_the_same_readings(tmp_path, name):
    (series,) = read(tmp_path, (IMPORTS | BOTH)[name], **ZONE).series
    assert energy(series) == {"import": IMPORT} | ({"export": EXPORT} if name in BOTH else {})
    assert (starts(series)[0], set(series.seconds)) == ("2024-03-19T23:00:00+01:00", {1800})


def test_a_steady_offset_is_not_a_range(tmp_path):
    text = "time,Import Wh\n2024-03-19 04:00-05:00,3\n2024-03-19 04:30-05:00,1\n2024-03-19 05:00-05:00,2\n"
    assert starts(read(tmp_path, text).series[0])[0] == "2024-03-19T04:00:00-05:00"


@pytest.mark.parametrize(
    "text",
    [
        "Meter,time,Import Wh\nA1" + rows("," + ISO) + "B2" + rows(",2024-03-{d} {s},{x}"),
        "Meter,A1\ntime,Import Wh\n" + rows(ISO) + "Meter,B2\ntime,Import Wh\n" + rows("2024-03-{d} {s},{x}"),
        "Metering point,time,Import Wh\n" + rows("A1," + ISO) + rows("B2,2024-03-{d} {s},{x}"),
        "Customer,time,Import Wh\n" + rows("A1," + ISO + "\nB2,2024-03-{d} {s},{x}\nTotal," + ISO),
    ],
)
def test_several_meters_in_one_sheet(tmp_path, text):
    found = {one.member: energy(one)["import"] for one in read(tmp_path, text, **ZONE).series}
    assert found == {"A1": IMPORT, "B2": EXPORT}


def test_repeated_names_can_be_named_one_by_one(tmp_path):
    text = "time,kWh,kWh\n" + rows("2024-03-{d} {s},0.{i:03d},0.{x:03d}")
    with pytest.raises(InputError, match=r"'kWh' \(0.300\), 'kWh \(2nd\)' \(0.000\)"):
        read(tmp_path, text, **ZONE)
    (series,) = read(tmp_path, text, columns={"kWh": "import", "kWh (2nd)": "export"}, **ZONE).series
    assert energy(series) == {"import": IMPORT, "export": EXPORT}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,Import Wh\n" + rows(ISO) + ",777\n", "line 6: time: the cell is empty"),
        ("time,Import Wh\n" + rows(ISO) + "2024-03-2O 01:00,5\n", "line 6: .* is not a date"),
        (
            "time,Import kWh,Status\n" + rows("2024-03-{d} {s},0,{i},ok"),
            "line 2: .* a decimal comma needs quotes",
        ),
        ("time;Import Wh\n" + rows("2024-03-{d} {s};{i};{x}"), "line 2: the row has 3 cells"),
        (
            "time,Import Wh\n" + rows(ISO) + "Roof\ntime,Import Wh\n" + rows("2024-03-{d} {s},{x}"),
            "an earlier table",
        ),
        (
            "Meter,time,Import Wh\n" + rows("A1," + ISO, FIRST) + rows("," + ISO, LAST),
            "line 4: Meter: the cell is empty",
        ),
        ("time,Import kWh\n" + rows(ISO + " Wh"), "line 2: .* mixed units"),
        (
            "time,Flöde,Import Wh\n" + rows("2024-03-{d} {s},A+,{i}\n2024-03-{d} {s},A-,{x}"),
            "If 'Flöde', which holds",
        ),
    ],
    ids=lambda value: value[-25:],
)
def test_what_only_resembles_those_shapes_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, **ZONE)
