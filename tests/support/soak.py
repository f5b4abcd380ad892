"""The stateful test: random actions on a real market beside the model, with the invariants after each."""

import random
from collections import Counter
from dataclasses import dataclass, field

from peerwatt.chain.timing import Timing
from peerwatt.errors import Refused
from peerwatt.market.orders import Limits, Side
from peerwatt.market.units import RATE_PER_PRICE
from tests.support.actors import BANDS, Actors, MonthlyActors
from tests.support.cast import BOND, COIN, DAY, MEMBERS, PROVED, SPONSOR
from tests.support.model import ANY_RULE, Model, MonthlyModel
from tests.support.rig import Rig, accepted_trades

MECHANISMS = [*PROVED, "vickrey", "bid-mean", "english", "lot-uniform"]


@dataclass
class Tally:
    """How much really happened: actions by kind, refusals by rule, events by name, rejections by reason."""

    succeeded: Counter = field(default_factory=Counter)
    refused: Counter = field(default_factory=Counter)
    rules: Counter = field(default_factory=Counter)
    events: Counter = field(default_factory=Counter)
    reasons: Counter = field(default_factory=Counter)
    trades: int = 0
    cut_readings: int = 0
    unfinished_pages: int = 0


def soak(evm, seed, actions, tally, settlement="retail"):
    """Runs one market, whose other terms follow from the seed, and then has everyone withdraw."""
    chance = random.Random(seed)
    band, rounds = chance.choice(BANDS[:3]), chance.choice([1, 1, 2, 3])
    admitted_at, monthly = evm.now, settlement == "monthly"
    # A monthly market's slots cross days. Every other one has years to close, which takes several pages each.
    slot_seconds = 5 * 3600 if monthly else 900
    rig = Rig(
        evm,
        MECHANISMS[seed % len(MECHANISMS)],
        funds=0,
        band=band,
        decimals=chance.choice([6, 18]),
        rounds=rounds,
        timing=Timing.in_thirds(slot_seconds, rounds, reading_slots=1),
        fee_bps=chance.choice([0, 200, 3333, 10_000]),
        bond=chance.choice([BOND, BOND + 1, 0]),
        metered=seed % 4 != 3,
        whole_steps=seed % 5 == 4,
        settlement=settlement,
        notice=seed % 3 * 3600,
        past_slots=seed % 2 * 20 * 365 * DAY // slot_seconds,
    )
    start = rig.terms, rig.timing, band, admitted_at
    model = MonthlyModel(*start, rig.market.close_terms) if monthly else Model(*start)
    watch = _Watch(rig, model, tally)
    for member in MEMBERS:
        model.admit(member, Limits())
    model.skip_to(evm.now)
    for account in (*MEMBERS, SPONSOR):
        model.deposit(account, COIN // 2)
        watch.see(rig.fund(account, COIN // 2))

    actors = (MonthlyActors if monthly else Actors)(rig, model, chance)
    for number in range(actions):
        weights = actors.weights()
        (kind,) = chance.choices([*weights], [*weights.values()])
        try:
            watch.make(kind, getattr(actors, kind)())
            watch.check_accounts()
        except Exception as error:
            error.add_note(f"seed {seed}, action {number} ({kind}), {rig.terms}")
            raise
    rig.wind_up()


def _outcome(act):
    try:
        return None, act()
    except Refused as refusal:
        return refusal.rule, None


class _Watch:
    def __init__(self, rig, model, tally):
        self.rig, self.model, self.tally = rig, model, tally
        self._paid_in = 0
        self._steps = {}
        self._events = []

    def make(self, kind, move):
        """The contract and the model refuse alike, or report the same."""
        (rule, mined), (expected_rule, expected) = _outcome(move.send), _outcome(move.expect)
        if expected_rule == ANY_RULE:
            assert rule not in (None, "Reverted")
        else:
            assert rule == expected_rule, (rule, expected_rule)
        if rule:
            self.tally.refused[kind] += 1
            self.tally.rules[rule] += 1
            return
        self.tally.succeeded[kind] += 1
        assert move.observe(mined) == expected, (move.observe(mined), expected)
        if mined:
            self.see(mined)

    def see(self, mined):
        for event in mined.events:
            name, arguments, _ = event
            self._events.append(event)
            self.tally.events[name] += 1
            if name in ("Deposited", "Withdrawn"):
                self._paid_in += arguments["amount"] * (1 if name == "Deposited" else -1)
            elif name == "Rejected":
                self.tally.reasons[arguments["reason"].name] += 1
            elif name == "Revealed":
                self._steps[arguments["auction"], arguments["member"]] = arguments["steps"]
            elif name == "PoolPage":
                self.tally.cut_readings += sum(
                    (one.reading_wh or 0) != one.counted_wh for one in arguments["lines"]
                )
            elif name == "CloseApplied":
                self.tally.unfinished_pages += not arguments["finished"]
            elif name == "Accepted":
                self._check_limits(arguments["auction"], accepted_trades(self._events))

    def check_accounts(self):
        rig, model, ledger = self.rig, self.model, self.model.ledger
        accounts = {account: rig.market.account(account) for account in (*MEMBERS, *rig.services)}
        found = {who: (state.balance, state.free, state.owed) for who, state in accounts.items()}
        assert found == {who: (ledger.balance(who), ledger.free(who), ledger.owed(who)) for who in accounts}
        assert rig.market.auction(model.latest).status == model.status(model.latest)
        undistributed = rig.view("undistributed")
        assert undistributed == ledger.undistributed

        # Solvent to the last unit, counting the subsidy that is taken and not yet paid out, and what
        # a half-charged pool has taken and not yet paid, or paid against debits that are still locked.
        in_transit = sum(t.wh * max(t.seller_rate - t.buyer_rate, 0) for t in model.unsettled)
        in_transit += sum(pool.charged for pool in model.pools.values())
        in_transit += self._check_close(accounts) if rig.terms.monthly else 0
        claims = sum(state.balance for state in accounts.values()) + undistributed + in_transit
        assert rig.held() == self._paid_in == claims
        assert all(state.collateral <= state.balance for state in accounts.values())

    def _check_close(self, accounts):
        """Returns what a half-applied close has taken and not yet paid."""
        state, model = self.rig.market.latest_close(), self.model
        assert (state.closed_until, state.status, state.held) == (
            model.closed_until,
            model.stage,
            model.ledger.held,
        )
        assert all(one.collateral == model.ledger.collateral(who) for who, one in accounts.items())
        return state.held

    def _check_limits(self, auction, trades):
        """From the contract's events alone: no accepted trade breaks a step's side, price or size."""
        filled = Counter()
        for trade in trades:
            bid = self._steps[auction, trade.buyer][trade.buy_step]
            ask = self._steps[auction, trade.seller][trade.sell_step]
            assert (bid.side, ask.side) == (Side.BUY, Side.SELL)
            assert trade.buyer_rate <= bid.price * RATE_PER_PRICE
            assert trade.seller_rate >= ask.price * RATE_PER_PRICE
            filled[trade.buyer, trade.buy_step, bid] += trade.wh
            filled[trade.seller, trade.sell_step, ask] += trade.wh
        assert all(wh == step.wh if step.whole else wh <= step.wh for (*_, step), wh in filled.items())
        self.tally.trades += len(trades)
