"""`peerwatt statement`: a month's page for each member, and one table for the treasurer."""

from collections.abc import Callable, Collection, Mapping
from datetime import datetime, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from peerwatt.cli.audit import HistoryFlags, Member
from peerwatt.cli.commands import option
from peerwatt.cli.options import Config, Json, parse_zone
from peerwatt.cli.output import notify, print_first_rows, print_json, say
from peerwatt.cli.run_options import check_folder
from peerwatt.community.folder import CommunityFolder, find_folder
from peerwatt.errors import InputError

if TYPE_CHECKING:
    from peerwatt.audit.audit import Examination
    from peerwatt.cli.audit_source import AuditSource
    from peerwatt.closing.statements import CloseStatement
    from peerwatt.files.clock import Month
    from peerwatt.languages import Language

_COLUMNS = {
    "name": "name",
    "shared_in_kwh": "kWh in",
    "shared_out_kwh": "kWh out",
    "paid": "paid",
    "received": "received",
    "saving": "saving",
    "closing_balance": "balance",
}
_CLOSE_COLUMNS = {key: _COLUMNS[key] for key in ("name", "shared_in_kwh", "shared_out_kwh", "saving")} | {
    "correction": "correction",
    "amount": "pays",
    "owed": "owes",
}


class _Written(NamedTuple):
    """`advice` is what the treasurer should know of pages with this `status`."""

    month: "Month"
    status: str
    out: Path
    rows: list[dict[str, Any]]
    columns: Mapping[str, str]
    advice: str


def statement(
    history: HistoryFlags,
    month: Annotated[
        str | None, option("YYYY-MM", "The calendar month. [default: the last whole one, or the last close]")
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
    config: Config = None,
    json: Json = False,
) -> None:
    """Audit the market, and write a month's page for each member and a table for the treasurer."""
    from peerwatt.cli.audit_source import AuditSource
    from peerwatt.files.clock import Month
    from peerwatt.outputs.exports import TREASURER_COLUMNS, write_treasurers_table

    zone, folder = parse_zone(timezone), find_folder()
    chosen = None if month is None else Month.parse(month, zone)
    source = AuditSource(history)
    accounts = source.accounts_of(member)
    check_folder(out)
    job = _Job(source, folder, accounts, zone, currency.strip(), out, page_languages(folder, language))
    with source.examine() as examination:
        is_monthly = examination.replay is not None and examination.replay.state.terms.monthly
        written = (job.from_books if is_monthly else job.from_chain)(examination, chosen)
    findings, rows, out = examination.findings, written.rows, written.out
    if not accounts:
        more = [key for row in rows[:1] for key in row if key not in (*TREASURER_COLUMNS, "exact")]
        write_treasurers_table(out / "treasurer.csv", rows, more)
    if json:
        facts = {"ok": not findings, "month": str(written.month), "status": written.status}
        print_json(
            facts | {"block": examination.record.closing.block, "folder": str(out), "statements": rows}
        )
    else:
        _print_summary(written, job.currency)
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
            notify(f"The pages are in English: {error}")
    return lambda name: own.get(name_key(name), usual)


class _Job(NamedTuple):
    """The pages that the flags ask for: those of `accounts`, or of all who had a part in the month."""

    source: "AuditSource"
    folder: CommunityFolder | None
    accounts: Collection[str] | None
    zone: tzinfo
    currency: str
    out: Path | None
    language_of: "Callable[[str], Language]"

    def from_chain(self, examination: "Examination", month: "Month | None") -> _Written:
        from peerwatt.audit.months import Months
        from peerwatt.outputs.exports import monthly_row
        from peerwatt.report.statement import Letterhead, page_names, write_statement_page

        months = Months(examination, self.source.households)
        month = month or months.latest(self.zone)
        status = months.status(month)
        letterhead = Letterhead(
            community=self.source.labels.community,
            currency=self.currency,
            zone=self.zone,
            start=month.start,
            slot_seconds=months.slot_seconds,
            status=status,
            terms=months.terms,
            market=self.source.address,
            block=examination.record.closing.block,
            as_of=months.now,
        )
        first_keys = [holder.addresses[0] for holder in months.holders]
        pages = dict(
            zip(first_keys, page_names([one.name for one in months.holders], first_keys), strict=True)
        )
        out, facts = self._out(month), {"month": str(month), "currency": self.currency, "status": status}
        rows: list[dict[str, Any]] = []
        for one in months.statements(
            month, months.holders_of(self.accounts) if self.accounts else months.holders
        ):
            if not self.accounts and one.is_empty:
                if one.role == "member":
                    continue
                if not rows:
                    raise InputError(f"no member had a balance or a reading in {month}")
            write_statement_page(
                out / (page := pages[one.addresses[0]]), one, letterhead, self.language_of(one.name)
            )
            rows.append(monthly_row(one, **facts, page=page, metered=months.terms.metered, more=None))
        advice = "These are provisional: not all of the month has been settled. Run this again when it has."
        return _Written(month, status, out, rows, _COLUMNS, advice * (status == "provisional"))

    def from_books(self, examination: "Examination", month: "Month | None") -> _Written:
        from peerwatt.audit.findings import Finding
        from peerwatt.audit.months import ClosedMonths
        from peerwatt.closing.books import Books
        from peerwatt.closing.excerpts import Excerpts
        from peerwatt.files.clock import Month
        from peerwatt.report.statement import page_names, write_close_page

        if not (self.folder and self.source.folder and self.folder.register.exists()):
            raise InputError(
                "a monthly market's statements come from the books in its treasurer's folder, as the chain "
                "has no readings. Ask the treasurer for your page, and check it with `peerwatt verify PAGE`"
            )
        months, books = ClosedMonths(examination), Books(self.folder.books)
        posted = months.close_of(month)
        if (close := books.find(posted.proposal.digest)) is None:
            cause = f"lacks proposal {posted.proposal.nonce}: restore it, or run its `peerwatt close` again"
            raise InputError(cause, books.path)
        if self.currency != self.folder.currency.strip() or not months.is_month(close.span, self.zone):
            raise InputError(
                "a close has the folder's currency and time zone: leave out --currency and --timezone"
            )
        if not close.gives(posted.proposal, months.terms):
            examination.findings.append(
                Finding(None, "WrongBooks", "the amounts on the chain are not the books'")
            )
        status = (
            "failed_audit" if examination.findings else "final" if posted.status == "applied" else "proposed"
        )
        month, excerpts = Month.parse(close.span.label, self.zone), Excerpts(books, close, months.posted)
        labels = {"status": status, "community": self.source.labels.community, "currency": self.currency}
        pages = page_names([one.name for one in close.accounts], [one.keys[0] for one in close.accounts])
        out, names, rows = self._out(month), self.source.households, []
        for account, page in zip(close.accounts, pages, strict=True):
            if not self.accounts or set(account.keys) & set(self.accounts):
                language = self.language_of(names.get(account.address, account.name)).code
                one = months.statement(excerpts.of(account, **labels, zone=str(self.zone), language=language))
                write_close_page(out / page, one)
                rows.append(_close_row(one, str(month), page))
        if not rows:
            raise InputError(
                f"the close of {month} has nothing for {'that member' if self.accounts else 'anyone'}"
            )
        ends = datetime.fromtimestamp(one.posting.notice_ends, self.zone)
        advice = ""
        if status == "proposed":
            advice = f"The close is only proposed. Hand these out before {ends:%Y-%m-%d %H:%M %Z}."
        elif earlier := ", ".join(span.label for span in close.heading.spans[:-1]):
            advice = f"This close corrects {earlier}. Statements that you write again for it will say so."
        return _Written(month, status, out, rows, _CLOSE_COLUMNS, advice)

    def _out(self, month: "Month") -> Path:
        return self.out or (self.folder.statements if self.folder else Path("statements")) / str(month)


def _close_row(statement: "CloseStatement", month: str, page: str) -> dict[str, Any]:
    """A close is no period of an account, so the columns that lead from one balance to the next are empty."""
    from peerwatt.outputs.exports import monthly_row

    account, payment, excerpt = statement.account, statement.posting.payment, statement.excerpt
    empty = ("opening_balance", "deposits", "withdrawals", "dividends", "forfeits", "debt_change", "rounding")
    corrections = sum(one.saving or 0 for one in statement.corrections)
    more: dict[str, int | None] = {
        **dict.fromkeys(empty),
        "closing_balance": payment.balance if payment else None,
        "saving": statement.saving,
        "correction": account.correction,
        "correction_saving": corrections,
        "claims": sum(claim.amount for claim in account.claims),
        "amount": account.amount,
        "paid_from_balance": statement.paid_from_balance,
        "owed": payment.owed if payment else None,
    }
    facts = {"month": month, "currency": excerpt.currency, "status": excerpt.status, "page": page}
    row = monthly_row(statement, **facts, metered=True, more=more)
    return row | {"corrected_in": " ".join(one.billed_in for one in statement.later)}


def _print_summary(written: _Written, currency: str) -> None:
    rows, title = written.rows, f"Statements for {written.month}" + f", in {currency}" * bool(currency)
    cells = [["" if row[key] is None else row[key] for key in written.columns] for row in rows]
    print_first_rows(f"{title}, with the energy shared in and out", list(written.columns.values()), cells)
    for kind in ("missing", "awaited", "cut"):
        if count := sum(row[f"{kind}_readings"] or 0 for row in rows):
            say(f"Readings {kind}: {count:,}")
    if written.advice:
        say(written.advice)
