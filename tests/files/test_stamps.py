from datetime import datetime

import numpy as np
import pytest

from peerwatt.errors import InputError
from peerwatt.files.clock import find_zone, offsets_at, spell_time, to_instants
from peerwatt.files.stamps import NO_OFFSET, read_stamps
from peerwatt.files.text import Spelling
from tests.support.columns import column


def read(*cells, order=None, usual=None):
    stamps = read_stamps(column(*cells), Spelling(date_order=order, has_flags=True), usual)
    return [
        spell_time(wall, 0)[:19] if offset == NO_OFFSET else spell_time(wall - offset, offset)
        for wall, offset in zip(stamps.wall, stamps.offsets, strict=True)
    ]


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-25 19:30", "2024/3/25 19:30:00.000", "25/03/2024 19:30", "3/25/2024 7:30 PM",
        "25-Mar-24 19:30", "March 25th, 2024 at 7:30 p.m.", "Mon, 25 Mar 2024 19:30:00", "25 mars 2024 19h30",
        "25. März 2024 19:30 Uhr", "25 de marzo de 2024 19:30", "202403251930", "20240325T193000",
        "2024年3月25日 19:30", "3/25/24 19:30", "25.03.2024, 19.30", "45376.8125",
    ],
)  # fmt: skip
def test_spellings_of_one_time(text):
    assert read(text) == ["2024-03-25T19:30:00"]


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-25T18:30:00Z", "2024-03-25t18:30:00z", "2024-03-25 19:30:00 +0100", "2024-03-26 00:00+05:30",
        "25/03/2024 19:30 CET", "2024-03-25 10:30 UTC-8", "1711391400", "1711391400000",
    ],
)  # fmt: skip
def test_spellings_of_one_instant(text):
    assert datetime.fromisoformat(read(text)[0]).timestamp() == 1711391400


def test_midnight_and_noon():
    cells = ("2024-03-25 12:00 AM", "2024-03-25 12:00 PM", "2024-03-25 24:00", "2024-03-26")
    assert [text[8:13] for text in read(*cells)] == ["25T00", "25T12", "26T00", "26T00"]


def test_one_date_settles_the_order_of_all():
    assert read("01/02/2024", "13/02/2024")[0] == "2024-02-01T00:00:00"
    assert read("01/02/2024", "01/13/2024")[0] == "2024-01-02T00:00:00"


def test_the_year_is_not_the_part_that_changes_daily():
    assert read("23-10-20", "23-10-21")[1] == read("20/10/23", "21/10/23")[1] == "2023-10-21T00:00:00"


def test_an_unknown_order_names_the_flag():
    with pytest.raises(InputError, match="01 February 2024 or 02 January 2024: give --date-order dmy"):
        read("01/02/2024", "02/02/2024")
    assert read("01/02/2024", order="mdy") == ["2024-01-02T00:00:00"]


def test_a_publishers_order_holds_only_if_it_fits_best():
    assert read("1/7/2012", "2/7/2012", usual="dmy")[1] == "2012-07-02T00:00:00"
    with pytest.raises(InputError, match="--date-order"):
        read("7/1/2012", "7/2/2012", usual="dmy")


def test_mixed_orders_are_refused():
    with pytest.raises(InputError, match=r"line 4: .* the order of the other dates"):
        read("13/02/2024", "14/02/2024", "02/15/2024")


@pytest.mark.parametrize(
    "text", ["", "soon", "2024-02-30 10:00", "2024-03-25 25:00", "2024-03-25 10:00 IST", "0024-03-25 10:00"]
)
def test_what_is_not_a_time(text):
    with pytest.raises(InputError, match="line 3: x: "):
        read("2024-03-25 10:00", text)


@pytest.mark.parametrize("name", ["Europe/Dublin", "Australia/Lord_Howe", "America/Santiago", "Asia/Kolkata"])
def test_a_year_of_wall_clock_times_comes_back_as_it_was(name):
    zone, instants = find_zone(name), np.arange(1_672_531_200, 1_704_067_200, 1800)
    offsets = [datetime.fromtimestamp(time, zone).utcoffset().total_seconds() for time in instants.tolist()]
    assert offsets_at(zone, instants).tolist() == offsets
    back, skipped = to_instants(zone, instants + offsets_at(zone, instants))
    assert (back == instants).all()
    assert not skipped.any()


def test_zone_names():
    assert str(find_zone("america/los angeles")) == "America/Los_Angeles"
    for name in ("Mars/Olympus", "Europe", "", "+25:00"):
        with pytest.raises(InputError, match="--timezone"):
            find_zone(name)
