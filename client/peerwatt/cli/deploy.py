"""`peerwatt deploy`: put a market on a chain."""

from pathlib import Path
from typing import Annotated

from peerwatt.cli.commands import argument, option
from peerwatt.cli.live_options import SignerFlags, find_keystore
from peerwatt.cli.options import Json
from peerwatt.cli.output import report
from peerwatt.errors import InputError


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
    result = launch.connect_and_deploy(wanted, flags.unlock, deployment, on_devnet=bool(devnet))
    lines = [
        f"{deployment} already holds this market. Nothing was sent, and its prices, roles and nodes stay."
        if existed
        else f"Wrote {deployment}.",
        f"Market {result.market} on chain {result.chain_id}, from block {result.deploy_block}",
        f"Token  {result.token}{'' if wanted.token else ' (the test token)'}",
    ]
    facts = result.model_dump(include={"chain_id", "market", "token", "deploy_block"})
    report(json, facts | {"already_deployed": existed}, *lines)
