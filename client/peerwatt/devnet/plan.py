"""What a devnet keeps for life: its keys, ports and genesis."""

import random
import socket
from pathlib import Path
from typing import Annotated

from coincurve import PublicKey
from eth_account import Account
from eth_account.signers.local import LocalAccount
from pydantic import BaseModel, Field

from peerwatt.chain.deployment import Address
from peerwatt.errors import InputError
from peerwatt.files.output import write_json, write_text
from peerwatt.files.stored import read_stored, write_stored

HOST = "127.0.0.1"
GAS_LIMIT = 30_000_000
PLAN_FILE = "devnet.json"
FAUCET_KEY, SIGNER_KEY, PEER_KEY = "faucet.key", "signer.key", "peer.key"

_VALIDATORS = 3
_PORTS = range(20_000, 32_000)
"""Below the ports that systems give to outgoing connections, one of which could take a stopped node's."""
_FORKS = ("homestead", "eip150", "eip155", "eip158", "byzantium", "constantinople", "petersburg", "istanbul")


class Seat(BaseModel):
    """One validator's place in the network."""

    number: int
    address: Address
    peer_id: Annotated[str, Field(pattern="^[0-9a-f]{128}$")]
    peer_port: int
    rpc_port: int

    @property
    def rpc(self) -> str:
        return f"http://{HOST}:{self.rpc_port}"

    @property
    def enode(self) -> str:
        return f"enode://{self.peer_id}@{HOST}:{self.peer_port}"

    def home(self, folder: Path) -> Path:
        return folder / f"validator-{self.number}"


class DevnetPlan(BaseModel):
    chain_id: int
    block_seconds: int
    seats: list[Seat]


def read_plan(folder: Path) -> DevnetPlan:
    if not (folder / PLAN_FILE).exists():
        raise InputError("holds no devnet: `peerwatt devnet up` makes one", folder)
    return read_stored(folder / PLAN_FILE, "devnet", DevnetPlan)


def create_plan(folder: Path, chain_id: int, block_seconds: int) -> DevnetPlan:
    """The plan file is written last, so that a folder without one holds nothing worth keeping."""
    if not (folder / ".gitignore").exists():
        write_text(folder / ".gitignore", "*\n")
    ports = free_ports(2 * _VALIDATORS)
    seats = []
    for number in range(1, _VALIDATORS + 1):
        home = folder / f"validator-{number}"
        home.mkdir(mode=0o700, exist_ok=True)
        signer, peer = _new_key(home / SIGNER_KEY), _new_key(home / PEER_KEY)
        peer_id = PublicKey.from_secret(bytes(peer.key)).format(compressed=False)[1:].hex()
        seats.append(
            Seat(
                number=number,
                address=signer.address,
                peer_id=peer_id,
                peer_port=ports.pop(),
                rpc_port=ports.pop(),
            )
        )
    plan = DevnetPlan(chain_id=chain_id, block_seconds=block_seconds, seats=seats)
    write_json(folder / "genesis.json", _genesis(plan, _new_key(folder / FAUCET_KEY).address))
    write_stored(folder / PLAN_FILE, "devnet", plan)
    return plan


def is_free(port: int) -> bool:
    with socket.socket() as probe:
        # As geth does, so that the closing connections of its last run do not count.
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError:
            return False
    return True


def free_ports(count: int) -> list[int]:
    ports = [port for port in random.SystemRandom().sample(_PORTS, 10 * count) if is_free(port)]
    if len(ports) < count:
        raise InputError(f"found no {count} free ports from {_PORTS.start} to {_PORTS.stop} on {HOST}")
    return ports[:count]


def _new_key(path: Path) -> LocalAccount:
    account: LocalAccount = Account.create()
    write_text(path, bytes(account.key).hex(), private=True)
    return account


def _genesis(plan: DevnetPlan, faucet: str) -> dict[str, object]:
    signers = "".join(sorted(seat.address[2:].lower() for seat in plan.seats))
    return {
        "config": {
            "chainId": plan.chain_id,
            **{f"{fork}Block": 0 for fork in (*_FORKS, "berlin", "london")},
            "clique": {"period": plan.block_seconds, "epoch": 30_000},
        },
        "difficulty": "0x1",
        "gasLimit": hex(GAS_LIMIT),
        "baseFeePerGas": "0x7",
        "extraData": f"0x{'00' * 32}{signers}{'00' * 65}",
        "alloc": {faucet: {"balance": hex(10**36)}},
    }
