import multiprocessing
import os
import signal
import sqlite3
import time
from contextlib import closing
from itertools import count

import pytest

from peerwatt.chain import local
from peerwatt.chain.builds import token_build
from peerwatt.chain.contract import Contract
from peerwatt.chain.journal import FileJournal
from peerwatt.chain.local import create_chain
from peerwatt.chain.node import Node, RpcError
from peerwatt.chain.sandbox import play_account
from peerwatt.chain.sender import Sender
from peerwatt.errors import InputError, Refused

OWNER, ANN = play_account("owner"), play_account("ann")
NOW, MONTH = 1_805_000_400, 30 * 86_400
RETURN_THE_TIME = bytes.fromhex("4260005260206000f3")
processes = multiprocessing.get_context("fork")


@pytest.fixture
def path(tmp_path):
    create_chain(tmp_path / "a chain?#.sqlite")
    return tmp_path / "a chain?#.sqlite"


@pytest.fixture
def token(path):
    return Contract.deploy(Sender(connect(path), OWNER), token_build(), OWNER.address, 18)


@pytest.fixture
def clock(monkeypatch):
    def set_to(moment):
        monkeypatch.setattr(time, "time", lambda: moment)

    set_to(NOW)
    return set_to


def connect(path):
    return Node.connect([f"local:{path}"])


def mint(path, address, amount, times=1, journal=None):
    node = connect(path)
    token, sender = Contract(node, address, token_build()), Sender(node, OWNER)
    for _ in range(times):
        token.send(sender, "mint", ANN.address, amount, journal=journal)


def start(function, *arguments):
    process = processes.Process(target=function, args=arguments)
    process.start()
    return process


def exit_code(process):
    process.join()
    return process.exitcode


def test_a_chain_is_made_once_for_its_owner_alone_with_an_id_of_its_own(path, token, tmp_path):
    before = path.read_bytes()
    assert create_chain(path) == token.node.chain_id != create_chain(tmp_path / "other.sqlite")
    assert path.read_bytes() == before
    assert path.stat().st_mode & 0o777 == 0o600
    assert token.node.is_local and token.node.pinned().is_local and not Node.embedded().is_local


def test_a_missing_file_is_an_error_and_stays_missing(tmp_path):
    with pytest.raises(InputError, match="there is no local chain here"):
        connect(tmp_path / "chain.sqlite")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("content", [b"", b"name,meter\n" * 100])
def test_another_file_is_refused_and_kept(tmp_path, content):
    (path := tmp_path / "chain.sqlite").write_bytes(content)
    for use in (connect, create_chain):
        with pytest.raises(InputError, match="is not a local chain"):
            use(path)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("PRAGMA user_version = 2", "has format version 2"),
        ("UPDATE state SET content = zeroblob(40)", "is damaged"),
        ("DELETE FROM state", "is damaged"),
    ],
)
def test_a_newer_or_damaged_file_gives_no_answer(path, token, change, cause):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(change)
    with pytest.raises(InputError, match=cause):
        Contract(connect(path), token.address, token_build()).view("totalSupply")


def test_it_cannot_be_one_node_among_others(path):
    with pytest.raises(InputError, match="cannot be listed with other nodes"):
        Node.connect([f"local:{path}"] * 2)


def test_a_refusal_has_its_reason_and_leaves_nothing_behind(path, token, tmp_path):
    before, journal = path.read_bytes(), FileJournal(tmp_path / "journal", {})
    with pytest.raises(Refused, match="OwnableUnauthorizedAccount"):
        token.send(Sender(token.node, ANN), "mint", ANN.address, 1, journal=journal)
    assert path.read_bytes() == before
    assert not journal.path.exists()


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"chainId": 1}, "not signed for chain"), ({"nonce": 1}, "nonce"), ({"gas": 2**25}, "more than")],
)
def test_an_invalid_transaction_is_turned_away(path, change, cause):
    node = connect(path)
    fields = {"to": ANN.address, "gas": 21_000, "gasPrice": 0, "nonce": 0, "chainId": node.chain_id}
    with pytest.raises(RpcError, match=cause):
        node.request("eth_sendRawTransaction", OWNER.sign_transaction(fields | change).raw_transaction.hex())
    assert node.block().number == 0


def test_a_call_leaves_nothing_for_the_next_to_see(clock, token):
    minting = token.build.encode_call("mint", ANN.address, 5)
    for _ in range(2):
        token.node.call(token.address, minting, sender=OWNER.address)
        assert token.view("totalSupply") == token.view("balanceOf", ANN.address) == 0


def test_earlier_states_and_logs_are_there_after_reopening(path, token):
    first = token.send(Sender(token.node, OWNER), "mint", ANN.address, 5)
    mint(path, token.address, 7)
    node = connect(path)
    again = Contract(node, token.address, token_build())
    assert [again.view("totalSupply", block=at) for at in (first.block - 1, first.block, None)] == [0, 5, 12]
    assert node.receipt(first.transaction) == first
    assert [int(log.data, 16) for log in node.logs(token.address, first.block, 99)] == [5, 7]


def test_the_present_follows_the_clock_and_reading_it_writes_nothing(clock, path):
    node = connect(path)
    mined, before = Sender(node, OWNER).send(ANN.address), path.read_bytes()
    clock(NOW + MONTH)
    head = node.block()
    assert head.time == int.from_bytes(node.call(None, RETURN_THE_TIME)) == NOW + MONTH
    clock(NOW + MONTH + 5)
    assert node.block(head.number) == head
    assert int.from_bytes(node.call(None, RETURN_THE_TIME, block=head.number)) == head.time
    assert node.block(mined.block).time == NOW
    assert path.read_bytes() == before


def test_time_neither_runs_ahead_nor_goes_back(clock, path):
    node = connect(path)
    sender = Sender(node, OWNER)
    assert {node.block(sender.send(ANN.address).block).time for _ in range(20)} == {NOW}
    clock(NOW - MONTH)
    assert node.block(sender.send(ANN.address).block).time == NOW
    node.request("evm_setNextBlockTimestamp", hex(NOW + MONTH))
    node.request("evm_mine")
    assert connect(path).block().time == node.block(sender.send(ANN.address).block).time == NOW + MONTH


def test_processes_that_share_a_key_all_get_through_once(path, token, tmp_path):
    def pay(name):
        for number in range(6):
            mint(path, token.address, 1, journal=FileJournal(tmp_path / f"{name}{number}", {}))

    assert [*map(exit_code, [start(pay, name) for name in "abc"])] == [0, 0, 0]
    assert token.view("balanceOf", ANN.address) == 18
    assert token.node.number("eth_getTransactionCount", OWNER.address, "latest") == 19


def test_a_kill_at_any_write_leaves_a_whole_chain_and_a_rerun_pays_once(path, token, tmp_path):
    def die_at(step, journal):
        steps, opened = count(), sqlite3.connect

        def trace(statement):
            if not statement.startswith(("SELECT", "PRAGMA")) and next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)

        def traced(*arguments, **options):
            database = opened(*arguments, **options)
            database.execute("PRAGMA cache_size = 1")  # Half-done writes then reach the file.
            database.set_trace_callback(trace)
            return database

        local.sqlite3.connect = traced
        mint(path, token.address, 1, journal=journal)

    for step in count():
        journal = FileJournal(tmp_path / f"journal{step}", {})
        code = exit_code(start(die_at, step, journal))
        assert token.view("totalSupply") == step + (code == 0)
        mint(path, token.address, 1, journal=journal)
        assert token.view("totalSupply") == len(token.node.logs(token.address, 2, 999)) == step + 1
        if code != -signal.SIGKILL:
            break
    assert code == 0 and step > 5


def test_kills_at_arbitrary_moments_never_part_the_state_from_its_logs(path, token):
    for pause in range(8):
        head, process = token.node.block().number, start(mint, path, token.address, 1, 10_000)
        while token.node.block().number == head and process.is_alive():
            time.sleep(0.002)
        time.sleep(pause * 0.004)
        process.kill()
        assert exit_code(process) == -signal.SIGKILL
        assert token.view("totalSupply") == len(token.node.logs(token.address, 2, 99_999)) > pause
