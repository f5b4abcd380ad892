"""`peerwatt audit`: check a market's history, from a saved record or from a node."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from peerwatt.cli.audit_options import (
    Afresh,
    Confirmations,
    DeploymentFile,
    IndexFolder,
    LabelsRecord,
    MarketAddress,
    Member,
    NoIndex,
    RecordFile,
    Rpc,
    option,
)
from peerwatt.cli.options import Config, Json, parse_time, parse_zone
from peerwatt.cli.output import say
from peerwatt.cli.run_options import Out, check_folder
from peerwatt.errors import InputError


def audit(
    record: RecordFile = None,
    rpc: Rpc = None,
    market: MarketAddress = None,
    deployment: DeploymentFile = None,
    member: Member = None,
    start: Annotated[str | None, option("TIME", "Begin statements at this date or time.", "--from")] = None,
    end: Annotated[
        str | None, option("TIME", "End statements just before this date or time.", "--to")
    ] = None,
    timezone: Annotated[
        str | None, option("ZONE", "The zone of --from, --to and the report's charts. [default: UTC]")
    ] = None,
    confirmations: Confirmations = None,
    index: IndexFolder = None,
    no_index: NoIndex = False,
    afresh: Afresh = False,
    labels: LabelsRecord = None,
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

    source = AuditSource(record, rpc, market, deployment, confirmations, index, no_index, afresh, labels)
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
        show_audit(result, out, json=json, timezone=zone, with_record=record is None, whole=whole)
    if examination.resumed_at is not None and not json:
        say(f"An earlier audit checked up to block {examination.resumed_at:,}; --afresh starts again.")
    if not result.ok:
        raise typer.Exit(1)
