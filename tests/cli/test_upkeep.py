"""A community that lasts: a new treasurer, backups, a restored chain, and a token that bans the market."""

import shutil
import sqlite3
from contextlib import closing
from itertools import count
from pathlib import Path

import pytest

from peerwatt.actions import backups
from peerwatt.actions.roster import tenures
from peerwatt.chain.contract import Contract
from peerwatt.chain.deployment import read_deployment
from peerwatt.chain.keystores import create_keystore, keystore_address, open_keystore
from peerwatt.chain.sender import Sender
from peerwatt.services.operator.store import open_store
from peerwatt.services.runtime import state_path
from tests.support.evm import load_build
from tests.support.pilots import INIT, PASSWORD, LocalOrganiser, fails, keep_private, running_pilot

RENEW = "admin hand-over --new-keys --new-password-file ../new.txt --light"
GONE_BACK = "nothing was sent. The chain has gone back"


@pytest.fixture
def pilot(tmp_path, monkeypatch, peerwatt):
    with running_pilot(tmp_path, monkeypatch, peerwatt) as running:
        yield running


@pytest.fixture
def street(tmp_path, monkeypatch, peerwatt):
    keep_private(tmp_path, monkeypatch)
    (tmp_path / "new.txt").write_text("battery staple\n")
    organiser = LocalOrganiser(tmp_path / "street", peerwatt)
    (organiser.folder / "members.csv").write_text("name,address,meter\nAnn,,1\n")
    organiser.json("member sync --make-keys --light")
    organiser.json("admin mint 50 admin")
    return organiser


def troubles(organiser):
    return {trouble["kind"] for trouble in organiser.json("status")["troubles"]}


def restore(street, backup):
    shutil.rmtree(street.folder)
    shutil.copytree(street.folder.parent / backup, street.folder)


def test_the_minting_goes_with_the_market(pilot):
    pilot.json("deploy market.toml", "admin")
    offered = pilot.json("admin hand-over bob.json", "admin")
    pilot.json("admin accept", "bob")
    pilot.json("admin mint 1 ann.json", "bob")
    fails(pilot.run("admin mint 1 ann.json", "admin"), 1, f"only by its owner, {pilot.bob}")
    assert offered["kept"] == ["grid", "retailer", "sponsor"]
    fails(pilot.run("admin hand-over ann.json", "admin"), 1, "is not the admin")


def test_minting_waits_for_an_address_that_may_be_mistyped_and_can_follow_later(pilot):
    token = pilot.json("deploy market.toml", "admin")["token"]
    fails(pilot.run(f"admin hand-over {token}", "admin"), 2, "can never accept")
    assert pilot.json(f"admin hand-over {pilot.bob.lower()}", "admin")["minter"] == pilot.admin
    pilot.json("admin accept", "bob")
    assert pilot.json(f"admin hand-over {pilot.bob.lower()}", "admin")["minter"] == pilot.bob


def test_a_folder_is_handed_over_in_one_step_wherever_it_is_interrupted(street, monkeypatch, tmp_path):
    shutil.copy(street.folder / "keys" / "admin.json", tmp_path / "old.json")
    create_keystore(street.folder / "keys" / "spare.json", "another", light=True)
    send = Sender.send

    def send_and_stop(*arguments, **options):
        send(*arguments, **options)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Sender, "send", send_and_stop)
        stops = next(n for n in count() if (ran := street.run(RENEW)).code != 130 or n > 9)
    assert (stops, ran.code) == (4, 0)
    assert "spare.json has a password of its own" in ran.out
    assert "older copy: meter, operator, grid, sponsor, members" in ran.out

    fails(street.run("admin mint 1 admin"), 2, "wrong password")
    fails(street.run("withdraw 1 --keystore Ann"), 2, "wrong password")
    for command in ("admin mint 1 admin", "admin pause"):
        fails(street.run(f"{command} --keystore ../old.json"), 1, "OwnableUnauthorizedAccount")
    monkeypatch.setenv("PEERWATT_PASSWORD", "battery staple")
    for command in ("admin mint 1 admin", "deposit 51 --for Ann", "withdraw 1 --keystore Ann", "admin pause"):
        street.json(command)
    [former] = (street.folder / "keys" / "former").iterdir()
    assert open_keystore(former, "battery staple").address == keystore_address(tmp_path / "old.json")
    assert street.json("audit")["ok"]
    fails(street.run(RENEW), 2, "the same as the old one")


def test_a_monthly_market_gets_a_new_meter_and_still_closes(street, monkeypatch, tmp_path):
    street.folder = tmp_path / "monthly"
    street.folder.mkdir()
    old = street.json(f"init {INIT} --settlement monthly --local --from 2026-06-01")["keys"]
    password = (street.folder / "keys" / "meter.password").read_text()
    handed = street.json(RENEW)
    assert "reserve" in handed["kept"] and "meter" not in handed["kept"]
    assert (street.folder / "keys" / "meter.password").read_text() != password
    market = read_deployment(street.folder / "deployment.json").connect()
    roles = {one.account: one.until_slot for one in tenures(market)}
    assert roles[old["meter"]] and roles[handed["meter"]] is None

    monkeypatch.setenv("PEERWATT_PASSWORD", "battery staple")
    (street.folder / "members.csv").write_text("name,address,meter\nAnn,,\nBen,,\n")
    rows = "".join(
        f"{name},2026-06-01T12:{at}:00Z,{kwh}\n"
        for name, kwh in (("Ann", -2), ("Ben", 2))
        for at in ("00", "15")
    )
    (street.folder / "readings" / "june.csv").write_text(f"member,time,net_kwh\n{rows}")
    street.json("member sync --make-keys --light")
    street.json("backup ../may")
    close = "close --month 2026-06 --yes --accept missing"
    assert street.json(close)["status"] == "applied"
    restore(street, "may")
    assert GONE_BACK in street.run(close).err


def test_a_restored_chain_stops_payments_until_the_loss_is_accepted(street):
    street.json("deposit 5 --for Ann")
    assert street.json("backup ../monday")["holds_chain"]
    restore(street, "monday")
    street.json("deposit 7 --for Ann")
    street.json("backup ../tuesday")

    restore(street, "monday")
    for command in ("deposit 1 --for Ann", "withdraw 1 --keystore Ann", "admin mint 1 admin", "member sync"):
        fails(street.run(command), 2, GONE_BACK)
    assert "rollback" in troubles(street)
    audit = street.run("audit")
    assert audit.code == 1 and "RolledBack" in audit.out

    restore(street, "tuesday")
    assert "rollback" not in troubles(street)
    assert not street.json("admin accept-rollback")["accepted"]

    restore(street, "monday")
    assert street.json("admin accept-rollback")["accepted"]
    assert street.json("deposit 1 --for Ann")["balance"] == "6"
    assert street.json("audit")["ok"]
    restore(street, "monday")
    fails(street.run("deposit 1 --for Ann"), 2, GONE_BACK)


@pytest.mark.parametrize("witness", ["mark", "index", "record", "store"])
def test_whatever_is_newer_shows_a_rollback(street, tmp_path, witness):
    chain, state = street.folder / "chain.sqlite", street.folder / "state"
    older = chain.read_bytes()
    street.json("deposit 5 --for Ann")
    if witness in ("index", "record"):
        street.json("audit --out june --no-index" if witness == "record" else "audit")
    if witness == "store":
        market = read_deployment(street.folder / "deployment.json").connect()
        path = state_path(state, "operator", market.domain, street.keys["operator"], ".sqlite")
        with open_store(path, market.domain, market.node.block().number + 1):
            pass
    for mark in [*tmp_path.glob("home/**/mark-*"), *(state.glob("mark-*") if witness != "mark" else ())]:
        mark.unlink()
    chain.write_bytes(older)
    assert street.run("audit").code == 1
    fails(street.run("deposit 1 --for Ann"), 2, GONE_BACK)
    street.json("admin accept-rollback")
    assert street.json("deposit 1 --for Ann")["balance"] == "1"


def test_a_node_that_has_gone_back_is_noticed_even_once_it_is_longer(pilot, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: None)
    pilot.open_market()
    snapshot = pilot.node.request("evm_snapshot")
    pilot.json("deposit 5", "ann")
    pilot.node.request("evm_revert", snapshot)
    pilot.node.request("anvil_mine", 9)
    assert pilot.run("audit --deployment deployment.json").code == 1
    for command in ("deposit 5", "operator"):
        fails(pilot.run(command, "ann"), 2, GONE_BACK)


def test_a_backup_holds_live_stores_whole_and_keeps_keys_private(street, tmp_path):
    (street.folder / "books").mkdir()
    (street.folder / "books" / "june.json").write_text("{}")
    with closing(sqlite3.connect(street.folder / "state" / "live.sqlite", isolation_level=None)) as live:
        live.executescript("PRAGMA journal_mode = WAL; CREATE TABLE t (x); INSERT INTO t VALUES (1);")
        live.executescript("BEGIN; INSERT INTO t VALUES (2);")
        street.json("backup ../copy")
    copy = tmp_path / "copy"
    assert [path.name for path in copy.glob("state/live*")] == ["live.sqlite"]
    with closing(sqlite3.connect(copy / "state" / "live.sqlite")) as saved:
        assert saved.execute("SELECT x FROM t").fetchall() == [(1,)]
    assert (copy / "books" / "june.json").read_text() == "{}" and (copy / "readings").is_dir()
    modes = [(copy / name).stat().st_mode & 0o777 for name in ("", "keys/admin.json", "chain.sqlite")]
    assert modes == [0o700, 0o600, 0o600]

    fails(street.run("backup ../copy"), 2, "never replaces anything")
    fails(street.run("backup inside"), 2, "would be lost with it")
    fails(street.run("backup elsewhere", tmp_path), 2, "run this in the folder")
    (street.folder / "chain.sqlite").unlink()
    fails(street.run("backup ../later"), 2, "is missing, so no backup was made")


@pytest.mark.parametrize("changes", [1, 99])
def test_a_folder_that_changes_is_copied_again_or_not_at_all(street, tmp_path, monkeypatch, changes):
    copy, turns, note = backups._copy_database, count(), street.folder / "books.txt"

    def meddle(*paths):
        copy(*paths)
        if (turn := next(turns)) < changes:
            note.write_text("closed" + "!" * turn)

    note.write_text("open")
    monkeypatch.setattr(backups, "_copy_database", meddle)
    ran = street.run("backup ../copy")
    if changes == 1:
        assert (tmp_path / "copy" / "books.txt").read_text() == "closed"
    else:
        fails(ran, 2, "kept changing")
        assert not list(tmp_path.glob("*copy*"))


def test_an_older_register_does_not_bring_back_one_who_left(street):
    register = street.folder / "members.csv"
    older = register.read_text()
    street.json("member remove Ann")
    register.write_text(older)
    for flags in ("--dry-run", "--deposit 5"):
        synced = street.json(f"member sync {flags}")
        assert (synced["members"], synced["deposits"], synced["not_readmitted"]) == ([], {}, ["Ann"])
    assert "Ann" in street.run("member sync").out
    assert len(street.json("member sync --readmit --dry-run")["members"]) == 1
    header, row = older.splitlines()
    register.write_text(f"{header},from\n{row},2099-01-01\n")
    assert len(street.json("member sync")["members"]) == 1


@pytest.mark.parametrize("refuses_zero", [False, True])
def test_no_money_goes_into_a_market_that_the_token_has_banned(pilot, tmp_path, refuses_zero):
    issuer = Sender(pilot.node, open_keystore(tmp_path / "admin.json", PASSWORD))
    build = load_build(Path(__file__).parents[1] / "contracts" / "fixtures" / "BanningToken.json")
    token = Contract.deploy(issuer, build)
    token.send(issuer, "setRefusesZero", refuses_zero)
    with (tmp_path / "market.toml").open("a") as settings:
        settings.write(f'token = "{token.address}"\n')
    pilot.open_market()
    market = pilot.json("status")["market"]
    for _ in range(2):
        # With nothing in it, a market can be tried only by a transfer of nothing.
        if not refuses_zero or token.view("balanceOf", market):
            token.send(issuer, "setBanned", market, True)
            fails(pilot.run("deposit 5", "ann"), 1, "nothing was paid in: the token refuses")
            assert "token_ban" in troubles(pilot)
            token.send(issuer, "setBanned", market, False)
        assert "token_ban" not in troubles(pilot)
        pilot.json("deposit 5", "ann")
    assert pilot.json("status")["held"] == "10"
    assert pilot.json("admin hand-over bob.json", "admin")["minter"] is None
    assert token.view("owner").lower() == pilot.admin.lower()
