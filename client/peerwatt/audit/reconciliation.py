"""Comparing the end of a replay with what the contract said of itself at the same block."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, pairwise

from peerwatt.audit.findings import Finding, Notice, Topic
from peerwatt.audit.funds import describe_unread
from peerwatt.audit.replay import Replay
from peerwatt.chain.events import decode
from peerwatt.chain.node import Log
from peerwatt.chain.record import Snapshot
from peerwatt.chain.structs import Status
from peerwatt.market.allocation import Allocation, retail_allocation
from peerwatt.market.units import format_money


def find_mismatch(replay: Replay, logs: Sequence[Log], closing: Snapshot) -> Finding | None:
    """The first way in which the two differ. One missing event would otherwise show in several."""
    mismatches = chain(
        _count_mismatches(replay, logs, closing),
        _state_mismatches(replay, logs, closing),
        _account_mismatches(replay, closing),
    )
    return next(mismatches, None)


def trace_back(stop: Finding, replay: Replay, closing: Snapshot) -> Finding:
    """The finding at which a replay stopped, or the missing event that caused it.

    A lost reading is missed by no later event. It only leaves the retailer with the wrong balance.
    """
    if replay.event_count >= closing.event_count:
        return stop
    counts = _describe_counts(replay, closing)
    if stop.rule in ("WrongDebt", "InsufficientFunds"):
        for auction, clue in _unread_clues(replay, closing):
            return Finding(auction, "MissingEvent", f"{counts}; {clue}. Later, {stop.detail}")
    return replace(stop, detail=f"{stop.detail}; {counts}")


def find_shortfall(replay: Replay, closing: Snapshot) -> Finding | None:
    if closing.held >= replay.funds.backed:
        return None
    held, backed = format_money(closing.held), format_money(replay.funds.backed)
    return Finding(None, "Insolvent", f"the contract holds {held} of its token, but owes {backed}")


def closing_notices(replay: Replay, closing: Snapshot) -> Iterator[Notice]:
    """What is left open at the last block."""
    state, latest = replay.state, replay.auctions.latest
    if replay.auctions.unresolved is not None:
        stage = "is still under way"
        if latest.status is Status.ACCEPTED:
            stage = f"has a result, of which {latest.unsettled:,} trades wait for anyone to settle them"
        elif closing.time >= latest.windows.closes:
            stage = "got no result in time, and waits for anyone to expire it"
        yield Notice(
            Topic.UNFINISHED, f"An auction for {state.calendar.spell(latest.slot)} {stage}.", latest.number
        )
    if state.terms.pooled:
        yield from replay.pools.closing_notices(closing.time)
    for slot, member, wh in () if state.terms.pooled else replay.auctions.open_positions():
        if closing.time >= state.timing.reading_window(slot)[1]:
            detail = (
                f"{describe_unread(state, slot, member, wh)} Its position waits for anyone to release it."
            )
            yield Notice(Topic.MISSING_READING, detail, replay.auctions.of_slot(slot))
    for close in replay.closes.posted[-1:]:
        if close.status in ("proposed", "applying"):
            stage = "is not applied" if close.status == "proposed" else "waits for anyone to finish it"
            yield Notice(Topic.UNFINISHED, f"The close in proposal {close.proposal.nonce} {stage}.")
    debt = "{} still owes the reserve" if state.terms.monthly else "The retailer still owes {}"
    for member, owed in closing.owed.items():
        yield Notice(Topic.DEBT, f"{debt.format(member)} {format_money(owed)}.")
    if (surplus := closing.held - replay.funds.backed) > 0:
        detail = (
            f"The contract holds {format_money(surplus)} that came by no deposit and belongs to no account."
        )
        yield Notice(Topic.SURPLUS, detail)


def open_allocations(replay: Replay, now: int) -> Iterator[Allocation]:
    """The rows of the traders whose slots are not closed yet, by slot. They have no readings."""
    state = replay.state
    if state.terms.pooled:
        yield from replay.pools.open_allocations(now)
        return
    for slot, fills in sorted(state.open_slots.items()):
        start, band = state.calendar.start(slot), replay.administration.band(slot)
        in_time = now < state.timing.reading_window(slot)[1]
        for member, fill in fills.items():
            row = retail_allocation(start, member, band, fill, None)
            yield row._replace(reading="awaited") if in_time and row.traded_wh else row


def count_missing_readings(replay: Replay, now: int) -> int:
    """The readings that the market needed and can no longer take, whether or not their slots are closed."""
    overdue = sum(row.reading == "missing" for row in open_allocations(replay, now))
    unposted = sum(count for _, count in replay.pools.unposted(now))
    return replay.state.missing_readings + overdue + unposted


def _describe_counts(replay: Replay, closing: Snapshot) -> str:
    return f"the history has {replay.event_count:,} events, but the contract counted {closing.event_count:,}"


def _count_mismatches(replay: Replay, logs: Sequence[Log], closing: Snapshot) -> Iterator[Finding]:
    counts = _describe_counts(replay, closing)
    if replay.event_count > closing.event_count:
        twins = (log for before, log in pairwise(logs) if before[2:] == log[2:])
        yield Finding(next(map(replay.auction_of, twins), None), "ExtraEvent", counts)
    elif replay.event_count < closing.event_count:
        auction, clue = next(_clues(replay, logs, closing), (None, ""))
        yield Finding(auction, "MissingEvent", f"{counts}; {clue}" if clue else counts)
    elif replay.auctions.due:
        yield Finding(
            replay.auctions.unresolved, "MissingEvent", f"the history ends before {replay.auctions.due}"
        )
    elif due := replay.state.due:
        yield Finding(due.auction, "MissingEvent", f"the history ends before {due.name}")


def _clues(replay: Replay, logs: Sequence[Log], closing: Snapshot) -> Iterator[tuple[int | None, str]]:
    """Where events may be missing, when none that is left depends on them. The surest sign comes first."""
    auctions, latest = replay.auctions, replay.auctions.latest
    if (latest.number, latest.status) != (closing.latest_auction, closing.latest_status):
        if auctions.unresolved is not None:
            yield latest.number, "it ends in the middle of this auction"
        yield closing.latest_auction, "it ends before this auction, which the contract has as its latest"
    for before, log in pairwise(logs):
        # The token's own logs, which are not in the history, come only beside a deposit or a withdrawal.
        gap = before.transaction == log.transaction and log.position > before.position + 1
        if gap and not {decode(before).name, decode(log).name} & {"Deposited", "Withdrawn"}:
            yield replay.auction_of(log), f"there is a gap in the logs of transaction {log.transaction}"
    for slot in replay.pools.open:
        yield (
            auctions.of_slot(slot),
            "one may be a page or the charges of this slot's pool, which is unfinished",
        )
    yield from _unread_clues(replay, closing)
    if auctions.first_expired is not None:
        yield (
            auctions.first_expired,
            "one may be an order in this auction, which expired and so moved no money",
        )


def _unread_clues(replay: Replay, closing: Snapshot) -> Iterator[tuple[int, str]]:
    """Open positions, first those of members whose balance is not the contract's."""
    ledger, auctions = replay.state.ledger, replay.auctions
    positions = auctions.open_positions()
    positions.sort(key=lambda position: ledger.balance(position[1]) == closing.balances.get(position[1]))
    for slot, member, _ in positions:
        what = "pool" if replay.state.terms.pooled else "reading or release"
        yield auctions.of_slot(slot), f"one may be the {what} for the position of {member}"


def _state_mismatches(replay: Replay, logs: Sequence[Log], closing: Snapshot) -> Iterator[Finding]:
    latest, admin = replay.auctions.latest, replay.administration.admin
    if (latest.number, latest.status) != (closing.latest_auction, closing.latest_status):
        ours = f"auction {latest.number} {latest.status.name.lower()}"
        theirs = f"auction {closing.latest_auction} {closing.latest_status.name.lower()}"
        detail = f"the events end with {ours}, but the contract with {theirs}"
        yield Finding(replay.auctions.unresolved or closing.latest_auction, "StateMismatch", detail)
    if admin != closing.admin:
        yield Finding(
            None, "StateMismatch", f"the events make {admin} the admin, but the contract {closing.admin}"
        )
    if replay.last_block > closing.block:
        detail = f"the events go on to block {replay.last_block}, past the closing block {closing.block}"
        yield Finding(replay.auction_of(logs[-1]), "StateMismatch", detail)


def _account_mismatches(replay: Replay, closing: Snapshot) -> Iterator[Finding]:
    ledger = replay.state.ledger
    accounts = dict.fromkeys(
        (*ledger.seats, *replay.state.service_accounts, *closing.balances, *closing.owed)
    )
    debt = "the debt of" if ledger.terms.monthly else "the debt to"
    figures = [
        *((f"the balance of {one}", ledger.balance(one), closing.balances.get(one)) for one in accounts),
        *((f"{debt} {one}", ledger.owed(one), closing.owed.get(one, 0)) for one in accounts),
        ("the undistributed money", ledger.undistributed, closing.undistributed),
    ]
    if wrong := [(name, ours, theirs) for name, ours, theirs in figures if ours != theirs]:
        name, ours, theirs = wrong[0]
        stated = "none" if theirs is None else format_money(theirs)
        others = f"; {len(wrong) - 1:,} more differ" if len(wrong) > 1 else ""
        detail = f"the events put {name} at {format_money(ours)}, but the contract gave {stated}{others}"
        yield Finding(None, "BalanceMismatch", detail)
