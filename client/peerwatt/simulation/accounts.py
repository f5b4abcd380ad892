"""The members' statements, kept from what the venue reports and checked against its balances."""

from collections import Counter
from collections.abc import Collection, Mapping

from peerwatt.errors import Refused
from peerwatt.market.book import Trade
from peerwatt.market.checks import fee
from peerwatt.market.history import Statement
from peerwatt.market.units import format_money
from peerwatt.simulation.venue import Plan, Settlement


class Accounts:
    """One community's statements, the subsidy that it used, and what was traded without a reading."""

    def __init__(self, plan: Plan) -> None:
        self.statements = {name: Statement(name, deposits=amount) for name, amount in plan.deposits.items()}
        self.subsidy = 0
        self.unbilled: Counter[str] = Counter()
        """Each member's payments less receipts, after fees, in slots for which it has no reading."""
        self._fee_bps = plan.terms.fee_bps
        self._undelivered: dict[int, list[Trade]] = {}

    def settle(self, slot: int, settlement: Settlement) -> tuple[dict[str, int], dict[str, int]]:
        """Enters an auction's result. Returns the Wh that each member bought, and the Wh that each sold."""
        statements, fee_bps = self.statements, self._fee_bps
        bought_wh: dict[str, int] = {}
        sold_wh: dict[str, int] = {}
        spread = 0
        for trade in settlement.trades:
            bid, ask, wh, buyer_rate, seller_rate = trade
            buyer, seller = statements[bid.member], statements[ask.member]
            buyer.bought_wh += wh
            buyer.paid += wh * buyer_rate
            seller.sold_wh += wh
            seller.received += wh * seller_rate
            if fee_bps:
                seller.fees += fee(trade, fee_bps)
            spread += wh * (buyer_rate - seller_rate)
            bought_wh[buyer.member] = bought_wh.get(buyer.member, 0) + wh
            sold_wh[seller.member] = sold_wh.get(seller.member, 0) + wh
        self.subsidy += max(-spread, 0)
        if settlement.dividend:
            for statement in statements.values():
                statement.dividends += settlement.dividend
        self._undelivered.setdefault(slot, []).extend(settlement.trades)
        return bought_wh, sold_wh

    def deliver(self, slot: int, charges: Mapping[str, int], unread: Collection[str]) -> None:
        """Enters a slot's delivery charges. `unread` names the members who have no reading for it."""
        for member, charge in charges.items():
            self.statements[member].delivery_charges += charge
        trades = self._undelivered.pop(slot, [])
        for trade in trades if unread else ():
            if trade.buyer in unread:
                self.unbilled[trade.buyer] += trade.wh * trade.buyer_rate
            if trade.seller in unread:
                self.unbilled[trade.seller] -= trade.wh * trade.seller_rate - fee(trade, self._fee_bps)

    def check(self, balances: Mapping[str, int]) -> None:
        """Raises `Refused` unless every statement ends at the balance that the venue holds."""
        for member, statement in self.statements.items():
            if statement.closing_balance != balances[member]:
                stated, held = format_money(statement.closing_balance), format_money(balances[member])
                raise Refused(
                    "BalanceMismatch", f"{member}'s statement ends at {stated}, but it holds {held}"
                )
