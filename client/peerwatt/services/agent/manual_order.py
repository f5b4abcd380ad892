"""One order from a person: sealed in the next auction that has time for it, and followed to its result."""

from collections.abc import Sequence
from typing import NamedTuple

from peerwatt.chain.structs import Status
from peerwatt.errors import InputError
from peerwatt.market.book import Trade
from peerwatt.market.delivery import worst_cost
from peerwatt.market.orders import Rejection, Step, find_fault
from peerwatt.market.units import format_money, format_price
from peerwatt.services.agent.funds import debt_in_the_way, held_until_the_close
from peerwatt.services.agent.trader import Trader
from peerwatt.services.runtime import Moment, Watch


class Ending(NamedTuple):
    """What became of an order.

    Attributes
    ----------
    auction : int
        The auction's number.
    status : str
        "settled", "expired", "missed" (never committed) or "forfeited" (never revealed).
    trades : sequence of Trade
        The member's own trades.

    Examples
    --------
    >>> wallet.order([peerwatt.Step(peerwatt.Side.BUY, 500, 180_000)]).status
    'settled'
    """

    auction: int
    status: str
    trades: Sequence[Trade] = ()


class HandOrder:
    """With no `steps`, it follows the journal's last order, as after a crash."""

    def __init__(self, member: Trader, watch: Watch, steps: Sequence[Step]) -> None:
        self.ending: Ending | None = None
        self._member, self._market, self._watch, self._steps = member, member.market, watch, tuple(steps)
        self._seen: Moment | None = None
        self._fault: InputError | None = None
        moment, last = watch.look(), member.courier.order
        self._is_sealed = not steps
        if last and moment.head.time < self._market.timing.windows(last.auction).closes:
            if steps and self._steps != last.opening.order.steps:
                raise InputError(
                    f"another order is under way in auction {last.auction}: "
                    "run this command without --buy and --sell to see it through"
                )
            self._is_sealed = True
        if not self._is_sealed:
            member.check()
            self.auction = self._next_auction(moment)
            self._check()
        elif last:
            self.auction = last.auction
        else:
            raise InputError("there is no earlier order to follow: give one with --buy or --sell")

    def step(self) -> None:
        moment = self._watch.look()
        if moment == self._seen:
            self._member.courier.retry(moment)
            return
        self._seen = moment
        if not self._is_sealed:
            self._seal(moment)
        if self._is_sealed:
            self._member.courier.carry(moment)
            self.ending = self._ending(moment)
        if self.ending is None:
            self._member.tend(moment)

    def is_done(self, asked_to_stop: bool) -> bool:
        """Raises `InputError` if the order stopped being acceptable while it waited for its auction."""
        if self._fault:
            raise self._fault
        return self.ending is not None or (asked_to_stop and self._member.may_stop(self._watch))

    def _next_auction(self, moment: Moment) -> int:
        timing, now = self._market.timing, moment.head.time
        auction = timing.auction_at(now)
        late = now >= timing.windows(auction).reveal_opens - max(timing.commit_seconds // 3, 1)
        return auction + (late or self._market.account(self._member.address).auction == auction)

    def _seal(self, moment: Moment) -> None:
        market = self._market
        self.auction = self._next_auction(moment)
        if moment.head.time < market.timing.windows(self.auction).commit_opens:
            return
        if market.contract.view("unsettledDigest") != bytes(32):
            return
        try:
            self._check()
            self._member.courier.seal(self.auction, self._steps)
        except InputError as error:
            self._fault = error
        else:
            self._is_sealed = True

    def _check(self) -> None:
        market, terms = self._market, self._market.terms
        account, band = market.account(self._member.address), market.band(market.timing.slot_of(self.auction))
        if market.contract.view("paused"):
            raise InputError("the admin has paused new orders")
        if fault := find_fault(self._steps, band, account.limits, terms.whole_steps):
            bounds = {
                Rejection.OUTSIDE_BAND: ", which is " + " to ".join(map(format_price, band)),
                Rejection.OVER_LIMIT: " of {:,} to buy and {:,} to sell".format(*account.limits),
            }
            raise InputError(f"the order is not valid: {fault}{bounds.get(fault, '')}")
        needed = max(worst_cost(self._steps, band, terms.metered), terms.bond)
        account = self._member.account_for(needed)
        if debt := debt_in_the_way(account, terms):
            raise InputError(debt)
        if needed > account.free:
            free = f"{format_money(account.free)} is free{held_until_the_close(account, terms)}"
            raise InputError(f"the order needs {format_money(needed)}, and only {free}")

    def _ending(self, moment: Moment) -> Ending | None:
        market, address, auction = self._market, self._member.address, self.auction
        windows, confirmed = market.timing.windows(auction), moment.confirmed
        if confirmed.time < windows.reveal_opens:
            return None
        if market.account(address, confirmed.number).auction < auction:
            return Ending(auction, "missed")
        status = market.auction(auction, confirmed.number).status
        if status is not Status.SETTLED:
            expired = status is not Status.ACCEPTED and confirmed.time >= windows.closes
            return Ending(auction, "expired") if expired else None
        outcome = self._member.outcome(auction, moment)
        if all(order.member != address for order, _ in outcome.openings):
            return Ending(auction, "forfeited")
        own = [trade for trade in outcome.trades if address in (trade.buyer, trade.seller)]
        return Ending(auction, "settled", own)
