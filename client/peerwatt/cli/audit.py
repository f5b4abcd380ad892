"""`peerwatt audit`: check a market's history, from a saved record or from a node."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import typer

from peerwatt.cli.commands import argument, option, switch
from peerwatt.cli.options import Config, Json, parse_time, parse_zone
from peerwatt.cli.output import say
from peerwatt.cli.run_options import Out, check_folder
from peerwatt.errors import InputError

Rpc = Annotated[str | None, option("URL", "A node of the market's chain, in place of a record.")]
DeploymentFile = Annotated[
    Path | None,
    option(
        "FILE", "The file that `deploy` wrote, in place of --rpc and --market.", envvar="PEERWATT_DEPLOYMENT"
    ),
]
Member = Annotated[str | None, option("NAME", "Show only this member, by address or name.")]
Confirmations = Annotated[
    int | None,
    option("N", "Read only blocks this deep. [default: the deployment's, or 6; 1 on a development chain]"),
]
NoIndex = Annotated[bool, switch("--no-index", "Read and check every log, and keep nothing.")]


@dataclass(frozen=True)
class HistoryFlags:
    """Where to find a market's history."""

    record: Annotated[Path | None, argument("RECORD", "A record.json, from `run` or an earlier audit.")] = (
        None
    )
    rpc: Rpc = None
    market: Annotated[str | None, option("ADDRESS", "The market's contract, with --rpc.")] = None
    deployment: DeploymentFile = None
    confirmations: Confirmations = None
    index: Annotated[
        Path | None, option("DIR", "Where to keep logs and checkpoints. [default: your cache]")
    ] = None
    no_index: NoIndex = False
    afresh: Annotated[
        bool, switch("--afresh", "Drop what earlier audits kept, then read and check every log.")
    ] = False
    labels: Annotated[Path | None, option("RECORD", "With a node, take names and dates from a record.")] = (
        None
    )

    def check(self) -> None:
        if self.index and self.no_index:
            raise InputError("give --index or --no-index, not both")
        if self.record is None:
            if not (self.rpc if self.market else self.deployment):
                raise InputError("give a RECORD, or both --rpc and --market, or run in a community's folder")
            return
        for flag in ("rpc", "market", "confirmations", "index", "labels"):
            if getattr(self, flag) is not None:
                raise InputError(f"--{flag} is for an audit against a node, and cannot go with a RECORD")


def audit(
    history: HistoryFlags,
    member: Member = None,
    start: Annotated[
        str | None, option("TIME", "Begin statements at this date or time.", "--from", "--start")
    ] = None,
    end: Annotated[
        str | None, option("TIME", "End statements just before this date or time.", "--to", "--end")
    ] = None,
    timezone: Annotated[
        str | None, option("ZONE", "The zone of --from, --to and the report's charts. [default: UTC]")
    ] = None,
    books: Annotated[
        Path | None, option("DIR", "A monthly market's books, to check every line. [default: the folder's]")
    ] = None,
    out: Out = None,
    config: Config = None,
    json: Json = False,
) -> None:
    """Check a market's whole history, and make its members' statements."""
    from peerwatt.audit.books import check_books
    from peerwatt.audit.selection import Selection, select
    from peerwatt.cli.audit_source import AuditSource
    from peerwatt.cli.verdict import show_audit
    from peerwatt.closing.books import Books

    source = AuditSource(history)
    zone = parse_zone(timezone)
    period = select(source.labels, None, parse_time("--from", start, zone), parse_time("--to", end, zone))
    selection = replace(period, accounts=source.accounts_of(member))
    check_folder(out)
    if books and not (books / "closes").is_dir():
        raise InputError("is not the folder `books` of a monthly market", books)
    with source.examine() as examination:
        if books := books or source.books:
            check_books(examination, Books(books))
        result = examination.audit(selection)
        whole = selection == Selection()
        show_audit(result, out, json=json, timezone=zone, with_record=history.record is None, whole=whole)
    if examination.resumed_at is not None and not json:
        say(f"An earlier audit checked up to block {examination.resumed_at:,}; --afresh starts again.")
    if not result.ok:
        raise typer.Exit(1)
