"""What the commands that keep running share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from peerwatt.cli.live_options import open_live, required
from peerwatt.cli.options import parse_slot
from peerwatt.errors import InputError

if TYPE_CHECKING:
    from peerwatt.chain.market import Market
    from peerwatt.chain.record import Clock
    from peerwatt.chain.sender import Sender
    from peerwatt.live.agent.member import Member
    from peerwatt.live.deployment import Deployment
    from peerwatt.live.watching import Watch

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


class Process(NamedTuple):
    """A market and a key, set to the pace of the market's windows."""

    deployment: "Deployment"
    market: "Market"
    sender: "Sender"
    watch: "Watch"
    state: Path


def open_process(
    deployment: Path,
    rpc: Sequence[str] | None,
    keystore: Path | None,
    password_file: Path | None,
    state: Path | None = None,
) -> Process:
    from peerwatt.chain.sender import Sender
    from peerwatt.live.watching import Pace, Watch

    deployed, market, sender = open_live(deployment, rpc, keystore, password_file)
    pace = Pace.of(market.timing)
    watch = Watch(market.node, deployed.confirmations, pace, fresh_seconds=min(pace.poll_seconds, 0.2))
    paced = Sender(market.node, sender.account, pace.patience)
    return Process(deployed, market, paced, watch, state or required(keystore).parent)


@contextmanager
def open_member(process: Process, relays: Sequence[str] | None) -> Iterator["Member"]:
    """The key as a member, with its journal held."""
    from peerwatt.live.agent.journal import open_journal
    from peerwatt.live.agent.member import Member
    from peerwatt.live.agent.relays import HttpRelay

    clients = [HttpRelay(url, process.watch.pace.request_seconds) for url in relays or ()]
    with open_journal(process.state, process.market.domain, process.sender.address) as journal:
        yield Member(process.market, process.sender, journal, clients)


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
