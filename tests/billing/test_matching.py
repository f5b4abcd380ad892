import pytest

from peerwatt.billing.accounts import Accounts
from peerwatt.billing.bank_file import read_bank_file
from peerwatt.billing.matching import Matcher
from peerwatt.files.text import Spelling
from tests.support.banks import OWN, camt, details, entry, iban, june

RUN = june()
ANN, BEN, CLEO, DAN = (bill.reference for bill in RUN.bills)


@pytest.fixture
def match(tmp_path):
    """Reads a statement as a new command would. Gives the new payments, and why the rest is unmatched."""
    Accounts(tmp_path, str).issue(RUN)

    def run(*rows, assign=None):
        text = camt(*rows) if rows[0].startswith("<") else "\n".join(["Date,Amount,Text", *rows])
        (tmp_path / "bank").write_text(text)
        accounts, entries = Accounts(tmp_path, str), read_bank_file(tmp_path / "bank", OWN, "EUR", Spelling())
        assigned = {place: accounts.of[RUN.bills[seat].address] for place, seat in (assign or {}).items()}
        found = Matcher(accounts, "EUR").match(entries, assigned)
        accounts.save_payments()
        return [(bill.name, one.cents) for bill, one in found.new] + [why for _, why in found.unmatched]

    return run


@pytest.mark.parametrize(
    "text", [BEN, f"{BEN[:4].lower()} {BEN[4:8]} {BEN[8:]} thanks", "Rechnung 2026-0002", f"Ben {iban(2)}"]
)
def test_a_payment_is_known_by_its_reference_its_number_or_its_account_and_amount(match, text):
    assert match(f"2026-07-10,36.00,{text}") == [("Ben", 3600)]


@pytest.mark.parametrize(
    ("row", "why"),
    [
        ("36.00,a gift", "names no bill"),
        (f"5.00,{iban(2)}", "no bill of Ben has this amount"),
        (f"36.00,2026-0002 {iban(1)}", "another's account"),
        (f"48.00,{ANN} {BEN}", "several households"),
        ("-36.00,our supplier's 2026-0002", "names no bill"),
        (f"-3.00,charge for {ANN}", "not with that bill's amount"),
        (f",{BEN}", "no amount"),
        (f"36.00 CHF,{BEN}", "not in EUR"),
    ],
)
def test_what_is_in_doubt_is_listed_and_not_booked(match, row, why):
    (found,) = match(f"2026-07-10,{row}")
    assert why in found


def test_overlapping_files_in_either_format_book_each_payment_once(match):
    part = f"2026-07-10,5.00,{BEN}"
    assert match(part) == [("Ben", 500)]
    assert match(part, part, f"2026-07-11,5.00,{BEN}") == [("Ben", 500)] * 2
    assert match(*(entry(f"2026-07-{day}", 5, details(text=BEN)) for day in (10, 10, 11))) == []


def test_the_banks_identifiers_tell_equal_payments_of_one_day_apart(match):
    one, other = (entry("2026-07-10", 5, details(text=BEN), bank_id=name) for name in "AB")
    assert (match(one), match(other), match(other, one)) == ([("Ben", 500)], [("Ben", 500)], [])


def test_a_batch_is_known_by_its_total_and_is_not_booked_again_when_itemised(match):
    assert match("2026-07-20,35.00,SAMMEL-LS", "2026-07-01,36.00,SAMMEL-LS") == ["it names no bill"] * 2
    assert match("2026-07-20,36.00,SAMMEL-LS 2", f"2026-07-20,-10.00,{RUN.batch('payout')}") == [
        ("Ann", 1200),
        ("Dan", 2400),
        ("Cleo", -1000),
    ]
    assert match(entry("2026-07-20", 36, details(ANN, 12), details(DAN, 24))) == []
    assert "settled this bill of Ann already" in match(f"2026-07-21,12.00,{ANN}")[0]


def test_a_debit_comes_back_once_without_the_banks_charge_and_can_then_be_paid(match):
    rows = (f"2026-07-23,12.00,{ANN}", f"2026-07-22,-15.00,{ANN}", f"2026-07-20,12.00,{ANN}")
    assert match(*rows) == [("Ann", 1200), ("Ann", -1200), ("Ann", 1200)]
    assert match(*rows, f"2026-07-24,-12.00,{ANN}") == ["the debit of Ann was returned already"]


def test_a_return_that_is_read_before_its_debit_counts_that_debit_once(match):
    assert match(f"2026-07-22,-12.00,{ANN}") == [("Ann", 1200), ("Ann", -1200)]
    assert match(f"2026-07-20,12.00,{ANN}", f"2026-07-22,-12.00,{ANN}") == []


def test_an_assigned_entry_is_booked_once_and_not_listed_again(match):
    row = "2026-07-10,7.00,from grandma"
    assert (match(row, assign={2: 1}), match(row), match(row, assign={2: 1})) == ([("Ben", 700)], [], [])
    assert match(row, assign={2: 0}) == ["it was assigned to another household before"]
