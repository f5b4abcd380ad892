"""The meter's loop: it decides which slots can be posted, and signs and posts their readings."""

import logging
from collections.abc import Collection, Iterable
from datetime import UTC, tzinfo

from peerwatt.chain.market import Market
from peerwatt.chain.pools import post_pool
from peerwatt.chain.sender import Sender
from peerwatt.chain.structs import PoolStatus, Role
from peerwatt.errors import InputError, NodeError, PeerwattError
from peerwatt.files.clock import Clock
from peerwatt.meters.notes import count, name_some
from peerwatt.services.deliveries import Deliveries, due_slots
from peerwatt.services.heartbeat import MAX_HOLDS, MAX_LISTED, Heartbeat, MeterReport
from peerwatt.services.keeper import unless_overtaken
from peerwatt.services.meter.downloads import Downloads
from peerwatt.services.meter.holds import Holds
from peerwatt.services.meter.members import RegisterSource
from peerwatt.services.meter.readings import MemberReadings
from peerwatt.services.meter.remarks import remark
from peerwatt.services.meter.revisions import REVISION_SECONDS, Revisions
from peerwatt.services.runtime import Moment, Watch, surviving
from peerwatt.services.troubles import overdue_seconds

log = logging.getLogger(__name__)

_SLOTS_A_STEP = 24
"""After this many the loop looks at the chain's time again, and at whether it has been asked to stop."""
_MOST_MARGIN_SECONDS = 3_600
_UNPOSTED_SECONDS = 31 * 86_400


class Meter:
    """Posts the readings in `downloads` for the members in `register`.

    A retail market takes each trader's reading as soon as it is there. A pool is posted when all its readings
    are there, or else shortly before its deadline, in pages of at most `page_size` members. The chain alone
    says what has been posted, so the process can be killed at any moment. A `replay` maps slots onto
    old data. Doubtful readings are held back, except those of the `accepted` kinds. Days are those of `zone`.
    """

    def __init__(
        self,
        market: Market,
        sender: Sender,
        watch: Watch,
        downloads: Downloads,
        register: RegisterSource,
        *,
        replay: Clock | None = None,
        revisions: Revisions | None = None,
        heartbeat: Heartbeat | None = None,
        page_size: int | None = None,
        zone: tzinfo = UTC,
        accepted: Collection[str] = (),
    ) -> None:
        self._market, self._sender, self._watch, self._page_size = market, sender, watch, page_size
        self._downloads, self._register, self._zone, self._accepted = downloads, register, zone, accepted
        self._clock = replay or Clock(0, 0, market.timing.slot_seconds)
        self._revisions = revisions or Revisions(downloads.store, market.timing.slot_seconds)
        self._heartbeat = heartbeat or Heartbeat(None)
        self._deliveries = Deliveries(market, REVISION_SECONDS)
        self._sources = downloads.changes, register.current(), self._heartbeat.released()
        self._readings, self._holds = self._read()
        self._remarks = MeterReport()
        self._remarked: tuple[Holds, range] | None = None
        """What the remarks were made from. It is None after a posting."""
        self._compared: MemberReadings | None = None
        self._due = range(0)
        self._lacking: dict[int, list[str]] = {}
        """For each slot that was looked at since the files last changed, whose are missing or held."""
        self._others: set[int] = set()
        """The slots for which this key is not a meter."""
        self._seen: tuple[Moment, MemberReadings] | None = None
        self._failure: str | None = None

    def check(self) -> None:
        """Raises `InputError` if this key could never post a reading, or never find one."""
        market, address = self._market, self._sender.address
        if market.terms.monthly:
            raise InputError("a monthly market takes no readings on the chain: use `peerwatt close`")
        if not market.terms.metered:
            raise InputError("this market does not settle against meters, so it takes no readings")
        now = self._watch.look().head.time
        slots = due_slots(market.timing, now).start, now // market.timing.slot_seconds
        if not any(
            market.has_role(Role.METER, address, slot)
            for slot in (*slots, market.timing.first_unopened_slot(now))
        ):
            raise InputError(f"{address} is not a meter of this market: its admin must appoint it")
        self._refresh()
        readings, rows = self._readings, self._register.current().rows
        if not self._downloads.watches_a_folder and not any(map(readings.has_files, rows)):
            unmatched = "no member in the meter files has an address: check the members' names"
            raise InputError(unmatched if readings.strangers else [*self._downloads.faults, unmatched][0])
        if absent := list(dict.fromkeys(row.name for row in rows if not readings.has_files(row))):
            log.warning("the meter files hold no readings yet for %s", name_some(absent))

    def step(self) -> None:
        self._heartbeat.beat()
        self._refresh()
        moment = self._watch.look()
        touched = self._deliveries.follow(moment.confirmed)
        for slot in touched:
            self._lacking.pop(slot, None)
            self._remarked = None
        with surviving("the list of revisions"):
            self._list_revisions(touched, moment)
        if (moment, self._readings) != self._seen:
            self._seen = moment, self._readings
            self._post_due(moment)
        self._heartbeat.beat(self._report(moment))

    def _refresh(self) -> None:
        self._downloads.scan(self._heartbeat.beat, self._now)
        sources = self._downloads.changes, self._register.current(), self._heartbeat.released()
        if sources != self._sources:
            known, self._sources, self._lacking = self._readings.strangers, sources, {}
            self._readings, self._holds = self._read(self._readings)
            if strangers := [label for label in self._readings.strangers if label not in known]:
                log.warning("no member has the name or the meter %s", name_some(strangers))

    def _read(self, earlier: MemberReadings | None = None) -> tuple[MemberReadings, Holds]:
        _, register, released = self._sources
        seconds = self._market.timing.slot_seconds
        readings = MemberReadings(
            self._downloads.store, register, self._clock, seconds, self._zone, earlier=earlier
        )
        return readings, Holds(readings, released, self._accepted)

    def _now(self) -> int:
        """The chain's time, on the data's clock."""
        clock, seconds = self._clock, self._market.timing.slot_seconds
        passed = self._market.node.block().time - clock.first_slot * seconds
        return clock.start + passed * clock.slot_seconds // seconds

    def _list_revisions(self, touched: set[int], moment: Moment) -> None:
        deliveries, readings = self._deliveries, self._readings
        compared, self._compared = self._compared, None  # After a failure, every slot is compared again.
        if compared is not readings:
            touched.update(readings.changed_since(compared, deliveries.slots(moment.head.time)))
        self._revisions.compare(touched, deliveries, readings, self._holds)
        self._compared = readings
        self._revisions.write()

    def _post_due(self, moment: Moment) -> None:
        timing, now = self._market.timing, moment.head.time
        # A slot counts as ended once a confirmed block says so, since by then its members are known for good.
        due = range(due_slots(timing, now).start, moment.confirmed.time // timing.slot_seconds)
        self._leave(range(self._due.start, min(self._due.stop, due.start)))
        self._due, self._failure, posted = due, None, 0
        margin = min(timing.reading_seconds // 4, _MOST_MARGIN_SECONDS)
        for slot in due:
            is_last_call = now >= timing.reading_window(slot)[1] - margin
            if slot in self._others or not self._is_ready(slot, is_last_call):
                continue
            try:
                if self._post(slot, is_last_call):
                    posted += 1
                    self._heartbeat.beat()
                    self._refresh()
            except PeerwattError as error:
                self._failure = f"slot {slot}: {error}"
                log.warning("%s", self._failure)
                if isinstance(error, NodeError):
                    return
            if posted == _SLOTS_A_STEP:
                self._seen = None
                return

    def _leave(self, slots: range) -> None:
        for slot in slots:
            if slot not in self._others and (members := self._lack(slot)):
                log.warning("slot %d: no reading for %s came by the deadline", slot, self._name(members))
            self._lacking.pop(slot, None)
            self._others.discard(slot)

    def _is_ready(self, slot: int, is_last_call: bool) -> bool:
        deliveries = self._deliveries
        if self._market.terms.pooled:
            is_ready = (is_last_call or not self._lack(slot)) and deliveries.is_open(slot)
            return is_ready or slot in deliveries.uncharged
        waiting = (one for one in deliveries.waiting(slot) if is_last_call or one not in self._lack(slot))
        return any(self._holds.net_wh(one, slot, is_last_call) is not None for one in waiting)

    def _lack(self, slot: int) -> list[str]:
        if slot not in self._lacking:
            self._lacking[slot] = [
                member
                for member in self._deliveries.waiting(slot)
                if self._readings.is_awaited(member, slot) and self._holds.net_wh(member, slot) is None
            ]
        return self._lacking[slot]

    def _post(self, slot: int, is_last_call: bool) -> bool:
        """Returns whether it sent anything. The latest block may hold what no confirmed one does yet."""
        if not self._market.has_role(Role.METER, self._sender.address, slot):
            self._others.add(slot)
            return False
        return (self._post_pool if self._market.terms.pooled else self._post_traders)(slot, is_last_call)

    def _post_traders(self, slot: int, is_last_call: bool) -> bool:
        market, net_wh = self._market, self._holds.net_wh
        readings = {
            member: wh
            for member in self._deliveries.waiting(slot)
            if (wh := net_wh(member, slot, is_last_call)) is not None and market.position(slot, member)
        }
        if readings:
            market.deliver(self._sender, self._sender.account, slot, readings)
            log.info("slot %d: posted %d readings", slot, len(readings))
        return bool(readings)

    def _post_pool(self, slot: int, is_last_call: bool) -> bool:
        market, readings, state = self._market, self._readings, self._market.pool(slot)
        if state.status is PoolStatus.CLOSED:
            return False
        seats = market.standings(slot, state.last_seat) if state.status < PoolStatus.CHARGING else []
        members = [member for _, member, was_member, traded in seats if was_member or traded]
        found = {
            one: wh for one in members if (wh := self._holds.net_wh(one, slot, is_last_call)) is not None
        }
        lacking = [member for member in members if member not in found and readings.is_awaited(member, slot)]
        if lacking and not is_last_call:
            self._lacking[slot] = lacking  # One who traded and then left is known only now.
            return False
        if state.status is not PoolStatus.NONE:
            log.info("slot %d: going on with its pool, which was left half done", slot)
        with unless_overtaken():
            post_pool(market, self._sender, self._sender.account, slot, found, self._page_size)
            log.info("slot %d: posted %d readings", slot, len(found))
            if lacking:
                log.warning("slot %d: no reading for %s came by the deadline", slot, self._name(lacking))
        return True

    def _report(self, moment: Moment) -> MeterReport:
        timing, readings, now = self._market.timing, self._readings, moment.head.time
        overdue = range(self._due.start, (now - overdue_seconds(timing)) // timing.slot_seconds)
        late = {member: None for slot in overdue if slot not in self._others for member in self._lack(slot)}
        faults = [*filter(None, [self._register.problem]), *self._downloads.faults]
        more = [f"and {count(len(faults) - MAX_LISTED, 'more fault')}"] if len(faults) > MAX_LISTED else []
        remarks = self._remark()
        unposted = self._deliveries.unposted(moment.confirmed.time, _UNPOSTED_SECONDS, readings.is_awaited)
        return MeterReport(
            late=list(late),
            unmetered=[
                member
                for member in self._deliveries.members
                if readings.is_unmetered(member, now // timing.slot_seconds)
            ],
            strangers=readings.strangers[:MAX_LISTED],
            faults=faults[:MAX_LISTED] + more,
            failure=self._failure,
            revisions=self._revisions.count,
            revisions_file=str(self._revisions.path) if self._revisions.path else None,
            held=remarks.held[:MAX_HOLDS],
            unread=remarks.unread,
            disputes=remarks.disputes[:MAX_LISTED],
            overruled=remarks.overruled[:MAX_LISTED],
            unposted=(len(unposted), unposted[0], unposted[-1]) if unposted else None,
            earliest_slot=remarks.earliest_slot,
        )

    def _remark(self) -> MeterReport:
        if self._remarked != (self._holds, self._due):
            known = {(hold.member, hold.kind) for hold in self._remarks.held}
            self._remarks = remark(
                self._readings, self._holds, self._deliveries, self._due, self._clock, self._downloads.name
            )
            self._remarked = self._holds, self._due
            for hold in self._remarks.held:
                if (hold.member, hold.kind) not in known:
                    name = self._name([hold.member])
                    log.warning("readings of %s in %s are held back: %s", name, hold.files, hold.kind)
        return self._remarks

    def _name(self, members: Iterable[str]) -> str:
        register = self._register.current()
        return name_some([row.name if (row := register.holder(member)) else member for member in members])
