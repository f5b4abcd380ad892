"""What the retailer cannot pay for unused energy, it owes."""

import pytest

from tests.support.cast import (
    ANN,
    BOB,
    CAT,
    COIN,
    FUNDS,
    RETAILER,
    STRANGER,
    buy,
    cost,
    sell,
)

CREDIT = cost(500, 10)
AFTER_BUYING = FUNDS - cost(500, 15)


@pytest.fixture
def owing(metered):
    """The retailer had 7 to pay ANN's credit with. CAT and the seller have had no reading yet."""
    metered.fund(RETAILER, 7)
    metered.trade({ANN: buy(500, 18), CAT: buy(500, 18), BOB: sell(1000, 12)})
    (event,) = metered.deliver({ANN: 0}).events
    assert (event.arguments["charge"], event.arguments["unpaid"]) == (-CREDIT, CREDIT - 7)
    return metered


def test_the_retailer_pays_what_it_has_and_owes_the_rest(owing):
    assert (owing.balance(ANN), owing.balance(RETAILER)) == (AFTER_BUYING + 7, 0)
    assert owing.market.account(ANN).owed == owing.view("totalDebt") == CREDIT - 7


def test_a_debt_is_not_money_that_can_be_withdrawn(owing):
    with owing.refuses("InsufficientFunds"):
        owing.withdraw(ANN, AFTER_BUYING + 8)


def test_anyone_has_a_debt_paid_as_the_money_comes_in(owing):
    owing.fund(RETAILER, 3)
    owing.send(STRANGER, "collectDebt", ANN)
    assert (owing.balance(ANN), owing.view("totalDebt")) == (AFTER_BUYING + 10, CREDIT - 10)
    owing.deliver({BOB: 0})
    owing.send(STRANGER, "collectDebt", ANN)
    assert (owing.balance(ANN), owing.market.account(ANN).owed) == (AFTER_BUYING + CREDIT, 0)
    assert owing.market.account(RETAILER).free == cost(1000, 20) - CREDIT + 10


def test_there_must_be_both_a_debt_and_money(owing):
    with owing.refuses("NothingToCollect", ANN):
        owing.send(ANN, "collectDebt", ANN)
    owing.fund(RETAILER, COIN)
    with owing.refuses("NothingToCollect", CAT):
        owing.send(CAT, "collectDebt", CAT)


def test_debts_come_before_the_retailers_own_withdrawals(owing):
    owing.fund(RETAILER, CREDIT)
    with owing.refuses("InsufficientFunds"):
        owing.withdraw(RETAILER, 8)
    owing.withdraw(RETAILER, 7)


def test_older_debts_come_before_a_new_credit(owing):
    owing.fund(RETAILER, CREDIT)
    owing.deliver({CAT: 0})
    assert owing.market.account(CAT).owed == CREDIT - 7
    assert owing.view("totalDebt") == 2 * (CREDIT - 7)
