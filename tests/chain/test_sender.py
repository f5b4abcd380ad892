"""The sender on anvil, which can be told to drop, withhold and undo. tests/devnet runs it on geth."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from peerwatt.chain.journal import FileJournal
from peerwatt.chain.node import Reverted, Unreachable
from peerwatt.chain.sender import NotMined
from peerwatt.errors import NodeError
from tests.support.chains import BRIEF, GWEI, KEY, OTHER, PAYEE, QUICK, running, time_out_only
from tests.support.nodes import free_port
from tests.support.proxy import Drop, Objection, proxy
from tests.support.waiting import until

ALWAYS_REVERTS = "0x60006000fd"


@pytest.fixture
def chain():
    """A chain that mines only when told."""
    with running("--no-mining") as started:
        yield started


@pytest.fixture
def later():
    with ThreadPoolExecutor() as pool:
        yield pool.submit


@pytest.fixture
def journal(tmp_path):
    return FileJournal(tmp_path / "journal", {"pay": "7"})


def test_a_dropped_transaction_is_sent_again(chain, later):
    sending = later(chain.sender().send, PAYEE, value=7)
    until(chain.pooled)
    chain.ask("anvil_dropAllTransactions")
    chain.mine_until(sending)
    assert chain.paid() == 7


def test_a_waiting_transaction_is_replaced_by_one_that_pays_more(chain, later):
    sending = later(chain.sender().send, PAYEE, value=7)
    [first] = until(chain.pooled)
    [second] = until(lambda: [each for each in chain.pooled() if each["hash"] != first["hash"]])
    assert second["nonce"] == first["nonce"]
    for fee in ("maxFeePerGas", "maxPriorityFeePerGas"):
        assert int(second[fee], 16) >= 1.1 * int(first[fee], 16)
    chain.mine_until(sending)
    assert (chain.paid(), chain.pooled()) == (7, [])


def test_bumps_stop_at_the_highest_fee(chain):
    patience = replace(QUICK, resend_seconds=0, give_up_seconds=1, max_fee_per_gas=4 * GWEI)
    with pytest.raises(NotMined, match="may still be mined"):
        chain.sender(patience).send(PAYEE, value=7)
    assert [int(each["maxFeePerGas"], 16) <= 4 * GWEI for each in chain.pooled()] == [True]


def test_a_nonce_that_a_wallet_takes_is_given_up_for_the_next(chain, later):
    sending = later(chain.sender(replace(QUICK, resend_seconds=60, confirmations=2)).send, PAYEE, value=7)
    until(chain.pooled)
    chain.rival(0)
    chain.mine_until(sending)
    assert (chain.paid(), chain.paid(OTHER)) == (7, 1)


def test_what_another_process_has_pooled_is_not_displaced(chain, later):
    chain.rival(0, fee=GWEI)
    sending = later(chain.sender(replace(QUICK, resend_seconds=60)).send, PAYEE, value=7)
    until(lambda: len(chain.pooled()) == 2)
    chain.mine_until(sending)
    assert (chain.paid(), chain.paid(OTHER)) == (7, 1)


def test_a_transaction_that_was_given_up_on_is_replaced_by_the_next(chain, later):
    sender = chain.sender(replace(QUICK, give_up_seconds=1.5))
    with pytest.raises(NotMined):
        sender.send(OTHER, value=1)
    sending = later(sender.send, PAYEE, value=7)
    until(lambda: [each["to"].lower() for each in chain.pooled()] == [PAYEE.lower()])
    chain.mine_until(sending)
    assert (chain.paid(), chain.paid(OTHER)) == (7, 0)


def test_a_reorganisation_before_confirmation_is_waited_out(chain, later):
    before = chain.ask("evm_snapshot")
    sending = later(chain.sender(replace(QUICK, confirmations=3)).send, PAYEE, value=7)
    until(lambda: chain.pooled() and chain.ask("evm_mine") and chain.paid())
    chain.ask("evm_revert", before)
    assert not sending.done()
    receipt = chain.mine_until(sending)
    assert chain.paid() == 7
    assert chain.node.receipt(receipt.transaction) == receipt
    assert chain.node.block().number >= receipt.block + 2


def test_a_confirmed_transaction_that_a_reorganisation_undoes_is_sent_again_before_the_next(chain, later):
    sender, before = chain.sender(), chain.ask("evm_snapshot")
    chain.mine_until(later(sender.send, OTHER, value=1))
    chain.ask("evm_revert", before)
    assert chain.paid(OTHER) == 0
    chain.mine_until(later(sender.send, PAYEE, value=7))
    assert (chain.paid(), chain.paid(OTHER)) == (7, 1)


def test_a_restart_gets_past_a_lower_nonce_that_is_lost(chain, later, journal):
    chain.rival(0)
    with pytest.raises(NotMined):
        chain.sender(BRIEF).send(PAYEE, value=7, journal=journal)
    chain.ask("anvil_dropAllTransactions")
    chain.mine_until(later(chain.sender().send, PAYEE, value=7, journal=journal))
    assert (chain.paid(), chain.paid(OTHER)) == (7, 0)


@pytest.mark.parametrize("meanwhile", ["waits", "is mined", "is dropped", "loses its nonce"])
def test_a_journal_makes_a_restart_pay_once(chain, later, journal, meanwhile):
    with pytest.raises(NotMined):
        chain.sender(BRIEF).send(PAYEE, value=7, journal=journal)
    if meanwhile == "is dropped":
        chain.ask("anvil_dropAllTransactions")
    if meanwhile == "loses its nonce":
        chain.rival(0)
    if meanwhile in ("is mined", "loses its nonce"):
        chain.ask("anvil_mine", hex(20))
    first, second = (
        chain.mine_until(later(chain.sender().send, PAYEE, value=7, journal=journal)) for _ in "12"
    )
    assert (chain.paid(), chain.pooled(), first) == (7, [], second)


def test_a_restart_sees_an_attempt_through_even_if_it_now_reverts(chain, later, journal):
    with pytest.raises(NotMined):
        chain.sender(BRIEF).send(PAYEE, b"\1", journal=journal)
    chain.ask("anvil_setCode", PAYEE, ALWAYS_REVERTS)
    sending = later(chain.sender().send, PAYEE, b"\1", journal=journal)
    until(lambda: sending.done() or len(journal.load().hashes) > 1)
    assert not sending.done()  # A refusal now would leave a version in the pool that could yet succeed.
    with pytest.raises(Reverted):
        chain.mine_until(sending)
    assert (chain.pooled(), journal.load()) == ([], None)


@pytest.mark.parametrize("answer", [None, Objection("transaction indexing is in progress")])
def test_a_receipt_that_trails_its_block_is_not_taken_for_a_lost_nonce(answer):
    asked = []

    def slow_receipts(method, parameters, ask):
        if method == "eth_getTransactionReceipt" and len(asked) < 8:
            asked.append(ask("evm_mine", []))
            if answer:
                raise answer
            return None
        return ask(method, parameters)

    with running() as chain, proxy(chain.url, slow_receipts) as url:
        chain.sender(replace(QUICK, resend_seconds=0.01), [url]).send(PAYEE, value=7)
        assert (chain.paid(), len(asked)) == (7, 8)


def test_a_lost_answer_to_a_broadcast_does_not_pay_twice():
    def deaf(method, parameters, ask):
        result = ask(method, parameters)
        if method == "eth_sendRawTransaction":
            raise Drop
        return result

    with running() as chain, proxy(chain.url, deaf) as url:
        chain.sender(urls=[url]).send(PAYEE, value=7)
        assert chain.paid() == 7


def test_a_dead_address_is_passed_over():
    with running() as chain:
        chain.sender(urls=[f"http://127.0.0.1:{free_port()}", chain.url]).send(PAYEE, value=7)
        assert chain.paid() == 7


def test_a_node_that_hangs_is_left(monkeypatch):
    hung, released = threading.Event(), threading.Event()

    def hangs(method):
        return method == "eth_sendRawTransaction" or hung.is_set()

    def hang(method, parameters, ask):
        if hangs(method):
            hung.set()
            released.wait()
            raise Drop
        return ask(method, parameters)

    with running() as chain, proxy(chain.url, hang) as url:
        time_out_only(monkeypatch, lambda asked, method: asked == url and hangs(method))
        try:
            chain.sender(urls=[url, chain.url], timeout=1).send(PAYEE, value=7)
        finally:
            released.set()
        assert (chain.paid(), hung.wait(60)) == (7, True)


def test_a_node_that_falls_behind_is_left_for_one_that_does_not(chain, later):
    with running("--no-mining") as stuck:
        sending = later(chain.sender(urls=[stuck.url, chain.url]).send, PAYEE, value=7)
        until(stuck.pooled)
        chain.mine_until(sending)
    assert chain.paid() == 7


def test_failing_over_to_a_node_that_lags_does_not_pay_twice(chain, later):
    """The first node shows the nonce used and dies. The second has not yet seen the block."""
    polls = []

    def dies_before_the_receipt(method, parameters, ask):
        if method == "eth_getTransactionReceipt" and len(polls) < 3:
            polls.append(method)
            raise Drop
        return ask(method, parameters)

    with running("--no-mining") as stuck, proxy(chain.url, dies_before_the_receipt) as url:
        chain.mine_until(later(chain.sender(urls=[url, stuck.url]).send, PAYEE, value=7))
    assert (chain.paid(), chain.pooled(), len(polls)) == (7, [], 3)


def test_a_chain_without_a_base_fee_gets_a_plain_gas_price():
    with running("--hardfork", "berlin") as chain:
        receipt = chain.sender().send(PAYEE, value=7)
        assert chain.ask("eth_getTransactionByHash", receipt.transaction)["type"] == "0x0"


def test_a_key_without_coin_is_told_so_and_leaves_no_journal(chain, journal):
    chain.ask("anvil_setBalance", KEY.address, "0x0")
    for kept in (None, journal):
        with pytest.raises(NodeError, match="too little of the chain's own coin"):
            chain.sender().send(PAYEE, journal=kept)
    assert journal.load() is None


def test_an_oversized_transaction_is_refused_before_it_is_signed(chain):
    with pytest.raises(NodeError, match="over the limit of 128 KB"):
        chain.sender().send(PAYEE, bytes(128 * 1024))
    assert chain.pooled() == []


def test_a_node_that_is_gone_fails_at_once_if_nothing_was_sent():
    with running() as chain:
        sender = chain.sender()
    with pytest.raises(Unreachable):
        sender.send(PAYEE, value=7)
