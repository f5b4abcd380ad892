"""What the contract should do: Python's `Ledger`, with the clock, roles and commitments that it leaves out.

Each method takes an action's arguments, and either raises the `Refused` that the contract should give or
applies the action.
"""

from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, field

from peerwatt.chain.structs import CloseStatus, PoolStatus, Role, Status
from peerwatt.errors import Refused
from peerwatt.market.closes import MonthlyLedger
from peerwatt.market.ledger import Ledger
from peerwatt.market.orders import Rejection
from tests.support.cast import CLEARER, DAY, GRID, METER, RESERVE

FOREVER = 2**40
ANY_RULE = "any of the contract's errors"


def require(condition, rule):
    if not condition:
        raise Refused(rule, "in the model")


@dataclass
class Pool:
    status: PoolStatus = PoolStatus.NONE
    last_seat: int = 0
    uncharged: list = field(default_factory=list)
    charged: int = 0
    """The sum of its charges so far, which is zero again once it is closed."""


class Model:
    def __init__(self, terms, timing, band, now):
        self.ledger = Ledger(terms)
        self.timing = timing
        self.now = now
        self.paused = False
        self.bands = {0: band}
        self.tenures = {(Role.CLEARER, CLEARER): range(FOREVER), (Role.METER, METER): range(FOREVER)}
        self.latest = 0
        self.statuses = {}
        self.openings = {}
        """What each member sealed in the latest auction."""
        self.revealed = set()
        self.unsettled = []
        self.pools = defaultdict(Pool)
        self.recoveries = {}
        self._memberships = defaultdict(list)
        self._lapsed = False

    def status(self, auction):
        return self.statuses.get(auction, Status.NONE)

    def band(self, slot):
        return self.bands[max(start for start in self.bands if start <= slot)]

    def holds(self, role, account, slot):
        return slot in self.tenures.get((role, account), ())

    def skip_to(self, now):
        # Locks lapse with the clock. The contract's status follows at the next call that looks.
        self.now = now
        overdue = self.status(self.latest) == Status.OPEN and now >= self.timing.windows(self.latest).closes
        if overdue and not self._lapsed:
            self.ledger.expire()
            self._lapsed = True

    def admit(self, member, limits):
        if member not in self.ledger.members:
            self._memberships[member].append(range(self.now // self.timing.slot_seconds, FOREVER))
        self.ledger.admit(member, limits)

    def remove(self, member):
        self.ledger.remove(member)
        start = self._memberships[member].pop().start
        self._memberships[member].append(range(start, self.now // self.timing.slot_seconds + 1))

    def may_have_reading(self, member, slot):
        return member in self.ledger.traders(slot) or any(slot in one for one in self._memberships[member])

    def set_band(self, slot, band):
        require(slot >= self.timing.first_unopened_slot(self.now), "SlotAlreadyOpen")
        self.bands = {start: old for start, old in self.bands.items() if start < slot} | {slot: band}

    def appoint(self, role, account):
        require((role, account) not in self.tenures, "AlreadyAppointed")
        self.tenures[role, account] = range(self.timing.first_unopened_slot(self.now), FOREVER)

    def dismiss(self, role, account):
        tenure = self.tenures.get((role, account), range(0))
        require(tenure.stop == FOREVER, "NotAppointed")
        self.tenures[role, account] = range(tenure.start, self.timing.first_unopened_slot(self.now))

    def deposit(self, account, amount):
        terms = self.ledger.terms
        require(amount, "ZeroAmount")
        require(account in (*self.ledger.seats, *terms.service_accounts.values()), "NotMember")
        self.ledger.deposit(account, amount)

    def withdraw(self, account, amount):
        require(amount, "ZeroAmount")
        self.ledger.withdraw(account, amount)
        self._note_expiry()

    def commit(self, auction, entries, *, direct):
        """Takes (opening, whether its member signed it) pairs, and returns the rejections."""
        require(not self.paused, "Paused")
        self._within(*self.timing.windows(auction)[:2])
        require(not self.unsettled, "SettlementPending")
        first, slot = auction != self.latest, self.timing.slot_of(auction)
        if first:
            self.ledger.open(slot, self.band(slot))
        rejections, sealed = [], {}
        for opening, signed in entries:
            member = opening.order.member
            if reason := self.ledger.commit(member) if signed else Rejection.BAD_SIGNATURE:
                rejections.append((member, reason))
            else:
                sealed[member] = opening
        if first and not sealed:
            self.ledger.expire()
        require(sealed or not direct, "CommitRejected")
        self._note_expiry()
        if first and sealed:
            self.latest, self.statuses[auction] = auction, Status.OPEN
            self.openings, self.revealed, self._lapsed = {}, set(), False
        self.openings |= sealed
        return rejections

    def reveal(self, auction, openings):
        self._within(*self.timing.windows(auction)[1:3])
        outcomes = [(opening.order.member, self._reveal(auction, opening)) for opening in openings]
        return [(member, reason) for member, reason in outcomes if reason]

    def may_clear(self, auction, poster):
        self._within(*self.timing.windows(auction)[2:])
        require(self.status(auction) == Status.OPEN, "AuctionNotOpen")
        require(self.revealed, "NothingRevealed")
        appointed = self.holds(Role.CLEARER, poster, self.timing.slot_of(auction))
        require(self.ledger.terms.proved or appointed, "NotAppointed")

    def accept(self, trades, on_last_page):
        self.ledger.accept(trades)
        self.statuses[self.latest], self.unsettled = Status.ACCEPTED, list(trades)
        self.settle(self.latest, on_last_page)

    def settle(self, auction, count, *, genuine=True):
        require(self.status(auction) == Status.ACCEPTED, "NothingToSettle")
        require(genuine, "NotTheAcceptedTrades")
        del self.unsettled[len(self.unsettled) - count :]
        if self.ledger.settle(count):
            self.statuses[auction] = Status.SETTLED

    def expire(self, auction):
        require(self.status(auction) == Status.OPEN, "AuctionNotOpen")
        self._within(self.timing.windows(auction).closes)
        self._note_expiry()

    def deliver(self, slot, meter, readings):
        self._within(*self.timing.reading_window(slot))
        self._settled(slot)
        require(self.holds(Role.METER, meter, slot), "NotSignedByMeter")
        deliveries = [self.ledger.deliver(slot, member, wh) for member, wh in readings.items()]
        return [tuple(delivery) for delivery in deliveries if delivery]

    def release(self, slot, members):
        self._within(self.timing.reading_window(slot)[1])
        self._settled(slot)
        return [wh for member in members if (wh := self.ledger.release(slot, member))]

    def collect_debt(self, member):
        require(self.ledger.collect_debt(member), "NothingToCollect")

    def post_readings(self, slot, meter, page):
        """Returns the page's lines, and the charges that it made."""
        pool, (opens, deadline) = self.pools[slot], self.timing.reading_window(slot)
        require(pool.status < PoolStatus.CHARGING, "PoolClosed")
        require(page.after_seat == pool.last_seat, "ReadingsOutOfOrder")
        require(page.readings or page.last, "EmptyPage")
        self._within(opens)
        if self.now < deadline:
            require(self.holds(Role.METER, meter, slot), "NotSignedByMeter")
        else:
            require(all(wh is None for wh in page.readings.values()), "TooLate")
        self._settled(slot)
        require(
            all(wh is None or self.may_have_reading(m, slot) for m, wh in page.readings.items()), ANY_RULE
        )
        try:
            lines = self.ledger.enter_pool(slot, self.band(slot), page.readings, last=page.last)
        except Refused:
            require(False, ANY_RULE)  # A page can have several faults, and the two may name different ones.
        self._note_expiry()
        pool.status = PoolStatus.CHARGING if page.last else PoolStatus.READING
        pool.last_seat = self.ledger.seats[lines[-1].member] if lines else pool.last_seat
        pool.uncharged += lines
        return lines, self.charge_pool(slot, len(lines)) if page.last else []

    def charge_pool(self, slot, count, *, genuine=True):
        pool = self.pools[slot]
        require(pool.status == PoolStatus.CHARGING, "NothingToCharge")
        require(genuine, "NotThePoolsLines")
        shares = self.ledger.charge_pool(slot, count)
        del pool.uncharged[len(pool.uncharged) - count :]
        pool.charged += sum(one.charge for one in shares)
        if not pool.uncharged:
            pool.status = PoolStatus.CLOSED
            assert pool.charged == 0
        return [(one.shared_wh, one.charge) for one in shares]

    def set_recovery(self, member, recovery):
        require(member in self.ledger.seats, "NotMember")
        self.recoveries[member] = recovery

    def recover(self, sender, member, amount):
        require(self.recoveries.get(member) == sender, "NotRecoveryAddress")
        self.withdraw(member, amount)

    def _reveal(self, auction, opening):
        member = opening.order.member
        if auction != self.latest or member not in self.openings:
            return Rejection.NOT_COMMITTED
        if member not in self.revealed and opening != self.openings[member]:
            return Rejection.WRONG_OPENING
        reason = self.ledger.reveal(opening)
        if reason is None:
            self.revealed.add(member)
        return reason

    def _within(self, opens, closes=None):
        require(self.now >= opens, "TooEarly")
        require(closes is None or self.now < closes, "TooLate")

    def _settled(self, slot):
        require(not self.unsettled or self.timing.slot_of(self.latest) != slot, "SettlementPending")

    def _note_expiry(self):
        if self._lapsed:
            self.statuses[self.latest] = Status.EXPIRED


class MonthlyModel(Model):
    def __init__(self, terms, timing, band, now, close_terms):
        super().__init__(terms, timing, band, now)
        self.ledger = MonthlyLedger(terms, timing.slot_seconds)
        self.notice_seconds, self.closed_until = close_terms.notice_seconds, close_terms.first_slot
        self.nonce, self.stage, self.step, self.allowance, self.notice_ends = 0, CloseStatus.NONE, 0, 0, 0
        self.proposal = self.signer = None
        self.booked = set()

    def propose(self, meter, proposal):
        nonce, from_slot, end_slot, _, entries = proposal
        require(self.stage != CloseStatus.APPLYING, "CloseUnfinished")
        require(nonce == self.nonce + 1, "WrongNonce")
        require(self._is_meter(meter), "NotSignedByMeter")
        seconds = (end_slot - from_slot) * self.timing.slot_seconds
        require(from_slot == self.closed_until and 0 < seconds <= 366 * DAY, "WrongSpan")
        self._within(end_slot * self.timing.slot_seconds)
        self._settled_before(end_slot)
        require([entry.account for entry in entries] == [GRID, RESERVE, *self.ledger.seats], ANY_RULE)
        require(sum(entry.amount for entry in entries) == 0, "Unbalanced")
        self.nonce, self.stage, self.step, self.allowance = nonce, CloseStatus.PROPOSED, 0, 0
        self.proposal, self.signer, self.notice_ends = proposal, meter, self.now + self.notice_seconds

    def cancel(self, nonce):
        self._proposed(nonce)
        require(self.stage == CloseStatus.PROPOSED, "CloseUnfinished")
        self.stage = CloseStatus.NONE

    def allow_advance(self, nonce, amount):
        self._proposed(nonce)
        self.allowance = amount

    def apply_close(self, entries):
        """Returns the step that the page reaches, and by how much each debt rose or fell."""
        self._proposed(self.nonce)
        require(entries == self.proposal.entries, "NotTheProposedEntries")
        if self.stage == CloseStatus.PROPOSED:
            self._within(self.notice_ends, self.notice_ends + 30 * DAY)
            require(self._is_meter(self.signer), "SignerDismissed")
        slots = range(self.closed_until, self.proposal.end_slot)
        steps = self._page(entries, slots)
        debts = self.ledger.apply_close(entries, slots, steps)
        self._note_expiry()
        self.step, self.stage = steps.stop, CloseStatus.APPLYING
        if self.step > 2 * len(entries):
            self.stage, self.closed_until = CloseStatus.NONE, slots.stop
        return self.step, debts

    def release(self, member, slots):
        self._within(self.timing.reading_window(slots.stop - 1)[1])
        self._settled_before(slots.stop)
        require(slots and deepcopy(self.ledger).free_collateral(member, slots), "NothingToRelease")
        return self.ledger.free_collateral(member, slots)

    def collect_debt(self, member):
        super().collect_debt(member)
        self._note_expiry()

    def book(self, member, amount, id):
        require(member in self.ledger.seats, "NotMember")
        require(id not in self.booked, "AlreadyBooked")
        repaid = self.ledger.book_payment(member, amount)
        self.booked.add(id)
        return repaid

    def _page(self, entries, slots):
        """The next page's steps. They are tried on a copy, since a page applies whole or not at all."""
        trial, count, step, work = deepcopy(self.ledger), len(entries), self.step, 0
        first_day, end_day = (slot * self.timing.slot_seconds // DAY for slot in (slots.start, slots.stop))
        while step <= 2 * count and work < 1800 and not (step == count and work and self.step):
            if step == count:
                credits = sum(-amount for who, amount in entries if amount < 0 and who != RESERVE)
                require(credits - trial.held <= self.allowance, "AdvanceNotAllowed")
            elif step < count:
                who, amount = entries[step]
                work += 1 + 12 * (amount > 0 and who != RESERVE)
                work += (end_day - first_day + 2) * bool(trial.collateral(who))
            else:
                who, amount = entries[step - count - 1]
                work += 12 if amount < 0 and who != RESERVE else 1
            trial.apply_close(entries, slots, range(step, step + 1))
            step += 1
        return range(self.step, step)

    def _proposed(self, nonce):
        require(self.stage != CloseStatus.NONE, "NoProposal")
        require(nonce == self.nonce, "WrongNonce")

    def _is_meter(self, account):
        return self.holds(Role.METER, account, self.timing.first_unopened_slot(self.now))

    def _settled_before(self, end_slot):
        require(not self.unsettled or self.timing.slot_of(self.latest) >= end_slot, "SettlementPending")
