"""Shows an audit to people, and writes its files. Import it late: it loads the report's libraries."""

import sys
from collections import deque
from collections.abc import Iterable, Sequence
from datetime import UTC, tzinfo
from itertools import groupby
from operator import attrgetter
from pathlib import Path

from peerwatt.audit.audit import Audit, verdict_json
from peerwatt.audit.exports import write_exports
from peerwatt.audit.findings import Notice, Topic
from peerwatt.chain.record import write_record
from peerwatt.cli.output import print_first_rows, say
from peerwatt.files.streams import Stream, json_pieces
from peerwatt.market.history import Statement
from peerwatt.meters.notes import count
from peerwatt.report.blocks import Headline, KeyFigure
from peerwatt.report.market import market_blocks
from peerwatt.report.numbers import show_kwh, show_money
from peerwatt.report.page import write_page
from peerwatt.report.timeline import sharing

_MOST_FINDINGS = 20
_MOST_NOTICES = 3
_HEADINGS = {
    Topic.UNFINISHED: "Unfinished auctions and pools, or closes",
    Topic.FORFEIT: "Forfeits",
    Topic.EXPIRED: "Expired auctions",
    Topic.MISSING_READING: "Missing readings",
    Topic.CUT_READING: "Readings cut for lack of funds",
    Topic.RECOVERY: "Recovery addresses",
    Topic.DEBT: "Debts",
    Topic.SURPLUS: "Stray tokens",
    Topic.ADMIN: "Admin actions",
}


def show_audit(
    audit: Audit,
    out: Path | None = None,
    *,
    json: bool = False,
    timezone: tzinfo = UTC,
    with_record: bool = False,
    whole: bool = True,
) -> None:
    """Fills the folder `out`, if one is given, and prints the audit. The exit code is left to the caller.

    `whole` says that no member or period was chosen, which spares a pass over the trades to count them.
    """
    if out:
        write_audit(audit, out, timezone=timezone, with_record=with_record, whole=whole)
    if json:
        sys.stdout.writelines(json_pieces(verdict_json(audit)))
        return
    print_verdict(audit, whole=whole)
    _print_notices(audit.notices)
    _print_statements(audit.history.statements, with_closes=audit.closes > 0)
    if out:
        say(f"Wrote the tables to {out}. The report is {out / 'report.html'}")


def print_verdict(audit: Audit, *, whole: bool = True) -> None:
    """Prints whether the audit passed, its findings, and what it cannot show."""
    say(_title(audit), style="bold green" if audit.ok else "bold red")
    say(_describe(audit, whole))
    for finding in audit.findings[:_MOST_FINDINGS]:
        say(f"  {finding}")
    if len(audit.findings) > _MOST_FINDINGS:
        say(f"  ... and {len(audit.findings) - _MOST_FINDINGS:,} more, which --json lists.")
    say("\nNot checked:")
    for limit in audit.unchecked:
        say(f"  {limit}")


def write_audit(
    audit: Audit, folder: Path, *, timezone: tzinfo = UTC, with_record: bool = False, whole: bool = True
) -> None:
    """Writes the exports and report.html, and if asked record.json."""
    if with_record:
        write_record(folder / "record.json", audit.record)
    write_exports(audit, folder)
    headline = Headline(
        _title(audit),
        "\n".join([_describe(audit, whole), *audit.unchecked]),
        tone="good" if audit.ok else "bad",
        figures=[
            *(KeyFigure(f"{noun.title()}s", f"{number:,}") for noun, number in _checked(audit).items()),
            KeyFigure("Events", f"{len(audit.record.logs):,}"),
            KeyFigure("Missing readings", f"{audit.missing_readings:,}"),
            KeyFigure("Findings", f"{len(audit.findings):,}"),
        ],
        findings=[str(finding) for finding in audit.findings],
        notices=Stream(lambda: (notice.detail for notice in audit.notices)),
    )
    section, *blocks = market_blocks([audit.history], timezone)
    shared = sharing(audit.allocations, audit.history.slot_seconds) if audit.pools else []
    write_page(folder / "report.html", "Audit", headline, [section, *shared, *blocks], timezone=timezone)


def _title(audit: Audit) -> str:
    if audit.ok:
        *some, last = (count(number, noun) for noun, number in _checked(audit).items())
        title = f"The audit passed: {', '.join(some)} and {last} check out"
    else:
        title = f"The audit failed, with {count(len(audit.findings), 'finding')}"
    if missing := audit.missing_readings:
        title += f". {count(missing, 'reading')} {'is' if missing == 1 else 'are'} missing"
    return title


def _checked(audit: Audit) -> dict[str, int]:
    further = {"pool": audit.pools, "close": audit.closes}
    return {"auction": audit.auctions, "trade": audit.trades} | {noun: n for noun, n in further.items() if n}


def _describe(audit: Audit, whole: bool) -> str:
    record = audit.record
    market = f"Market {record.market} on chain {record.chain_id}, up to block {record.closing.block:,}."
    shown = audit.trades if whole else sum(len(auction.trades) for auction in audit.history.auctions)
    return market + f" The chosen member or period has {shown:,} of its trades." * (shown < audit.trades)


def _print_notices(notices: Iterable[Notice]) -> None:
    for topic, group in groupby(notices, attrgetter("topic")):
        last = deque(enumerate(group, 1), _MOST_NOTICES)
        total = last[-1][0]
        some = f", of which the last {_MOST_NOTICES} (--json lists all)" * (total > _MOST_NOTICES)
        say(f"\n{_HEADINGS[topic]}: {total:,}{some}")
        for _, notice in last:
            say(f"  {notice.detail}")


def _print_statements(statements: Sequence[Statement], *, with_closes: bool) -> None:
    say()
    if not statements:
        return
    # An address leaves room for few columns, so the exports have the rest.
    money = {"opening": "opening_balance"} if any(one.opening_balance for one in statements) else {}
    money |= ({"closes": "delivery_charges"} if with_closes else {}) | {"closing": "closing_balance"}
    rows = [
        (
            one.member,
            *map(show_kwh, (one.bought_wh, one.sold_wh)),
            *(show_money(getattr(one, figure)) for figure in money.values()),
        )
        for one in statements
    ]
    advice = "Choose one with --member, or use --out."
    print_first_rows("Statements", ("member", "bought kWh", "sold kWh", *money), rows, advice)
