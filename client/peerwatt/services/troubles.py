"""What is going wrong with a market's readings and balances, for /health, the live page and `status`."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Literal, NamedTuple

from peerwatt.chain.closes import stage
from peerwatt.chain.market import Market
from peerwatt.chain.node import Block
from peerwatt.chain.timing import Timing
from peerwatt.community.folder import CommunityFolder
from peerwatt.community.register import MemberRegister
from peerwatt.errors import InputError
from peerwatt.market.pool import share
from peerwatt.market.units import RATE_PER_PRICE
from peerwatt.meters.notes import count, name_some
from peerwatt.services.deliveries import Deliveries, due_slots
from peerwatt.services.heartbeat import MAX_LISTED, Heard, Hold, MeterReport, hear_meter
from peerwatt.services.runtime import Pace

Kind = Literal[
    "silent_meter",
    "overdue_readings",
    "missing_readings",
    "no_meter",
    "low_balance",
    "bad_file",
    "revised_readings",
    "unchecked",
    "held_readings",
    "unmatched_meter",
    "files_disagree",
    "rollback",
    "token_ban",
    "overdue_close",
]

_HELD = {
    "implausible": "implausible, and not posted unless released",
    "early": "zeros for times still to come when the file was made, and not posted unless released",
    "conflict": "in files that disagree, and posted just before the deadline",
    "zeros": "whole days of zeros, and posted just before the deadline",
    "provisional": "provisional, and posted just before the deadline",
}

_CLOSE_DUE_SECONDS = 50 * 86_400
"""A month, and time enough for its download."""
_RECENT_SECONDS = 3 * 86_400
"""How much of a member's past spending its balance should cover, beyond the slots that wait."""


class Trouble(NamedTuple):
    """`text` names nobody, so anyone may read it. `details` quote the community's files, and are private."""

    kind: Kind
    text: str
    members: Sequence[str] = ()
    """The addresses of those whom it concerns."""
    details: Sequence[str] = ()

    def line(self, names: Mapping[str, str]) -> str:
        """The text, with the first few members by name, or by address if they have none."""
        members = [names.get(member, member) for member in self.members]
        return f"{self.text} Members: {name_some(members)}." if members else self.text


def overdue_seconds(timing: Timing) -> int:
    """How long after its end a slot's readings are overdue. Half of their window is then left to act in."""
    return timing.reading_seconds // 2


class Troubles:
    """Finds troubles on the chain, in the register, and in the report that a meter leaves in `state`.

    A later `find` reads only the blocks that are new.
    """

    def __init__(
        self, market: Market, state: Path | None = None, community: CommunityFolder | None = None
    ) -> None:
        self._market, self._community = market, community
        self._state = state or (community.state if community else None)
        self._zone: tzinfo = community.zone if community else UTC
        self.deliveries = Deliveries(market, _RECENT_SECONDS)
        self.notes: list[str] = []
        """What the last `find` saw that is worth knowing and needs no action. They are private."""

    def find(self, block: Block) -> list[Trouble]:
        """The troubles as of `block`, the most urgent first."""
        if self._market.terms.monthly:
            faults = self._read_register()[1]
            return [*self._overdue_close(block), *_in_the_files(MeterReport(), faults)]
        self.deliveries.follow(block)
        if not self._market.terms.metered:
            return [*self._low_balances(block, 0)]
        heard = hear_meter(self._state, self._market.domain) if self._state else None
        silence = self._silence(heard) if heard else None
        report = heard.report if heard and not silence else None
        register, faults = self._read_register()
        waiting = list(filter(self.deliveries.is_open, due_slots(self._market.timing, block.time)))
        overdue = [slot for slot in waiting if self._waited(slot, block) >= 0]
        last_report = heard.report if heard else MeterReport()
        listed = register or MemberRegister(())
        names = listed.names()
        late, unmetered = [*self._overdue(overdue, report)], [*self._unmetered(block, report, register)]
        self.notes = [*self._before_the_market(last_report), *last_report.overruled]
        return [
            *([Trouble("silent_meter", silence)] if silence else ()),
            *(self._failure(report) if heard else self._silence_on_chain(block, waiting, overdue)),
            *_unmatched(last_report, [*late, *unmetered], names),
            *self._held(last_report.held, names),
            *late,
            *self._unposted(block, report, listed),
            *self._missing(listed),
            *unmetered,
            *self._low_balances(block, len(waiting)),
            *_in_the_files(last_report, faults),
        ]

    def _overdue_close(self, block: Block) -> Iterator[Trouble]:
        market, state = self._market, self._market.latest_close(block.number)
        standing = stage(market, state, block.time)
        since = state.closed_until * market.timing.slot_seconds
        if standing == "due" and block.time > state.notice_ends + market.timing.slot_seconds:
            text = (
                "A close is past its notice and not wholly applied. The treasurer should run `close` again."
            )
            yield Trouble("overdue_close", text)
        elif standing in ("none", "lapsed") and block.time > since + _CLOSE_DUE_SECONDS:
            lapsed = " The last proposal has lapsed." * (standing == "lapsed")
            yield Trouble("overdue_close", f"Nothing is closed from {self._spell_time(since)} on.{lapsed}")

    def _read_register(self) -> tuple[MemberRegister | None, list[str]]:
        if self._community is None or not self._community.register.exists():
            return None, []
        try:
            return self._community.read_register(), []
        except InputError as error:
            return None, [str(error)]

    def _waited(self, slot: int, block: Block) -> int:
        """For how long the slot's readings have been overdue."""
        timing = self._market.timing
        return block.time - timing.reading_window(slot)[0] - overdue_seconds(timing)

    def _silence(self, heard: Heard) -> str | None:
        if heard.has_ended:
            return "The meter process has stopped. No readings are posted until it is started again."
        # A running meter is quiet for longest while it waits for a transaction.
        if heard.age_seconds > 3 * Pace.of(self._market.timing).sending_seconds:
            return f"The meter process has given no sign of life for {_spell_age(heard.age_seconds)}."
        return None

    def _failure(self, report: MeterReport | None) -> Iterator[Trouble]:
        if report and report.failure:
            yield Trouble("silent_meter", "The meter runs, but fails to post.", details=[report.failure])

    def _silence_on_chain(self, block: Block, waiting: list[int], overdue: list[int]) -> Iterator[Trouble]:
        """Without the meter's report, a meter that is down looks like readings that are late."""
        posted, community = self.deliveries.posted_block, self._community
        if posted is None and waiting and community and community.keystore("meter").exists():
            yield Trouble("silent_meter", "The meter process has not been started, and slots wait for it.")
        elif overdue:
            quiet = block.time - self._market.node.block(posted).time if posted else None
            if quiet is None or quiet >= overdue_seconds(self._market.timing):
                lately = "lately" if quiet is None else f"for {_spell_age(quiet)}"
                yield Trouble("silent_meter", f"The meter has posted nothing {lately}. It may be down.")

    def _overdue(self, overdue: list[int], report: MeterReport | None) -> Iterator[Trouble]:
        if not overdue:
            return
        timing = self._market.timing
        # A pool waits as a whole, so only the meter knows who holds it up.
        members = report.late if report else []
        if not self._market.terms.pooled:
            members = list(dict.fromkeys(one for slot in overdue for one in self.deliveries.waiting(slot)))
        text = (
            f"Readings are overdue for {count(len(overdue), 'slot')}. "
            f"The oldest, of {self._spell_time(overdue[0] * timing.slot_seconds)}, "
            f"closes without them at {self._spell_time(timing.reading_window(overdue[0])[1])}."
        )
        yield Trouble("overdue_readings", text, members, _strangers(report))

    def _held(self, held: Sequence[Hold], names: Mapping[str, str]) -> Iterator[Trouble]:
        if not held:
            return
        deadline = self._market.timing.reading_window(min(hold.first_slot for hold in held))[1]
        text = f"The meter holds back doubtful readings. The first is due by {self._spell_time(deadline)}."
        details = [self.describe(hold, names) for hold in held[:MAX_LISTED]]
        details += [f"And {len(held) - MAX_LISTED:,} more."] * (len(held) > MAX_LISTED)
        details.append("Add a corrected file, or post them as they are with: peerwatt meter --release NAME")
        yield Trouble("held_readings", text, list(dict.fromkeys(hold.member for hold in held)), details)

    def describe(self, hold: Hold, names: Mapping[str, str]) -> str:
        slots, cause = self._spell_slots(hold.first_slot, hold.last_slot), _HELD.get(hold.kind, hold.kind)
        name = names.get(hold.member, hold.member)
        return f"{name}, {count(hold.readings, 'reading')} {slots} ({hold.files}): {cause}."

    def _unposted(
        self, block: Block, report: MeterReport | None, register: MemberRegister
    ) -> Iterator[Trouble]:
        """A running meter looks further back."""
        seconds = self._market.timing.slot_seconds
        slots = self.deliveries.unposted(
            block.time, _RECENT_SECONDS, lambda member, slot: register.is_awaited(member, slot * seconds)
        )
        found = [(len(slots), slots[0], slots[-1])] if slots else []
        found += [report.unposted] if report and report.unposted else []
        if found:
            number, first, last = max(found)
            text = (
                f"The deadline passed with no reading posted for {count(number, 'slot')}, "
                f"{self._spell_slots(first, last)}. Their readings can no longer be posted."
            )
            yield Trouble("missing_readings", text)

    def _before_the_market(self, report: MeterReport) -> Iterator[str]:
        if report.earliest_slot is not None and (first := self.deliveries.first_member_slot):
            yield (
                f"The files have readings from before the market began, "
                f"{self._spell_slots(report.earliest_slot, first - 1)}. These cannot be posted."
            )

    def _missing(self, register: MemberRegister) -> Iterator[Trouble]:
        deliveries, seconds = self.deliveries, self._market.timing.slot_seconds
        closed = (slot for slot in reversed(deliveries.lines) if not deliveries.is_open(slot))
        if (slot := next(closed, None)) is None:
            return
        members = [
            member
            for member, wh in deliveries.posted(slot).items()
            if wh is None and member in deliveries.members and register.is_awaited(member, slot * seconds)
        ]
        if members:
            lacking, start = count(len(members), "reading"), self._spell_time(slot * seconds)
            yield Trouble(
                "missing_readings", f"The last slot to close, of {start}, lacked {lacking}.", members
            )

    def _unmetered(
        self, block: Block, report: MeterReport | None, register: MemberRegister | None
    ) -> Iterator[Trouble]:
        members = report.unmetered if report else []
        if report is None and register is not None:
            # Files may know a member by its name, so one whose readings get posted needs no meter number.
            metered = {row.address for row in register.at(block.time) if row.meters}
            metered.update(*(self._with_readings(slot) for slot in self._recent_slots()))
            others = (member for member in self.deliveries.members if member not in metered)
            members = [member for member in others if register.is_awaited(member, block.time)]
        if members:
            effect = " Every pool waits for them until its deadline." if self._market.terms.pooled else ""
            text = f"No meter is known for {count(len(members), 'member')}.{effect}"
            yield Trouble("no_meter", text, members, _strangers(report))

    def _with_readings(self, slot: int) -> Iterator[str]:
        return (member for member, line in self.deliveries.lines[slot].items() if line.reading_wh is not None)

    def _recent_slots(self) -> list[int]:
        most = _RECENT_SECONDS // self._market.timing.slot_seconds
        return sorted(self.deliveries.lines, reverse=True)[:most]

    def _low_balances(self, block: Block, waiting: int) -> Iterator[Trouble]:
        """A balance should cover the bond, the recent spending once more, and the slots that wait."""
        market, slots = self._market, self._recent_slots()
        band = market.band(block.time // market.timing.slot_seconds)
        rate = abs(band.export_price + band.import_price) * RATE_PER_PRICE // 2
        bought_wh: Counter[str] = Counter()
        unpaid_wh: Counter[str] = Counter()
        for slot in slots:
            lines = self.deliveries.lines[slot].values()
            shared = share([line.counted_wh for line in lines]) if market.terms.pooled else None
            for index, (member, _, _, traded_wh) in enumerate(lines):
                bought_wh[member] += shared[index] if shared else traded_wh
                unpaid_wh[member] += shared[index] - traded_wh if shared else 0
        low = []
        for member in self.deliveries.members:
            account = market.account(member)
            # Trades are paid at once, so a waiting slot will still charge only what was shared beyond them.
            needed_wh = max(bought_wh[member], 0) + max(unpaid_wh[member], 0) * waiting // max(len(slots), 1)
            needed = max(market.terms.bond, needed_wh * rate, 1)
            if account.balance - account.collateral < needed:
                low.append(member)
        if low:
            effect = (
                "shares only what it can pay for" if market.terms.pooled else "can only order what it can pay"
            )
            text = f"The balance of {count(len(low), 'member')} is running low. A member {effect}."
            yield Trouble("low_balance", text, low)

    def _spell_slots(self, first: int, last: int) -> str:
        seconds = self._market.timing.slot_seconds
        return f"from {self._spell_time(first * seconds)} to {self._spell_time((last + 1) * seconds)}"

    def _spell_time(self, time: int) -> str:
        return f"{datetime.fromtimestamp(time, self._zone):%Y-%m-%d %H:%M{':%S' if time % 60 else ''} %Z}"


def _strangers(report: MeterReport | None) -> list[str]:
    """A mistyped meter number is the likeliest reason why a member's readings are not found."""
    if report is None or not report.strangers:
        return []
    return [f"The files have meters that the register lacks: {name_some(report.strangers)}."]


def _unmatched(report: MeterReport, others: Sequence[Trouble], names: Mapping[str, str]) -> Iterator[Trouble]:
    """It leaves out the members whom the `others` already show beside the unknown meters."""
    shown = {member for trouble in others for member in trouble.members}
    if members := [member for member in report.unread if member not in shown]:
        text = (
            f"The files have no readings for {count(len(members), 'member')}, and a meter that is nobody's. "
            "A meter number in the register may be wrong, and slots wait until it is right."
        )
        guesses = [
            f"The meter {report.unread[member]} may be that of {names.get(member, member)}."
            for member in members[:MAX_LISTED]
            if report.unread[member]
        ]
        yield Trouble("unmatched_meter", text, members, [*_strangers(report), *guesses])


def _in_the_files(report: MeterReport, register_faults: Sequence[str]) -> Iterator[Trouble]:
    if report.disputes:
        text = "Meter files that came together disagree. Take the outdated ones out of the folder."
        yield Trouble("files_disagree", text, details=report.disputes)
    if faults := list(dict.fromkeys([*register_faults, *report.faults])):
        text = "A meter file or the register cannot be read in full."
        yield Trouble("bad_file", text, details=faults)
    if report.revisions:
        text = f"{count(report.revisions, 'reading')} changed or came after the slot was closed."
        advice = f"They are listed in {report.revisions_file}. Move that file away once it is dealt with."
        yield Trouble("revised_readings", text, details=[advice])


def _spell_age(seconds: float) -> str:
    for noun, length in (("day", 86_400), ("hour", 3_600), ("minute", 60)):
        if seconds >= 2 * length:
            return count(int(seconds // length), noun)
    return count(int(seconds), "second")
