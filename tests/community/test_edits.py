from datetime import UTC

import pytest

from peerwatt.community.edits import drafting, end_key, enrol
from peerwatt.community.register import Membership
from peerwatt.errors import InputError

A, B, C = (f"0x{digit * 40}" for digit in "123")
NOW = 1_800_000_000


def test_a_change_keeps_the_other_lines_and_adds_the_columns_that_it_needs(tmp_path):
    path = tmp_path / "members.csv"
    kept = 'Our street\r\n\r\nName;Note;Address;Meter{}\r\nJürgen ; "two\r\nlines";;="007"\r\n# gone away\r\n'
    path.write_bytes(f'{kept.format("")}Ann;"a\r\nb";{A};8'.encode("cp1252"))
    with drafting(path, UTC) as draft:
        enrol(draft, Membership("ann", A, buy_wh=1234), NOW)
        enrol(draft, Membership("=1+1", B, ("9", "10")), NOW)
        register = draft.save()
    assert path.read_bytes().decode("utf-8-sig") == (
        f'{kept.format(";buy_limit_kwh;from")}Ann;"a\r\nb";{A};8;1,2340\r\n'
        f"'=1+1;;{B};9 + 10;;2027-01-15T08:00:00+00:00\r\n"
    )
    assert [(row.name, row.buy_wh) for row in register.rows] == [
        ("Jürgen", None),
        ("Ann", 1234),
        ("=1+1", None),
    ]


def test_a_key_that_never_counted_is_replaced_in_its_row_and_a_leaver_can_return(tmp_path):
    path = tmp_path / "members.csv"
    path.write_text("name,address,meter\n")
    for step in (
        lambda draft: enrol(draft, Membership("Ann", C, ("1",)), NOW),
        lambda draft: enrol(draft, Membership("Ann", A), NOW, new_key=True),
        lambda draft: end_key(draft, A, NOW + 900),
        lambda draft: enrol(draft, Membership("Ann", A), NOW + 1800),
    ):
        with drafting(path, UTC) as draft:
            step(draft)
            rows = draft.save().rows
    assert [(row.address, row.meters, row.start, row.end) for row in rows] == [
        (A, ("1",), NOW, NOW + 900),
        (A, ("1",), NOW + 1800, None),
    ]


def test_a_leavers_planned_change_of_meter_goes_so_that_no_row_waits_for_a_new_key(tmp_path):
    path = tmp_path / "members.csv"
    path.write_text(f"name,address,meter,from\nAnn,{A},1,\nAnn,{A},2,2027-03-01\nBo,{B},3,2027-03-01\n")
    with drafting(path, UTC) as draft:
        for key in (A, B):
            end_key(draft, key, NOW)
        draft.save()
    assert path.read_text().splitlines()[1:] == [f"Ann,{A},1,,2027-01-15T08:00:00+00:00", "Bo,,3,2027-03-01,"]


def test_a_leavers_later_row_stays_if_it_ends_a_mandate(tmp_path):
    path = tmp_path / "members.csv"
    path.write_text(f"name,address,meter,from,mandate\nAnn,{A},1,,M-1\nAnn,{A},2,2027-03-01\n")
    with drafting(path, UTC) as draft:
        end_key(draft, A, NOW)
        draft.save()
    assert path.read_text().splitlines()[2] == "Ann,,2,2027-03-01,,"


def test_a_file_that_was_saved_meanwhile_is_not_overwritten(tmp_path):
    path = tmp_path / "members.csv"
    path.write_text("name,address,meter\n")
    with drafting(path, UTC) as draft:
        draft.add(Membership("Ann", A))
        path.write_text("name,address,meter\nBob,,\n")
        with pytest.raises(InputError, match="saved by another program"):
            draft.save()
    assert "Bob" in path.read_text()


def enrolled(path, *arguments, **options):
    with drafting(path, UTC) as draft:
        enrol(draft, *arguments, **options)
        return [(row.address, row.meters, row.start, row.end) for row in draft.save().rows]


def test_an_exchanged_meter_keeps_its_past_and_a_corrected_number_has_none(tmp_path):
    path = tmp_path / "members.csv"
    path.write_text(f"name,address,meter\nAnn,{A},7\n")
    assert enrolled(path, Membership("Ann", A, ("1",)), NOW) == [(A, ("1",), None, None)]
    for _ in range(2):
        assert enrolled(path, Membership("Ann", A, ("2",), start=NOW - 900), NOW) == [
            (A, ("1",), None, NOW - 900),
            (A, ("2",), NOW - 900, None),
        ]


def test_a_new_key_cannot_take_the_old_ones_past_but_may_bring_a_new_meter(tmp_path):
    path = tmp_path / "members.csv"
    path.write_text("name,address,meter\n")
    enrolled(path, Membership("Ann", A, ("1",)), NOW)
    for start in (NOW, NOW + 900):
        with pytest.raises(InputError, match="cannot be in the past"):
            enrolled(path, Membership("Ann", B, start=start), NOW + 1800, new_key=True)
    assert enrolled(path, Membership("Ann", B, ("2",)), NOW + 1800, new_key=True) == [
        (A, ("1",), NOW, NOW + 1800),
        (B, ("2",), NOW + 1800, None),
    ]


def test_a_change_keeps_the_files_permissions_and_a_link_to_it(tmp_path):
    shared, path = tmp_path / "shared.csv", tmp_path / "members.csv"
    shared.write_text("name,address,meter\n")
    shared.chmod(0o640)
    path.symlink_to(shared)
    enrolled(path, Membership("Ann", A), NOW)
    assert (path.is_symlink(), A in shared.read_text(), shared.stat().st_mode & 0o777) == (True, True, 0o640)
