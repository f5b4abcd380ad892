import pytest

from peerwatt.chain.addresses import ZERO_ADDRESS
from peerwatt.chain.structs import OrderState
from peerwatt.market.orders import Rejection
from tests.support.cast import (
    ANN,
    BOB,
    BOND,
    COIN,
    FUNDS,
    STRANGER,
    buy,
    cost,
    sell,
)
from tests.support.rig import reasons


def test_tokens_go_to_the_named_receiver(rig):
    (event,) = rig.send(ANN, "withdraw", COIN, STRANGER).events
    assert (rig.balance(ANN), rig.token.view("balanceOf", STRANGER)) == (FUNDS - COIN, COIN)
    assert event.arguments == {"account": ANN, "receiver": STRANGER, "amount": COIN, "time": rig.evm.now}


@pytest.mark.parametrize(
    ("rule", "tokens", "receiver"),
    [
        ("ZeroAmount", 0, ANN),
        ("ZeroAddress", 1, ZERO_ADDRESS),
        ("InsufficientFunds", FUNDS + 1, ANN),
        ("InsufficientFunds", 2**96, ANN),
        ("InsufficientFunds", 2**256 - 1, ANN),
    ],
)
def test_a_bad_withdrawal_is_refused(rig, rule, tokens, receiver):
    with rig.refuses(rule):
        rig.send(ANN, "withdraw", tokens, receiver)


def test_money_is_not_withdrawn_into_the_market_itself(rig):
    with rig.refuses("ReceiverIsMarket"):
        rig.send(ANN, "withdraw", 1, rig.market.address)


def assert_just_this_stays(rig, member, locked):
    free = rig.balance(member) - locked
    with rig.refuses("InsufficientFunds"):
        rig.withdraw(member, free + 1)
    rig.withdraw(member, free)


def test_a_bond_stays(rig):
    rig.commit({ANN: buy(1000, 18)})
    assert_just_this_stays(rig, ANN, BOND)


def test_the_cost_of_a_revealed_order_stays_and_is_enough(rig):
    page = rig.honest(rig.collect({ANN: buy(1000, 18), BOB: sell(1000, 18)}))
    assert_just_this_stays(rig, ANN, cost(1000, 18))
    rig.post(page)
    assert rig.balance(ANN) == 0


def test_collateral_stays_and_is_enough(metered):
    metered.trade({ANN: buy(1000, 18), BOB: sell(1000, 12)})
    assert_just_this_stays(metered, BOB, cost(1000, 20))
    metered.deliver({BOB: 0})
    assert metered.balance(BOB) == 0


def test_a_forfeited_bond_is_taken_once(deploy):
    rig = deploy(members=[ANN, BOB])
    rig.trade({BOB: sell(1, 12)}, silent=[ANN])
    rig.withdraw(ANN, COIN)
    assert rig.balance(ANN) == FUNDS - COIN - BOND // 2
    assert rig.market.account(ANN).state == OrderState.NONE
    assert_just_this_stays(rig, ANN, 0)
    rig.next_auction()
    assert reasons(rig.relay(rig.seal(rig.opening(ANN, buy(1, 15))))) == [(ANN, Rejection.BOND_UNFUNDED)]


def test_less_than_a_unit_of_a_six_decimal_token_stays_in_the_account(deploy):
    rig = deploy(decimals=6, fee_bps=200)
    rig.trade({ANN: buy(333, 18.0001), BOB: sell(333, 12)})
    tokens, dust = divmod(FUNDS - 333 * 150_000_500_000_000, 10**12)
    with rig.refuses("InsufficientFunds"):
        rig.send(ANN, "withdraw", tokens + 1, ANN)
    rig.send(ANN, "withdraw", tokens, ANN)
    assert (rig.token.view("balanceOf", ANN), rig.balance(ANN)) == (9_950_049, dust)
    assert dust > 0
