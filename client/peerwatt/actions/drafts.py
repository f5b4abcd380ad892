"""Drafting a close from a community's folder: the span's own sheet, and corrections to the earlier ones."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from peerwatt.chain.builds import keccak
from peerwatt.chain.closes import BAND_EVENTS, MAX_SEATS, PostedClose, bands_in
from peerwatt.chain.events import Event
from peerwatt.chain.market import Market
from peerwatt.chain.search import find_events, first_block_from
from peerwatt.chain.structs import PostedTrade, Proposal
from peerwatt.closing.accounts import Close, Reason, Revision, Span, Trades, draw_up
from peerwatt.closing.allocations import MILLI, NONE, unbalanced
from peerwatt.closing.books import Books
from peerwatt.closing.sheets import ABSENT, READ, UNREAD, Figures, Household, Inputs, Sheet, share_out
from peerwatt.community.folder import CommunityFolder
from peerwatt.errors import InputError
from peerwatt.files.clock import Clock
from peerwatt.market.monthly import currency_places, round_money
from peerwatt.market.units import MAX_WH, format_money
from peerwatt.meters.notes import count, name_some
from peerwatt.services.auctions import accepted_in
from peerwatt.services.meter import survey
from peerwatt.services.meter.downloads import Downloads
from peerwatt.services.meter.survey import Metered, Problem

ACCEPTABLE = (*survey.KINDS, "allocation")
"""The kinds of problem that a treasurer may let pass."""

_ROUNDING_WH = 2
"""Two files with the same fractions of a Wh can round them differently, but their running sums stay close."""
_RECENT_SPANS = 2
"""These are surveyed again even if their own files are the same, since newer ones can put them in doubt."""


@dataclass(frozen=True)
class Draft:
    """`problems` has each with the label of its span. `notes` are worth knowing, and stop nothing."""

    close: Close
    sheets: Sequence[Sheet]
    proposal: Proposal
    problems: Sequence[tuple[str, Problem]]
    notes: Sequence[str]


class Drafter:
    """Works out what follows the `earlier` proposals, and gathers what is wrong on the way.

    It takes the register and the files as they are, and the chain as it was at `block`.
    """

    def __init__(
        self,
        folder: CommunityFolder,
        market: Market,
        downloads: Downloads,
        earlier: Sequence[PostedClose],
        block: int,
        clock: Clock | None,
    ) -> None:
        self._folder, self._market, self._downloads, self._earlier = folder, market, downloads, earlier
        self._books, self._places = Books(folder.books), currency_places(folder.currency)
        self._applied = [close for _, close in self._books.applied(earlier)]
        self._accepted = {problem for close in self._applied for problem in close.accepted}
        self._register, clock = folder.read_register(), clock or Clock(0, 0, market.timing.slot_seconds)
        self._seconds, self._shift = clock.slot_seconds, clock.start // clock.slot_seconds - clock.first_slot
        self._blocks = range(market.deploy_block, block + 1)
        self._events = list(find_events(market, ["Admitted", *BAND_EVENTS], self._blocks))
        admissions = (event.arguments for event in self._events if event.name == "Admitted")
        self._seats: dict[str, int] = {one["member"]: one["seat"] for one in admissions}
        if len(self._seats) > MAX_SEATS:
            raise InputError(f"a close lists at most {MAX_SEATS:,} past and present members")
        self._problems: dict[tuple[str, str, str], tuple[str, Problem]] = {}
        """Each with the label of its span, under what the books know it by once it is accepted."""
        self._notes: list[str] = []

    def draft(self, secret: bytes, label: str, slots: range) -> Draft:
        """The next proposal."""
        market, places, nonce = self._market, self._places, len(self._earlier) + 1
        revisions, sources = self._revisions()
        sheet, trades = self._share(label, slots)
        claims = [(self._household(claim.address), claim) for claim in self._books.open_claims(self._earlier)]
        close = draw_up(market, nonce, places, secret, sheet, revisions, claims, trades.__getitem__)
        close = close.model_copy(update={"accepted": tuple(self._problems), "sources": tuple(sources)})
        proposal = close.proposal(market.terms.grid, market.terms.reserve, self._seats)
        notes = [*self._notes, *_losers(sheet, places, self._folder.currency)]
        sheets = [*(one.sheet for one in revisions), sheet]
        return Draft(close, sheets, proposal, list(self._problems.values()), notes)

    def corrected(self) -> tuple[list[str], list[Problem]]:
        """Whom the next proposal would charge or refund for the closed spans, and those spans' problems."""
        differences = Counter[str]()
        for sheet, before, _ in self._revisions()[0]:
            for row, household in enumerate(sheet.inputs.households):
                now = sheet.lines(row).figures(sheet.rates, self._places)
                differences[household.name] += now.amount - before[row].amount
        names = [name for name, difference in differences.items() if difference]
        return names, [problem for _, problem in self._problems.values()]

    def _revisions(self) -> tuple[list[Revision], list[str]]:
        """The closed spans that have changed, and the source of each that can still be corrected."""
        revisions, sources, spans = [], [], self._books.latest_spans(self._earlier)
        for age, (close, span) in zip(range(len(spans), 0, -1), spans, strict=True):
            if (source := self._source(span)) in self._applied[-1].sources and age > _RECENT_SPANS:
                sources.append(source)
            elif booked := self._books.sheet(close, span):
                sources.append(source)
                if revision := self._revise(close, span, booked):
                    revisions.append(revision)
        if len(spans) < sum(one.status == "applied" for one in self._earlier):
            self._notes.append(
                f"{self._books.path} lacks a close that the chain has, "
                "so no month up to that one can be corrected."
            )
        return revisions, sources

    def _household(self, key: str) -> Household:
        """The household that has had this key. One that the register lacks is known by its key."""
        row = self._register.holder(key)
        return self._named(row.name) if row else Household(key, (key,))

    def _share(self, label: str, slots: range) -> tuple[Sheet, Mapping[Household, Trades]]:
        """The sheet of a span that is not closed yet, and each household's trades in it."""
        metered, problems = self._survey(slots)
        totals, traded = (
            defaultdict[Household, Trades](Trades),
            defaultdict[Household, list[tuple[int, int]]](list),
        )
        for slot, trade in self._trades(slots):
            bought = Trades(bought_wh=trade.wh, paid=trade.wh * trade.buyer_rate)
            sold = Trades(sold_wh=trade.wh, received=trade.wh * trade.seller_rate)
            for key, own in ((trade.buyer, bought), (trade.seller, sold)):
                household = self._household(key)
                totals[household] = Trades(*map(sum, zip(totals[household], own, strict=True)))
                traded[household].append((slot - slots.start, own.bought_wh - own.sold_wh))
        for household in (one for one in traded if not self._register.holder(one.keys[-1])):
            text = f"{household.name} traded, and is not in the register. Give it a row, with its meter."
            problems.append(Problem("unregistered", household.name, text))
        with_trades = {slots.start + index for own in traded.values() for index, _ in own}
        inputs = Inputs.blank(self._by_seat([*metered, *traded]), bands_in(self._events, slots, with_trades))
        for row, household in enumerate(inputs.households):
            _enter(inputs, row, metered.get(household))
            for index, wh in traded.get(household, ()):
                inputs.traded_wh[row, index] += wh
        for problem in (*problems, *self._misallocated(inputs, slots)):
            self._raise(label, problem)
        first = min(
            (run.start for run in self._downloads.store.runs() if run.end), default=self._start(slots[0])
        )
        if slots.start == self._market.close_terms.first_slot and first < self._start(slots[0]):
            self._notes.append(
                f"The files have readings from before the community's first day, {self._day(slots[0])}. "
                "No close counts them."
            )
        if later := self._joining_later(slots):
            self._notes.append(
                f"The files have readings of {name_some(later)}, who by the register joined after {label}. "
                "If they should count, give an earlier day under `from`."
            )
        return share_out(label, slots.start, self._market.terms.fee_bps, inputs), totals

    def _source(self, span: Span) -> str:
        """A hash of all that can change a closed span: its files, its rows of the register and its prices."""
        start, end, store = self._start(span.first_slot), self._start(span.end_slot), self._downloads.store
        runs, files = [run for run in store.runs() if run.start < end and start < run.end], store.files()
        rows = [
            (row.name, row.address, row.meters, max(row.start or start, start), min(row.end or end, end))
            for row in self._register.rows
            if row.overlaps(start, end)
        ]
        given = runs, [files[run.path] for run in runs], self._downloads.faults_between(start, end), rows
        return keccak(ascii((start, end, *given, bands_in(self._events, span.slots, ()))).encode()).hex()

    def _revise(self, close: Close, span: Span, booked: Sheet) -> Revision | None:
        """A closed span as the files now have it, or None if nothing has changed.

        Where the files or the register no longer have something, the books stand: clearing out old downloads
        must not refund them.
        """
        metered, problems = self._survey(span.slots)
        old = booked.inputs
        rows = {self._present(one): row for row, one in enumerate(old.households)}
        if len(rows) < len(old.households):
            cause = f"gives one name the keys of two households of {span.label}: give each its own again"
            raise InputError(cause, self._folder.register)
        with_trades = (span.first_slot + np.flatnonzero(old.traded_wh.any(axis=0))).tolist()
        with_trades += self._cancelling_trades(span, old)
        new = Inputs.blank(self._by_seat([*rows, *metered]), bands_in(self._events, span.slots, with_trades))
        reasons: list[tuple[Reason, ...]] = []
        unread, joined = set[str](), np.zeros(len(span.slots), np.bool_)
        for row, household in enumerate(new.households):
            _enter(new, row, metered.get(household))
            is_member, old_row = new.states[row] != ABSENT, rows.get(household)
            if old_row is None:
                joined |= is_member
                reasons.append(("membership",))
                continue
            joined |= is_member & (old.states[old_row] == ABSENT)
            unread |= {household.name} if _is_partly_revised(new, row, old, old_row) else set()
            has_lost = _lost_allocation(new, row, old, old_row)[new.metered_wh[row] != 0].any()
            reasons.append(_reconcile(new, row, old, old_row, self._is_listed(household)))
            if has_lost and reasons[-1] == ("readings",):
                self._notes.append(
                    f"{household.name} has new readings for {span.label}. Where they come with no "
                    "allocation, the grid operator's earlier one still counts."
                )
        for (name, keys), old_row in rows.items():
            # The books do not say whose meter a line was, so the newcomer's may be the same one.
            if (
                not self._is_listed(Household(name, keys))
                and (joined & (old.states[old_row] != ABSENT)).any()
            ):
                raise InputError(
                    f"has no row for {keys[-1]}, which paid for {span.label} as {name}, and puts another key "
                    "into that month, so a meter might be charged twice. Restore the row. If the household "
                    "has a new key, give that a further row, with a later date under `from`",
                    self._folder.register,
                )
        prices: tuple[Reason, ...] = ("prices",) if list(new.bands) != list(old.bands) else ()
        changed = {one.name for one, own in zip(new.households, reasons, strict=True) if own}
        unread |= {one.name for one, own in zip(new.households, new.states, strict=True) if UNREAD in own}
        problems += self._misallocated(new, span.slots) if changed else []
        for problem in problems:
            # What was let pass once is asked about again only if other figures have taken its place.
            is_again = problem.member in changed and problem.kind not in ("missing", "provisional")
            if problem.kind != "missing" or problem.member in unread:
                self._raise(span.label, problem, is_again)
        if not (changed or prices):
            return None
        places = close.heading.places
        before = [
            booked.lines(rows[one]).figures(booked.rates, places) if one in rows else Figures()
            for one in new.households
        ]
        sheet = share_out(span.label, span.first_slot, booked.fee_bps, new)
        return Revision(sheet, before, [own + prices or ("others",) for own in reasons])

    def _raise(self, label: str, problem: Problem, is_again: bool = False) -> None:
        """Lists a problem unless it was accepted. Names change, so a household is known by its first key."""
        kind, subject, text = problem
        if not subject:
            subject = keccak(text.replace(str(self._folder.readings), "").encode()).hex()
        elif self._register.named(subject):
            subject = next(iter(self._named(subject).keys), subject)
        known_by = "" if kind == "unreadable" else label, kind, subject
        if is_again or known_by not in self._accepted:
            self._problems[known_by] = label, problem

    def _joining_later(self, slots: range) -> list[str]:
        """The households with readings in these slots for a meter that is nobody's until after them."""
        start, end = self._start(slots.start), self._start(slots.stop)
        labels = {run.label for run in self._downloads.store.runs() if run.start < end and start < run.end}
        owners = (self._register.metered_by(label) or self._register.named(label) for label in labels)
        return sorted({rows[0].name for rows in owners if rows and (rows[0].start or start) >= end})

    def _is_listed(self, household: Household) -> bool:
        return self._register.holder(household.keys[-1]) is not None

    def _cancelling_trades(self, span: Span, old: Inputs) -> list[int]:
        """Slots whose rounds undid each other leave no net trade in the books, so the chain is asked."""
        if self._market.terms.rounds == 1 or bands_in(self._events, span.slots, ()) == list(old.bands):
            return []
        return [slot for slot, _ in self._trades(span.slots)]

    def _survey(self, slots: range) -> tuple[dict[Household, Metered], list[Problem]]:
        in_files = range(slots.start + self._shift, slots.stop + self._shift)
        found = survey.survey(self._downloads, self._register, in_files, self._seconds, self._folder.zone)
        metered, problems = {}, found.problems
        for name, own in found.households.items():
            if not own.awaited.any():
                continue
            if (household := self._named(name)).keys:
                metered[household] = own
            else:
                text = f"{name} has no key in the market yet. Run `peerwatt member sync --make-keys`."
                problems.append(Problem("unadmitted", name, text))
        return metered, problems

    def _named(self, name: str) -> Household:
        rows = self._register.named(name)
        keys = dict.fromkeys(row.address for row in reversed(rows) if row.address in self._seats)
        return Household(rows[-1].name, tuple(keys)[::-1])

    def _present(self, household: Household) -> Household:
        listed = [key for key in household.keys if self._register.holder(key)]
        return self._household(listed[-1]) if listed else household

    def _by_seat(self, households: Sequence[Household]) -> list[Household]:
        return sorted(set(households), key=lambda one: min(self._seats[key] for key in one.keys))

    def _trades(self, slots: range) -> Iterator[tuple[int, PostedTrade]]:
        """A slot is auctioned in the slot before it, which bounds the blocks to search."""
        node, timing = self._market.node, self._market.timing
        last = node.block(self._blocks[-1])
        first, stop = (
            first_block_from(node, (slot - 1) * timing.slot_seconds, last)
            for slot in (slots.start, slots.stop)
        )
        auctions = defaultdict[int, list[Event]](list)
        for event in find_events(self._market, ["PagePosted", "Accepted"], range(first, stop)):
            auctions[event.arguments["auction"]].append(event)
        for auction, events in auctions.items():
            yield from ((timing.slot_of(auction), trade) for trade in accepted_in(events) or ())

    def _misallocated(self, inputs: Inputs, slots: range) -> Iterator[Problem]:
        def days(flags: NDArray[np.bool_]) -> str:
            return name_some(
                list(dict.fromkeys(self._day(slots[at]) for at in np.flatnonzero(flags).tolist()))
            )

        if (gaps := unbalanced(inputs.allocated)).any():
            imports, exports = inputs.allocated[:, :, gaps].clip(min=0).sum(axis=(0, 2)) / MILLI / 1000
            yield Problem(
                "allocation",
                "",
                f"In {count(int(gaps.sum()), 'slot')} on {days(gaps)}, the grid operator's allocation gives "
                f"importers {imports:,.3f} kWh and takes {exports:,.3f} kWh from exporters. A member's "
                "file may be lacking. If this is accepted, the larger side is cut to the smaller.",
            )
        for row, (name, _) in enumerate(inputs.households):
            beyond = (
                inputs.allocated[row]
                > (np.abs(inputs.metered_wh[row], dtype=np.int64) + _ROUNDING_WH) * MILLI
            )
            if beyond.any():
                text = f"{name} is allocated more than its meter shows, on {days(beyond.any(axis=0))}."
                yield Problem("allocation", name, f"{text} Download those days again.")

    def _start(self, slot: int) -> int:
        """When a slot of the chain begins, on the clock of the files."""
        return (slot + self._shift) * self._seconds

    def _day(self, slot: int) -> str:
        return f"{datetime.fromtimestamp(self._start(slot), self._folder.zone):%Y-%m-%d}"


def _enter(inputs: Inputs, row: int, metered: Metered | None) -> None:
    if metered is None:
        return
    allocated = np.array([metered.allocated_import_wh, metered.allocated_export_wh])
    if max(metered.import_wh.max(), metered.export_wh.max(), np.nan_to_num(allocated).max()) > MAX_WH:
        name = inputs.households[row].name
        raise InputError(
            f"a reading of {name} is above the limit of {MAX_WH // 1000:,} kWh a slot: check its unit"
        )
    inputs.metered_wh[row] = metered.import_wh, -metered.export_wh
    inputs.allocated[row] = np.where(np.isnan(allocated), NONE, np.rint(allocated * MILLI))
    inputs.states[row] = np.where(metered.awaited, np.where(metered.complete, READ, UNREAD), ABSENT)


def _is_partly_revised(new: Inputs, row: int, old: Inputs, old_row: int) -> bool:
    """Whether the files revise some of a household's meters, and no longer have the others."""
    metered = new.metered_wh[row]
    is_partial = (new.states[row] == UNREAD) & (old.states[old_row] == READ) & (metered != 0)
    return bool((is_partial & (np.abs(metered - old.metered_wh[old_row]) > _ROUNDING_WH)).any())


def _lost_allocation(new: Inputs, row: int, old: Inputs, old_row: int) -> NDArray[np.bool_]:
    """Where only the books have one. A line whose energy is gone, as with its meter, has lost nothing."""
    is_there = (new.states[row] != ABSENT) & ((new.metered_wh[row] != 0) | (old.metered_wh[old_row] == 0))
    lost: NDArray[np.bool_] = is_there & (new.allocated[row] == NONE) & (old.allocated[old_row] != NONE)
    return lost


def _reconcile(new: Inputs, row: int, old: Inputs, old_row: int, is_listed: bool) -> tuple[Reason, ...]:
    """Fills a household's row from the books where they know more, and says in what it still differs."""
    metered, allocated, states = new.metered_wh[row], new.allocated[row], new.states[row]
    booked_wh, booked_allocated, booked_states = (
        one[old_row] for one in (old.metered_wh, old.allocated, old.states)
    )
    new.traded_wh[row] = old.traded_wh[old_row]
    has_no_more = np.abs(metered).sum(axis=0) <= np.abs(booked_wh).sum(axis=0)
    kept = (states == UNREAD) & ((booked_states == READ) | (has_no_more & (booked_states == UNREAD))) | (
        not is_listed
    )
    for own, booked in ((metered, booked_wh), (allocated, booked_allocated), (states, booked_states)):
        np.copyto(own, booked, where=kept)
    np.copyto(allocated, booked_allocated, where=_lost_allocation(new, row, old, old_row))
    if np.abs((metered - booked_wh).cumsum(axis=1, dtype=np.int64)).max() <= _ROUNDING_WH:
        metered[:] = booked_wh
    if not np.array_equal(states == ABSENT, booked_states == ABSENT):
        return ("membership",)
    if not (np.array_equal(metered, booked_wh) and np.array_equal(states, booked_states)):
        return ("readings",)
    return () if np.array_equal(allocated, booked_allocated) else ("allocation",)


def _losers(sheet: Sheet, places: int, currency: str) -> Iterator[str]:
    """Only an allocation that is not the pool's own can make a member who never orders lose."""
    for row, (name, _) in enumerate(
        sheet.inputs.households if (sheet.inputs.allocated != NONE).any() else ()
    ):
        if not sheet.inputs.traded_wh[row].any() and (loss := round_money(sheet.loss(row), places)):
            yield (
                f"{name} never ordered, yet loses {format_money(loss)} {currency} in some slots. There the "
                "grid operator allocated energy while the export price was above the import price, or by a "
                "key that is not pro rata while others traded."
            )
