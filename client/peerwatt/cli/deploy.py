"""`peerwatt deploy`: put a market on a chain."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from peerwatt.cli.live_options import (
    DEFAULT_DEPLOYMENT,
    DeploymentFile,
    Keystore,
    PasswordFile,
    Rpc,
    folder_of,
    report,
    required,
    unlock,
)
from peerwatt.cli.options import Json
from peerwatt.errors import InputError

if TYPE_CHECKING:
    from eth_account.signers.local import LocalAccount

    from peerwatt.actions.launch import MarketSettings
    from peerwatt.chain.deployment import Deployment

_DEVELOPMENT_CHAINS = (1337, 31337)
"""geth --dev and anvil seal a block only for a transaction, so a second confirmation would never come."""


def deploy(
    settings: Annotated[Path, typer.Argument(metavar="SETTINGS", help="The market's TOML file.")],
    devnet: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Use the validators of the devnet in this folder.")
    ] = None,
    deployment: DeploymentFile = DEFAULT_DEPLOYMENT,
    rpc: Rpc = None,
    keystore: Keystore = None,
    password_file: PasswordFile = None,
    json: Json = False,
) -> None:
    """Deploy a market and write its deployment file. Running it again never deploys a second one."""
    from peerwatt.actions import launch
    from peerwatt.chain.deployment import read_deployment
    from peerwatt.devnet import status

    if devnet and rpc:
        raise InputError("give --devnet or --rpc, not both")
    wanted, keystore = launch.read_market_settings(settings), required(keystore)
    wanted = wanted.model_copy(update={"rpc": status(devnet).rpc if devnet else tuple(rpc or wanted.rpc)})
    if not wanted.rpc and folder_of(deployment) and deployment.exists():
        wanted = wanted.model_copy(update={"rpc": read_deployment(deployment).rpc})
    if not wanted.rpc:
        raise InputError("names no node: set rpc in it, or give --rpc or --devnet", settings)
    existed = deployment.exists()
    result = deploy_market(
        wanted, lambda: unlock(keystore, password_file), deployment, on_devnet=bool(devnet)
    )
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
