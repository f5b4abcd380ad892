"""`invoice`, `bank` and `status` on a local chain.

Ann exports 1 kWh at noon each day. Ben imports 600 Wh of it, and Cleo and Dan 200 each, all at 0.15.
"""

import csv
import shutil
import sys
from collections import Counter
from decimal import Decimal
from xml.etree import ElementTree

import numpy as np
import pytest

from peerwatt.actions import payments
from peerwatt.billing import invoicing
from peerwatt.chain.builds import keccak
from peerwatt.chain.market import Market
from peerwatt.chain.search import find_events
from peerwatt.market.units import format_money
from tests.support.banks import CREDITOR_ID, OWN, camt, details, entry, iban
from tests.support.monthly import Treasurer, hours
from tests.support.nodes import anvil
from tests.support.pilots import START, fails, keep_private

METERS = {"Ann": "100001", "Ben": "100002", "Cleo": "100003", "Dan": "100004"}
REGISTER = (
    "name,address,meter,until,iban,mandate,mandate_date,postal_address,vat_percent,language\n"
    f'Ann,,100001,,{iban(1)},,,"Sonnenweg 1, 1010 Wien",13,\n'
    f"Ben,,100002,,{iban(2)},M-2,2025-12-01,,,en\n"
    "Cleo,,100003,,,,,,,fr\n"
    f"Dan,,100004,2026-02-28,{iban(4)},M-4,2025-12-01,,,\n"
)
BILLING = (
    f'[billing]\niban = "{OWN}"\ncreditor_id = "{CREDITOR_ID}"\npostal_address = "Ulmenweg 1, 1010 Wien"\n'
    'vat_percent = 20\nmonthly_fee = 1\nlanguage = "de"\n'
)


class Town(Treasurer):
    def settle(self, month, **noon):
        self.read(month, **noon)
        self.close(month, "--yes --accept implausible")

    def read(self, month, **noon):
        is_noon = hours(month) % 86_400 == 11 * 3600
        wh = {"Ann": -1000, "Ben": 600, "Cleo": 200, "Dan": 200} | noon
        lines = {name: np.outer([max(own, 0), max(-own, 0)], is_noon) for name, own in wh.items() if own}
        self.drop(month, lines, meters=METERS)

    def invoice(self, month, day):
        return {one["name"]: one for one in self.json(f"invoice --month {month} --date {day}")["members"]}

    def bank(self, *entries, flags=""):
        (self.folder / "bank.xml").write_text(camt(*entries))
        return self.json(f"bank bank.xml {flags}")

    def debts(self):
        market, debts = self.market, {}
        for name in METERS:
            if owed := market.account(self.address(name)).owed:
                debts[name] = Decimal(format_money(owed))
        return debts

    def overdue(self):
        return {one["name"]: Decimal(one["amount"]) for one in self.json("status")["overdue"]}

    def issued(self, month):
        return {path.name: path.read_bytes() for path in (self.folder / "invoices" / month).glob("[!.]*")}

    def ordered(self, month, file):
        root = ElementTree.parse(self.folder / "invoices" / month / file)
        ids, amounts = (root.iterfind(f".//{{*}}{tag}") for tag in ("EndToEndId", "InstdAmt"))
        return [(one.text, amount.text) for one, amount in zip(ids, amounts, strict=True)]


def dues(bills):
    return {name: (one["method"], one["due"]) for name, one in bills.items()}


def paid(day, bill, amount=None):
    return entry(day, amount or bill["due"], details(bill["reference"]))


def euros(**amounts):
    return {name: Decimal(amount) for name, amount in amounts.items()}


def found(folder, peerwatt, **options):
    town = Town(folder, peerwatt, register=REGISTER, **options)
    with (folder / "peerwatt.toml").open("a") as file:
        file.write(BILLING)
    return town


@pytest.fixture
def town(peerwatt, monkeypatch, tmp_path):
    keep_private(tmp_path, monkeypatch)
    return found(tmp_path / "town", peerwatt)


def test_three_months_with_a_correction_a_part_payment_a_returned_debit_and_a_leaver(town):
    town.settle("2026-01")
    january = town.invoice("2026-01", "2026-02-05")
    # Ben: 18.6 kWh at 0.15 is 2.79. With the fee that is 3.79, whose 20% is 0.758, so 0.76 and 4.55 in all.
    assert january["Ben"]["documents"] == [{"number": "2026-0003", "kind": "invoice", "gross": "4.55"}]
    # Ann: 4.65 and 13% of it, 0.60, less the fee of 1.20 with its VAT.
    assert dues(january) == {
        "Ann": ("payout", "-4.05"),
        "Ben": ("debit", "4.55"),
        "Cleo": ("transfer", "2.32"),
        "Dan": ("debit", "2.32"),
    }
    assert town.account("Ann").balance == 0
    assert town.ordered("2026-01", "transfers.xml") == [(january["Ann"]["reference"], "4.05")]
    batch = entry(
        "2026-02-19", "6.87", *(details(*one) for one in town.ordered("2026-01", "direct-debits.xml"))
    )
    first = [paid("2026-02-10", january["Cleo"], "0.50"), batch, paid("2026-02-19", january["Ann"])]
    assert town.bank(*first, flags="--dry-run")["booked"] == "0.00"
    assert town.bank(*first)["booked"] == "4.22"
    assert (town.debts(), town.overdue()) == (euros(Cleo="0.43"), euros(Cleo="1.82"))

    back = town.bank(*first, paid("2026-02-24", january["Ben"], "-7.55"), entry("2026-02-25", "-9.90"))
    assert (back["known"], back["charged_again"], len(back["unmatched"])) == (4, "2.79", 1)
    assert town.overdue() == euros(Ben="4.55", Cleo="1.82")

    town.settle("2026-02")
    february = town.invoice("2026-02", "2026-03-05")
    assert town.debts() == euros(Ben="5.31", Cleo="1.27", Dan="0.84")
    assert [february[name]["due"] for name in METERS] == ["-3.55", "8.77", "4.03", "2.21"]
    second = [paid("2026-03-19", february[name]) for name in ("Ann", "Ben", "Dan")]
    town.bank(*second)

    town.read("2026-01", Ben=700, Dan=100)
    town.settle("2026-03", Dan=0, Ben=800)
    march = town.invoice("2026-03", "2026-04-05")
    # Dan has left: no fee, and back come 3.1 kWh with their VAT.
    assert dues(march)["Dan"] == ("payout", "-0.55")
    page = town.issued("2026-03")[f"{march['Ben']['documents'][0]['number']}-Ben.html"].decode()
    assert "Correction of 2026-0003, for January 2026" in page
    town.bank(*second, *(paid("2026-04-19", march[name]) for name in ("Ann", "Dan")))

    rows = [
        row
        for month in "123"
        for row in csv.DictReader(
            town.issued(f"2026-0{month}")["bookkeeper.csv"].decode("utf-8-sig").splitlines()
        )
    ]
    assert [row["number"] for row in rows] == [f"2026-{number:04}" for number in range(1, 16)]
    received = euros(Ann="-11.65", Ben="8.77", Cleo="0.50", Dan="3.98")
    billed = {name: sum(Decimal(row["gross"]) for row in rows if row["name"] == name) for name in METERS}
    left = {name: billed[name] - received[name] for name in METERS if billed[name] != received[name]}
    assert left == town.overdue() == euros(Ben="6.23", Cleo="6.35")
    energy = [(row["name"], row["month"], Decimal(row["energy"])) for row in rows]
    assert town.debts() == {
        "Ben": sum(amount for *key, amount in energy if key == ["Ben", "2026-03"]),
        "Cleo": sum(amount for name, _, amount in energy if name == "Cleo") - received["Cleo"],
    }
    assert town.account("Ann").balance == town.account("Dan").balance == 0
    assert "Overdue          Cleo, 6.35 EUR since 2026-02-19" in town.run("status").out
    # Beside an amount and a time, a booking shows only a hash of what is public: it has no room for an IBAN.
    bookings = Counter()
    for event in find_events(town.market, ["Booked"]):
        member, public = event.arguments["member"], bytes.fromhex(event.log.data[2:])
        assert public[:-64] == keccak(f"payment {bookings[member]} of {member}".encode())
        assert 0 < event.arguments["amount"] < 10**19 and event.arguments["time"] < 2**32
        bookings[member] += 1
    assert set(bookings) == {town.address(name) for name in ("Ben", "Cleo", "Dan")}


def test_a_rerun_a_killed_run_and_a_restored_backup_give_the_same_files(town, tmp_path, monkeypatch):
    town.settle("2026-01")
    shutil.copytree(town.folder, tmp_path / "backup")
    january = town.invoice("2026-01", "2026-02-05")
    issued = town.issued("2026-01")
    assert town.invoice("2026-01", "2026-03-01") == january and town.issued("2026-01") == issued

    def die(*_, **__):
        raise KeyboardInterrupt

    steps = [(payments.FileJournal, "close"), (invoicing, "contents"), (invoicing.papers, "write_table")]
    restored = Town.of(tmp_path / "backup", town.peerwatt)
    fails(restored.run("invoice"), 2, "accept-rollback")
    restored.json("admin accept-rollback")
    for step in steps:
        with monkeypatch.context() as patch:
            patch.setattr(*step, die)
            assert restored.run("invoice --date 2026-02-05").code == 130
    assert restored.invoice("2026-01", "2026-02-06") == january and restored.issued("2026-01") == issued
    assert not list((restored.folder / "state" / "payouts").glob("*.json"))

    town, statement = restored, [paid("2026-02-19", bill) for bill in january.values()]
    with monkeypatch.context() as patch:
        patch.setattr(Market, "book", die)
        (town.folder / "bank.xml").write_text(camt(*statement))
        assert town.run("bank bank.xml").code == 130
    assert town.bank(*statement)["booked"] == "4.65"

    # A chain on a node does not go back with the folder.
    shutil.rmtree(town.folder / "invoices")
    assert "older backup" in town.run("invoice --date 2026-02-05").err
    assert town.issued("2026-01") == issued
    again = town.bank(*statement)
    assert (len(again["payments"]), again["booked"], town.debts(), town.overdue()) == (4, "0.00", {}, {})
    assert [town.account(name).balance for name in METERS] == [0] * 4


def test_nothing_is_collected_that_was_prepaid_overpaid_or_ordered_before(town):
    for command in ("admin mint 11 admin", "deposit 10 --for Ann", "deposit 1 --for Dan"):
        town.json(command)
    town.settle("2026-01")
    january = town.invoice("2026-01", "2026-02-05")
    assert (january["Dan"]["due"], format_money(town.account("Ann").balance)) == ("1.39", "10")
    unknown = entry("2026-02-10", "10.00", details(text="from Cleo", account=iban(3)))
    (listed,) = town.bank(unknown)["unmatched"]
    assert "from Cleo" in listed["text"] and iban(3)[4:] not in listed["text"]
    fails(town.run("bank bank.xml --assign 1=Nobody"), 2, "not a household")
    town.bank(unknown, flags="--assign 1=cleo")

    town.settle("2026-02")
    february = town.invoice("2026-02", "2026-03-05")
    # No statement has shown January's debits and payout, and they are not ordered a second time.
    assert [february[name]["due"] for name in METERS] == ["-3.55", "4.22", "-5.47", "2.14"]
    assert (february["Cleo"]["method"], town.debts()) == ("held", euros(Ben="5.31", Dan="0.77"))
    town.bank(*(paid("2026-02-19", january[name]) for name in ("Ann", "Ben", "Dan")))
    assert town.debts() == euros(Ben="2.52", Dan="0.77")


def test_a_credit_is_paid_by_bank_only_once_it_has_left_the_balance(peerwatt, monkeypatch, tmp_path):
    keep_private(tmp_path, monkeypatch)
    with anvil("--timestamp", START) as url:
        town = found(tmp_path / "town", peerwatt, url=url, flags="--from 2026-01-01 --notice 0s")
        town.settle("2026-01")
        assert "stays in its balance" in town.run("invoice").err  # Her key has no coin for gas.
        assert dues(town.invoice("2026-01", "2026-02-05"))["Ann"] == ("transfer", "0.60")
        assert "transfers.xml" not in town.issued("2026-01")
        town.give_gas(ann := town.address("Ann"))
        (town.folder / "keys" / "members" / f"{ann}.json").rename(town.folder / "own.json")
        town.json("withdraw all --to admin --keystore own.json")
        town.settle("2026-02")
        # January's 4.65 less that 0.60 and February's 0.65. February's 4.20 stays in her balance.
        assert dues(town.invoice("2026-02", "2026-03-05"))["Ann"] == ("payout", "-3.40")


def test_months_are_billed_in_order_and_refusals_name_their_cause(town, monkeypatch):
    fails(town.run("invoice --month 2026-01"), 2, "close --month 2026-01")
    town.settle("2026-01")
    town.settle("2026-02")
    fails(town.run("invoice"), 2, "invoice --month 2026-01")
    register = (town.folder / "members.csv").read_text()
    (town.folder / "members.csv").write_text(register.replace(iban(2), iban(2)[:-1] + "3"))
    for command in ("invoice --month 2026-01", "member sync"):
        fails(ran := town.run(command), 2, "line 3: iban: is not a valid IBAN")
        assert iban(2)[4:-1] not in ran.err and not (town.folder / "invoices").exists()
    (town.folder / "members.csv").write_text(register)
    assert town.invoice("2026-01", "2026-03-05")["Ben"]["due"] == "4.55"
    assert [one["due"] for one in town.invoice("2026-02", "2026-03-05").values()] == [
        "-7.60",
        "4.22",
        "4.53",
        "2.21",
    ]
    shutil.rmtree(town.folder / "invoices" / "2026-01")
    fails(town.run("invoice"), 2, "restore the month that is missing")
    monkeypatch.setitem(sys.modules, "sepaxml", None)
    fails(town.run("invoice"), 2, r'pip install "\.\[billing\]"')
