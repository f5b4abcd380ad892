from datetime import datetime

import pytest

from peerwatt.errors import InputError
from peerwatt.market.orders import Band
from peerwatt.tariffs.tariff import Tariff, read_tariff
from tests.support.saving import SAVINGS, saved

DAILY = """from,days,export_price,import_price
07:00,mon-fri,0.16,0.20
22:00,mon-fri,0.09,0.15
00:00,weekends,0.05,0.12
"""
PRICES = "export_price,import_price\n"


@pytest.fixture
def read(tmp_path):
    def read(content, timezone=None, **pricing):
        path = tmp_path / "tariff.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_tariff(path, timezone, **pricing)

    return read


def cents(tariff, *stamps):
    """The import price at each time."""
    times = [datetime.fromisoformat(stamp) for stamp in stamps]
    bands = tariff.bands(
        [int(t.timestamp()) for t in times], [int(t.utcoffset().total_seconds()) for t in times]
    )
    return [band.import_price // 10_000 for band in bands]


def test_a_flat_tariff():
    assert Tariff.flat(Band(-1, 2)).bands([0, 10**9], [0, 3600]) == [Band(-1, 2)] * 2
    with pytest.raises(InputError, match="above the import price"):
        Tariff.flat(Band(2, 1))


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_daily_table_follows_the_local_clock_and_weekday(read, saving):
    friday = [f"2024-03-01T{time}+05:30" for time in ("06:30", "07:00", "21:59", "22:00")]
    assert cents(read(saved(DAILY, saving)), *friday, "2024-03-02T00:00+05:30") == [15, 20, 20, 15, 12]


def test_a_zone_overrides_the_slots_clock(read):
    assert cents(read(DAILY, "Europe/Paris"), "2024-03-01T05:00Z", "2024-04-01T05:00Z") == [15, 20]


def test_rows_with_ends_may_cross_midnight_and_leave_gaps(read):
    tariff = read(f"from,to,{PRICES}10 pm,6:59 am,0.01,0.1\n07:00,12:00,0.01,0.2\n")
    assert cents(tariff, "2024-03-01T23:00Z", "2024-03-01T06:59:30Z", "2024-03-01T07:00Z") == [10, 10, 20]
    with pytest.raises(InputError, match="no prices for the slot at 2024-03-01T12:00"):
        cents(tariff, "2024-03-01T12:00Z")


def test_a_day_with_no_row_is_not_covered(read):
    tariff = read(f'from,days,{PRICES}0:00,"Fri-Mon, wed",0.01,0.1\n')
    assert cents(tariff, "2024-03-03T00:00Z", "2024-03-06T00:00Z") == [10, 10]
    with pytest.raises(InputError, match="no prices for the slot at 2024-03-05"):
        cents(tariff, "2024-03-05T00:00Z")


@pytest.mark.parametrize("hours", [(0, 1, 2, 4, 5), (0, 1, 2, 4), (0, 2, 5, 1, 4), (1, 2, 4, 5)])
def test_a_dated_series_does_not_cover_a_missing_hour_or_run_on(read, hours):
    tariff = read(f"timestamp,{PRICES}" + "".join(f"2024-03-01T0{h}:00Z,0.01,0.1{h}\n" for h in hours))
    assert cents(tariff, "2024-03-01T02:30Z", "2024-03-01T05:30+01:00") == [12, 14]
    for stamp in ("2024-02-29T23:00Z", "2024-03-01T03:00Z", f"2024-03-01T0{max(hours) + 1}:00Z"):
        with pytest.raises(InputError, match="no prices"):
            cents(tariff, stamp)


def test_a_series_may_change_its_interval(read):
    times = ("00:00", "01:00", "02:00", "02:15", "02:30", "02:45", "03:00", "04:00", "05:00")
    tariff = read(f"timestamp,{PRICES}" + "".join(f"2024-03-01T{t}Z,0,0.1{n}\n" for n, t in enumerate(times)))
    assert cents(tariff, "2024-03-01T01:45Z", "2024-03-01T02:20Z", "2024-03-01T03:45Z") == [11, 13, 16]


def test_a_list_of_price_changes_stays_in_force(read):
    tariff = read(f"date,{PRICES}2024-01-01,0.01,0.1\n2024-04-01,0.01,0.2\n")
    assert cents(tariff, "2024-03-31T23:00+02:00", "2024-04-01T00:00+02:00", "2030-01-01T00:00Z") == [
        10,
        20,
        20,
    ]


def test_the_repeated_hour_has_two_prices(read):
    text = f"date,time,{PRICES}" + "".join(
        f"29.10.2023,0{h}:00,0,0.1{n}\n" for n, h in enumerate((1, 2, 2, 3))
    )
    assert cents(read(text, "Europe/Berlin"), "2023-10-29T02:00+02:00", "2023-10-29T02:00+01:00") == [11, 12]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("from,import_price\n0:00,0.2\n", "line 1: no export_price column"),
        (f"from,{PRICES}", "line 1: there are no prices"),
        ("timestamp,import_kwh,export_kwh\n2024-03-01,2,1\n", "line 1: no export_price column"),
        (f"from,on,{PRICES}0:00,mon-fri,0.1,0.2\n", "line 1: 'on' holds days of the week"),
        (f"from,season,{PRICES}0:00,winter,0.1,0.2\n", "line 1: .* not by 'season'"),
        (f"from,{PRICES}0:00,0.3,0.1\n7:00,0.3,0.2\n", "line 2: the export price 0.3 is above"),
        (f"from,{PRICES}0:00,0.1,0.2\n7:00,,0.2\n", "line 3: a price is missing"),
        (f"from,{PRICES}0:00,0.1,0.2\n25:00,0.1,0.2\n", "line 3: from: '25:00' is not a time of day"),
        (f"from,{PRICES}7:00,0.1,0.2\n7:00,0.1,0.3\n", "line 3: line 2 gives other prices"),
        (f"from,days,{PRICES}7:00,t,0.1,0.2\n", "line 2: days: 't' does not name days"),
        (f"date,{PRICES}01/02/2024,0.1,0.2\n", "line 2: .* could be 01 February 2024 or 02 January"),
        (
            f"from,to,{PRICES}2024-03-02 10:00,2024-03-01 10:00,0.1,0.2\n",
            "line 2: the row does not end after",
        ),
    ],
)
def test_errors_name_the_file_line_and_cause(read, content, message):
    with pytest.raises(InputError, match=f"tariff.csv, {message}"):
        read(content)
