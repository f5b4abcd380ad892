"""The one slot loop. It drives one community's households against a venue, in memory or on a chain."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from peerwatt.agents.forecasts import LEAD
from peerwatt.agents.forecasts.model import Floats, Ints
from peerwatt.agents.household import Household
from peerwatt.agents.situation import outlooks
from peerwatt.market.history import Auction
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Opening, Order
from peerwatt.market.rounds import RoundResult, is_closed, published_price
from peerwatt.simulation.accounts import Accounts
from peerwatt.simulation.scenario import Member, Period
from peerwatt.simulation.settings import Settings
from peerwatt.simulation.venue import Plan, Venue, seeded_salt


@dataclass(frozen=True)
class Trace:
    """What a community's run left behind. The two tables have a row a member and a column a slot."""

    accounts: Accounts
    auctions: list[Auction]
    rounds: list[int]
    """For each slot, the rounds in which anyone ordered."""
    traded_wh: Ints
    """Net purchases."""
    metered_wh: Floats
    """Net load at the meter, batteries included. NaN where there is no reading."""


class SlotLoop:
    """Auctions each slot in turn, and settles it against the meter two slots later."""

    def __init__(
        self, members: Sequence[Member], period: Period, settings: Settings, plan: Plan, venue: Venue
    ) -> None:
        self._period, self._settings, self._terms, self._venue = period, settings, plan.terms, venue
        self._households = [
            Household(member.name, member.settings, period.slot_seconds, settings.seed) for member in members
        ]
        self._outlooks = [
            outlooks(member.forecast, period.starts, period.utc_offsets, period.bands) for member in members
        ]
        self._load_wh = np.array([member.load_wh for member in members])
        traded_wh = np.zeros(self._load_wh.shape, np.int64)
        self._trace = Trace(Accounts(plan), [], [], traded_wh, self._load_wh.copy())

    def run(self, after_slot: Callable[[], None], keep_auctions: bool) -> Trace:
        """Runs every slot, and checks the statements against the venue's closing balances."""
        slots = len(self._period)
        for slot in range(slots + LEAD):
            if slot >= LEAD:
                self._deliver(slot - LEAD)
            if slot < slots:
                self._trade(slot)
                after_slot()
            if not keep_auctions:
                self._trace.auctions.clear()
        self._trace.accounts.check(self._venue.close())
        return self._trace

    def _trade(self, slot: int) -> None:
        for household, outlook in zip(self._households, self._outlooks, strict=True):
            household.begin(next(outlook))
        results: list[RoundResult] = []
        while not is_closed(results, self._terms.rounds, self._settings.closing):
            results.append(self._round(slot, len(results), published_price(results)))
        self._trace.rounds.append(sum(1 for result in results if result.orders))

    def _round(self, slot: int, round: int, average_price: int | None) -> RoundResult:
        seed = self._settings.seed
        openings = [
            Opening(Order(household.name, steps), seeded_salt(seed, slot, round, seat))
            for seat, household in enumerate(self._households, 1)
            if (steps := household.order(round, average_price))
        ]
        if not openings:
            return RoundResult(0, ())
        book = self._venue.collect(slot, round, openings)
        settlement = self._venue.settle(clear(book, self._terms.mechanism))
        number, trades, _, transactions = settlement
        self._trace.auctions.append(
            Auction(number, self._period.starts[slot], round, book, trades, transactions)
        )
        bought_wh, sold_wh = self._trace.accounts.settle(slot, settlement)
        if trades:
            fills = [(bought_wh.get(one.name, 0), sold_wh.get(one.name, 0)) for one in self._households]
            for household, (bought, sold) in zip(self._households, fills, strict=True):
                if bought or sold:
                    household.fill(bought, sold)
            self._trace.traded_wh[:, slot] += [bought - sold for bought, sold in fills]
        return RoundResult(len(openings), trades)

    def _deliver(self, slot: int) -> None:
        start, trace = self._period.starts[slot], self._trace
        loads = zip(self._households, self._load_wh[:, slot].tolist(), strict=True)
        metered_wh = [household.read(start, load_wh) for household, load_wh in loads]
        trace.metered_wh[:, slot] = metered_wh
        readings, unread, any_position = {}, set(), False
        for household, wh, traded_wh in zip(
            self._households, metered_wh, trace.traded_wh[:, slot].tolist(), strict=True
        ):
            any_position = any_position or traded_wh != 0
            if math.isnan(wh):
                unread.add(household.name)
            elif traded_wh:
                readings[household.name] = round(wh)
        charges = self._venue.deliver(slot, readings) if any_position else {}
        trace.accounts.deliver(slot, charges, unread)
