"""Against a node that misbehaves, the audit gives the right answer or an error."""

import random
import sqlite3
from contextlib import closing

import pytest

from peerwatt.audit.audit import audit_node, audit_record
from peerwatt.chain.node import Node
from peerwatt.errors import InputError, NodeError
from tests.support import proxy as faults
from tests.support.eventful import UNIT, Stage
from tests.support.nodes import anvil
from tests.support.proxy import proxy


def through(url, stage, *misbehaviour, **options):
    with proxy(url, *misbehaviour) as address:
        return audit_node(address, stage.market.address, **options)


def test_a_live_audit_equals_that_of_the_record(url, stage, record):
    live, saved = audit_node(url, stage.market.address, labels=record), audit_record(record)
    assert live.ok and live.record.logs == record.logs
    assert (live.history, live.movements, live.notices) == (saved.history, saved.movements, saved.notices)
    assert "only be checked against itself" in saved.unchecked[0] and saved.unchecked[0] not in live.unchecked


@pytest.mark.parametrize(
    "misbehaviour",
    [
        [faults.capping_ranges(5)],
        [faults.cutting_lists(12)],
        [faults.cutting_lists(3)],
        [faults.refusing(lambda logs, _: len(logs) > 3)],
        [faults.refusing(lambda _, blocks: len(blocks) > 20, faults.Drop)],
        [faults.dropping(0.15, random.Random(1)), faults.capping_ranges(30), faults.cutting_lists(7)],
        [faults.on("eth_getLogs", lambda logs, _: logs[::-1])],
        [faults.keeping_states(1)],
    ],
    ids=["ranges", "lists", "blocks", "results", "choking", "all three", "reversed", "no archive"],
)
def test_the_right_answer_behind_a_bad_node(url, stage, record, misbehaviour):
    audit = through(url, stage, *misbehaviour)
    assert audit.ok and audit.record.logs == record.logs


def test_an_error_where_a_node_never_serves_some_logs(url, stage, record):
    for lost in (record.logs[0].block, record.logs[40].block, record.logs[-1].block):
        hiding = faults.on(
            "eth_getLogs", lambda logs, _, lost=lost: [one for one in logs if one["blockNumber"] != hex(lost)]
        )
        with pytest.raises(NodeError, match=f"of the market's {len(record.logs)} events"):
            through(url, stage, hiding)
    with pytest.raises(NodeError, match="served a log twice"):
        through(url, stage, faults.on("eth_getLogs", lambda logs, _: logs + logs[:1]))
    with pytest.raises(NodeError, match="cannot reach"):
        through(url, stage, faults.refusing(lambda *_: True, faults.Drop))


def test_a_chain_that_outruns_the_nodes_state_during_the_first_read(url, node):
    stage = Stage(node)
    stage.trade(stage.slot)
    bursts = iter([30, 30, 20, 3])

    def moving(logs, _):
        if blocks := next(bursts, 0):
            stage.sandbox.fund(stage.market, {stage.at["ann"]: UNIT})
            node.request("anvil_mine", hex(blocks))
        return logs

    audit = through(url, stage, faults.keeping_states(20), faults.on("eth_getLogs", moving))
    assert audit.ok and audit.history.statements[0].deposits >= 8 * UNIT


def test_only_confirmed_blocks_are_read(url, node):
    stage = Stage(node)
    stage.trade(stage.slot)
    audit = audit_node(url, stage.market.address, confirmations=2)
    assert audit.ok and (audit.auctions, audit.record.closing.block) == (0, node.block().number - 1)
    assert any(limit.startswith("4 events came after") for limit in audit.unchecked)
    with pytest.raises(NodeError, match="lower --confirmations"):
        audit_node(url, stage.market.address, confirmations=1_000)
    with pytest.raises(NodeError, match="archive node"):
        through(url, stage, faults.keeping_states(2), confirmations=3)


def test_the_default_confirmations_wait_only_on_a_real_chain():
    with anvil("--chain-id", 4242) as url:
        stage = Stage(Node.connect([url]))
        head = stage.node.block().number
        assert through(url, stage).record.closing.block == head
        geth = faults.on("web3_clientVersion", lambda *_: "Geth/v1.13.15")
        assert through(url, stage, geth).record.closing.block == head - 5


def test_a_second_audit_reads_only_new_blocks(url, node, tmp_path):
    stage, asked = Stage(node), []
    first = through(url, stage, index=tmp_path)
    stage.trade(stage.slot)
    second = through(url, stage, faults.noting_ranges(asked), index=tmp_path)
    assert second.ok and second.record.logs == stage.record().logs
    assert min(blocks.start for blocks in asked) == first.record.closing.block + 1


def test_the_index_survives_a_reorganisation(url, node, tmp_path):
    stage, asked = Stage(node), []
    fork = through(url, stage, index=tmp_path).record.closing.block
    snapshot = node.request("evm_snapshot")
    stage.sandbox.fund(stage.market, {stage.at["ann"]: UNIT, stage.at["bob"]: UNIT})
    through(url, stage, index=tmp_path)
    reorganise(stage, snapshot, {"cy": UNIT, "di": UNIT})
    audit = through(url, stage, faults.noting_ranges(asked), index=tmp_path)
    assert audit.ok and audit.record.logs == stage.record().logs
    assert min(blocks.start for blocks in asked) == fork + 1


def test_a_reorganisation_in_the_middle_of_a_read(url, node):
    stage = Stage(node)
    snapshots = [node.request("evm_snapshot")]
    stage.sandbox.fund(stage.market, {stage.at["ann"]: UNIT, stage.at["bob"]: UNIT})

    def once(logs, _):
        if snapshots:
            reorganise(stage, snapshots.pop(), {"cy": UNIT})
        return logs

    audit = through(url, stage, faults.on("eth_getLogs", once))
    assert audit.ok and audit.record.logs == stage.record().logs


def reorganise(stage, snapshot, deposits):
    stage.node.request("evm_revert", snapshot)
    sender = stage.sandbox.funded(stage.admin.account)
    for name, amount in deposits.items():
        stage.send("deposit", stage.at[name], amount, sender=sender)


def test_an_interrupted_audit_resumes(url, stage, record, tmp_path):
    first_block, asked = record.logs[0].block, []

    def interrupt(done, _):
        if done > 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        through(url, stage, faults.capping_ranges(8), index=tmp_path, progress=interrupt)
    audit = through(url, stage, faults.noting_ranges(asked), index=tmp_path)
    assert audit.ok and audit.record.logs == record.logs
    assert first_block + 12 <= min(blocks.start for blocks in asked) <= first_block + 20


@pytest.mark.parametrize(
    "damage",
    [
        "DELETE FROM logs WHERE rowid = 30",
        "UPDATE logs SET data = '0x' WHERE rowid = 30",
        "UPDATE logs SET data = replace(data, '00c8', '00c9') WHERE rowid = 2",
        "UPDATE logs SET topics = x'ff'",
        "UPDATE checkpoints SET block = block - 1",
        "DROP TABLE logs",
        "PRAGMA user_version = 0",
        "PRAGMA application_id = 7",
        None,
    ],
)
def test_a_bad_index_is_read_again(url, stage, record, tmp_path, damage):
    audit_node(url, stage.market.address, index=tmp_path)
    [path] = tmp_path.glob("*.sqlite")
    if damage:
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(damage)
    else:
        path.write_bytes(b"not a database" * 100)
    audit = audit_node(url, stage.market.address, index=tmp_path)
    assert audit.ok and audit.record.logs == record.logs


def test_a_bad_read_does_not_spoil_the_next_audit(url, stage, tmp_path):
    def blanking(logs, _):
        return [log | {"data": "0x"} if log["logIndex"] == "0x3" else log for log in logs]

    assert not through(url, stage, faults.on("eth_getLogs", blanking), index=tmp_path).ok
    assert through(url, stage, index=tmp_path).ok


def test_an_index_of_another_version_or_in_no_folder_is_refused(url, stage, tmp_path):
    audit_node(url, stage.market.address, index=tmp_path)
    [path] = tmp_path.glob("*.sqlite")
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match=r"has format version 2, .*: delete it"):
        audit_node(url, stage.market.address, index=tmp_path)
    with pytest.raises(InputError, match="cannot be used as an index"):
        audit_node(url, stage.market.address, index=path)
