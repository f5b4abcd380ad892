"""A member's check of its statement: against the chain, against itself, and against its own meter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from peerwatt.audit.excerpts import check_excerpt
from peerwatt.audit.findings import Finding
from peerwatt.audit.months import ClosedMonths
from peerwatt.chain.addresses import parse_address
from peerwatt.chain.keystores import keystore_address
from peerwatt.closing.excerpts import Charged, Excerpt
from peerwatt.closing.sheets import ABSENT, BINDS, METERED, SHARED
from peerwatt.closing.statements import CloseStatement
from peerwatt.community.folder import CommunityFolder
from peerwatt.community.register import MemberRegister, meter_key, name_key
from peerwatt.errors import InputError
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import find_zone
from peerwatt.files.text import MEGABYTE, Spelling, read_source
from peerwatt.meters.notes import count, name_some
from peerwatt.meters.series import CHANNELS, MeterSeries
from peerwatt.report.figures import find_difference, is_same, without_data
from peerwatt.report.statement import render_close

MAX_PAGE_BYTES = 30 * MEGABYTE

_SUFFIXES = (".html", ".htm")
_ROUNDING_WH = 1.5
"""For each meter: a close rounds a running sum to whole Wh, and a download may round each reading."""


@dataclass
class Verdict:
    """`statement` is set once the page's data has proved to be the chain's. `notes` fail nothing."""

    page: Path
    findings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    status: str | None = None
    statement: CloseStatement | None = None
    meters: list[str] = field(default_factory=list)
    """Those that the page was compared with."""


def sort_files(paths: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """The pages and the meter files. The preview that `close` leaves among the statements is neither."""
    pages, files = [], []
    for path in paths:
        if not path.exists():
            raise InputError("does not exist", path)
        if path.is_dir():
            found = sorted(one for one in path.rglob("*") if one.suffix.lower() in _SUFFIXES)
            own = [one for one in found if not one.match("[0-9][0-9][0-9][0-9]-[0-9][0-9]-preview.html")]
        else:
            own = [path] if path.suffix.lower() in _SUFFIXES else []
        pages += own
        files += [] if own else [path]
    if not pages:
        raise InputError("none of these is a statement, or a folder with one: their names end in .html")
    return list(dict.fromkeys(pages)), files


def first_excerpt(pages: Sequence[Path]) -> Excerpt | None:
    for page in pages:
        try:
            excerpt = read_page(page)[1]
            parse_address(excerpt.own.heading.market)
            find_zone(excerpt.zone)
        except InputError:
            continue
        return excerpt
    return None


def read_page(path: Path) -> tuple[str, Excerpt, bool]:
    """A statement without its data, that data, and whether its checksum holds."""
    source = read_source(path, MAX_PAGE_BYTES, Spelling())
    page, data, is_intact = without_data(source.open().read() if source.encoding else "")
    return page, Excerpt.parse(data), is_intact


def verify_page(path: Path, months: ClosedMonths) -> Verdict:
    verdict = Verdict(path)
    try:
        page, excerpt, is_intact = read_page(path)
        verdict.findings += check_excerpt(excerpt, months)
        if {one.rule for one in verdict.findings}.isdisjoint(("OtherMarket", "NoProposal", "NotCommitted")):
            verdict.status = months.status(excerpt.nonce)
        if verdict.findings:
            return verdict
        statement = months.statement(excerpt)
        expected = render_close(statement)
    except InputError as error:
        verdict.findings.append(Finding(None, "Unreadable", str(error)))
        return verdict
    verdict.statement, is_identical = statement, is_same(page, expected)
    if not is_identical and (difference := find_difference(page, expected)):
        verdict.findings.append(Finding(None, "Altered", difference))
    elif not is_intact:
        verdict.findings.append(Finding(None, "Altered", "it was changed after it was written"))
    elif not is_identical:
        verdict.notes.append("Its words are not this release's, so only its figures were checked.")
    verdict.notes += _limits(statement, months)
    return verdict


def _limits(statement: CloseStatement, months: ClosedMonths) -> Iterator[str]:
    for one in (*statement.corrections, *statement.later):
        if one.saving is None:
            yield f"The lines of {one.month} were deleted, so that correction is taken as the close gave it."
    if statement.account.claims:
        yield "Charges other than for energy are taken as the close gave them."
    if statement.later:
        yield f"It was corrected in {name_some([one.billed_in for one in statement.later])}."
    if any(one.status == "applied" for one in months.posted[statement.excerpt.closes[-1].heading.nonce :]):
        yield "A later close may have corrected it. That close's statement would say so."


def check_in_folder(verdict: Verdict, folder: CommunityFolder) -> None:
    """A folder knows what no digest holds: the currency, and whose key is the reader's."""
    assert verdict.statement
    if verdict.statement.excerpt.currency != folder.currency.strip():
        verdict.findings.append(Finding(None, "WrongLabel", f"the community's currency is {folder.currency}"))
    keystore = folder.keystore("household")
    if keystore.exists() and keystore_address(keystore) not in verdict.statement.addresses:
        verdict.notes.append("It is not for the key in this folder, so it may be somebody else's.")


def registered_meters(verdict: Verdict, register: MemberRegister, series: Sequence[MeterSeries]) -> list[str]:
    """The member's meters by the register, if the files know them by number and it never had others."""
    assert verdict.statement
    holder = register.holder(verdict.statement.account.address)
    meters = {row.meters for row in register.named(holder.name)} if holder else set()
    own = list(meters.pop()) if len(meters) == 1 else []
    return own if {meter_key(one.member) for one in series} & set(map(meter_key, own)) else []


def compare_readings(verdict: Verdict, series: Sequence[MeterSeries], meters: Sequence[str]) -> None:
    """Holds each month of a statement, as last corrected, against `meters`, or else those that fit best."""
    assert verdict.statement
    statement, seconds = verdict.statement, verdict.statement.posting.slot_seconds
    zone = find_zone(statement.excerpt.zone)
    latest = {one.part.label: one for one in statement.excerpt.charges if one.lines}
    for label, charged in latest.items():
        edges = np.arange(charged.span.first_slot, charged.span.end_slot + 1) * seconds
        present = [one for one in series if one.starts[0] < edges[-1] and one.starts[-1] >= edges[0]]
        if meters:
            present = [one for one in present if meter_key(one.member) in map(meter_key, meters)]
        if not present:
            verdict.notes.append(f"The meter files have none of its readings of {label}.")
        elif own := present if meters else _likely_meters(statement.name, charged, present, edges):
            verdict.meters = list(dict.fromkeys([*verdict.meters, *(one.member for one in own)]))
            _compare(verdict, charged, own, edges, zone)
        else:
            cause = f"none of the {len(present):,} meters in the files has its readings of {label}"
            verdict.findings.append(Finding(None, "WrongReadings", f"{cause}: name yours with --meter"))


def _likely_meters(
    name: str, charged: Charged, series: Sequence[MeterSeries], edges: NDArray[np.int64]
) -> list[MeterSeries]:
    """Those in the member's name, or one that mostly agrees with each line. One home's files have few."""
    assert charged.lines
    if named := [one for one in series if name_key(one.member) == name_key(name)]:
        return named
    lines, chosen = np.abs(charged.lines.wh[METERED]), {}
    readings = [_energy(one, edges)[:2] for one in series]
    for line in np.flatnonzero(lines.any(axis=1)).tolist():
        used = lines[line] > 0
        hits = [(np.abs(one[line] - lines[line]) <= _ROUNDING_WH)[used].sum() for one in readings]
        best = int(np.argmax(hits))
        if 2 * hits[best] <= (~np.isnan(readings[best][line]))[used].sum():
            return list(series) if len(series) <= 2 else []
        chosen[best] = series[best]
    if len(series) == 2 and series[0].wh.keys().isdisjoint(series[1].wh):
        return list(series)  # One meter for each direction, of which the statement may have left one out.
    return list(chosen.values()) or (list(series) if len(series) == 1 else [])


def _compare(
    verdict: Verdict, charged: Charged, series: Sequence[MeterSeries], edges: NDArray[np.int64], zone: tzinfo
) -> None:
    assert charged.lines and charged.table is not None
    label, lines = charged.part.label, charged.lines
    # A file with longer intervals than the slots is compared in its own intervals.
    is_cut = np.all([_is_boundary(one, edges) for one in series], axis=0)
    is_cut[[0, -1]] = True
    firsts = np.flatnonzero(is_cut)[:-1]
    parts = np.array([_energy(one, edges[is_cut]) for one in series])
    given = np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))
    shown = np.add.reduceat(
        np.abs(lines.wh[[METERED, SHARED]], dtype=np.int64).reshape(4, -1), firsts, axis=1
    )
    is_member = np.logical_and.reduceat(lines.states != ABSENT, firsts)
    known = ~np.isnan(given) & is_member
    gaps, rounding = np.where(known, shown - given, 0), _ROUNDING_WH * len(series)
    for row, what in enumerate(("imports", "exports", "shared imports", "shared exports")):
        # An allocation is also moved by a Wh where that makes its slot add up to zero.
        most = rounding + (row >= 2)
        wrong = np.flatnonzero(np.abs(gaps[row]) > most * np.sqrt(np.diff(np.flatnonzero(is_cut))))
        if len(wrong) or abs(gaps[row].sum()) > most * np.sqrt(len(edges)):
            ours, theirs = (one[row][known[row]].sum() / 1000 for one in (shown, given))
            detail = f"its {what} of {label} are {ours:,.3f} kWh, where the meter files have {theirs:,.3f}"
            if len(wrong):
                start = datetime.fromtimestamp(int(edges[firsts[wrong[0]]]), zone)
                detail += f": they differ in {count(len(wrong), 'interval')}, first at {start:%Y-%m-%d %H:%M}"
            verdict.findings.append(Finding(None, "WrongReadings" if row < 2 else "WrongAllocation", detail))
        elif row < 2 and (unseen := shown[row][~known[row]].sum()):
            verdict.notes.append(
                f"The meter files do not cover {unseen / 1000:,.3f} kWh of its {what} of {label}."
            )
    if charged.table[BINDS].any() and not known[2:].any():
        verdict.notes.append(f"The meter files have no allocation, so that of {label} is taken as given.")


def _is_boundary(series: MeterSeries, edges: NDArray[np.int64]) -> NDArray[np.bool_]:
    """The edges that do not fall inside one of the series' intervals."""
    before = np.searchsorted(series.starts, edges) - 1
    return np.asarray((before < 0) | ((series.starts + series.seconds)[before] <= edges))


def _energy(series: MeterSeries, edges: NDArray[np.int64]) -> Floats:
    """Imports, exports and the allocation of each, between the edges. NaN where the files have a gap."""
    places = np.searchsorted(edges, series.starts, "right") - 1
    inside = (places >= 0) & (places < len(edges) - 1)
    inside &= series.starts + series.seconds <= edges[np.minimum(places + 1, len(edges) - 1)]
    found = np.full((4, len(edges) - 1), np.nan)
    channels = [*map(series.wh.get, series.net_channels), *map(series.allocated_wh.get, CHANNELS[:2])]
    for row, wh in enumerate(channels):
        if wh is not None:
            read = inside & ~np.isnan(wh)
            total, covered = (
                np.bincount(places[read], one[read], len(edges) - 1) for one in (wh, series.seconds)
            )
            found[row] = np.where(covered == np.diff(edges), total, np.nan)
    if series.net_channels != CHANNELS[:2] and len(set(series.wh) & set(CHANNELS[2:])) == 2:
        net = found[0] - found[1]
        found[:2] = np.maximum([net, -net], 0)
    return found
