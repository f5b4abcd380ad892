"""What the commands that keep running share."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from peerwatt.cli.live_options import open_market, required, unlock
from peerwatt.cli.options import parse_slot
from peerwatt.errors import InputError

if TYPE_CHECKING:
    from peerwatt.chain.record import Clock
    from peerwatt.services.runtime import Process

State = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="Where to keep what must survive a crash. [default: the keystore's folder]"
    ),
]
Relays = Annotated[
    list[str] | None,
    typer.Option("--relay", metavar="URL", help="An operator that pays the gas. Repeat it for a second one."),
]
Replay = Annotated[
    str | None,
    typer.Option(
        metavar="SLOT,TIME,LENGTH",
        help="Rehearse on old data: chain slot SLOT stands for the data's LENGTH from TIME on.",
    ),
]


def open_process(
    deployment: Path,
    rpc: Sequence[str] | None,
    keystore: Path | None,
    password_file: Path | None,
    state: Path | None = None,
) -> "Process":
    from peerwatt.services.runtime import Process

    deployed, market = open_market(deployment, rpc)
    market.node.check_auctions()
    deployed.marks(market).check()
    keystore = required(keystore)
    return Process.of(deployed, market, unlock(keystore, password_file), state or keystore.parent)


def parse_replay(text: str | None) -> "Clock | None":
    from peerwatt.chain.record import Clock

    if text is None:
        return None
    try:
        slot, time, length = (part.strip() for part in text.split(","))
        start = datetime.fromisoformat(time)
        if start.tzinfo and slot.isdecimal():
            return Clock(int(slot), int(start.timestamp()), parse_slot(length))
    except ValueError:
        pass
    raise InputError(
        f"--replay takes SLOT,TIME,LENGTH, as in 74902000,2016-05-26T10:00+02:00,1h, not {text!r}"
    )
