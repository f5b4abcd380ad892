"""Gathering a calendar month's statements from an audited history."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime, tzinfo
from itertools import chain
from typing import NamedTuple

import numpy as np

from peerwatt.audit.audit import Examination
from peerwatt.audit.closes import Standing
from peerwatt.audit.labels import Names
from peerwatt.audit.reconciliation import open_allocations
from peerwatt.audit.replay import Replay
from peerwatt.audit.selection import Selection
from peerwatt.chain.closes import PostedClose, bands_in
from peerwatt.closing.accounts import Span
from peerwatt.closing.excerpts import Excerpt
from peerwatt.closing.statements import CloseStatement, Payment, Posting
from peerwatt.errors import InputError
from peerwatt.files.arrays import Ints
from peerwatt.files.clock import Month
from peerwatt.market.allocation import Allocation
from peerwatt.market.monthly import MonthlyStatement, Transfer, amounts_of, join_keys
from peerwatt.market.statements import Fill, Statements, fills_of

_HOLDERS_AT_ONCE = 100
"""A month's rows are held in memory for this many households at a time."""
_SLOT_KINDS = ("purchase", "sale", "delivery")


class Holder(NamedTuple):
    """Whom a statement is for. `role` is "member", or the role of one of the market's own accounts."""

    name: str
    role: str
    addresses: Sequence[str]


class Months:
    """The monthly statements of an audited market. `households` has the name behind each known key."""

    def __init__(self, examination: Examination, households: Mapping[str, str]) -> None:
        if examination.replay is None:
            raise InputError(f"no statement can be made: {examination.findings[0]}")
        self._examination, self._replay = examination, examination.replay
        self.terms, self.slot_seconds = self._replay.state.terms, self._replay.state.calendar.slot_seconds
        self.now = self._replay.state.calendar.time(examination.record.closing.time)
        """The time of the last block that was audited."""
        self.holders = _holders(self._replay, Names(examination.record.labels.names), households)

    def latest(self, zone: tzinfo) -> Month:
        """The last whole month, or the present one if nothing had been traded or shared by then."""
        present = Month.at(self.now, zone)
        last = Month.at(present.start - 1, zone)
        archive = self._examination.archive
        has_begun = any(any(archive.read(kind, end=last.end)) for kind in ("auctions", "allocations"))
        return last if has_begun else present

    def holders_of(self, accounts: Collection[str]) -> list[Holder]:
        holders = [holder for holder in self.holders if set(holder.addresses) & set(accounts)]
        if not holders:
            raise InputError(f"{min(accounts)} has never had an account in this market")
        return holders

    def status(self, month: Month) -> str:
        if self._examination.findings:
            return "failed_audit"
        return "final" if self._is_final(month) else "provisional"

    def _is_final(self, month: Month) -> bool:
        """Whether the month is over, and nothing that is still under way can change its figures."""
        replay, calendar = self._replay, self._replay.state.calendar
        if self.now < month.end:
            return False
        if replay.auctions.unresolved is not None and replay.auctions.latest.start < month.end:
            return False
        # A pool that is overdue still has to be closed, and that moves money.
        pools = replay.pools.unfinished_slots() if self.terms.pooled else ()
        if any(calendar.start(slot) < month.end for slot in pools):
            return False
        time = self._examination.record.closing.time
        rows = chain(open_allocations(replay, time), self._unposted(month))
        return not any(row.reading == "awaited" and row.start < month.end for row in rows)

    def statements(self, month: Month, holders: Sequence[Holder]) -> Iterator[MonthlyStatement]:
        if month.start > self.now:
            reached = datetime.fromtimestamp(self.now, month.zone)
            raise InputError(f"{month} has not begun: the market's history ends on {reached:%Y-%m-%d}")
        for first in range(0, len(holders), _HOLDERS_AT_ONCE):
            yield from self._gather(month, holders[first : first + _HOLDERS_AT_ONCE])

    def _gather(self, month: Month, holders: Sequence[Holder]) -> Iterator[MonthlyStatement]:
        holder_of = {address: place for place, holder in enumerate(holders) for address in holder.addresses}
        extract = self._examination.extract(Selection(holder_of, month.start, month.end), Names({}))
        slot_costs: defaultdict[int, Counter[int]] = defaultdict(Counter)
        transfers: defaultdict[int, list[Transfer]] = defaultdict(list)
        for time, account, kind, amount, _, _, _, _ in extract.plain_movements():
            if kind in _SLOT_KINDS:
                slot_costs[holder_of[account]][time] -= amount
            elif kind != "fee":
                transfers[holder_of[account]].append(Transfer(time, kind, amount))
        rows: defaultdict[int, list[Allocation]] = defaultdict(list)
        for row in chain(extract.allocations(), self._unposted(month)):
            if row.member in holder_of:
                rows[holder_of[row.member]].append(row)
        by_key = extract.statements()
        for place, holder in enumerate(holders):
            joined, slots = Statements(), join_keys(rows.pop(place, ()))
            for address in holder.addresses:
                joined.add(holder.name, by_key[address])
            total = joined[holder.name]
            amounts = amounts_of(total, slot_costs.pop(place, Counter()).values(), slots)
            yield MonthlyStatement(
                *holder, amounts, total.bought_wh, total.sold_wh, slots, sorted(transfers[place])
            )

    def _unposted(self, month: Month) -> Iterator[Allocation]:
        calendar = self._replay.state.calendar
        slots = range(
            max(calendar.slot_from(month.start), calendar.first_slot), calendar.slot_from(month.end)
        )
        return self._replay.pools.unposted_allocations(slots, self._examination.record.closing.time)


class ClosedMonths:
    """What an audited monthly market has of each close, for writing a statement and for checking one."""

    def __init__(self, examination: Examination) -> None:
        if examination.replay is None:
            raise InputError(f"the market's history cannot be read: {examination.findings[0]}")
        self._examination, self._replay = examination, examination.replay
        self.terms, self.posted = self._replay.state.terms, self._replay.closes.posted
        if not self.terms.monthly:
            raise InputError(
                "this is not a monthly market: `peerwatt audit` checks the statements of any other"
            )
        self.chain_id, self.market = examination.record.chain_id, examination.record.market
        self._seconds = self._replay.state.timing.slot_seconds
        self._fills: dict[range, dict[str, dict[int, Fill]]] = {}
        self._prices: dict[tuple[int, range], Ints] = {}
        self._amounts: dict[int, dict[str, int]] = {}

    def status(self, nonce: int) -> str:
        """A proposal is "waiting", "applying", "applied", "cancelled", "replaced" or "lapsed"."""
        if (posted := self.posted[nonce - 1]).status != "proposed":
            return posted.status
        now = self._examination.record.closing.time
        return "lapsed" if self._replay.closes.has_lapsed(posted, now) else "waiting"

    def close_of(self, month: Month | None) -> PostedClose:
        """The month's close that is applied or waiting, or else the latest one."""
        for close in reversed(self.posted):
            nonce, from_slot, end_slot, *_ = close.proposal
            is_of_month = month is None or from_slot < self._slot(month.end) <= end_slot
            if is_of_month and self.status(nonce) in ("waiting", "applying", "applied"):
                return close
        raise InputError(
            f"{month or 'the first month'} has no close that is proposed or applied: "
            f"`peerwatt close --month {month or 'YYYY-MM'}` comes before its statements"
        )

    def is_month(self, span: Span, zone: tzinfo) -> bool:
        """Whether the span ends with the month that its label names."""
        try:
            month = Month.parse(span.label, zone)
        except InputError:
            return False
        return str(month) == span.label and self._slot(month.end) == span.end_slot

    def amounts(self, nonce: int, keys: Collection[str]) -> list[int]:
        """What a proposal has for each of the keys that has a seat in it."""
        if nonce not in self._amounts:
            self._amounts[nonce] = dict(self.posted[nonce - 1].proposal.entries[2:])
        return [self._amounts[nonce][key] for key in set(keys) if key in self._amounts[nonce]]

    def fills(self, slots: range, keys: Collection[str]) -> dict[int, Fill]:
        """The keys' trades, by each slot's place in `slots`."""
        joined: dict[int, Fill] = {}
        for key in set(keys):
            for index, fill in self.traded(slots).get(key, {}).items():
                fill.add_to(joined.setdefault(index, Fill()))
        return joined

    def prices(self, nonce: int, slots: range) -> Ints:
        """Each slot's export and import price, as they stood when the proposal was made."""
        if (nonce, slots) not in self._prices:
            block = self.posted[nonce - 1].block
            announced = [event for event in self._replay.closes.band_events if event.log.block <= block]
            traded = {slots.start + index for own in self.traded(slots).values() for index in own}
            self._prices[nonce, slots] = np.array(bands_in(announced, slots, traded), np.int64).T
        return self._prices[nonce, slots]

    def statement(self, excerpt: Excerpt) -> CloseStatement:
        """An excerpt from before its close was applied gives the statement as it was then."""
        posted, closes, keys = self.posted[excerpt.nonce - 1], self._replay.closes, excerpt.own.account.keys
        assert closes.terms
        payment = None
        if posted.applied_at is not None and excerpt.status != "proposed":
            standings = [closes.standings[excerpt.nonce].get(key, Standing()) for key in keys]
            payment = Payment(posted.applied_at, *map(sum, zip(*standings, strict=True)))
        fills = self.fills(excerpt.own.heading.spans[-1].slots, keys)
        notice_ends = posted.proposed_at + closes.terms.notice_seconds
        return CloseStatement(
            excerpt, Posting(self._seconds, self.terms.fee_bps, notice_ends, fills, payment)
        )

    def traded(self, slots: range) -> dict[str, dict[int, Fill]]:
        """Every key's own `fills`."""
        if slots not in self._fills:
            state, by_key = self._replay.state, self._fills.setdefault(slots, {})
            period = Selection(None, *map(state.calendar.start, (slots.start, slots.stop)))
            for auction in self._examination.extract(period, Names({})).auctions():
                index = state.timing.slot_of(auction.number) - slots.start
                for key, fill in fills_of(auction.trades, self.terms.fee_bps).items():
                    fill.add_to(by_key.setdefault(key, {}).setdefault(index, Fill()))
        return self._fills[slots]

    def _slot(self, time: int) -> int:
        return -(-time // self._seconds)


def _holders(replay: Replay, names: Names, households: Mapping[str, str]) -> list[Holder]:
    keys: defaultdict[tuple[bool, str], list[str]] = defaultdict(list)
    for address in replay.state.ledger.seats:
        keys[address in households, households.get(address) or names(address)].append(address)
    roles: defaultdict[str, list[str]] = defaultdict(list)
    for role, address in replay.state.terms.service_accounts.items():
        roles[address].append(role)
    members = [Holder(name, "member", addresses) for (_, name), addresses in keys.items()]
    return members + [Holder(role := "+".join(own), role, [address]) for address, own in roles.items()]
