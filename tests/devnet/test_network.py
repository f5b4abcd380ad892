"""Three real geth validators, and the sender on them."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from peerwatt import devnet as network
from peerwatt.chain.journal import FileJournal
from peerwatt.chain.node import Node, RpcError
from peerwatt.chain.sandbox import play_account
from peerwatt.chain.sender import Patience, Sender
from peerwatt.devnet import processes
from peerwatt.devnet.plan import create_plan
from peerwatt.errors import InputError, NodeError
from tests.support.chains import time_out_only
from tests.support.devnets import require_geth, shared_devnet  # noqa: F401
from tests.support.interrupts import interrupted_on_starting
from tests.support.waiting import until

KEY = play_account("devnet payer")
EAGER = Patience(confirmations=2, resend_seconds=0.5)


@pytest.fixture(scope="module")
def folder(shared_devnet):  # noqa: F811
    shared_devnet.fund(KEY.address)
    return shared_devnet.folder


@pytest.fixture
def net(folder):
    found = network.status(folder)
    return found if all(pids(found)) else network.up(folder)


@pytest.fixture
def payee(request):
    return play_account(request.node.name).address


def pids(net):
    return [validator.pid for validator in net.validators]


def coin(node, address):
    return node.number("eth_getBalance", address, "latest")


def kill(net, *numbers):
    homes = [net.folder / f"validator-{number}" for number in numbers]
    for number in numbers:
        os.kill(net.validators[number - 1].pid, signal.SIGKILL)
    until(lambda: not any(process for home in homes for process in processes.running(home)))


def test_all_three_validators_seal(net):
    node, addresses = net.connect(), {validator.address for validator in net.validators}
    until(lambda: {net.signer_of(block) for block in range(1, node.block().number + 1)} == addresses)
    # Validators agree on blocks before each has dialled both of the others.
    until(lambda: [validator.peers for validator in network.status(net.folder).validators] == [2, 2, 2])


def test_two_validators_that_each_sealed_a_rival_block_go_on_without_the_third(tmp_path):
    geth, plan = require_geth(), create_plan(tmp_path, 7337, 1)
    # Block 1 is the turn of the second address, so the other two seal blocks of the same weight.
    first, _, last = sorted(plan.seats, key=lambda seat: seat.address.lower())

    def started(seat):
        network.network._start(geth, tmp_path, plan, seat)
        return Node.connect([seat.rpc])

    def rival(node):
        until(lambda: node.block().number)
        return node.block(1).hash

    try:
        alone = rival(started(first))
        processes.stop([first.home(tmp_path)])
        nodes = [started(last)]
        assert rival(nodes[0]) != alone
        nodes.append(started(first))
        until(lambda: all(node.block().number >= 4 for node in nodes))
        assert nodes[0].block(3) == nodes[1].block(3)
    finally:
        network.down(tmp_path)


def test_every_listener_is_on_loopback_and_nothing_uses_udp(net):
    for pid in pids(net):
        sockets = psutil.Process(pid).net_connections()
        assert {(each.laddr.ip, each.type) for each in sockets} == {("127.0.0.1", socket.SOCK_STREAM)}


def test_a_validators_key_signs_nothing_for_a_caller(net):
    node, address = Node.connect(net.rpc[:1]), net.validators[0].address
    transfer = {"from": address, "to": address, "gas": "0x5208", "gasPrice": "0x10", "nonce": "0x0"}
    for call in (
        ("eth_sign", address, "0x00"),
        ("eth_signTransaction", transfer),
        ("eth_sendTransaction", transfer),
    ):
        with pytest.raises(RpcError, match="only seals blocks"):
            node.request(*call)
    assert set(node.request("rpc_modules")) == {"eth", "net", "web3", "rpc"}
    assert {path.stat().st_mode & 0o777 for path in net.folder.glob("**/*.key")} == {0o600}


def test_many_addresses_are_funded_at_once(net):
    addresses = [play_account(f"funded {number}").address for number in range(250)]
    net.fund(*addresses, wei=5)
    node = net.connect()
    assert {coin(node, address) for address in addresses} == {5}


def test_senders_that_share_a_key_each_pay_once(net, payee, tmp_path):
    def pay(number):
        sender = Sender(Node.connect([net.rpc[number]]), KEY, Patience(2))
        return sender.send(payee, value=7, journal=FileJournal(tmp_path / str(number), {})).transaction

    with ThreadPoolExecutor() as pool:
        assert len(set(pool.map(pay, range(3)))) == 3
    assert coin(net.connect(), payee) == 21


def test_a_frozen_validator_is_left_and_catches_up(net, payee, monkeypatch):
    time_out_only(monkeypatch, lambda url, _: url == net.rpc[0])
    sender, frozen = (
        Sender(Node.connect(net.rpc, timeout=1), KEY, EAGER),
        psutil.Process(net.validators[0].pid),
    )
    frozen.suspend()
    try:
        sender.send(payee, value=7)
    finally:
        frozen.resume()
    assert until(lambda: coin(Node.connect(net.rpc[:1]), payee)) == 7


def test_two_validators_go_on_and_only_the_third_is_restarted(net, payee, peerwatt):
    sender = Sender(net.connect(), KEY, EAGER)
    kill(net, 1)
    sender.send(payee, value=7)
    ran = peerwatt("devnet", "status", "--folder", net.folder, "--json")
    assert (ran.code, [each["pid"] for each in json.loads(ran.out)["validators"]]) == (
        1,
        [None, *pids(net)[1:]],
    )

    again = network.up(net.folder)
    assert (pids(again)[1:], again.rpc) == (pids(net)[1:], net.rpc)
    assert coin(Node.connect(net.rpc[:1]), payee) == 7


def test_a_payment_outlasts_a_halt_and_the_chain_outlasts_sigkill(net, payee, tmp_path):
    node, journal = Node.connect(net.rpc[:1]), FileJournal(tmp_path / "journal", {})
    old = node.block(node.block().number - 1)
    kill(net, 2, 3)
    until(lambda: time.time() > node.block().time + 2)
    with ThreadPoolExecutor() as pool:
        sending = pool.submit(Sender(net.connect(), KEY, EAGER).send, payee, value=7, journal=journal)
        until(lambda: journal.load() and len(journal.load().hashes) > 2)
        first = journal.load().hashes[0]
        until(lambda: node.request("eth_getTransactionByHash", first) is None)  # geth took a higher fee.
        kill(net, 1)
        network.up(net.folder)
        assert sending.result().transaction != first
    assert (coin(net.connect(), payee), node.block(old.number)) == (7, old)


def test_settings_of_an_existing_devnet_cannot_change(net):
    with pytest.raises(InputError, match="neither can change"):
        network.up(net.folder, chain_id=5)


def test_a_folder_with_other_files_is_refused(net, tmp_path):
    (tmp_path / "genesis.json").write_text("mine")
    with pytest.raises(InputError, match="needs a folder of its own"):
        network.up(tmp_path)
    assert (tmp_path / "genesis.json").read_text() == "mine"


def test_an_interrupt_while_a_validator_starts_does_not_leave_it_behind(tmp_path):
    geth = require_geth()
    with interrupted_on_starting("--mine") as children:
        with pytest.raises(KeyboardInterrupt):
            network.up(tmp_path, geth=geth)
        assert "--mine" in children[-1].args
        until(lambda: all(child.poll() is not None for child in children))


def test_down_ends_its_own_processes_and_no_other(net, peerwatt):
    started = [process for home in net.folder.glob("validator-*") for process in processes.running(home)]
    assert peerwatt("devnet", "down", "--folder", net.folder).code == 0
    until(lambda: not any(process.is_running() for process in started))

    # As after a reboot, when another program has the recorded pid.
    home = net.folder / "validator-1"
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE, cwd=home) as other:
        record = json.loads((home / "processes.json").read_text()) | {"geth": other.pid, "signer": other.pid}
        (home / "processes.json").write_text(json.dumps(record))
        assert pids(network.down(net.folder)) == [None] * 3
        other.communicate(b"\n")
    assert (len(started), other.returncode) == (6, 0)

    port = int(net.rpc[1].rpartition(":")[2])
    with socket.create_server(("127.0.0.1", port)), pytest.raises(NodeError, match=f"needs port {port}"):
        network.up(net.folder)
    assert pids(network.status(net.folder)) == [None] * 3
