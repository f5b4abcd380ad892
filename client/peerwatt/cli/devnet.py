"""`peerwatt devnet`: a proof-of-authority network on this machine."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from peerwatt.cli.commands import App, option
from peerwatt.cli.live_options import Who, address_of
from peerwatt.cli.options import Json
from peerwatt.cli.output import notify, report

if TYPE_CHECKING:
    from peerwatt.devnet import Devnet

app = App("devnet", "Run three proof-of-authority validators on this machine.")

_FOLDER = Path("devnet")
_Folder = Annotated[Path, option("DIR", "Holds the keys, blocks and logs.", "--folder", "--devnet")]


@app.command()
def up(
    folder: _Folder = _FOLDER,
    geth: Annotated[
        Path | None, option("FILE", "A geth 1.13. [default: PEERWATT_GETH, found or built]")
    ] = None,
    chain_id: Annotated[int | None, option("N", "For a new devnet. [default: 7337]")] = None,
    block_seconds: Annotated[int | None, option("N", "For a new devnet. [default: 1]")] = None,
    json: Json = False,
) -> None:
    """Start the validators that are down, creating the network if it is new."""
    from peerwatt import devnet

    _show(devnet.up(folder, geth=geth, chain_id=chain_id, block_seconds=block_seconds, notify=notify), json)


@app.command()
def status(folder: _Folder = _FOLDER, json: Json = False) -> None:
    """Show each validator. Exits with 1 unless all three answer."""
    from peerwatt import devnet

    network = devnet.status(folder)
    _show(network, json)
    if any(validator.block is None for validator in network.validators):
        raise typer.Exit(1)


@app.command()
def down(folder: _Folder = _FOLDER, json: Json = False) -> None:
    """Stop the validators. Their data stays."""
    from peerwatt import devnet

    _show(devnet.down(folder), json)


@app.command()
def fund(who: Who, folder: _Folder = _FOLDER, json: Json = False) -> None:
    """Give accounts 100 of the chain's own coin each, to pay for gas."""
    from peerwatt import devnet

    addresses = list(dict.fromkeys(map(address_of, who)))
    devnet.status(folder).fund(*addresses)
    report(json, {"funded": addresses}, *(f"Gave {address} 100 coins for gas." for address in addresses))


def _show(network: "Devnet", json: bool) -> None:
    lines = [f"Chain {network.chain_id} in {network.folder}, with a block every {network.block_seconds} s"]
    for validator in network.validators:
        state = "down" if validator.pid is None else f"pid {validator.pid}, not answering"
        if validator.block is not None:
            state = f"pid {validator.pid}, block {validator.block}, peers {validator.peers}"
        lines.append(f"  validator {validator.number}  {validator.rpc}  {state}")
    clients = {validator.client for validator in network.validators if validator.client}
    lines += [f"Client: {client}" for client in sorted(clients)]
    if sum(validator.block is not None for validator in network.validators) < 2:
        lines.append("The chain is halted: sealing takes two validators. `peerwatt devnet up` starts them.")
    facts = {"chain_id": network.chain_id, "block_seconds": network.block_seconds}
    validators = list(map(asdict, network.validators))
    report(json, {"folder": str(network.folder), **facts, "validators": validators}, *lines)
