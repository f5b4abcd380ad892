"""`peerwatt deploy`: put a market on a chain."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from peerwatt.cli.commands import argument, option
from peerwatt.cli.live_options import SignerFlags, find_keystore
from peerwatt.cli.options import Json
from peerwatt.cli.output import report
from peerwatt.errors import InputError

if TYPE_CHECKING:
    from eth_account.signers.local import LocalAccount

    from peerwatt.actions.launch import MarketSettings
    from peerwatt.chain.deployment import Deployment

_DEVELOPMENT_CHAINS = (1337, 31337)
"""geth --dev and anvil seal a block only for a transaction, so a second confirmation would never come."""


def deploy(
    flags: SignerFlags,
    settings: Annotated[Path, argument("SETTINGS", "The market's TOML file.")],
    devnet: Annotated[
        Path | None, option("DIR", "Use the validators of the devnet in this folder.", "--devnet", "--folder")
    ] = None,
    json: Json = False,
) -> None:
    """Deploy a market and write its deployment file. Running it again never deploys a second one."""
    from peerwatt.actions import launch
    from peerwatt.chain.deployment import read_deployment
    from peerwatt.devnet import status

    if devnet and flags.rpc:
        raise InputError("give --devnet or --rpc, not both")
    wanted, deployment = launch.read_market_settings(settings), flags.deployment
    find_keystore(flags.keystore)  # A missing flag is named before any node is asked.
    nodes = status(devnet).rpc if devnet else tuple(flags.rpc or wanted.rpc)
    if not nodes and flags.folder and deployment.exists():
        nodes = read_deployment(deployment).rpc
    if not nodes:
        raise InputError("names no node: set rpc in it, or give --rpc or --devnet", settings)
    wanted = wanted.model_copy(update={"rpc": nodes})
    existed = deployment.exists()
    result = deploy_market(wanted, flags.unlock, deployment, on_devnet=bool(devnet))
    lines = [
        f"{deployment} already holds this market. Nothing was sent, and its prices, roles and nodes stay."
        if existed
        else f"Wrote {deployment}.",
        f"Market {result.market} on chain {result.chain_id}, from block {result.deploy_block}",
        f"Token  {result.token}{'' if wanted.token else ' (the test token)'}",
    ]
    facts = result.model_dump(include={"chain_id", "market", "token", "deploy_block"})
    report(json, facts | {"already_deployed": existed}, *lines)


def deploy_market(
    settings: "MarketSettings", key: Callable[[], "LocalAccount"], path: Path, *, on_devnet: bool
) -> "Deployment":
    """The node comes before the key, so that nobody types a password in vain."""
    from peerwatt.actions import launch
    from peerwatt.chain.deployment import connect_node
    from peerwatt.chain.sender import NotMined, Patience, Sender

    node = connect_node(settings.rpc, settings.chain_id)
    on_demand = node.chain_id in _DEVELOPMENT_CHAINS and not on_devnet
    if node.is_local or (on_demand and "confirmations" not in settings.model_fields_set):
        settings = settings.model_copy(update={"confirmations": 1})
    try:
        return launch.deploy(settings, Sender(node, key(), Patience(settings.confirmations)), path)
    except NotMined as error:
        raise NotMined(f"{error}. Run the same command again: it finishes this deployment") from error
