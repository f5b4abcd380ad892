"""A household's agent: in each auction it forecasts, checks its funds, and has the order carried."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt.chain.structs import OrderState, Status
from peerwatt.errors import InputError
from peerwatt.market.delivery import worst_cost
from peerwatt.market.orders import Band, Step, find_fault
from peerwatt.market.rounds import Closing, is_closed, published_price
from peerwatt.market.units import format_money, format_price
from peerwatt.services.agent.dispatch import Dispatch, write_schedule
from peerwatt.services.agent.funds import debt_in_the_way, held_until_the_close, pool_reserve, shrink
from peerwatt.services.agent.planner import Planner
from peerwatt.services.agent.trader import Trader
from peerwatt.services.runtime import Moment, Watch, surviving

if TYPE_CHECKING:
    from peerwatt.services.agent.devices.bridge import Bridge

log = logging.getLogger(__name__)

_LOW_FUNDS_ORDERS = 4
"""The deposit is low once it covers fewer orders like this one."""
_TRUSTED_RISE = 10
_LAST_SECONDS = 2
"""A commitment sent this close to the end of its window would only waste gas."""


class Agent:
    """A battery's controller learns of each slot from the file `schedule`, or over MQTT through `bridge`.

    The agent's price limits follow the band, which the admin sets. So it sits out any slot whose band goes
    beyond `max_price`, above or below zero. The default is ten times the market's first band.
    """

    def __init__(
        self,
        member: Trader,
        planner: Planner,
        watch: Watch,
        closing: Closing,
        schedule: Path | None = None,
        max_price: int | None = None,
        bridge: "Bridge | None" = None,
    ) -> None:
        self._member, self._planner, self._watch, self._closing = member, planner, watch, closing
        self._market, self._schedule, self._bridge = member.market, schedule, bridge
        self._max_price = (
            _TRUSTED_RISE * max(map(abs, self._market.band(0))) if max_price is None else max_price
        )
        self._seen: Moment | None = None
        self._decided = self._reported = self._scheduled = -1
        self._stopping = False
        self._awaits_meter: int | None = None
        """The slot whose order waits for a reading."""

    def check(self) -> None:
        """Raises `InputError` if the agent cannot trade, unless it has an order to see through first."""
        moment, market = self._watch.look(), self._market
        if self._member.courier.is_at_stake(moment):
            return
        self._member.check()
        if self._planner.settings.whole and not market.terms.whole_steps:
            raise InputError("this market takes no whole-only steps: remove `whole` from the settings")
        slot = market.timing.slot_of(market.timing.auction_at(moment.head.time))
        self._planner.prepare(max(slot, self._planner.first_slot))
        self._planner.bulletin.follow_pools(moment)

    def step(self) -> None:
        try:
            moment = self._watch.look()
        finally:  # The devices go on while the node is down.
            if self._bridge:
                with surviving("keeping the devices' samples"):
                    self._bridge.tend(self._watch.last.head.time if self._watch.last else None)
        if moment == self._seen and not (self._awaits_meter and self._planner.is_ready(self._awaits_meter)):
            self._member.courier.retry(moment)
            return
        if self._seen is None:  # After a restart, a reveal that is due cannot wait for a plan.
            self._member.courier.carry(moment)
        # This comes before the next slot's order, which has to know what the batteries do in this one.
        with surviving("scheduling the batteries"):
            self._announce(moment)
        with surviving("ordering"):
            self._decide(moment)
        self._member.courier.carry(moment)
        self._member.tend(moment)
        self._report(moment)
        self._seen = moment

    def is_done(self, asked_to_stop: bool) -> bool:
        """Once asked, the agent seals no more orders, and stays only to reveal."""
        self._stopping = self._stopping or asked_to_stop
        return asked_to_stop and self._member.may_stop(self._watch)

    def _decide(self, moment: Moment) -> None:
        market, member, now = self._market, self._member, moment.head.time
        self._awaits_meter = None
        auction = market.timing.auction_at(now)
        slot, windows = market.timing.slot_of(auction), market.timing.windows(auction)
        last = member.courier.order
        if self._stopping or auction <= max(self._decided, last.auction if last else -1):
            return
        # Earlier results must be final before an order is built on them.
        if slot < self._planner.first_slot or moment.confirmed.time < windows.commit_opens:
            return
        if now > max(windows.reveal_opens - _LAST_SECONDS, windows.commit_opens):
            return
        if (band := market.band(slot)).export_price > band.import_price:
            log.info("auction %d: no order, since the import price is below the export price", auction)
            self._decided = auction
            return
        first = market.timing.auction(slot)
        meter_due = market.timing.windows(first).commit_opens + market.timing.commit_seconds // 4
        if not self._planner.is_ready(slot) and now < meter_due:
            self._awaits_meter = slot
            return
        self._report(moment)  # The new order is about to take the last one's place.
        earlier = [member.outcome(number, moment) for number in range(first, auction)]
        results = [outcome.result for outcome in earlier]
        if not any(
            is_closed(results[:n], market.terms.rounds, self._closing) for n in range(len(results) + 1)
        ):
            steps = self._planner.steps(slot, earlier, moment)
            if market.contract.view("unsettledDigest") != bytes(32):
                return  # Locks and balances are in flux, and the contract takes no commitment.
            if steps := self._acceptable(auction, steps, band, moment):
                member.courier.seal(auction, steps)
        self._decided = auction

    def _acceptable(
        self, auction: int, steps: tuple[Step, ...], band: Band, moment: Moment
    ) -> tuple[Step, ...]:
        """What the contract will accept of the order. The log says why, but not what the order is."""
        if not steps:
            return ()
        market, terms = self._market, self._market.terms
        account = self._member.account_for(max(terms.bond, worst_cost(steps, band, terms.metered)))
        if debt := debt_in_the_way(account, terms):
            log.warning("auction %d: no order, since %s", auction, debt)
            return ()
        reserved = self._reserved(account.free, moment) if terms.pooled else 0
        usable, free = account.free - reserved, format_money(account.free)
        free += held_until_the_close(account, terms)
        if reserved:
            free += f" (less {format_money(reserved)} kept for pools that are yet to be charged)"
        dearest = max(map(abs, band))
        obstacles = {
            f"the band reaches {format_price(dearest)}, beyond --max-price": dearest > self._max_price,
            "the admin has paused new orders": market.contract.view("paused"),
            "this key is not a member": not account.admitted,
            "this key already has one, from another journal": account.auction == auction,
            f"the free balance of {free} does not cover the bond": usable < terms.bond,
        }
        kept = shrink(steps, band, account.limits, usable, terms.metered)
        fault = kept and find_fault(kept, band, account.limits, terms.whole_steps)
        if obstacle := next((words for words, holds in obstacles.items() if holds), fault):
            log.warning("auction %d: no order, since %s", auction, obstacle)
            return ()
        if kept != steps:
            log.warning(
                "auction %d: the order was %s to fit the Wh limits and the free balance of %s",
                auction,
                "cut" if kept else "dropped",
                free,
            )
        elif usable < _LOW_FUNDS_ORDERS * max(terms.bond, worst_cost(kept, band, terms.metered)):
            log.warning("the deposit is low: %s is free", free)
        return kept

    def _reserved(self, free: int, moment: Moment) -> int:
        """The part of the free balance that a pool could take before the order is revealed."""
        bulletin, day_slots = self._planner.bulletin, self._planner.day_slots
        slots = bulletin.chargeable_slots(moment)
        closed = bulletin.pools(slots, moment)
        metered_wh = zip(slots, self._planner.metered_wh(slots).tolist(), strict=True)
        bands = bulletin.bands(range(slots.stop - day_slots, slots.stop), moment).values()
        return pool_reserve([wh for slot, wh in metered_wh if slot not in closed], bands, day_slots, free)

    @surviving("reading the result")
    def _report(self, moment: Moment) -> None:
        market, member, order = self._market, self._member, self._member.courier.order
        if order is None or order.auction <= self._reported:
            return
        auction = order.auction
        if moment.confirmed.time < market.timing.windows(auction).closes:
            return
        account = market.account(member.address)
        if account.auction < auction:
            log.warning("auction %d: the order did not reach the chain in time", auction)
        elif market.auction(auction).status in (Status.OPEN, Status.EXPIRED):
            log.warning("auction %d: no result came, so nothing traded and nothing is lost", auction)
        elif account.auction == auction and account.state is not OrderState.REVEALED:
            log.warning("auction %d: the order was not revealed, and its bond is lost", auction)
        else:
            fill = member.outcome(auction, moment).fill(member.address)
            log.info("auction %d: bought %d Wh and sold %d Wh", auction, *fill)
        self._reported = auction

    def _announce(self, moment: Moment) -> None:
        """Tells the home of the slot that has begun, whose trades are now all known."""
        planner, bulletin, seconds = self._planner, self._planner.bulletin, self._market.timing.slot_seconds
        slot = moment.confirmed.time // seconds
        needs_instructions = planner.plans_batteries or self._bridge is not None
        if slot == self._scheduled or not (self._schedule or needs_instructions):
            return
        is_planned = needs_instructions and slot >= planner.first_slot
        dispatch = Dispatch(
            slot=slot,
            start=slot * seconds,
            end=(slot + 1) * seconds,
            band=self._market.band(slot),
            price=published_price([outcome.result for outcome in bulletin.rounds(slot, moment)]),
            traded_wh=bulletin.traded_wh(slot, moment),
            instructions=planner.instructions(slot, moment) if is_planned else {},
        )
        if self._bridge:
            self._bridge.announce(dispatch)
        if self._schedule:
            write_schedule(self._schedule, dispatch, planner.plans_batteries)
        self._scheduled = slot
