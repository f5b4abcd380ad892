"""`peerwatt statement`: a month's page for each member, and one table for the treasurer."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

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
from peerwatt.cli.options import Config, Json, parse_zone
from peerwatt.cli.output import print_json, print_table, say
from peerwatt.cli.run_options import check_folder
from peerwatt.community.folder import CommunityFolder, find_folder
from peerwatt.errors import InputError

if TYPE_CHECKING:
    from peerwatt.audit.months import Holder, Months
    from peerwatt.files.clock import Month
    from peerwatt.languages import Language
    from peerwatt.report.statement import Letterhead

_MOST_ROWS = 40
_COLUMNS = {
    "name": "name",
    "shared_in_kwh": "kWh in",
    "shared_out_kwh": "kWh out",
    "paid": "paid",
    "received": "received",
    "saving": "saving",
    "closing_balance": "balance",
}


def statement(
    record: RecordFile = None,
    month: Annotated[
        str | None, option("YYYY-MM", "The calendar month. [default: the last whole one]")
    ] = None,
    member: Member = None,
    out: Annotated[Path | None, option("DIR", "Where to write. [default: statements/YYYY-MM]")] = None,
    currency: Annotated[str, option("CODE", "A label for amounts, such as EUR.")] = "",
    timezone: Annotated[
        str | None, option("ZONE", "The zone of the month and its times. [default: UTC]")
    ] = None,
    language: Annotated[
        str | None, option("CODE", "Such as de or fr, for every page. [default: each member's, or en]")
    ] = None,
    deployment: DeploymentFile = None,
    rpc: Rpc = None,
    market: MarketAddress = None,
    confirmations: Confirmations = None,
    index: IndexFolder = None,
    no_index: NoIndex = False,
    afresh: Afresh = False,
    labels: LabelsRecord = None,
    config: Config = None,
    json: Json = False,
) -> None:
    """Audit the market, and write a month's page for each member and a table for the treasurer."""
    from peerwatt.audit.months import Months
    from peerwatt.cli.audit_source import AuditSource
    from peerwatt.files.clock import Month
    from peerwatt.files.exports import write_treasurers_table
    from peerwatt.report.statement import Letterhead

    zone, folder = parse_zone(timezone), find_folder()
    chosen = None if month is None else Month.parse(month, zone)
    source = AuditSource(record, rpc, market, deployment, confirmations, index, no_index, afresh, labels)
    accounts = source.accounts_of(member)
    check_folder(out)
    language_of = page_languages(folder, language)
    with source.examine() as examination:
        months, findings = Months(examination, source.households), examination.findings
        chosen = chosen or months.latest(zone)
        out = out or (folder.statements if folder else Path("statements")) / str(chosen)
        letterhead = Letterhead(
            community=source.labels.community,
            currency=currency.strip(),
            zone=zone,
            start=chosen.start,
            slot_seconds=months.slot_seconds,
            status="failed_audit" if findings else "final" if months.is_final(chosen) else "provisional",
            terms=months.terms,
            market=source.address,
            block=examination.record.closing.block,
            as_of=months.now,
        )
        rows = _write_pages(
            months, chosen, months.holders_of(accounts) if accounts else None, letterhead, out, language_of
        )
    if not accounts:
        write_treasurers_table(out / "treasurer.csv", rows)
    if json:
        facts = {"ok": not findings, "month": str(chosen), "status": letterhead.status}
        print_json(facts | {"block": letterhead.block, "folder": str(out), "statements": rows})
    else:
        _print_summary(rows, chosen, letterhead)
        say(f"Wrote {out / rows[0]['page']}" if accounts else f"Wrote the pages and treasurer.csv to {out}")
    if findings:
        say(f"The audit failed, so do not hand these out. {findings[0]}", stderr=json, style="bold red")
        raise typer.Exit(1)


def page_languages(folder: CommunityFolder | None, chosen: str | None) -> "Callable[[str], Language]":
    """The language for a name. If the folder's languages cannot be used, it says why and gives English."""
    from peerwatt.community.parties import read_languages
    from peerwatt.community.register import name_key
    from peerwatt.languages import Language

    usual, own = Language(chosen or "en"), {}
    if folder and not chosen:
        try:
            code, codes = read_languages(folder)
            usual, own = Language(code), {name: Language(one) for name, one in codes.items()}
        except InputError as error:
            say(f"The pages are in English: {error}", stderr=True)
    return lambda name: own.get(name_key(name), usual)


def _write_pages(
    months: "Months",
    month: "Month",
    chosen: "Sequence[Holder] | None",
    letterhead: "Letterhead",
    out: Path,
    language_of: "Callable[[str], Language]",
) -> list[dict[str, Any]]:
    """Writes the pages of the chosen holders, or of all who had a part in the month. Returns their rows."""
    from peerwatt.files.exports import monthly_row
    from peerwatt.report.statement import page_names, write_statement_page

    first_keys = [holder.addresses[0] for holder in months.holders]
    pages = dict(zip(first_keys, page_names([one.name for one in months.holders], first_keys), strict=True))
    rows: list[dict[str, Any]] = []
    for one in months.statements(month, chosen or months.holders):
        if not chosen and one.is_empty:
            if one.role == "member":
                continue
            if not rows:
                raise InputError(f"no member had a balance or a reading in {month}")
        write_statement_page(out / (page := pages[one.addresses[0]]), one, letterhead, language_of(one.name))
        facts = {"month": str(month), "currency": letterhead.currency, "status": letterhead.status}
        rows.append(monthly_row(one, **facts, page=page, metered=letterhead.terms.metered))
    return rows


def _print_summary(rows: Sequence[dict[str, Any]], month: "Month", letterhead: "Letterhead") -> None:
    title = f"Statements for {month}" + f", in {letterhead.currency}" * bool(letterhead.currency)
    cells = [["" if row[key] is None else row[key] for key in _COLUMNS] for row in rows[:_MOST_ROWS]]
    print_table(f"{title}, with the energy shared in and out", list(_COLUMNS.values()), cells)
    if len(rows) > _MOST_ROWS:
        say(f"... and {len(rows) - _MOST_ROWS:,} more.")
    for kind in ("missing", "awaited", "cut"):
        if count := sum(row[f"{kind}_readings"] or 0 for row in rows):
            say(f"Readings {kind}: {count:,}")
    if letterhead.status == "provisional":
        say("These are provisional: not all of the month has been settled. Run this again when it has.")
