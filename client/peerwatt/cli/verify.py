"""`peerwatt verify`: a member checks its statement of a monthly market."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from peerwatt.cli.audit import Confirmations, DeploymentFile, HistoryFlags, NoIndex, Rpc
from peerwatt.cli.commands import argument, option
from peerwatt.cli.meter_options import MeterFlags
from peerwatt.cli.options import Json
from peerwatt.cli.output import print_json, say
from peerwatt.errors import InputError
from peerwatt.market.units import format_money, parse_money

if TYPE_CHECKING:
    from peerwatt.actions.verification import Verdict

_MOST_LINES = 40


def verify(
    reader: MeterFlags,
    paths: Annotated[list[Path], argument("PAGE...", "Statements or folders of them, and meter files.")],
    meter_file: Annotated[
        list[Path] | None,
        option("FILE", "Your own download, to compare the readings. Repeat it for several."),
    ] = None,
    meter: Annotated[
        list[str] | None,
        option("NUMBER", "Your meter, in a file that has others too. Repeat it for several."),
    ] = None,
    record: Annotated[Path | None, option("FILE", "A record.json, in place of a node.")] = None,
    deployment: DeploymentFile = None,
    rpc: Rpc = None,
    market: Annotated[
        str | None, option("ADDRESS", "With --rpc. [default: the one that the page names]")
    ] = None,
    confirmations: Confirmations = None,
    no_index: NoIndex = False,
    json: Json = False,
) -> None:
    """Check statements of a monthly market against the chain, and against your own meter files."""
    from peerwatt.actions import verification
    from peerwatt.audit.findings import Finding
    from peerwatt.audit.months import ClosedMonths
    from peerwatt.cli.audit_source import AuditSource
    from peerwatt.community.register import meter_key
    from peerwatt.meters.reader import read_meters

    hints = reader.hints()
    pages, files = verification.sort_files(paths)
    files += meter_file or []
    if meter and not files:
        raise InputError("--meter says which meter of a file is yours: give that file too")
    if not (record or deployment or rpc):
        raise InputError("give --rpc, --deployment or --record, or run this in your community's folder")
    first, notes = verification.first_excerpt(pages), []
    if not (record or deployment or market):
        if first is None:
            unreadable = Finding(None, "Unreadable", "it names no market that could be asked")
            _report([_row(verification.Verdict(page, [unreadable])) for page in pages], [], [], {}, json)
            return
        market = first.own.heading.market
        notes.append("This is the market that the page names. Make sure that it is your community's.")
    hints = replace(hints, timezone=hints.timezone or (first.zone if first else None))
    series = read_meters(files, hints).series if files else ()
    if unknown := [one for one in meter or () if meter_key(one) not in {meter_key(s.member) for s in series}]:
        raise InputError(f"the meter files have no meter {unknown[0]}: `peerwatt meters` lists theirs")
    source = AuditSource(HistoryFlags(record, rpc, market, deployment, confirmations, no_index=no_index))
    rows = []
    with source.examine() as examination:
        months = ClosedMonths(examination)
        for page in pages:
            verdict = verification.verify_page(page, months)
            if verdict.statement and source.folder:
                verification.check_in_folder(verdict, source.folder)
            if verdict.statement and series:
                own = meter or verification.registered_meters(verdict, source.register, series)
                verification.compare_readings(verdict, series, own)
            rows.append(_row(verdict))
    if series and all(row["ok"] and not row["meters"] for row in rows):
        raise InputError("the meter files have no readings for the months of these statements")
    if not series:
        notes.append("Readings, and a grid operator's allocation, are checked only with --meter-file.")
    notes.append("The community's totals are checked only by an audit of the books.")
    if record:
        notes.append("A record cannot show that it is the chain's, or that nothing came later.")
    closing = examination.record.closing
    facts = {"market": source.address, "chain_id": examination.record.chain_id, "block": closing.block}
    findings = [{"page": None, "rule": one.rule, "detail": one.detail} for one in examination.findings]
    _report(rows, findings, notes, facts, json)


def _row(verdict: "Verdict") -> dict[str, Any]:
    from peerwatt.files.clock import find_zone

    page, statement = str(verdict.page), verdict.statement
    row: dict[str, Any] = {"page": page, "ok": not verdict.findings, "status": verdict.status}
    row |= dict.fromkeys(("name", "month", "addresses", "currency", "amount", "saving", "notice_ends"))
    if statement:
        excerpt = statement.excerpt
        row |= {"name": statement.name, "month": excerpt.own.heading.spans[-1].label}
        row |= {"addresses": list(statement.addresses), "currency": excerpt.currency}
        row |= {
            "amount": format_money(statement.account.amount),
            "saving": format_money(statement.saving_now),
        }
        if verdict.status == "waiting":
            ends = datetime.fromtimestamp(statement.posting.notice_ends, find_zone(excerpt.zone))
            row["notice_ends"] = ends.isoformat()
    findings = [{"page": page, "rule": one.rule, "detail": one.detail} for one in verdict.findings]
    return row | {"meters": verdict.meters, "notes": verdict.notes, "findings": findings}


def _report(
    rows: Sequence[dict[str, Any]],
    findings: list[dict[str, Any]],
    notes: Sequence[str],
    facts: dict[str, Any],
    json: bool,
) -> None:
    findings += [finding for row in rows for finding in row.pop("findings")]
    if json:
        print_json({"ok": not findings, "findings": findings, **facts, "notes": notes, "statements": rows})
    else:
        for line in _lines([row for row in rows if row["ok"]]):
            say(line)
        if facts:
            say(f"Checked against the market {facts['market']} up to block {facts['block']:,}.")
        for note in notes:
            say(note)
        for one in findings:
            say(f"{one['page'] or 'The market'} fails. {one['rule']}: {one['detail']}", style="bold red")
        if not findings:
            say("The statement passes." if len(rows) == 1 else f"All {len(rows):,} statements pass.")
    if findings:
        raise typer.Exit(1)


def _lines(rows: Sequence[dict[str, Any]]) -> Iterator[str]:
    from peerwatt.market.monthly import currency_places
    from peerwatt.report.numbers import show_amount

    for row in rows[:_MOST_LINES]:
        currency = row["currency"]
        amount = show_amount(abs(parse_money(row["amount"])), currency, currency_places(currency))
        verb, ends = "gets" if row["amount"].startswith("-") else "pays", row["notice_ends"]
        until = f", and its notice ends on {datetime.fromisoformat(ends):%Y-%m-%d %H:%M}" if ends else ""
        yield f"{row['name']} {verb} {amount} for {row['month']}. The close is {row['status']}{until}."
        if row["meters"]:
            yield f"  Its readings agree with those of {' + '.join(row['meters'])}."
        yield from (f"  {note}" for note in row["notes"])
    if len(rows) > _MOST_LINES:
        yield f"... and {len(rows) - _MOST_LINES:,} more."
