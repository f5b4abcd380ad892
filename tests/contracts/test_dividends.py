"""Spreads and forfeited bonds go to all members in equal shares."""

import pytest

from peerwatt.market.orders import Limits
from tests.support.cast import (
    ADMIN,
    ANN,
    BOB,
    BOND,
    CAT,
    CLEARER,
    DAN,
    EVE,
    FAY,
    FUNDS,
    MEMBERS,
    SERVICES,
    STRANGER,
    buy,
    cost,
    sell,
)
from tests.support.rig import result

# ANN and DAN trade 100 Wh at 17 and 14.
ORDERS = {ANN: buy(100, 19), BOB: buy(100, 17), DAN: sell(100, 11), EVE: sell(100, 14)}
SHARE = cost(100, 3) // 6


@pytest.fixture
def paid(deploy):
    rig = deploy("trade-reduction")
    rig.trade(ORDERS)
    return rig


def test_every_member_gets_the_same_share_of_a_spread(paid):
    traded = {ANN: -cost(100, 17), DAN: cost(100, 14)}
    assert [paid.balance(member) - traded.get(member, 0) for member in MEMBERS] == [FUNDS + SHARE] * 6
    assert [paid.balance(account) for account in (*SERVICES, CLEARER, ADMIN)] == [0] * 5


def test_what_does_not_divide_waits_for_the_next_auction(deploy):
    rig = deploy(bond=10)
    rig.trade({ANN: buy(1, 15)}, silent=[BOB])
    assert (rig.balance(FAY), rig.view("undistributed")) == (FUNDS + 1, 4)
    rig.next_auction()
    rig.trade({ANN: buy(1, 15)}, silent=[BOB])
    assert (rig.balance(FAY), rig.view("undistributed")) == (FUNDS + 3, 2)
    assert rig.balance(BOB) == FUNDS + 3 - 20


def test_a_newcomer_gets_nothing_from_before_its_time(paid):
    paid.next_auction()
    paid.admit(STRANGER)
    assert paid.balance(STRANGER) == 0


def test_new_limits_do_not_cost_a_member_its_share(paid):
    paid.admit(FAY, limits=Limits(1, 1))
    assert paid.balance(FAY) == FUNDS + SHARE


def test_a_removed_member_keeps_its_share_and_gets_none_while_it_is_out(paid):
    paid.send(ADMIN, "remove", FAY)
    paid.next_auction()
    paid.trade(ORDERS)
    assert paid.balance(CAT) == FUNDS + SHARE + cost(100, 3) // 5
    assert paid.balance(FAY) == FUNDS + SHARE
    paid.admit(FAY)
    assert paid.balance(FAY) == FUNDS + SHARE


def test_a_share_is_withdrawn_once(paid):
    paid.withdraw(FAY, FUNDS + SHARE)
    with paid.refuses("InsufficientFunds"):
        paid.withdraw(FAY, 1)


def test_a_share_alone_can_fund_a_bond_and_an_order(deploy):
    rig = deploy(members=[ANN, BOB, CAT, DAN], bond=cost(400, 15))
    rig.withdraw(DAN, FUNDS)
    rig.trade({ANN: buy(1, 15)}, silent=[BOB, CAT])
    rig.next_auction()
    rig.trade({ANN: buy(1, 15)}, silent=[BOB, CAT])
    rig.next_auction()
    rig.trade({DAN: buy(400, 15), ANN: sell(400, 15)})
    assert rig.balance(DAN) == 0


def test_with_no_members_left_the_pot_waits(deploy):
    rig = deploy(members=[ANN, BOB])
    opening, _ = rig.commit({ANN: buy(1, 15), BOB: buy(1, 15)})
    for member in (ANN, BOB):
        rig.send(ADMIN, "remove", member)
    rig.reveal(opening)
    rig.evm.skip_to(rig.windows.clear_opens)
    rig.post(result(rest=[ANN]))
    assert (rig.view("undistributed"), rig.balance(BOB)) == (BOND, FUNDS - BOND)
