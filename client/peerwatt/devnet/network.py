"""Bringing the devnet up and down, and looking at it."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import rlp
from coincurve import PublicKey
from eth_account import Account

from peerwatt.chain.addresses import checksummed, parse_address
from peerwatt.chain.builds import keccak
from peerwatt.chain.deployment import DEFAULT_CONFIRMATIONS, connect_node
from peerwatt.chain.node import Node
from peerwatt.chain.sender import Patience, Sender
from peerwatt.devnet import processes
from peerwatt.devnet.geth import find_geth
from peerwatt.devnet.plan import FAUCET_KEY, PLAN_FILE, DevnetPlan, Seat, create_plan, read_plan
from peerwatt.errors import InputError, NodeError
from peerwatt.files.output import exclusively
from peerwatt.services.runtime import uninterrupted

DEFAULT_CHAIN_ID = 7337
GAS_MONEY = 100 * 10**18

_MOST_WEI = 10**24
_PAID_AT_ONCE = 250
_START_SECONDS = 90
_SEAL_BYTES = 65
_HEADER = (
    *("parentHash", "sha3Uncles", "miner", "stateRoot", "transactionsRoot", "receiptsRoot", "logsBloom"),
    *("difficulty", "number", "gasLimit", "gasUsed", "timestamp", "extraData", "mixHash", "nonce"),
    "baseFeePerGas",
)
_QUANTITIES = {"difficulty", "number", "gasLimit", "gasUsed", "timestamp", "baseFeePerGas"}


@dataclass(frozen=True)
class Validator:
    """`pid` is geth's, and None while the validator is down. The last three are None unless it answers."""

    number: int
    address: str
    rpc: str
    pid: int | None
    block: int | None = None
    peers: int | None = None
    client: str | None = None


@dataclass(frozen=True)
class Devnet:
    """The network as it was when `up`, `status` or `down` returned."""

    folder: Path
    chain_id: int
    block_seconds: int
    validators: tuple[Validator, ...]

    @property
    def rpc(self) -> tuple[str, ...]:
        return tuple(validator.rpc for validator in self.validators)

    def connect(self) -> Node:
        return connect_node(self.rpc, self.chain_id)

    def fund(self, *addresses: str, wei: int = GAS_MONEY) -> None:
        """Gives each address coin for gas. Returns once all of it is confirmed."""
        if not 0 < wei <= _MOST_WEI:
            raise InputError("the faucet gives more than nothing, and up to a million coins")
        receivers = [parse_address(address) for address in addresses]
        faucet = Account.from_key((self.folder / FAUCET_KEY).read_text())
        sender = Sender(self.connect(), faucet, Patience(DEFAULT_CONFIRMATIONS))
        with exclusively(self.folder / FAUCET_KEY, wait_seconds=_START_SECONDS):
            for start in range(0, len(receivers), _PAID_AT_ONCE):
                batch = receivers[start : start + _PAID_AT_ONCE]
                sender.send(None, b"".join(_payment(each, wei) for each in batch), value=wei * len(batch))

    def signer_of(self, block: int) -> str:
        """The address of the validator that sealed this block, recovered from the seal itself."""
        # geth's own `clique` API would tell, but would also let any caller vote validators in and out.
        header = self.connect().request("eth_getBlockByNumber", hex(block), False)
        if header is None or block == 0:
            raise InputError(f"the devnet has sealed no block {block}")
        fields = {key: bytes.fromhex(header[key][2:]) for key in _HEADER if key not in _QUANTITIES}
        fields["extraData"], seal = fields["extraData"][:-_SEAL_BYTES], fields["extraData"][-_SEAL_BYTES:]
        sealed = rlp.encode([int(header[key], 16) if key in _QUANTITIES else fields[key] for key in _HEADER])
        public_key = PublicKey.from_signature_and_message(seal, keccak(sealed), hasher=None)
        return checksummed(keccak(public_key.format(compressed=False)[1:])[-20:])


def up(
    folder: Path,
    *,
    geth: Path | None = None,
    chain_id: int | None = None,
    block_seconds: int | None = None,
    notify: Callable[[str], None] = lambda _: None,
) -> Devnet:
    """Starts the validators that are down, and returns once all three hold the same new block.

    `chain_id` and `block_seconds` are fixed at the first start. `notify` is told of a long wait.
    """
    if os.name != "posix":
        raise InputError("the devnet runs on Linux and macOS. On Windows, use WSL")
    folder = folder.absolute()
    client = find_geth(geth, notify)
    with exclusively(folder / PLAN_FILE, wait_seconds=_START_SECONDS):
        plan = _plan(folder, chain_id, block_seconds)
        stopped = [seat for seat in plan.seats if not all(processes.running(seat.home(folder)))]
        homes = [seat.home(folder) for seat in stopped]
        try:
            processes.stop(homes)  # One of a validator's two processes may have outlived the other.
            # One at a time: two that dial each other at once drop both lines, and redial after 35 s.
            for seat in stopped:
                _start(client.path, folder, plan, seat)
            _wait_for_agreement(folder, plan)
        except BaseException:
            processes.stop(homes)
            raise
    return status(folder)


def status(folder: Path) -> Devnet:
    folder = folder.absolute()
    plan = read_plan(folder)
    validators = tuple(_look_at(folder, plan, seat) for seat in plan.seats)
    return Devnet(folder, plan.chain_id, plan.block_seconds, validators)


def down(folder: Path) -> Devnet:
    """Ends the devnet's processes and keeps its data."""
    plan = read_plan(folder)
    with exclusively(folder / PLAN_FILE, wait_seconds=_START_SECONDS):
        processes.stop([seat.home(folder) for seat in plan.seats])
    return status(folder)


@contextmanager
def halted(folder: Path, notify: Callable[[str], None]) -> Iterator[None]:
    """Keeps the validators down, since geth's files cannot be copied as it writes. Then starts them again."""
    homes, client = [seat.home(folder) for seat in read_plan(folder).seats], None
    try:
        with exclusively(folder / PLAN_FILE, wait_seconds=_START_SECONDS):
            if geth := next(filter(None, (processes.running(home)[0] for home in homes)), None):
                client = Path(geth.exe())
                notify("Stopping the devnet for a moment. If it stays down, run `peerwatt devnet up`.")
            processes.stop(homes)
            yield
    finally:
        if client:
            up(folder, geth=client, notify=notify)


def _payment(receiver: str, wei: int) -> bytes:
    """EVM code that pays one address. Run as a constructor, a row of these pays them all in one block."""
    no_data, push32, push20, gas_call_pop = "6000" * 4, "7f", "73", "5af150"
    return bytes.fromhex(f"{no_data}{push32}{wei:064x}{push20}{receiver[2:]}{gas_call_pop}")


def _plan(folder: Path, chain_id: int | None, block_seconds: int | None) -> DevnetPlan:
    if (folder / PLAN_FILE).exists():
        plan = read_plan(folder)
        if chain_id not in (None, plan.chain_id) or block_seconds not in (None, plan.block_seconds):
            raise InputError(
                f"holds chain {plan.chain_id} with blocks of {plan.block_seconds} s, and neither can change. "
                "Name another folder for a new devnet",
                folder,
            )
        return plan
    if not (chain_id is None or 1 <= chain_id < 2**32) or not (
        block_seconds is None or 1 <= block_seconds <= 60
    ):
        raise InputError("a devnet has a chain id from 1 to 4,294,967,295, and blocks of 1 to 60 seconds")
    ours = (".", "validator-", FAUCET_KEY)
    names = {path.name for path in folder.iterdir()}
    if any(
        not name.startswith(ours) for name in names - ({"genesis.json"} if FAUCET_KEY in names else set())
    ):
        raise InputError("holds other files: a new devnet needs a folder of its own", folder)
    return create_plan(folder, chain_id or DEFAULT_CHAIN_ID, block_seconds or 1)


def _look_at(folder: Path, plan: DevnetPlan, seat: Seat) -> Validator:
    geth, signer = processes.running(seat.home(folder))
    if geth is None or signer is None:
        return Validator(seat.number, seat.address, seat.rpc, None)
    try:
        node = Node.connect([seat.rpc], chain_id=plan.chain_id, timeout=2)
        seen = (node.block().number, node.number("net_peerCount"), node.request("web3_clientVersion"))
    except NodeError:
        return Validator(seat.number, seat.address, seat.rpc, geth.pid)
    return Validator(seat.number, seat.address, seat.rpc, geth.pid, *seen)


def _start(geth: Path, folder: Path, plan: DevnetPlan, seat: Seat) -> None:
    with uninterrupted():
        process = processes.start(geth, folder, plan, seat)
    deadline = time.monotonic() + _START_SECONDS
    while _look_at(folder, plan, seat).block is None:
        if process.poll() is not None or time.monotonic() > deadline:
            raise NodeError(
                f"validator {seat.number} did not start: {processes.last_words(seat.home(folder))}"
            )
        time.sleep(0.1)


def _wait_for_agreement(folder: Path, plan: DevnetPlan) -> None:
    nodes = [Node.connect([seat.rpc], chain_id=plan.chain_id, timeout=5) for seat in plan.seats]
    target = max(node.block().number for node in nodes) + 1
    deadline = time.monotonic() + _START_SECONDS + 2 * plan.block_seconds
    while not _agree(nodes, target):
        if time.monotonic() > deadline:
            raise NodeError(f"the validators did not agree on a new block: see their logs in {folder}")
        time.sleep(0.1)


def _agree(nodes: Sequence[Node], block: int) -> bool:
    if any(node.block().number < block for node in nodes):
        return False
    return len({node.block(block).hash for node in nodes}) == 1
