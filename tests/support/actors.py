"""Random actions by members, relays, clearers, meters and the admin, honest and not.

Each action gives a `Move`: what to send to the contract, and the same for the model.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from peerwatt.chain.pages import digests, whole_page
from peerwatt.chain.pools import line_digests, lines_in
from peerwatt.chain.structs import CloseStatus, PoolStatus, PostedTrade, ReadingsPage, Role, Status, pack_line
from peerwatt.errors import Refused
from peerwatt.market.book import Trade
from peerwatt.market.checks import violations
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Band, Limits
from peerwatt.market.units import MAX_WH, RATE_PER_PRICE
from tests.support import cast
from tests.support.cast import (
    ADMIN,
    CLEARER,
    COIN,
    DAY,
    GRID,
    MEMBERS,
    METER,
    RELAY,
    RESERVE,
    RETAILER,
    SPONSOR,
    STRANGER,
)
from tests.support.forgeries import forgeries, random_steps
from tests.support.model import ANY_RULE, require
from tests.support.rig import charges, paginate, reasons, result

BANDS = [cast.BAND, cast.band(-5, 12), cast.band(-9, -1), Band(0, 5), cast.band(15, 15)]
INVERTED = cast.band(5, -1)


class Move(NamedTuple):
    send: Callable
    expect: Callable
    observe: Callable = lambda mined: None
    """Reads from the mined events what `expect` returns."""


class Actors:
    def __init__(self, rig, model, chance):
        self.rig, self.model, self.chance = rig, model, chance
        self.ledger = model.ledger
        self._attempts = {}

    def weights(self):
        """Every action is possible at any time, and likeliest when it can succeed."""
        model, windows = self.model, self.rig.windows
        status, revealed, sealed = model.status(self.rig.auction), len(model.revealed), len(model.openings)
        committing = model.now < windows.reveal_opens and not model.paused and not model.unsettled
        revealing = windows.reveal_opens <= model.now < windows.clear_opens and status == Status.OPEN
        clearing = model.now >= windows.clear_opens and status == Status.OPEN and revealed
        likely = [
            ({"admit": 8}, len(self.ledger.members) < 5),
            ({"pause": 60}, model.paused),
            ({"deposit": 20}, self._poor()),
            ({"commit": 30, "relay_commits": 90}, committing and (status != Status.OPEN or sealed < 5)),
            ({"reveal": 20 if revealed else 300}, revealing and revealed < sealed),
            ({"post_page": 200, "post_forgery": 40}, clearing),
            ({"settle": 60}, model.unsettled),
            ({"expire": 30}, model.status(model.latest) == Status.OPEN and model.latest != self.rig.auction),
            ({"deliver": 10}, self._unread_slots(late=False)),
            ({"release": 10}, self._unread_slots(late=True)),
            ({"collect_debt": 20}, any(map(self.ledger.owed, MEMBERS)) and self.ledger.balance(RETAILER)),
            ({"post_readings": 25}, self._open_pools()),
            ({"charge_pool": 25}, self._pools(PoolStatus.CHARGING)),
            ({"recover": 4}, any(model.recoveries.values())),
        ]
        weights = dict.fromkeys(ACTIONS, 1) | {"deposit": 3, "withdraw": 6, "wait": 25, "post_readings": 3}
        for raised, applies in likely:
            weights |= raised if applies else {}
        return {
            kind: weight for kind, weight in weights.items() if kind in actions_of(self.rig.terms.settlement)
        }

    def wait(self):
        """To a window's first or last second, or now and then over a few slots."""
        rig, now = self.rig, self.model.now
        edge = min(moment for moment in rig.windows if moment > now)
        far = now + self.chance.randrange(4 * rig.timing.slot_seconds)
        moment = self.chance.choices([edge, edge - 1, far], [30, 6, 1])[0]
        rig.auction = rig.timing.auction_at(moment)
        return Move(lambda: rig.evm.skip_to(moment), lambda: self.model.skip_to(moment))

    # The admin, and now and then an impostor

    def admit(self):
        member = self.chance.choice(
            [member for member in MEMBERS if member not in self.ledger.members] or MEMBERS
        )
        limits = Limits(*self.chance.choices([MAX_WH, 300, 0], [20, 3, 1], k=2))
        return self._administer("admit", [[(member, *limits)]], lambda: self.model.admit(member, limits))

    def remove(self):
        member = self.chance.choice(MEMBERS)
        return self._administer("remove", [member], lambda: self.model.remove(member))

    def set_band(self):
        change = (
            self.rig.slot + self.chance.randrange(4),
            self.chance.choice(BANDS + [INVERTED] * self.rig.terms.shared),
        )
        return self._administer("setBands", [[change]], lambda: self.model.set_band(*change))

    def pause(self):
        paused = not self.model.paused and self._sometimes(0.5)
        return self._administer("setPaused", [paused], lambda: setattr(self.model, "paused", paused))

    def change_role(self):
        function = self.chance.choice(["appoint", "dismiss"])
        holder = self.chance.choice(list(Role)), self.chance.choice([*MEMBERS[:3], STRANGER])
        return self._administer(function, holder, lambda: getattr(self.model, function)(*holder))

    # Funds

    def deposit(self):
        account = self.chance.choice([*self._poor() * 8, *MEMBERS, *self.rig.services, RETAILER, STRANGER])
        amount = self.chance.choice([0, COIN // 1000, COIN // 50, COIN // 5, COIN, COIN])
        # The retailer is kept short, so that it runs up debts.
        amount //= 100 if account == RETAILER else 1
        return Move(lambda: self.rig.fund(account, amount), lambda: self.model.deposit(account, amount))

    def withdraw(self):
        account, scale = (
            self.chance.choice([*MEMBERS, *self.rig.services, RETAILER, ADMIN]),
            self.rig.market.scale,
        )
        free = self.ledger.free(account) // scale
        amount = scale * self.chance.choice([free, free + 1, self.chance.randint(0, free)])
        return Move(lambda: self.rig.withdraw(account, amount), lambda: self.model.withdraw(account, amount))

    def collect_debt(self):
        member = self.chance.choice([*filter(self.ledger.owed, MEMBERS), self.chance.choice(MEMBERS)])
        return Move(
            lambda: self.rig.send(STRANGER, "collectDebt", member), lambda: self.model.collect_debt(member)
        )

    # Orders

    def commit(self):
        rig, auction, opening = self.rig, self._auction(), self._opening()
        return Move(
            lambda: rig.market.commit(rig.by(opening.order.member), auction, opening),
            lambda: self.model.commit(auction, [(opening, True)], direct=True),
            reasons,
        )

    def relay_commits(self):
        rig, auction = self.rig, self._auction()
        entries = [(self._opening(), self._sometimes(0.95)) for _ in range(self.chance.randint(1, 10))]
        # A forged entry has a signature for the auction before.
        sealed = [
            rig.market.domain.seal(cast.KEYS[opening.order.member], auction - (not signed), opening)
            for opening, signed in entries
        ]
        return Move(
            lambda: rig.market.relay_commits(rig.by(RELAY), auction, sealed),
            lambda: self.model.commit(auction, entries, direct=False),
            reasons,
        )

    def reveal(self):
        rig, auction = self.rig, self._auction()
        openings = [opening for opening in self.model.openings.values() if self._sometimes(0.85)]
        if not openings or self._sometimes(0.3):
            openings.insert(self.chance.randint(0, len(openings)), self._opening())
        return Move(
            lambda: rig.market.reveal(rig.by(RELAY), auction, openings),
            lambda: self.model.reveal(auction, openings),
            reasons,
        )

    # Results

    def post_page(self):
        """The next page of a poster's honest attempt, or the first of a new one."""
        auction, poster = self.rig.auction, self._poster()
        if not self._clearable(auction, poster):
            return self._post(auction, poster, result(), lambda: None)
        begun, trades, pages = self._attempts.get(poster, (None, [], []))
        if begun != auction or self._sometimes(0.05):
            book = self.ledger.book()
            trades = clear(book, self.rig.terms.mechanism)
            pages = paginate(whole_page(book, trades, self.rig.terms), self.chance.choice([1, 2, 4, 99]))

        def expect():
            if pages[0].last:
                self.model.accept(trades, len(pages[0].trades))
            self._attempts[poster] = auction, trades, pages[1:]

        return self._post(auction, poster, pages[0], expect)

    def post_forgery(self):
        """A changed proof, or any trade at all in a bounded market. Only the second may pass."""
        auction, poster, terms = self._auction(), self._poster(), self.rig.terms
        if not self._clearable(auction, poster):
            return self._post(auction, poster, result(), lambda: None)
        book = self.ledger.book()
        if terms.proved:
            page = self.chance.choice([*forgeries(self.rig.honest(book), book)])
            return self._post(auction, poster, page, lambda: require(False, ANY_RULE))
        trades = [self._wild_trade(book)] if book.bids and book.asks else []

        def expect():
            require(not any(violations(book, trades, terms.rule)), ANY_RULE)
            self.model.accept(trades, len(trades))

        return self._post(auction, poster, result(*map(PostedTrade.of, trades)), expect)

    def settle(self):
        auction, left = self.model.latest, [*map(PostedTrade.of, self.model.unsettled)]
        start, genuine = self.chance.randint(0, len(left)), self._sometimes(0.85)
        trades = left[start:] + ([] if genuine else left[-1:])
        return Move(
            lambda: self.rig.send(STRANGER, "settle", auction, digests(left)[start], trades),
            lambda: self.model.settle(auction, len(trades), genuine=genuine),
        )

    def expire(self):
        auction = self.model.latest
        return Move(lambda: self.rig.send(STRANGER, "expire", auction), lambda: self.model.expire(auction))

    # Delivery

    def deliver(self):
        rig, slot = self.rig, self._past_slot(late=False)
        meter = METER if self._sometimes(0.8) else self.chance.choice([*MEMBERS[:3], STRANGER])
        members = self.chance.sample(MEMBERS, self.chance.randint(1, 6))
        readings = {member: self.chance.choice([0, self.chance.randint(-400, 400)]) for member in members}
        return Move(
            lambda: rig.market.deliver(rig.by(RELAY), cast.KEYS[meter], slot, readings),
            lambda: self.model.deliver(slot, meter, readings),
            lambda mined: [(e.arguments["charge"], e.arguments["unpaid"]) for e in mined.named("Delivered")],
        )

    def release(self):
        slot, members = self._past_slot(late=True), self.chance.choices(MEMBERS, k=6)
        return Move(
            lambda: self.rig.send(STRANGER, "release", slot, members),
            lambda: self.model.release(slot, members),
            lambda mined: [event.arguments["tradedWh"] for event in mined.named("Released")],
        )

    # Pools

    def post_readings(self):
        """The next page of a pool, now and then with a flaw."""
        rig, model, chance = self.rig, self.model, self.chance
        slot = chance.choice([*self._open_pools() * 9, rig.slot - chance.randrange(5)])
        after, traders = model.pools[slot].last_seat, self.ledger.traders(slot)
        overdue = model.now >= rig.timing.reading_window(slot)[1] and self._sometimes(0.9)
        rest = [member for member in MEMBERS[after:] if self._sometimes(0.97 if member in traders else 0.8)]
        listed = rest[: chance.choice([1, 2, 3, 6, 6])]
        last = listed == rest if self._sometimes(0.9) else listed != rest
        if self._sometimes(0.08):
            listed.insert(chance.randint(0, len(listed)), chance.choice([*MEMBERS, STRANGER]))
        readings = {
            member: chance.choice(
                [None, 0, *chance.choices(range(-400, 400), k=4), chance.randint(-9999, 9999)]
            )
            if not overdue and (model.may_have_reading(member, slot) or self._sometimes(0.2))
            else None
            for member in listed
        }
        page = ReadingsPage(after if self._sometimes(0.95) else chance.randrange(7), last, readings)
        meter = METER if self._sometimes(0.9) else chance.choice([*MEMBERS[:3], STRANGER])
        return Move(
            lambda: rig.market.post_readings(rig.by(RELAY), slot, page, cast.KEYS[meter]),
            lambda: model.post_readings(slot, meter, page),
            lambda mined: (lines_in(mined.events, slot), charges(mined)),
        )

    def charge_pool(self):
        slot = self.chance.choice([*self._pools(PoolStatus.CHARGING) * 9, self.rig.slot - 2])
        left = list(self.model.pools[slot].uncharged)
        start, genuine = self.chance.randint(0, len(left)), self._sometimes(0.85)
        lines = [*map(pack_line, left[start:] + ([] if genuine else left[-1:]))]
        return Move(
            lambda: self.rig.send(STRANGER, "chargePool", slot, line_digests(left)[start], lines),
            lambda: self.model.charge_pool(slot, len(lines), genuine=genuine),
            charges,
        )

    def set_recovery(self):
        member, recovery = self.chance.choice([*MEMBERS, ADMIN]), self.chance.choice([RELAY, STRANGER, None])
        return Move(
            lambda: self.rig.market.set_recovery(self.rig.by(member), recovery),
            lambda: self.model.set_recovery(member, recovery),
        )

    def recover(self):
        rig, member = self.rig, self.chance.choice([*self.model.recoveries, self.chance.choice(MEMBERS)])
        sender = self.chance.choice([self.model.recoveries.get(member) or RELAY] * 3 + [ADMIN])
        amount = rig.market.scale * (self.ledger.free(member) // rig.market.scale + self._sometimes(0.2))
        return Move(
            lambda: rig.market.recover(rig.by(sender), member, amount, sender),
            lambda: self.model.recover(sender, member, amount),
        )

    def _pools(self, status):
        return [slot for slot, pool in self.model.pools.items() if pool.status == status]

    def _open_pools(self):
        unread = self._unread_slots(late=False) + self._unread_slots(late=True)
        return unread + self._pools(PoolStatus.READING)

    def _poor(self):
        return [account for account in (*MEMBERS, SPONSOR) if self.ledger.balance(account) < COIN // 20]

    def _sometimes(self, share):
        return self.chance.random() < share

    def _administer(self, function, arguments, apply):
        sender = ADMIN if self._sometimes(0.9) else self.chance.choice([*MEMBERS, METER])

        def expect():
            require(sender == ADMIN, "OwnableUnauthorizedAccount")
            apply()

        return Move(lambda: self.rig.send(sender, function, *arguments), expect)

    def _auction(self):
        return self.rig.auction + self.chance.choices([0, -1, 1], [30, 1, 1])[0]

    def _opening(self):
        member = self.chance.choice([*MEMBERS * 4, STRANGER])
        whole = self.rig.terms.whole_steps or self._sometimes(0.03)
        steps = random_steps(self.chance, Band(*sorted(self.model.band(self.rig.slot))), whole=whole)
        if self._sometimes(0.06):
            flaw = self.chance.choice([{"wh": 0}, {"wh": MAX_WH}, {"price": 10**6}, {"side": "buy"}])
            steps.append(steps[-1]._replace(**flaw))
        return self.rig.opening(member, steps)

    def _poster(self):
        return CLEARER if self._sometimes(0.7) else self.chance.choice([*MEMBERS[:3], STRANGER])

    def _clearable(self, auction, poster):
        try:
            self.model.may_clear(auction, poster)
        except Refused:
            return False
        return True

    def _post(self, auction, poster, page, apply):
        def expect():
            self.model.may_clear(auction, poster)
            apply()

        return Move(lambda: self.rig.send(poster, "clear", auction, page), expect)

    def _wild_trade(self, book):
        bid, ask = self.chance.choice(book.bids), self.chance.choice(book.asks)
        low, high = ask.price * RATE_PER_PRICE, bid.price * RATE_PER_PRICE
        rates = self.chance.choices([low, high, low - 1, high + 1, (low + high) // 2 + 1], k=2)
        wh = self.chance.choice([1, min(bid.wh, ask.wh), max(bid.wh, ask.wh)])
        return Trade(bid, ask, wh, rates[0], rates[self._sometimes(0.4)])

    def _unread_slots(self, *, late):
        """The past slots with open positions, either before or after the deadline for their readings."""
        timing, now = self.rig.timing, self.model.now
        windows = {slot: timing.reading_window(slot) for slot in map(timing.slot_of, self.model.statuses)}
        slots = [
            slot for slot, (opens, closes) in windows.items() if opens <= now and (now >= closes) == late
        ]
        return [slot for slot in slots if self.ledger.positions(slot)]

    def _past_slot(self, *, late):
        unread, any_slot = self._unread_slots(late=late), self.rig.slot - self.chance.randrange(5)
        return self.chance.choice(unread) if unread and self._sometimes(0.9) else any_slot


class MonthlyActors(Actors):
    """Amounts are random, since the contract takes any that balance."""

    def weights(self):
        model, stage = self.model, self.model.stage
        due = stage != CloseStatus.NONE and model.now >= model.notice_ends
        debtors = [*filter(self.ledger.owed, MEMBERS)]
        likely = [
            ({"propose": 12}, stage == CloseStatus.NONE and model.closed_until < self.rig.present),
            ({"apply_close": 15, "allow_advance": 5, "fund_reserve": 3}, due),
            ({"forgive": 10, "book": 6}, debtors),
            ({"collect_debt": 20}, any(map(self.ledger.balance, debtors))),
        ]
        weights = super().weights() | {"collect_debt": 1, "release": 2}
        for raised, applies in likely:
            weights |= raised if applies else {}
        return weights

    def wait(self):
        """Now and then until a proposal lapses."""
        if not self._sometimes(0.02):
            return super().wait()
        moment = max(self.model.notice_ends + 30 * DAY - self.chance.randrange(2), self.model.now)
        self.rig.auction = self.rig.timing.auction_at(moment)
        return Move(lambda: self.rig.evm.skip_to(moment), lambda: self.model.skip_to(moment))

    def propose(self):
        rig, chance = self.rig, self.chance
        amounts = {
            account: chance.choice(
                [0, *(chance.randint(-most, most) for most in (999, COIN // 50, 2 * COIN))]
            )
            for account in MEMBERS
        }
        amounts |= {GRID: chance.randint(-999, 300), RESERVE: chance.randint(-9, 9)}
        amounts[chance.choice([*MEMBERS, RESERVE])] -= sum(amounts.values()) + self._sometimes(0.05)
        longest = self.model.closed_until + 366 * DAY // rig.timing.slot_seconds
        proposal = rig.proposal(amounts, end_slot=min(rig.present, longest) - chance.choice([0, 0, 0, 1]))
        if self._sometimes(0.2):
            field = chance.choice(["nonce", "from_slot", "end_slot"])
            proposal = proposal._replace(**{field: getattr(proposal, field) + chance.choice([-1, 1])})
        elif self._sometimes(0.1):
            proposal = proposal._replace(
                entries=tuple(chance.choices(proposal.entries, k=chance.randint(7, 9)))
            )
        meter = METER if self._sometimes(0.85) else chance.choice([*MEMBERS[:3], STRANGER])
        return Move(
            lambda: rig.market.propose(rig.by(RELAY), cast.KEYS[meter], proposal),
            lambda: self.model.propose(meter, proposal),
        )

    def cancel(self):
        nonce = self.model.nonce + self._sometimes(0.2)
        return self._administer("cancel", [nonce], lambda: self.model.cancel(nonce))

    def fund_reserve(self):
        amount = self.chance.choice([0, COIN // 100, COIN, 5 * COIN])
        return Move(lambda: self.rig.fund(RESERVE, amount), lambda: self.model.deposit(RESERVE, amount))

    def allow_advance(self):
        arguments = self.model.nonce + self._sometimes(0.1), self.chance.choice([9, 5 * COIN, 5 * COIN])
        return self._as_reserve("allowAdvance", arguments, lambda: self.model.allow_advance(*arguments))

    def apply_close(self):
        proposal = (
            self.model.proposal if self.model.proposal and self._sometimes(0.95) else self.rig.proposal({})
        )

        def observe(mined):
            signs = {"DebtIncurred": 1, "DebtRepaid": -1}
            debts = {a["account"]: signs[name] * a["amount"] for name, a, _ in mined.events if name in signs}
            return mined.events[-1].arguments["step"], debts

        return Move(
            lambda: self.rig.apply_page(proposal), lambda: self.model.apply_close(proposal.entries), observe
        )

    def release(self):
        member, end = self.chance.choice(MEMBERS), self.rig.present - self.chance.randrange(4)
        slots = range(end - self.chance.choice([0, 1, 3, 200]), end)
        return Move(
            lambda: self.rig.send(STRANGER, "release", member, slots.start, slots.stop),
            lambda: self.model.release(member, slots),
            lambda mined: mined.events[0].arguments["amount"],
        )

    def forgive(self):
        account = self._debtor()
        owed = self.ledger.owed(account)
        amount = self.chance.choice([owed, owed, owed // 2, owed + 1])
        return self._as_reserve("forgive", [account, amount], lambda: self.ledger.forgive(account, amount))

    def book(self):
        account = self._debtor()
        owed = self.ledger.owed(account)
        payment = (
            account,
            self.chance.choice([owed, owed // 2, owed + COIN // 9]),
            self.chance.randrange(40).to_bytes(32),
        )
        move = self._as_reserve("book", [[payment]], lambda: self.model.book(*payment))
        return move._replace(
            observe=lambda mined: sum(e.arguments["amount"] for e in mined.named("DebtRepaid"))
        )

    def _debtor(self):
        return self.chance.choice(
            [*filter(self.ledger.owed, [*MEMBERS, GRID] * 5), self.chance.choice(MEMBERS)]
        )

    def _as_reserve(self, function, arguments, apply):
        sender = RESERVE if self._sometimes(0.9) else ADMIN

        def expect():
            require(sender == RESERVE, "NotReserve")
            return apply()

        return Move(lambda: self.rig.send(sender, function, *arguments), expect)


ACTIONS = [
    name for name in vars(Actors) | vars(MonthlyActors) if not name.startswith("_") and name != "weights"
]
OWN_ACTIONS = {
    "retail": {"deliver", "release", "collect_debt"},
    "pool": {"post_readings", "charge_pool", "set_recovery", "recover"},
    "monthly": {"collect_debt", "set_recovery", "recover", *vars(MonthlyActors)} & {*ACTIONS} - {"wait"},
}


@cache
def actions_of(settlement):
    return set(ACTIONS).difference(*OWN_ACTIONS.values()) | OWN_ACTIONS[settlement]
