"""An audit goes on only from a checkpoint of its own, and comes to what it would have without one."""

import json
import os
import pickle
import shutil
import sqlite3
import stat
from contextlib import closing

import pytest

from peerwatt.audit import archive, replay
from peerwatt.audit.audit import audit_node, examine_node
from peerwatt.audit.selection import Selection
from peerwatt.chain.deployment import Deployment
from peerwatt.chain.record import Labels
from peerwatt.errors import InputError
from peerwatt.files.clock import Clock
from peerwatt.market.units import parse_money
from peerwatt.services.operator.statements import audit_statements
from tests.support import proxy as faults
from tests.support.eventful import UNIT, Stage
from tests.support.proxy import proxy


@pytest.fixture
def examine(node, tmp_path):
    """Gives the block at which an audit went on, and all that it found."""

    def run(stage, rpc=node, **options):
        options = {"index": tmp_path / "index", "secret": tmp_path / "key"} | options
        with examine_node(rpc, stage.market.address, **options) as examination:
            return examination.resumed_at, contents(examination.audit(Selection()))

    return run


def contents(audit):
    streams = (audit.history.auctions, audit.movements, audit.allocations, audit.record.logs)
    return audit.as_json(), *(list(iter(stream)) for stream in streams)


def change(folder, pattern, command):
    [path] = folder.glob(pattern)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(command)


def test_going_on_from_block_to_block_gives_what_one_pass_does(examine, node, stage, record, monkeypatch):
    whole, head, last = contents(audit_node(node, stage.market.address)), node.block().number, None
    monkeypatch.setattr(replay, "BATCH_SIZE", 3)
    for block in [*sorted({log.block for log in record.logs} - {head})[::2], head]:
        resumed_at, found = examine(stage, confirmations=head - block + 1)
        assert (resumed_at, found[0]["findings"]) == (last, [])
        last = block
    assert found == whole


def test_only_new_events_are_replayed(examine, node, monkeypatch):
    stage, decoded, decode = Stage(node), [], replay.decode
    _, (verdict, *_) = examine(stage)
    stage.trade(stage.slot)
    monkeypatch.setattr(replay, "decode", lambda log: decoded.append(log) or decode(log))
    examine(stage)
    assert decoded == [log for log in stage.record().logs if log.block > verdict["block"]] != []


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE batches SET content = CAST(content || x'00' AS BLOB) WHERE kind = 'movements'",
        "UPDATE batches SET last = 0 WHERE kind = 'auctions'",
        "DELETE FROM batches WHERE kind = 'forfeit'",
        "UPDATE checkpoints SET content = CAST(content || x'00' AS BLOB)",
        "UPDATE checkpoints SET batches = 'none', seal = NULL",
        "DROP TABLE batches",
        "PRAGMA application_id = 0",
        None,
    ],
)
def test_an_altered_archive_is_started_afresh(examine, stage, tmp_path, damage):
    _, clean = examine(stage)
    if damage:
        change(tmp_path / "index", "*.checkpoints", damage)
    else:
        next(tmp_path.glob("index/*.checkpoints")).write_bytes(b"not a database" * 100)
    assert examine(stage) == (None, clean)
    assert examine(stage) == (clean[0]["block"], clean)


@pytest.mark.parametrize("table", ["checkpoints", "batches"])
def test_whoever_holds_the_secret_still_cannot_run_code(examine, stage, tmp_path, monkeypatch, table):
    class Planted:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    def plant(self, into, fields, value):
        seal = insert(self, into, fields, value)
        if into == table:
            seal = self._seal(fields, content := pickle.dumps(Planted()))
            self._database.execute(f"REPLACE INTO {into} VALUES (?, ?, ?, ?, ?, ?)", (*fields, seal, content))
        return seal

    insert, (_, clean) = archive.Archive._insert, examine(stage, index=None)
    with monkeypatch.context() as patch:
        patch.setattr(archive.Archive, "_insert", plant)
        with examine_node(
            stage.market.node, stage.market.address, index=tmp_path / "index", secret=tmp_path / "key"
        ):
            pass
    if table == "batches":
        with pytest.raises(InputError, match="was damaged, and has been deleted"):
            examine(stage)
    assert examine(stage) == (None, clean)
    assert not (tmp_path / "ran").exists()


def test_only_the_same_secret_code_and_clock_can_use_a_checkpoint(examine, stage, tmp_path, monkeypatch):
    examine(stage)
    assert stat.S_IMODE((tmp_path / "key").stat().st_mode) == 0o600

    def resumed_from_a_copy(name, **options):
        return examine(stage, index=shutil.copytree(tmp_path / "index", tmp_path / name), **options)[0]

    assert resumed_from_a_copy("same") is not None
    assert resumed_from_a_copy("stranger", secret=tmp_path / "other") is None
    assert resumed_from_a_copy("clock", labels=Labels(clock=Clock(stage.slot, 0, 900))) is None
    monkeypatch.setattr(archive, "_source_digest", lambda: b"a later version")
    assert resumed_from_a_copy("upgraded") is None


def test_a_reorganisation_goes_back_to_the_checkpoint_before_it(examine, node):
    stage = Stage(node)
    fork, snapshot = examine(stage)[1][0]["block"], node.request("evm_snapshot")
    stage.sandbox.fund(stage.market, {stage.at["ann"]: UNIT})
    examine(stage)
    node.request("evm_revert", snapshot)
    sender = stage.sandbox.funded(stage.admin.account)
    for name in ("bob", "cy", "di"):
        stage.send("deposit", stage.at[name], UNIT, sender=sender)
    assert examine(stage) == (fork, contents(audit_node(node, stage.market.address)))


def test_an_audit_that_fails_leaves_no_checkpoint(examine, url, stage):
    def blanking(logs, _):
        return [log | {"data": "0x"} if log["logIndex"] == "0x3" else log for log in logs]

    with proxy(url, faults.on("eth_getLogs", blanking)) as address:
        assert not examine(stage, address)[1][0]["ok"]
    resumed_at, (verdict, *_) = examine(stage)
    assert (resumed_at, verdict["ok"]) == (None, True)


def test_logs_damaged_behind_a_checkpoint_are_never_passed_on(examine, stage, tmp_path):
    _, clean = examine(stage)
    change(tmp_path / "index", "*.sqlite", "UPDATE logs SET data = '0x' WHERE rowid = 30")
    with pytest.raises(InputError, match="no longer held the logs that were audited"):
        examine(stage)
    assert examine(stage)[1] == clean


def test_an_archive_in_use_or_a_secret_that_cannot_be_kept_only_costs_time(
    examine, node, stage, tmp_path, monkeypatch
):
    monkeypatch.setattr(archive, "_WAIT_SECONDS", 0)
    _, clean = examine(stage)
    with examine_node(node, stage.market.address, index=tmp_path / "index", secret=tmp_path / "key"):
        assert examine(stage) == (None, clean)
    assert examine(stage, secret=tmp_path / "key" / "key") == (None, clean)
    assert examine(stage)[0] is not None


def test_the_command_goes_on_unless_told_to_start_afresh(peerwatt, url, stage):
    audit = "audit", "--rpc", url, "--market", stage.market.address
    first, second, third = peerwatt(*audit), peerwatt(*audit), peerwatt(*audit, "--afresh")
    assert second.out.removeprefix(first.out).startswith("An earlier audit checked up to block")
    assert third.out == first.out
    assert json.loads(peerwatt(*audit, "--json").out) == audit_node(url, stage.market.address).as_json()


def test_the_operators_statements_replay_nothing_twice(url, stage, record, tmp_path, monkeypatch):
    market = stage.market
    facts = {"chain_id": record.chain_id, "market": market.address, "token": market.token.address}
    deployed = Deployment(**facts, deploy_block=record.logs[0].block, rpc=[url], confirmations=1)
    first = audit_statements(deployed, (), tmp_path / "index")
    monkeypatch.setattr(replay, "decode", lambda _: pytest.fail("an event was replayed"))
    assert audit_statements(deployed, (), tmp_path / "index") == first
    closing = {address: parse_money(row["closing_balance"]) for address, row in first.statements.items()}
    assert first.ok and closing == {
        address: record.closing.balances[address] for address in stage.at.values()
    }
