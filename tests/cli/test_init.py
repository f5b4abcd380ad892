"""Making a community, and keeping its market in line with its register, on anvil."""

import shutil
import subprocess
from pathlib import Path

import pytest

from peerwatt import connect
from peerwatt.actions.payments import Payer
from peerwatt.community.folder import read_folder
from peerwatt.errors import NodeError
from peerwatt.files.output import exclusively
from tests.support.pilots import INIT, PASSWORD, Organiser, fails, private_chain

STREET = "Name;Phone;Address;Meter\nAnn;555;;1001\n# the corner house\n=1+1;556;;1002\n../x;557;;\n"


@pytest.fixture
def street(tmp_path, monkeypatch, peerwatt):
    with private_chain(tmp_path, monkeypatch) as url:
        organiser = Organiser(url, tmp_path / "street", peerwatt)
        (organiser.folder / "members.csv").write_text(STREET)
        yield organiser


def members(street):
    rows = street.json("member list")["members"]
    return {row["name"] or row["member"]: row["balance"] for row in rows if row["admitted"]}


def sent(street):
    return street.node.number("eth_getTransactionCount", street.keys["admin"], "latest")


def test_init_checks_its_flags_before_it_writes_and_keeps_what_it_wrote(tmp_path, monkeypatch, peerwatt):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PEERWATT_PASSWORD", PASSWORD)
    for flags, cause in {
        "": "needs --currency and --timezone",
        f"{INIT} --timezone Mars": "not a zone",
        f"{INIT} --export-price 0.3": "above --import-price",
        f"{INIT} --reading-window 100d": "at most 92 days",
        f"{INIT} --price-limit 0.01": "within --price-limit",
        f"{INIT} --token 0x12": "not an address",
    }.items():
        fails(peerwatt("init", *flags.split()), 2, cause)
    assert list(tmp_path.iterdir()) == []

    home = Path('50% "green" $treet')
    assert "No market is deployed yet" in peerwatt("init", home, *INIT.split()).out
    assert read_folder(home).name == home.name
    before = {path: path.read_bytes() for path in home.rglob("*") if path.is_file()}
    assert peerwatt("init", home).code == 0
    fails(peerwatt("init", home, "--currency", "CHF"), 2, "already sets the currency to 'EUR'")
    fails(peerwatt("init", home, "--slot", "1h"), 2, "already sets another slot_seconds")
    assert {path: path.read_bytes() for path in home.rglob("*") if path.is_file()} == before
    assert {path.stat().st_mode & 0o777 for path in home.glob("keys/*")} == {0o600}
    if shutil.which("systemd-analyze"):
        units = [shutil.copy(unit, tmp_path) for unit in home.glob("units/*")]
        checked = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
        assert (len(units), checked.returncode, checked.stderr) == (2, 0, "")


def test_sync_admits_and_funds_once_even_if_it_is_interrupted(street, monkeypatch):
    deposit = Payer.deposit

    def cut_off(payer, amount, account):
        def fail(_):
            raise NodeError("cut off")

        return deposit(Payer(payer.market, payer.sender, payer.journals, show=fail), amount, account)

    with monkeypatch.context() as patch:
        patch.setattr(Payer, "deposit", cut_off)
        fails(street.run("member sync --make-keys --light --deposit 20"), 2, "cut off")
    assert "can hold up every slot: ../x" in street.run("member sync --deposit 20").out
    assert members(street) == {"Ann": "20", "=1+1": "20", "../x": "20"}
    assert street.json("balance admin")["wallet"] == "0"

    before = sent(street)
    assert "already in line" in street.run("member sync --make-keys --deposit 20").out
    assert (street.json("deploy")["already_deployed"], sent(street)) == (True, before)
    assert "In the market         20.00 EUR" in street.run("balance ann").out


def test_two_syncs_at_once_do_not_both_pay_first_deposits(street):
    street.json("member sync --make-keys --light")
    with exclusively(street.folder / "members.csv"):
        fails(street.run("member sync --deposit 20"), 2, "in use by another peerwatt command")
    assert set(members(street).values()) == {"0"}


def test_a_register_that_lost_rows_removes_nobody(street):
    street.json("member sync --make-keys --light")
    register = street.folder / "members.csv"
    header, ann, *_ = register.read_text().splitlines(keepends=True)
    for text, cause in {header + ann: "does not list 2", header: "does not list 3", "": "is empty"}.items():
        register.write_text(text)
        fails(street.run("member sync"), 2, cause)
    register.write_text(header + ann)
    assert len(street.json("member sync --dry-run")["removed"]) == 2
    assert len(members(street)) == 3
    street.json("member sync --remove-unlisted")
    assert members(street) == {"Ann": "0"}


def test_a_household_joins_loses_its_key_and_leaves(street):
    home, old, add = street.join("O'Neill <b>x</b>", 1004, "home")
    assert street.join("O'Neill <b>x</b>", 1004, "home") == (home, old, add)
    fails(street.run("join invitation.json --name Bob"), 2, "the organiser's folder")
    fails(street.run(f"member add {old}"), 2, "give its --name")
    fails(street.run(f"member add {old} --name Bob --meter 1001"), 2, "also that of 'Ann'")
    fails(street.run(f"{add} --keystore grid"), 1, "is not the admin")
    assert (street.folder / "members.csv").read_text() == STREET
    street.json(f"{add} --deposit 5 --buy-limit-kwh 2")

    spare = street.json("keys new spare.json --light", home)["address"]
    street.give_gas(spare)
    fails(
        street.run('withdraw all --for "O\'Neill <b>x</b>" --keystore spare.json', home), 1, "has not named"
    )
    street.json("recovery spare.json", home)
    assert [row["name"] for row in street.json("statement", home)["statements"]] == ["O'Neill <b>x</b>"]
    assert street.json("balance", home)["recovery"] == spare

    street.node.request("evm_mine", street.node.block().time + 1800)
    new_home, new, add = street.join("O'Neill <b>x</b>", 1004, "new-home")
    fails(street.run(add), 2, "add --new-key")
    assert street.json(f"{add} --new-key")["removed"] == [old]
    assert street.json("member sync --deposit 5")["deposits"] == {}
    assert street.json(f"withdraw 2 --for {old} --to {new} --keystore spare.json", home)["balance"] == "3"
    wallet = connect(home / "deployment.json").wallet(home / "spare.json", PASSWORD)
    assert wallet.withdraw(account=old, receiver=new).amount == 3 * 10**18
    street.json("deposit 5", new_home)
    assert members(street) == {"O'Neill <b>x</b>": "5"}

    street.node.request("evm_mine", street.node.block().time + 1800)
    street.json('member remove "o\'neill <b>x</b>"')
    first, second = read_folder(street.folder).read_register().named("O'Neill <b>x</b>")
    assert (first.end, second.end - second.start, second.buy_wh) == (second.start, 1800, 2000)
    assert (street.json("member sync")["members"], members(street)) == ([], {})
    last = street.run("withdraw all --to admin", new_home).out
    assert street.json("balance admin")["wallet"] == "5"
    assert ("Withdrew 5.00 EUR" in last, "still wait for readings: 2." in last) == (True, True)


def test_a_backdated_key_is_warned_of_and_a_leaver_loses_every_key(street):
    old, new, later = (f"0x{digit * 40}" for digit in "123")
    register = street.folder / "members.csv"
    register.write_text(f"name,address,meter,from\nAnn,{old},1001,\n")
    assert street.run("member sync").err == ""
    register.write_text(f"{register.read_text()}Ann,{new},1001,2001-01-01\n")
    assert "the new key of Ann gets no reading from before" in street.run("member sync").err
    assert street.run(f"member add {later} --name Ann --new-key --from 2099-01-01").err == ""
    assert len(members(street)) == 2
    street.json("member remove Ann")
    assert (members(street), street.json("member sync")["members"]) == ({}, [])


def test_limits_from_a_file_reach_the_market_and_outlast_a_sync(street):
    street.json("member sync --make-keys --light")
    file = street.folder / "limits.csv"
    file.write_text("member,import_limit_kw,export_limit_kw\nAnn,4.937,0\nNobody,1,1\n")
    fails(street.run("member limits limits.csv"), 2, "'Nobody' is not a member")
    file.write_text("member,import_limit_kw,export_limit_kw\nAnn,4.937,0\n1002,10,2.5\n")
    street.json("member limits limits.csv")
    assert street.json("member sync")["members"] == []
    limits = [(row["buy_limit_wh"], row["sell_limit_wh"]) for row in street.json("member list")["members"]]
    assert limits == [(1234, 0), (2500, 625), (100_000_000, 100_000_000)]
