import sys
from datetime import date

import pytest

from peerwatt.cli.live_options import MarketFlags
from peerwatt.cli.statement import page_languages
from peerwatt.community.edits import drafting, enrol
from peerwatt.community.folder import read_folder
from peerwatt.community.parties import Customer, Issuer, read_customers, read_issuer
from peerwatt.community.register import Membership
from peerwatt.errors import InputError

A, B = (f"0x{digit * 40}" for digit in "12")
IBAN = "DE89370400440532013000"
HEADER = "name,address,meter,iban,mandate,mandate_date,postal_address,vat_percent,language,from\n"
SETTINGS = 'format = "peerwatt-community"\nversion = 1\nname = "Elm"\ncurrency = "EUR"\ntimezone = "UTC"\n'


@pytest.fixture
def folder(tmp_path):
    def make(rows="", billing="", header=HEADER):
        (tmp_path / "peerwatt.toml").write_text(f"{SETTINGS}[billing]\n{billing}", "utf-8")
        (tmp_path / "members.csv").write_text(header + rows, "utf-8")
        return read_folder(tmp_path)

    return make


def test_the_columns_read_as_people_type_them(folder):
    header = "Name;Address;Meter;IBAN;Mandate reference;Mandate date;Postal address;VAT %;Language\n"
    rows = "Ann;;1;de89 3704 0044 0532 0130 00;M-1;15.01.2026;Weg 1, 1010 Wien;8,1 %;Deutsch\nBen;;2\n"
    assert read_customers(folder(rows, header=header)) == {
        "ann": Customer(IBAN, "M-1", date(2026, 1, 15), ("Weg 1", "1010 Wien"), 810, "de"),
        "ben": Customer(),
    }


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (f"Ben,,2,{IBAN[:-1]}1", "not a valid IBAN"),
        (f"Ben,,2,{IBAN[:-1]}", "not a valid IBAN"),
        (f"Ben,{IBAN},2", "looks like an IBAN"),
        (f"Ben,,2,{IBAN},M-2", "needs its mandate_date"),
        ("Ben,,2,,M-2,2026-01-01", "needs its iban"),
        (f"Ben,,2,{IBAN},Müller_2,2026-01-01", "a mandate's reference"),
        ("Ben,,2,,,,,0.2", "write 20"),
        ("Ben,,2,,,,,,Klingon", "one of de, en, fr"),
    ],
)
def test_a_wrong_cell_is_refused_with_its_line_and_no_bank_detail(folder, row, cause):
    with pytest.raises(InputError, match=f"line 3: .*{cause}") as error:
        read_customers(folder(f"Ann,,1\n{row}\n"))
    assert "3704" not in str(error.value) and "ller_2" not in str(error.value)


def test_a_wrong_iban_stops_nothing_that_does_not_bill(folder):
    register = folder(f"Ann,{A},1,DE00\n", 'iban = "DE00"').read_register()
    assert register.names() == {A: "Ann"} and "DE00" not in repr(register.rows)


def test_a_new_key_keeps_the_cells_and_a_row_without_the_mandate_ends_it(folder):
    made = folder(f'Ann,{A},1,{IBAN},M-1,2026-01-15,"Weg 1, Wien",13,fr\n')
    before = read_customers(made)
    with drafting(made.register, made.zone) as draft:
        enrol(draft, Membership("Ann", B), 1_800_000_000, new_key=True)
        assert len(draft.save().rows) == 2
    assert read_customers(made) == before
    made.register.write_text(f"{made.register.read_text()}Ann,{B},1,,,,,,,2028-01-01\n")
    assert read_customers(made)["ann"] == Customer("", "", None, ("Weg 1", "Wien"), 1300, "fr")


def test_the_communitys_settings(folder):
    text = f'iban = "{IBAN}"\ncreditor_id = "DE98ZZZ09999999999"\nvat_percent = 5.5\nmonthly_fee = "1,50"\n'
    assert read_issuer(folder(billing=text)) == Issuer(IBAN, "DE98ZZZ09999999999", (), "", "", 550, 150)
    for wrong in ('creditor_id = "DE97ZZZ09999999999"', "monthly_fee = -1", "monthly_fee = 0.125", "fee = 1"):
        with pytest.raises(InputError, match=rf"{wrong.split()[0]} under \[billing\]"):
            read_issuer(folder(billing=wrong))


def test_a_page_is_in_its_members_language_and_in_english_without_the_extra(folder, monkeypatch, capsys):
    made = folder("Ann,,1,,,,,,fr\nBen,,2\n", 'language = "de"')
    assert [page_languages(made, None)(name).code for name in ("ANN", "Ben")] == ["fr", "de"]
    monkeypatch.setitem(sys.modules, "babel", None)
    assert page_languages(made, None)("Ann").code == "en"
    assert 'pip install ".[billing]"' in capsys.readouterr().err


def test_commands_round_money_as_statements_do(folder, monkeypatch):
    made = folder()
    monkeypatch.chdir(made.path)
    money = MarketFlags(made.deployment).money_format()
    assert [money(n * 10**15) for n in (125, -125)] == ["0.13 EUR", "-0.13 EUR"]
