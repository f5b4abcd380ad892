from pathlib import Path

import pytest

from peerwatt.chain.addresses import ZERO_ADDRESS
from peerwatt.chain.builds import market_build
from peerwatt.chain.contract import Contract
from peerwatt.chain.structs import pack_step
from peerwatt.market.orders import Rejection
from tests.support.cast import (
    ADMIN,
    ANN,
    BOB,
    BOND,
    COIN,
    FUNDS,
    MEMBERS,
    STRANGER,
    buy,
    cost,
    sell,
)
from tests.support.evm import Puppet, load_build
from tests.support.rig import Rig, reasons

FIXTURES = Path(__file__).parent / "fixtures"
ORDERS = {ANN: buy(100, 18), BOB: sell(100, 12)}


def token_named(evm, name):
    return Contract.deploy(Puppet(evm.node, ADMIN), load_build(FIXTURES / f"{name}.json"))


@pytest.fixture
def awkward(evm, deploy):
    return deploy(token=token_named(evm, "AwkwardToken"))


def switch(rig, *fault):
    rig.token.send(rig.by(ADMIN), *fault)


def test_a_token_that_returns_nothing_works(evm, deploy):
    rig = deploy(token=token_named(evm, "SilentToken"))
    rig.trade(ORDERS)
    rig.withdraw(BOB, FUNDS + cost(100, 15))
    assert rig.token.view("balanceOf", BOB) == 10_015_000


def test_a_token_that_returns_false_moves_no_balance(awkward):
    switch(awkward, "setFailing", True)
    with awkward.refuses("SafeERC20FailedOperation"):
        awkward.fund(ANN, COIN)
    with awkward.refuses("SafeERC20FailedOperation"):
        awkward.withdraw(ANN, COIN)
    switch(awkward, "setFailing", False)


@pytest.mark.parametrize("extra", [-1, -COIN, 1])
def test_a_token_that_delivers_another_amount_is_refused(awkward, extra):
    switch(awkward, "setExtra", extra)
    with awkward.refuses("InexactTransfer", f"{COIN + extra} of {COIN}"):
        awkward.fund(ANN, COIN)


def test_a_fee_that_starts_later_is_borne_by_each_withdrawer(awkward):
    switch(awkward, "setExtra", -5)
    awkward.wind_up()
    assert [awkward.token.view("balanceOf", member) for member in MEMBERS] == [FUNDS - 5] * 6


@pytest.mark.parametrize("inner", ["deposit", "withdraw"])
@pytest.mark.parametrize("outer", ["deposit", "withdraw"])
def test_a_token_cannot_reenter(awkward, outer, inner):
    arguments = {"deposit": (ANN, COIN), "withdraw": (COIN, ANN)}
    switch(
        awkward, "setCallback", awkward.market.address, market_build().encode_call(inner, *arguments[inner])
    )
    with awkward.refuses("ReentrancyGuardReentrantCall"):
        awkward.send(ADMIN if outer == "deposit" else ANN, outer, *arguments[outer])
    switch(awkward, "setCallback", ZERO_ADDRESS, b"")


@pytest.mark.parametrize("settlement", ["pool", "monthly"])
def test_a_token_cannot_reenter_during_a_recovery(deploy, evm, settlement):
    rig = deploy(settlement=settlement, token=token_named(evm, "AwkwardToken"))
    rig.market.set_recovery(rig.by(ANN), BOB)
    switch(rig, "setCallback", rig.market.address, market_build().encode_call("withdraw", COIN, ANN))
    with rig.refuses("ReentrancyGuardReentrantCall"):
        rig.send(BOB, "recover", ANN, COIN, BOB)
    switch(rig, "setCallback", ZERO_ADDRESS, b"")


def test_money_on_its_way_out_cannot_fund_an_order(awkward):
    opening, _ = awkward.commit({ANN: buy(1000, 18), BOB: sell(1, 12)})
    awkward.evm.skip_to(awkward.windows.reveal_opens)
    entry = (ANN, opening.salt, [pack_step(buy(1000, 18))])
    reveal = market_build().encode_call("reveal", awkward.auction, [entry])
    switch(awkward, "setCallback", awkward.market.address, reveal)
    assert reasons(awkward.withdraw(ANN, FUNDS - BOND)) == [(ANN, Rejection.ORDER_UNFUNDED)]


def test_a_blocked_recipient_stops_nobody(awkward):
    switch(awkward, "setBlocked", BOB, True)
    awkward.trade(ORDERS)
    awkward.withdraw(ANN, FUNDS - cost(100, 15))
    with awkward.refuses("Reverted"):
        awkward.withdraw(BOB, COIN)
    awkward.send(BOB, "withdraw", FUNDS + cost(100, 15), STRANGER)
    assert awkward.balance(BOB) == 0


def test_tokens_sent_straight_to_the_market_upset_no_account(evm):
    rig = Rig(evm)
    rig.token.send(rig.by(ADMIN), "transfer", rig.market.address, 5)
    rig.fund(ANN, COIN)
    assert (rig.balance(ANN), rig.held()) == (FUNDS + COIN, 6 * FUNDS + COIN + 5)
