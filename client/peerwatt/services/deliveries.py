"""Which recent slots wait for readings, and what the closed ones hold, from the market's events."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator

from peerwatt.chain.events import Event
from peerwatt.chain.market import Market
from peerwatt.chain.node import Block
from peerwatt.chain.search import EventFollower, find_events, first_block_from
from peerwatt.chain.timing import Timing
from peerwatt.market.pool import Line
from peerwatt.services.auctions import accepted_in

_ROSTER = ("Admitted", "Removed", "Tenure")
_RETAIL = ("PagePosted", "Accepted", "Delivered", "Released")
_POOLED = ("PoolPage", "PoolCharged")


def due_slots(timing: Timing, now: int) -> range:
    """The slots that have ended by `now`, and whose deadline for readings has not come."""
    return range(max((now - timing.reading_seconds) // timing.slot_seconds, 1), now // timing.slot_seconds)


class Deliveries:
    """Follows the slots whose readings can still be posted, and those due in the last `past_seconds`.

    It keeps nothing on disk, and its memory does not grow with the market's age.
    """

    def __init__(self, market: Market, past_seconds: int) -> None:
        self._market, self._past_seconds = market, past_seconds
        terms = market.terms
        self._names = _ROSTER + (_POOLED if terms.pooled else _RETAIL if terms.metered else ())
        self._events = EventFollower(market, self._restart, self._names)
        self._forget()

    @property
    def block(self) -> Block | None:
        """The last block that was read."""
        return self._events.block

    def _forget(self) -> None:
        self._read_at: int | None = None
        self.members: dict[str, None] = {}
        """Those admitted now."""
        self.lines: dict[int, dict[str, Line]] = {}
        """What has been posted or released in each slot. The slot with the latest posting comes last."""
        self.complete: set[int] = set()
        """The pools whose last page is in."""
        self.uncharged: set[int] = set()
        """Those of them that are not yet wholly charged."""
        self.posted_block: int | None = None
        """The latest block in which a meter posted."""
        self._tenures: defaultdict[str, dict[int, int]] = defaultdict(dict)
        self._positions: defaultdict[int, Counter[str]] = defaultdict(Counter)
        self._pages: list[Event] = []

    def follow(self, block: Block) -> set[int]:
        """Reads on to `block`, and returns the slots that got a posting or a result, or expired."""
        touched: set[int] = set()
        if self.block == block:
            return touched
        self._events.follow(block, lambda events: touched.update(self._take_in(events)))
        if self._read_at is not None:
            touched.update(range(self._first_due(self._read_at), self._first_due(block.time)))
        self._read_at = block.time
        self._drop_before(self._first_slot(block.time))
        return touched

    def slots(self, now: int) -> range:
        """The slots that have ended by `now`, as far back as they are followed."""
        return range(self._first_slot(now), now // self._market.timing.slot_seconds)

    def waiting(self, slot: int) -> list[str]:
        """The members of whom the slot still lacks a reading. In a pool, those who belonged in that slot."""
        posted = self.lines.get(slot, {})
        if not self._market.terms.pooled:
            return [one for one, wh in self._positions.get(slot, {}).items() if wh and one not in posted]
        return [] if slot in self.complete else [one for one in self._members_in(slot) if one not in posted]

    def posted(self, slot: int) -> dict[str, int | None]:
        """The slot's readings that are final. None stands for a member who was closed without one."""
        is_final = slot in self.complete or (self.block and slot < self._first_due(self.block.time))
        left_out = dict.fromkeys(self._members_in(slot)) if is_final else {}
        return left_out | {member: line.reading_wh for member, line in self.lines.get(slot, {}).items()}

    def is_open(self, slot: int) -> bool:
        """Whether the slot waits for readings, or for someone to close it without them."""
        if not self._market.terms.pooled:
            return bool(self.waiting(slot))
        return slot not in self.complete and (slot in self.lines or any(self._members_in(slot)))

    def unposted(self, now: int, seconds: int, is_awaited: Callable[[str, int], bool]) -> list[int]:
        """The slots whose deadline passed in the last `seconds` with none of their awaited readings."""
        return [
            slot
            for slot in range(self._first_due(now - seconds), self._first_due(now))
            if all(line.reading_wh is None for line in self.lines.get(slot, {}).values())
            and any(is_awaited(member, slot) for member in (*self.lines.get(slot, ()), *self.waiting(slot)))
        ]

    @property
    def first_member_slot(self) -> int | None:
        """The first slot in which the market had a member."""
        return min((first for tenures in self._tenures.values() for first in tenures), default=None)

    def _members_in(self, slot: int) -> Iterator[str]:
        for member, tenures in self._tenures.items():
            if any(first <= slot < stop for first, stop in tenures.items()):
                yield member

    def _first_due(self, now: int) -> int:
        return due_slots(self._market.timing, now).start

    def _first_slot(self, now: int) -> int:
        return self._first_due(now - self._past_seconds)

    def _restart(self, last: Block) -> int:
        """Of the blocks before the first slot that is followed, only the roster is needed."""
        self._forget()
        market = self._market
        deployed, timing = market.deploy_block, market.timing
        opens = timing.windows(timing.auction(self._first_slot(last.time))).commit_opens
        first: int = max(first_block_from(market.node, opens, last), deployed)
        self._take_in(find_events(market, _ROSTER, range(deployed, first)))
        return first

    def _take_in(self, events: Iterable[Event]) -> set[int]:
        touched = set()
        for event in events:
            name, arguments, log = event
            if name == "Admitted":
                self.members[arguments["member"]] = None
            elif name == "Removed":
                self.members.pop(arguments["member"], None)
            elif name == "Tenure":
                self._tenures[arguments["member"]][arguments["fromSlot"]] = arguments["untilSlot"]
            elif name in ("PagePosted", "Accepted"):
                self._take_result(event)
                touched.add(self._market.timing.slot_of(arguments["auction"]))
            elif name == "PoolCharged":
                if arguments["closed"]:
                    self.uncharged.discard(arguments["slot"])
            else:
                slot, lines = arguments["slot"], _lines_of(event)
                self.lines[slot] = self.lines.pop(slot, {}) | {line.member: line for line in lines}
                touched.add(slot)
                if int(arguments.get("meter", "0"), 16):
                    self.posted_block = log.block
                if arguments.get("last"):
                    self.complete.add(slot)
                    self.uncharged.add(slot)
        return touched

    def _take_result(self, event: Event) -> None:
        auction = event.arguments["auction"]
        self._pages = [*(page for page in self._pages if page.arguments["auction"] == auction), event]
        if event.name == "Accepted":
            positions = self._positions[self._market.timing.slot_of(auction)]
            for trade in accepted_in(self._pages) or ():
                positions[trade.buyer] += trade.wh
                positions[trade.seller] -= trade.wh

    def _drop_before(self, first: int) -> None:
        for slots in (self.lines, self._positions):
            for slot in [slot for slot in slots if slot < first]:
                del slots[slot]
                self.complete.discard(slot)


def _lines_of(event: Event) -> Iterable[Line]:
    arguments = event.arguments
    if event.name == "PoolPage":
        return tuple(arguments["lines"])
    reading_wh = arguments.get("meteredWh")
    return [Line(arguments["member"], reading_wh, reading_wh or 0, arguments["tradedWh"])]
