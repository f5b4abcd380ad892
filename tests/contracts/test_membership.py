import pytest

from peerwatt.chain.addresses import ZERO_ADDRESS
from peerwatt.market.orders import Limits, Rejection
from peerwatt.market.units import MAX_WH
from tests.support.cast import (
    ADMIN,
    ANN,
    BOB,
    FUNDS,
    SERVICES,
    STRANGER,
    buy,
)
from tests.support.rig import reasons


def test_seats_follow_admission_and_are_kept_for_good(rig):
    rig.send(ADMIN, "remove", BOB)
    assert (rig.market.account(BOB).admitted, rig.view("memberCount")) == (False, 5)
    rig.admit(STRANGER, BOB, ANN, limits=Limits(1, 2))
    states = [rig.market.account(member) for member in (ANN, BOB, STRANGER)]
    assert [state.seat for state in states] == [1, 2, 7]
    assert all(state.admitted and state.limits == Limits(1, 2) for state in states)
    assert rig.view("memberCount") == 7


@pytest.mark.parametrize(
    ("rule", "admission"),
    [
        ("ZeroAddress", (ZERO_ADDRESS, 1, 1)),
        *(("ServiceAccount", (account, 1, 1)) for account in SERVICES),
        ("LimitTooHigh", (ANN, MAX_WH + 1, 1)),
        ("LimitTooHigh", (ANN, 1, MAX_WH + 1)),
    ],
)
def test_a_bad_admission_is_refused(rig, rule, admission):
    with rig.refuses(rule):
        rig.send(ADMIN, "admit", [(BOB, 5, 5), admission])


def test_only_a_present_member_is_removed(rig):
    rig.send(ADMIN, "remove", ANN)
    for account in (ANN, STRANGER):
        with rig.refuses("NotMember", account):
            rig.send(ADMIN, "remove", account)


def test_a_removed_member_orders_no_more_but_keeps_its_money(rig):
    rig.send(ADMIN, "remove", ANN)
    assert reasons(rig.relay(rig.seal(rig.opening(ANN, buy(1, 15))))) == [(ANN, Rejection.NOT_MEMBER)]
    rig.withdraw(ANN, FUNDS)
    assert rig.token.view("balanceOf", ANN) == FUNDS
