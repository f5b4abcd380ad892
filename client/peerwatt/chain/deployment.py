"""The deployment file: where a market is, and how to reach it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from eth_account.signers.local import LocalAccount
from pydantic import AfterValidator, Field, PrivateAttr

from peerwatt.chain.addresses import parse_address
from peerwatt.chain.connections import local_file, located, portable
from peerwatt.chain.market import Market
from peerwatt.chain.marks import MarkingSender, Marks
from peerwatt.chain.node import Node
from peerwatt.chain.sender import Patience, Sender
from peerwatt.errors import NodeError
from peerwatt.files.stored import Document, read_stored, write_stored

DEFAULT_CONFIRMATIONS = 2
"""Three Clique signers can seal rival blocks at one height. The next block settles which one stays."""

_FAILOVER_SECONDS = 5
_TIMEOUT_SECONDS = 30

Address = Annotated[str, AfterValidator(parse_address)]
ChainId = Annotated[int, Field(strict=True, ge=1)]
Confirmations = Annotated[int, Field(strict=True, ge=1, le=64)]


class Deployment(Document):
    """A deployed market. A transaction counts once `confirmations` blocks, its own included, hold it."""

    chain_id: ChainId
    market: Address
    token: Address
    deploy_block: Annotated[int, Field(strict=True, ge=0)]
    rpc: tuple[str, ...]
    confirmations: Confirmations = DEFAULT_CONFIRMATIONS
    _folder: Path | None = PrivateAttr(None)

    def __eq__(self, other: object) -> bool:
        """Where the file lies is no part of the deployment."""
        return isinstance(other, Deployment) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.chain_id, self.market))

    @property
    def folder(self) -> Path | None:
        """That of the file from which this was read."""
        return self._folder

    def connect(self, rpc_override: Sequence[str] = ()) -> Market:
        """The market, once the node has shown that it serves this very one."""
        node = connect_node(rpc_override or self.rpc, self.chain_id)
        if (head := node.block().number) < self.deploy_block:
            raise NodeError(
                f"the node is at block {head}, and the market was deployed in block {self.deploy_block}: "
                "the node is still catching up, or the chain was started afresh"
            )
        market = Market(node, self.market)
        if market.contract_terms.token != self.token or market.deploy_block != self.deploy_block:
            raise NodeError(
                f"the market at {self.market} has another token or first block than the deployment file "
                "gives: the file is from another chain with the same id"
            )
        return market

    @property
    def patience(self) -> Patience:
        return Patience(confirmations=1 if local_file(self.rpc) else self.confirmations)

    def sender(self, node: Node, account: LocalAccount) -> Sender:
        """Refuses a chain that has gone back."""
        patience = Patience() if node.is_local else self.patience
        return MarkingSender(node, account, patience, self.marks(Market(node, self.market)))

    def marks(self, market: Market) -> Marks:
        return Marks(market, self.confirmations, self._folder)


def connect_node(rpc: Sequence[str], chain_id: int | None) -> Node:
    """A node that hangs is given up on sooner where there is another to ask."""
    return Node.connect(rpc, chain_id=chain_id, timeout=_FAILOVER_SECONDS if rpc[1:] else _TIMEOUT_SECONDS)


def read_deployment(path: Path) -> Deployment:
    stored, folder = read_stored(path, "deployment", Deployment), path.resolve().parent
    deployment = stored.model_copy(update={"rpc": located(stored.rpc, folder)})
    deployment._folder = folder
    return deployment


def write_deployment(path: Path, deployment: Deployment) -> None:
    rpc = portable(deployment.rpc, path.parent)
    write_stored(path, "deployment", deployment.model_copy(update={"rpc": rpc}))
