"""Cases worked by hand. The stateful test in tests/contracts holds the ledger to the contract."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from peerwatt.errors import Refused
from peerwatt.market.delivery import collateral, imbalance_wh, retail_cost
from peerwatt.market.ledger import Ledger
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Band, Limits, Opening, Order, Rejection, Side, Step
from peerwatt.market.terms import Terms
from peerwatt.market.units import parse_money as money

BAND = Band(100_000, 200_000)
BUY = Opening(Order("buyer", (Step(Side.BUY, 1000, 180_000),)), bytes(32))
SELL = Opening(Order("seller", (Step(Side.SELL, 1000, 120_000),)), bytes(32))


def opened(**terms):
    ledger = Ledger(Terms(bond=money("0.03"), metered=True, **terms))
    for member in ("buyer", "seller", "idle"):
        ledger.admit(member, Limits())
        ledger.deposit(member, money("1"))
    ledger.open(0, BAND)
    for opening in (BUY, SELL):
        assert ledger.commit(opening.order.member) is None
        assert ledger.reveal(opening) is None
    return ledger


def settle(ledger):
    ledger.accept(clear(ledger.book(), ledger.terms.mechanism))
    return ledger.settle()


def test_a_reveal_locks_the_bid_or_the_cost_of_delivering_nothing():
    ledger = opened()
    assert (ledger.free("buyer"), ledger.free("seller")) == (money("0.82"), money("0.8"))
    with pytest.raises(Refused, match="InsufficientFunds"):
        ledger.withdraw("seller", money("0.8") + 1)


def test_a_trade_pays_the_seller_and_the_grid_and_keeps_collateral():
    ledger = opened(fee_bps=200)
    settle(ledger)
    balances = [ledger.balance(account) for account in ("buyer", "seller", "<grid>")]
    assert balances == [money("0.85"), money("1.147"), money("0.003")]
    assert ledger.free("seller") == money("0.947")


def test_an_unrevealed_bond_is_shared_by_all_members():
    ledger = opened()
    ledger.commit("idle")
    assert settle(ledger) == (("idle",), money("0.01"))
    assert ledger.balance("idle") == money("0.98")


def test_expiry_returns_every_lock_and_bond():
    ledger = opened()
    ledger.commit("idle")
    ledger.expire()
    assert [ledger.free(member) for member in ledger.members] == [money("1")] * 3


def test_an_unfunded_order_stays_sealed_until_it_is_funded():
    ledger = opened()
    ledger.commit("idle")
    large = Opening(Order("idle", (Step(Side.BUY, 10_000, 200_000),)), bytes(32))
    assert ledger.reveal(large) is Rejection.ORDER_UNFUNDED
    ledger.deposit("idle", money("1"))
    assert ledger.reveal(large) is None


def test_the_retailer_pays_for_unused_energy_what_it_can_and_owes_the_rest():
    ledger = opened()
    settle(ledger)
    assert ledger.deliver(0, "seller", -800) == (money("0.04"), 0)
    assert ledger.deliver(0, "buyer", 0) == (money("-0.1"), money("0.06"))
    ledger.deposit("<retailer>", money("1"))
    assert ledger.free("<retailer>") == money("0.94")
    assert ledger.collect_debt("buyer") == money("0.06")
    assert ledger.balance("buyer") == money("0.95")


def test_vcg_needs_its_subsidy_first():
    ledger = opened(mechanism="vcg")
    with pytest.raises(Refused, match="SubsidyShort"):
        settle(ledger)
    ledger.deposit("<sponsor>", money("0.06"))
    settle(ledger)
    assert (ledger.balance("<sponsor>"), ledger.balance("seller")) == (0, money("1.18"))


WH = st.integers(-5000, 5000)


@given(WH, WH, st.lists(st.integers(-300_000, 300_000), min_size=2, max_size=2).map(sorted))
def test_the_charge_and_the_ordinary_bill_make_retail_of_metered_less_traded(traded_wh, metered_wh, prices):
    band, charged_wh = Band(*prices), imbalance_wh(traded_wh, metered_wh)
    charge = retail_cost(charged_wh, band)
    assert charge + retail_cost(metered_wh - traded_wh - charged_wh, band) == retail_cost(
        metered_wh - traded_wh, band
    )
    assert charge <= collateral(traded_wh, band)
