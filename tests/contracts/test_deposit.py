import pytest

from peerwatt.chain.addresses import ZERO_ADDRESS
from peerwatt.market.units import MAX_MONEY
from tests.support.cast import (
    ADMIN,
    ANN,
    BOB,
    COIN,
    FUNDS,
    SERVICES,
    STRANGER,
)


@pytest.mark.parametrize("account", [ANN, *SERVICES])
def test_anyone_pays_into_a_members_or_a_service_account(deploy, account):
    rig = deploy(funds=0)
    (event,) = rig.fund(account, COIN).events
    assert rig.balance(account) == rig.held() == COIN
    assert event.arguments == {"account": account, "payer": ADMIN, "amount": COIN, "time": rig.evm.now}


def test_a_past_member_can_still_be_funded(rig):
    rig.send(ADMIN, "remove", ANN)
    rig.fund(ANN, 1)
    assert rig.balance(ANN) == FUNDS + 1


@pytest.mark.parametrize("account", [STRANGER, ZERO_ADDRESS])
def test_money_cannot_go_to_an_account_that_was_never_a_member(rig, account):
    with rig.refuses("NotMember"):
        rig.fund(account, COIN)


def test_nothing_is_not_a_deposit(rig):
    with rig.refuses("ZeroAmount"):
        rig.fund(ANN, 0)


def test_a_deposit_takes_the_callers_tokens_and_not_the_accounts(rig):
    rig.token.send(rig.by(ADMIN), "mint", ANN, COIN)
    rig.token.send(rig.by(ANN), "approve", rig.market.address, COIN)
    with rig.refuses("ERC20InsufficientAllowance"):
        rig.send(STRANGER, "deposit", ANN, COIN)


@pytest.mark.parametrize("decimals", [0, 6, 18])
def test_the_market_takes_no_more_than_it_can_count(deploy, decimals):
    rig = deploy(funds=0, decimals=decimals)
    most = MAX_MONEY // rig.market.scale
    rig.send(ADMIN, "deposit", ANN, most)
    with rig.refuses("MarketFull"):
        rig.send(ADMIN, "deposit", BOB, 1)
    assert rig.balance(ANN) == most * 10 ** (18 - decimals)
