"""Checking one household's excerpt from the books against an audited history."""

from collections.abc import Iterator

import numpy as np

from peerwatt.audit.findings import Finding
from peerwatt.audit.months import ClosedMonths
from peerwatt.closing.accounts import Trades, hash_lines, hash_table
from peerwatt.closing.excerpts import Charged, Excerpt, Proven
from peerwatt.closing.sheets import (
    ABSENT,
    BINDS,
    EXPORT_PRICE,
    EXPORTS,
    IMPORT_PRICE,
    IMPORTS,
    LONG,
    MATCHED,
    METERED,
    PRO_RATA,
    SHARED,
    SHORT,
    TRADED,
    Figures,
    Lines,
)
from peerwatt.closing.statements import slot_rates
from peerwatt.files.arrays import Ints
from peerwatt.files.clock import find_zone
from peerwatt.market.monthly import currency_places
from peerwatt.market.statements import Fill
from peerwatt.market.units import format_money

_OUTDATED = {"cancelled": "was cancelled", "replaced": "was replaced", "lapsed": "has lapsed"}


def check_excerpt(excerpt: Excerpt, months: ClosedMonths) -> list[Finding]:
    """Data that no digest on the chain holds is not looked at any further."""
    faults = [fault for one in excerpt.closes for fault in _check_proof(one, excerpt, months)]
    if not faults:
        faults += _check_labels(excerpt, months)
        for charged in excerpt.charges:
            faults += _check_charge(charged, excerpt, months)
    return [Finding(None, *fault) for fault in faults]


def _check_proof(proven: Proven, excerpt: Excerpt, months: ClosedMonths) -> Iterator[tuple[str, str]]:
    heading, account = proven.heading, proven.account
    if (heading.chain_id, heading.market) != (months.chain_id, months.market):
        yield "OtherMarket", f"it is from the market {heading.market[:42]} on chain {heading.chain_id}"
        return
    if not 0 < heading.nonce <= len(months.posted):
        yield (
            "NoProposal",
            f"it names proposal {heading.nonce}, and the history that was read has {len(months.posted)}",
        )
        return
    proposal, status = months.posted[heading.nonce - 1].proposal, months.status(heading.nonce)
    if proven.digest != proposal.digest or not set(account.keys) & set(excerpt.own.account.keys):
        yield "NotCommitted", f"its account is not the one that proposal {heading.nonce} commits to"
        return
    if status in _OUTDATED:
        yield "OutOfDate", f"proposal {heading.nonce} {_OUTDATED[status]}: ask for a new statement"
    elif status != "applied" and (heading.nonce != excerpt.nonce or excerpt.status == "final"):
        yield "NotApplied", f"it takes proposal {heading.nonce} as applied, which is still {status}"
    amounts = months.amounts(heading.nonce, account.keys)
    if len(amounts) != len(account.keys) or sum(amounts) != account.amount:
        proposed, shown = format_money(sum(amounts)), format_money(account.amount)
        yield "WrongAmount", f"proposal {heading.nonce} has {proposed} for its keys, and its account {shown}"
    *corrected, own = ((span.first_slot, span.end_slot) for span in heading.spans)
    closed = {one.proposal[1:3] for one in months.posted[: heading.nonce - 1] if one.status == "applied"}
    labels = [span.label for span in heading.spans]
    if (
        own != (proposal.from_slot, proposal.end_slot)
        or not closed.issuperset(corrected)
        or len({*corrected, own}) != len(set(labels))
        or len(set(labels)) != len(labels)
        or (account.own and account.own.label != labels[-1])
        or any(part.label == labels[-1] for part in account.corrections)
    ):
        yield "WrongSpan", f"its months are not those of proposal {heading.nonce} and of the closes before it"


def _check_labels(excerpt: Excerpt, months: ClosedMonths) -> Iterator[tuple[str, str]]:
    """What the excerpt says of itself, and whether it leaves anything out."""
    own, zone = excerpt.own, find_zone(excerpt.zone)
    span, keys = own.heading.spans[-1], own.account.keys
    if excerpt.status == "failed_audit":
        yield "FailedAudit", "it says itself that it cannot be relied on"
    if currency_places(excerpt.currency) != own.heading.places:
        yield "WrongLabel", "its amounts are not in the decimal places of its currency"
    if not all(months.is_month(span, zone) for one in excerpt.closes for span in one.heading.spans):
        yield "WrongLabel", f"its slots are not those of its months in the time zone {excerpt.zone}"
    if own.account.own and span.label not in own.lines:
        yield "Incomplete", f"it lacks the lines of {span.label}"
    total = Fill()
    for fill in months.fills(span.slots, keys).values():
        fill.add_to(total)
    if own.account.trades != Trades(total.bought_wh, total.sold_wh, total.paid, total.received) or (
        own.account.own is None and any(own.account.trades)
    ):
        yield "WrongTrades", f"its auctions of {span.label} are not the chain's"
    corrected = {part.label for part in own.account.corrections}
    first = min(
        (one.first_slot for one in own.heading.spans if one.label in corrected), default=span.first_slot
    )
    given = {one.heading.nonce for one in excerpt.closes}
    for posted in months.posted[: excerpt.nonce - 1]:
        nonce = posted.proposal.nonce
        is_since = posted.status == "applied" and posted.proposal.end_slot > first
        if is_since and nonce not in given and any(months.amounts(nonce, keys)):
            yield "Incomplete", f"it lacks what proposal {nonce} charged, which its corrections start from"


def _check_charge(charged: Charged, excerpt: Excerpt, months: ClosedMonths) -> Iterator[tuple[str, str]]:
    heading, span, part, lines, table = charged
    account = next(one.account for one in excerpt.closes if one.heading is heading)
    if heading.nonce == excerpt.nonce or (lines and heading.nonce > excerpt.nonce):
        before = excerpt.before(charged)
        if part.before.money != (before.part.now if before else Figures()).money:
            yield "WrongCorrection", f"it does not start from what was last charged for {part.label}"
    if lines is None or table is None:
        return
    if (
        hash_lines(bytes.fromhex(account.salt), lines).hex() != part.lines
        or hash_table(table).hex() != span.table
    ):
        yield "NotCommitted", f"its lines or totals of {part.label} are not the committed ones"
        return
    if not np.array_equal(table[[EXPORT_PRICE, IMPORT_PRICE]], months.prices(heading.nonce, span.slots)):
        yield "WrongPrices", f"its prices of {part.label} are not the chain's"
    net_wh = np.zeros(len(span.slots), np.int64)
    for slot, fill in months.fills(span.slots, account.keys).items():
        net_wh[slot] = fill.bought_wh - fill.sold_wh
    if not np.array_equal(lines.wh[TRADED], [net_wh.clip(min=0), net_wh.clip(max=0)]):
        yield "WrongTrades", f"its trades of {part.label} are not the chain's"
    if wrong := _count_wrong_shares(lines, table):
        yield (
            "WrongShare",
            f"in {wrong:,} of the slots of {part.label}, its share does not follow from the totals",
        )
    if lines.figures(slot_rates(table, months.terms.fee_bps), heading.places) != part.now:
        yield "WrongAmount", f"its figures for {part.label} do not follow from its lines"


def _count_wrong_shares(lines: Lines, table: Ints) -> int:
    wh, signs = lines.wh.astype(np.int64), np.array([[1], [-1]])
    wrong = (wh[METERED] * signs < 0) | (wh[SHARED] * signs < 0)
    wrong |= (wh[METERED] != 0) & (lines.states == ABSENT)
    wrong |= (wh[SHARED] != wh[PRO_RATA]) & (table[BINDS] == 0)
    is_open = table[EXPORT_PRICE] <= table[IMPORT_PRICE]
    for own, share, (above, below) in (
        (wh[METERED], wh[PRO_RATA], table[[IMPORTS, EXPORTS]]),
        (wh[METERED] - wh[TRADED], wh[MATCHED], table[[SHORT, LONG]]),
    ):
        side, matched = np.where(own > 0, above, below), np.minimum(above, below) * is_open
        # Less than 1 Wh from own * matched / side, in Python's integers, which cannot overflow.
        gap = np.abs(share.astype(object) * side - own.astype(object) * matched)
        wrong |= np.where(own == 0, share != 0, gap >= side) | (np.abs(own) > side)
    return int(wrong.any(axis=0).sum())
