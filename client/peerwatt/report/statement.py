"""A monthly statement as one page that prints on one sheet, runs no script and loads nothing."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, tzinfo
from functools import cache, lru_cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jinja2 import Template
from markupsafe import Markup, escape

from peerwatt.closing.sheets import BINDS, EXPORTS, METERED, SHARED, TRADED, UNREAD
from peerwatt.closing.statements import CloseStatement
from peerwatt.files.clock import find_zone
from peerwatt.files.output import write_text
from peerwatt.languages import Language
from peerwatt.market.allocation import Allocation
from peerwatt.market.monthly import Amounts, Energy, MonthlyStatement, currency_places
from peerwatt.market.terms import Terms
from peerwatt.market.units import format_price
from peerwatt.report.figures import with_data
from peerwatt.report.numbers import show_kwh, show_money
from peerwatt.report.page import content_policy, html_environment, read_asset
from peerwatt.report.timeline import show_duration

SLOT_PLACES = 6

_PRICE_COLUMNS = ("import_price", "export_price")
_COLUMNS = ("metered", "traded", "shared", "retail", "paid", "retail_cost", "cost_alone", *_PRICE_COLUMNS)
_CLOSE_COLUMNS = (
    *("imported", "shared_in", "exported", "shared_out", "traded", "paid"),
    *(*_PRICE_COLUMNS, "all_imports", "all_exports"),
)
_MOST_STEM_CHARACTERS = 50
_RESERVED_ON_WINDOWS = re.compile(r"con|prn|aux|nul|(com|lpt)\w", re.IGNORECASE)


@dataclass(frozen=True)
class Letterhead:
    """What all of a month's pages share. `start` and `as_of` are Unix times.

    `status` is "final", "provisional" or "failed_audit".
    """

    community: str
    currency: str
    zone: tzinfo
    start: int
    slot_seconds: int
    status: str
    terms: Terms
    market: str
    block: int
    as_of: int


class _Day(NamedTuple):
    date: date
    energy: Energy
    unusual: int
    rows: Markup


def write_statement_page(
    path: Path, statement: MonthlyStatement, letterhead: Letterhead, language: Language | None = None
) -> None:
    """Writes the page atomically. It names no other member."""
    t, places, zone = language or Language(), currency_places(letterhead.currency), letterhead.zone
    amounts = statement.amounts.rounded(places)
    html = render_letter(
        read_asset("assets/statement.html"),
        t,
        letterhead.currency,
        statement=statement,
        head=letterhead,
        close=None,
        saving=amounts.saving,
        metered=statement.role == "member" and letterhead.terms.metered,
        roles=f" {t('and')} ".join(t(f"role_{one}") for one in statement.role.split("+") if one != "member"),
        month=t.month(datetime.fromtimestamp(letterhead.start, zone).date()),
        as_of=_moment(letterhead.as_of, zone, t),
        amounts=amounts,
        account_lines=_account_lines(amounts, statement.role),
        cost_lines=_cost_lines(amounts),
        days=list(_days(statement.slots, zone, t)),
        transfers=[
            (_moment(time, zone, t), t(f"transfer_{kind}"), t.number(_slot_money(amount)))
            for time, kind, amount in statement.transfers
        ],
        slot_length=_length(letterhead.slot_seconds, t),
        columns=_COLUMNS,
        slot_places=SLOT_PLACES,
    )
    write_text(path, html)


def write_close_page(path: Path, statement: CloseStatement) -> None:
    """Writes a monthly market's page, with its excerpt in it, for the owner alone to read."""
    write_text(path, with_data(render_close(statement), statement.excerpt.as_json()), private=True)


def render_close(statement: CloseStatement) -> str:
    """The page without its data. `verify` renders it again, so it must depend on nothing else."""
    excerpt, posting = statement.excerpt, statement.posting
    t, zone, heading = _language(excerpt.language), find_zone(excerpt.zone), excerpt.own.heading
    amounts, table = statement.amounts.rounded(heading.places), statement.month and statement.month.table

    def month(label: str) -> Markup:
        return _time(t.month(date.fromisoformat(f"{label}-01")))

    return render_letter(
        read_asset("assets/statement.html"),
        t,
        excerpt.currency,
        statement=statement,
        head={**dict(excerpt), "market": heading.market},
        close=statement,
        saving=statement.saving_now,
        metered=statement.month is not None,
        allocated=table is not None and table[BINDS].any(),
        month=month(heading.spans[-1].label),
        month_of=month,
        corrected_in=[month(one.billed_in) for one in statement.later],
        moment=lambda time: _time(_moment(time, zone, t)),
        amounts=amounts,
        cost_lines=_cost_lines(amounts),
        days=list(_close_days(statement, zone, t)),
        transfers=(),
        slot_length=_length(posting.slot_seconds, t),
        columns=[one for one in _CLOSE_COLUMNS if one != "traded" or posting.fills],
    )


def render_letter(
    template: str, t: Language, currency: str, *, more_style: str = "", **values: object
) -> str:
    """A page for a member. The template gets the statement's style, and its language's words and numbers."""
    places, style = currency_places(currency), read_asset("assets/statement.css") + more_style
    html = _template(template).render(
        values,
        t=t,
        money=lambda amount: t.number(show_money(amount, places)),
        with_currency=lambda amount: f"{t.number(show_money(amount, places))} {currency}".rstrip(),
        kwh=lambda wh: t.number(show_kwh(wh)),
        style=Markup(style),
        policy=content_policy(style),
    )
    return html.encode(errors="replace").decode()


def page_names(names: Sequence[str], addresses: Sequence[str]) -> list[str]:
    """A different file name for each holder, made of the letters and digits of its name.

    Where that is empty, reserved or the same as another's in any letter case, the holder's address follows.
    """
    stems = [
        "-".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name)))[:_MOST_STEM_CHARACTERS]
        for name in names
    ]
    uses = Counter(stem.casefold() for stem in stems)
    return [
        f"{stem}.html"
        if stem and uses[stem.casefold()] == 1 and not _RESERVED_ON_WINDOWS.fullmatch(stem)
        else f"{stem}_{address}.html".lstrip("_")
        for stem, address in zip(stems, addresses, strict=True)
    ]


def _account_lines(amounts: Amounts, role: str) -> list[tuple[str, int]]:
    """The changes between the two balances. A member's two main lines are there even when they are zero."""
    member = role == "member"
    lines = [
        ("deposits", amounts.deposits, False),
        ("withdrawals", -amounts.withdrawals, False),
        ("paid_to_neighbours" if member else "paid_to_members", -amounts.paid, member),
        ("received_from_neighbours" if member else "received_from_members", amounts.received, member),
        ("grid_fees" if member else "grid_fees_received", -amounts.fees, False),
        ("dividends", amounts.dividends, False),
        ("forfeits", -amounts.forfeits, False),
        ("debt_change", -amounts.debt_change, False),
        ("rounding", amounts.rounding, False),
    ]
    return [(key, amount) for key, amount, always in lines if amount or always]


def _cost_lines(amounts: Amounts) -> list[tuple[str, int]]:
    optional = [("unread_cost", -amounts.unread_cost), ("rounding", amounts.cost_rounding)]
    return [
        ("retail_cost", amounts.retail_cost),
        ("market_cost", amounts.market_cost),
        *(line for line in optional if line[1]),
    ]


def _days(slots: Sequence[Allocation], zone: tzinfo, t: Language) -> Iterator[_Day]:
    for day, group in groupby(slots, lambda slot: _clock(slot.start, zone)[0]):
        own = list(group)
        unusual = sum(slot.reading in ("cut", "missing") for slot in own)
        yield _Day(day, Energy.of(own), unusual, Markup("".join([_slot_row(slot, zone, t) for slot in own])))


def _slot_row(slot: Allocation, zone: tzinfo, t: Language) -> str:
    """A page has thousands of these, so they bypass the template. They hold no text from a user."""
    note = "" if slot.reading == "ok" else escape(t(f"reading_{slot.reading}", wh=slot.counted_wh))
    cells = (
        *(
            "" if wh is None else str(wh)
            for wh in (slot.metered_wh, slot.traded_wh, slot.shared_wh, slot.retail_wh)
        ),
        *map(_slot_money, (slot.market_cost, slot.retail_cost, slot.cost_alone)),
        _price(slot.band.import_price),
        _price(slot.band.export_price),
    )
    return f"<tr><th>{_clock(slot.start, zone)[1]}<td>{t.number('<td>'.join(cells))}<td>{note}"


def _close_days(statement: CloseStatement, zone: tzinfo, t: Language) -> Iterator[_Day]:
    if statement.month is None:
        return
    _, span, _, lines, table = statement.month
    assert lines and table is not None
    seconds, point = statement.posting.slot_seconds, t.number(".")
    starts = range(span.first_slot * seconds, span.end_slot * seconds, seconds)
    days, heads, tails = _common_cells(starts, table[: EXPORTS + 1].tobytes(), zone, point)
    wh, unread = np.abs(lines.wh[[METERED, SHARED]], dtype=np.int64).reshape(4, -1), lines.states == UNREAD
    own = [*wh[[0, 2, 1, 3]], *[lines.wh[TRADED].sum(axis=0)] * bool(statement.posting.fills)]
    costs = [_slot_money(cost).replace(".", point) if cost else "0" for cost in statement.slot_costs()]
    notes = np.where(unread, f'<td class="words">{escape(t("reading_missing"))}', "")
    row = "%s" + "<td>%d" * len(own) + "<td>%s%s%s"
    rows = [
        row % cells
        for cells in zip(heads, *(one.tolist() for one in own), costs, tails, notes.tolist(), strict=True)
    ]
    for day, slots in days:
        energy = Energy.of_totals(*wh[:, slots].sum(axis=1).tolist())
        yield _Day(day, energy, int(unread[slots].sum()), Markup("".join(rows[slots])))


@lru_cache(maxsize=8)
def _common_cells(
    starts: range, table: bytes, zone: tzinfo, point: str
) -> tuple[list[tuple[date, slice]], list[str], list[str]]:
    """What is the same on every member's page: each day's slots, and how each row begins and ends."""
    clocks, days, first = [_clock(start, zone) for start in starts], [], 0
    for day, group in groupby(day for day, _ in clocks):
        days.append((day, slice(first, first := first + len(list(group)))))
    slots = np.frombuffer(table, np.int64).reshape(4, -1).T.tolist()
    tails = [
        f"<td>{_price(import_price)}<td>{_price(export_price)}<td>{imports}<td>{exports}".replace(".", point)
        for export_price, import_price, imports, exports in slots
    ]
    return days, [f"<tr><th>{time}" for _, time in clocks], tails


def _moment(time: int, zone: tzinfo, t: Language) -> str:
    local = datetime.fromtimestamp(time, zone)
    return f"{t.day(local.date())} {local:%H:%M}"


def _time(text: str) -> Markup:
    return Markup("<time>{}</time>").format(text)


def _length(seconds: int, t: Language) -> str:
    count, unit = show_duration(seconds).split()
    return t(f"{unit.removesuffix('s')}s", count=int(count))


def _slot_money(amount: int | None) -> str:
    return "" if amount is None else show_money(amount, SLOT_PLACES).replace(",", "")


_language = lru_cache(maxsize=64)(Language)
_price = lru_cache(maxsize=4_096)(format_price)


@lru_cache(maxsize=16_384)
def _clock(time: int, zone: tzinfo) -> tuple[date, str]:
    """The local day and time. A time that the day has twice gets its offset from UTC."""
    moment = datetime.fromtimestamp(time, zone)
    twice = moment.replace(fold=0).utcoffset() != moment.replace(fold=1).utcoffset()
    return moment.date(), f"{moment:%H:%M}" + f"{moment::%S}" * bool(moment.second) + f"{moment: %z}" * twice


@cache
def _template(text: str) -> Template:
    return html_environment().from_string(text)
