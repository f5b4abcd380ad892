"""A monthly market's closes and prices as the chain has them, and applying a close to its end.

The contract remembers how far a close has come, so every function here can be called again after a crash.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from peerwatt.chain.events import Event
from peerwatt.chain.market import Market, Mined
from peerwatt.chain.node import TRANSACTION_GAS_CAP
from peerwatt.chain.refusals import WORDS
from peerwatt.chain.search import find_events
from peerwatt.chain.sender import Sender
from peerwatt.chain.structs import CloseState, CloseStatus, Proposal, Role, pack_entry
from peerwatt.errors import NodeError, Refused
from peerwatt.market.closes import Entry
from peerwatt.market.orders import Band
from peerwatt.market.units import format_money

LAPSE_SECONDS = 30 * 86_400
MAX_CLOSE_SECONDS = 366 * 86_400
MAX_SEATS = 3_000
"""A proposal lists every seat in one transaction."""
CLOSE_EVENTS = ("CloseProposed", "CloseCancelled", "CloseApplied", "DebtIncurred")
BAND_EVENTS = ("BandSet", "BandsAmended")

_ONE_PAGE_ENTRIES = 36
"""So many fit one page even if all of them traded on every day of a month."""

Stage = Literal["none", "notice", "due", "lapsed"]


@dataclass
class PostedClose:
    """A proposal, and what became of it. `debts` has the part of each amount that was not paid."""

    proposal: Proposal
    meter: str
    proposed_at: int
    block: int
    status: Literal["proposed", "cancelled", "replaced", "applying", "applied"] = "proposed"
    applied_at: int | None = None
    debts: Counter[str] = field(default_factory=Counter)

    @property
    def is_withdrawn(self) -> bool:
        return self.status in ("cancelled", "replaced")


def closes_in(events: Iterable[Event]) -> list[PostedClose]:
    """Every proposal among a market's events, in order."""
    closes: list[PostedClose] = []
    for event in events:
        follow_closes(closes, event)
    return closes


def follow_closes(closes: list[PostedClose], event: Event) -> None:
    """Takes in the market's next event."""
    name, arguments, log = event
    if name == "CloseProposed":
        if closes and closes[-1].status == "proposed":
            closes[-1].status = "replaced"
        proposal = Proposal(
            *(arguments[key] for key in ("nonce", "fromSlot", "endSlot", "digest", "entries"))
        )
        closes.append(PostedClose(proposal, arguments["meter"], arguments["time"], log.block))
    elif closes and name == "CloseCancelled":
        closes[-1].status = "cancelled"
    elif closes and name == "DebtIncurred":
        closes[-1].debts[arguments["account"]] += arguments["amount"]
    elif closes and name == "CloseApplied":
        closes[-1].status = "applied" if arguments["finished"] else "applying"
        closes[-1].applied_at = arguments["time"] if arguments["finished"] else None


def read_closes(market: Market) -> list[PostedClose]:
    """Every proposal that the market has had, in order."""
    head = market.node.block().number
    state = market.latest_close(head)
    closes = closes_in(find_events(market, CLOSE_EVENTS, range(market.deploy_block, head + 1)))
    ends = [one.proposal.end_slot for one in closes if one.status == "applied"]
    closed_until = ends[-1] if ends else market.close_terms.first_slot
    if len(closes) != state.nonce or closed_until != state.closed_until:
        raise NodeError(f"the node's logs do not hold all of the market's {state.nonce} proposed closes")
    return closes


def schedule_in(events: Iterable[Event]) -> list[tuple[int, Band]]:
    """Each band that the contract holds, with its first slot. A change drops those from its own slot on."""
    changes: list[tuple[int, Band]] = []
    for arguments in (event.arguments for event in events if event.name == "BandSet"):
        while changes and changes[-1][0] >= arguments["fromSlot"]:
            changes.pop()
        changes.append((arguments["fromSlot"], arguments["band"]))
    return changes


def bands_in(events: Sequence[Event], slots: range, traded: Iterable[int]) -> list[Band]:
    """The band that a close takes for each slot. A slot in `traded` keeps the band of its auctions."""
    amended = dict[int, Band]()
    for name, arguments, _ in events:
        if name == "BandsAmended":
            amended |= _spread(
                arguments["changes"], range(slots.start, min(slots.stop, arguments["endSlot"]))
            )
    for slot in traded:
        amended.pop(slot, None)
    bands = _spread(schedule_in(events), slots) | amended
    return [bands[slot] for slot in slots]


def _spread(changes: Iterable[tuple[int, Band]], slots: range) -> dict[int, Band]:
    """For each slot, the last of the changes that begins at or before it."""
    bands, end = dict[int, Band](), slots.stop
    for start, band in reversed(list(changes)):
        bands |= dict.fromkeys(range(max(start, slots.start), end), band)
        end = min(end, start)
    return bands


def stage(market: Market, state: CloseState, now: int) -> Stage:
    """Where the latest proposal stands at chain time `now`. One that is partly applied is due."""
    if state.status is not CloseStatus.PROPOSED:
        return "none" if state.status is CloseStatus.NONE else "due"
    is_signed = market.has_role(Role.METER, state.meter, market.timing.first_unopened_slot(now))
    if not is_signed or now >= state.notice_ends + LAPSE_SECONDS:
        return "lapsed"
    return "notice" if now < state.notice_ends else "due"


def latest_proposal(market: Market, state: CloseState) -> Proposal:
    blocks = range(state.proposed_in, state.proposed_in + 1)
    for close in closes_in(find_events(market, ["CloseProposed"], blocks)):
        if close.proposal.nonce == state.nonce:
            return close.proposal
    raise NodeError(f"the node's logs do not hold proposal {state.nonce}")


def most_lacking(market: Market, state: CloseState, entries: Sequence[Entry]) -> int:
    """The most that the latest proposal can still need from the reserve. Collateral may cover some of it."""
    if state.status is CloseStatus.NONE or state.step > len(entries):
        return 0
    debits = (one for one in entries[state.step :] if one.amount > 0 and one.account != market.terms.reserve)
    payable = sum(min(amount, market.account(account).free) for account, amount in debits)
    return max(state.credits - state.held - payable, 0)


def apply_close(market: Market, sender: Sender) -> Mined:
    """Applies what is left of the latest proposal, page by page. Another sender may get there first.

    A first page makes a close final, so one of several pages is begun only if it can be finished.
    """
    state, mined = market.latest_close(), Mined([], [])
    if state.status is CloseStatus.NONE:
        raise Refused("NoProposal", WORDS["NoProposal"])
    entries = latest_proposal(market, state).entries
    if state.status is CloseStatus.PROPOSED and len(entries) > _ONE_PAGE_ENTRIES:
        if market.node.gas_cap < TRANSACTION_GAS_CAP:
            raise NodeError(
                f"a close of this size needs a chain whose blocks take {TRANSACTION_GAS_CAP:,} gas"
            )
        lacking = most_lacking(market, state, entries)
        limits = {
            "AdvanceNotAllowed": state.allowance,
            "ReserveShort": market.account(market.terms.reserve).balance,
        }
        for rule in (rule for rule, most in limits.items() if lacking > most):
            raise Refused(rule, WORDS[rule].format(advance=f"up to {format_money(lacking)}"))
    while True:
        try:
            mined += market.send(sender, "applyClose", [pack_entry(entry) for entry in entries])
        except Refused:
            if market.latest_close().closed_until < state.end_slot:
                raise
        if market.latest_close().closed_until >= state.end_slot:
            return mined


def overdue_spans(market: Market, now: int) -> list[range]:
    """The slots that no close covers and whose deadline has passed, in spans that `release` can take."""
    seconds = market.timing.slot_seconds
    deployed = market.first_block().time // seconds
    first = max(market.latest_close().closed_until, deployed)
    end = (now - market.timing.reading_seconds) // seconds
    size = MAX_CLOSE_SECONDS // seconds
    return [range(start, min(start + size, end)) for start in range(first, end, size)]
