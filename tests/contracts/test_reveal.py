import pytest
from eth_abi import abi

from peerwatt.chain.builds import keccak
from peerwatt.chain.structs import OrderState, Status, pack_step
from peerwatt.market.book import draw_from
from peerwatt.market.orders import Limits, Order, Rejection, find_fault
from peerwatt.market.units import MAX_WH
from tests.support.cast import (
    ANN,
    BAND,
    BOB,
    BOND,
    CAT,
    DAN,
    FUNDS,
    band,
    buy,
    cost,
    sell,
)
from tests.support.rig import reasons, result


def test_the_reveal_window_has_its_first_second_and_not_its_last(rig):
    ann, bob, cat = rig.commit(dict.fromkeys([ANN, BOB, CAT], buy(1, 15)))
    rig.evm.skip_to(rig.windows.reveal_opens - 1)
    with rig.refuses("TooEarly"):
        rig.market.reveal(rig.by(ANN), rig.auction, [ann])
    for opening, moment in ((ann, rig.windows.reveal_opens), (bob, rig.windows.clear_opens - 1)):
        rig.evm.skip_to(moment)
        assert rig.reveal(opening).named("Revealed")
    rig.evm.skip_to(rig.windows.clear_opens)
    with rig.refuses("TooLate"):
        rig.reveal(cat)


@pytest.mark.parametrize(
    ("steps", "metered", "lock"),
    [
        ([buy(100, 18)], False, cost(100, 18)),
        ([buy(100, -3)], False, 0),
        ([sell(100, 12)], False, 0),
        ([sell(100, -3)], False, cost(100, 3)),
        ([buy(100, 18)], True, cost(100, 18) + cost(100, 5)),
        ([sell(100, 12)], True, cost(100, 20)),
        ([sell(100, -3)], True, cost(100, 3) + cost(100, 20)),
        ([buy(10, 11), sell(20, 19), buy(30, 12)], False, cost(10, 11) + cost(30, 12)),
        ([buy(1, cents) for cents in range(1, 9)], False, cost(1, 36)),
    ],
)
def test_the_bond_is_swapped_for_the_most_that_the_order_can_cost(deploy, steps, metered, lock):
    rig = deploy(band=band(-5, 20), metered=metered, members=[ANN])
    (event,) = rig.reveal(*rig.commit({ANN: steps})).named("Revealed")
    assert rig.locked(ANN) == lock
    assert event.arguments["steps"] == tuple(steps)


@pytest.mark.parametrize(
    ("reason", "steps"),
    [
        (Rejection.STEP_COUNT, []),
        (Rejection.STEP_COUNT, [buy(1, 15)] * 9),
        (Rejection.BAD_STEP, [buy(1, 15), buy(0, 15)]),
        (Rejection.BAD_STEP, [buy(1, 15, whole=True)]),
        (Rejection.OUTSIDE_BAND, [buy(1, 9.9999)]),
        (Rejection.OUTSIDE_BAND, [sell(1, 20.0001)]),
        (Rejection.SELF_CROSSING, [buy(1, 15), sell(1, 15)]),
        (Rejection.SELF_CROSSING, [buy(1, 11), buy(1, 16), buy(1, 11), sell(1, 15)]),
        (Rejection.SELF_CROSSING, [sell(1, 19), sell(1, 14), sell(1, 19), buy(1, 15)]),
        (Rejection.OVER_LIMIT, [buy(50, 11), buy(51, 12)]),
        (Rejection.OVER_LIMIT, [sell(100, 18), sell(101, 19)]),
        (Rejection.OVER_LIMIT, [sell(2**32 - 1, 18), sell(2, 18)]),
        (None, [buy(50, 10), buy(50, 14.9999), sell(100, 15), sell(100, 20)]),
    ],
)
def test_an_order_is_checked_as_python_checks_it(deploy, reason, steps):
    rig = deploy(members=[ANN, BOB])
    rig.admit(ANN, limits=Limits(100, 200))
    mined = rig.reveal(*rig.commit({ANN: steps, BOB: buy(1, 15)}))
    assert reasons(mined) == ([(ANN, reason)] if reason else [])
    assert find_fault(steps, BAND, Limits(100, 200), whole_steps=False) == reason
    assert rig.market.account(BOB).state == OrderState.REVEALED
    assert rig.market.auction(rig.auction)[2:4] == ((1, 1) if reason else (2, 5))


@pytest.mark.parametrize("flags", [4, 255])
def test_a_step_with_unknown_flags_is_bad(deploy, flags):
    rig, salt = deploy(whole_steps=True), bytes(32)
    steps = [pack_step(buy(1, 15)) | flags]
    fields = (rig.market.domain.separator, rig.auction, ANN, steps, salt)
    commitment = keccak(abi.encode(("bytes32", "uint48", "address", "uint80[]", "bytes32"), fields))
    rig.send(ANN, "commit", rig.auction, commitment)
    rig.evm.skip_to(rig.windows.reveal_opens)
    assert reasons(rig.send(ANN, "reveal", rig.auction, [(ANN, salt, steps)])) == [(ANN, Rejection.BAD_STEP)]


def test_bad_openings_are_reported_and_count_for_nothing(rig):
    ann, bob, cat = rig.commit(dict.fromkeys([ANN, BOB, CAT], buy(1, 15)))
    mined = rig.reveal(ann, rig.opening(DAN, buy(1, 15)), ann, bob._replace(salt=ann.salt), cat)
    assert reasons(mined) == [
        (DAN, Rejection.NOT_COMMITTED),
        (ANN, Rejection.ALREADY_REVEALED),
        (BOB, Rejection.WRONG_OPENING),
    ]
    assert rig.market.auction(rig.auction) == (Status.OPEN, 3, 2, 2, draw_from([ann.salt, cat.salt]))


def test_a_relay_cannot_make_a_member_forfeit_with_a_wrong_opening(rig):
    (opening,) = rig.commit({ANN: buy(100, 18)})
    wrong = opening._replace(order=Order(ANN, (buy(0, 99),)))
    assert reasons(rig.reveal(wrong)) == [(ANN, Rejection.WRONG_OPENING)]
    rig.market.reveal(rig.by(ANN), rig.auction, [opening])
    rig.evm.skip_to(rig.windows.clear_opens)
    rig.post(result(rest=[ANN]))
    assert rig.balance(ANN) == FUNDS


def test_an_order_sealed_for_an_earlier_auction_does_not_open_in_this_one(rig):
    (opening,) = rig.commit({ANN: buy(100, 18)})
    rig.next_auction()
    assert reasons(rig.reveal(opening)) == [(ANN, Rejection.NOT_COMMITTED)]


def test_an_unfunded_order_can_be_funded_while_the_window_lasts(deploy):
    rig = deploy(funds=cost(1000, 18) - 1)
    (opening,) = rig.commit({ANN: buy(1000, 18)})
    assert reasons(rig.reveal(opening)) == [(ANN, Rejection.ORDER_UNFUNDED)]
    assert rig.locked(ANN) == BOND
    rig.fund(ANN, 1)
    assert rig.reveal(opening).named("Revealed")
    assert rig.market.account(ANN).free == 0


def test_collateral_cannot_also_fund_an_order(metered):
    metered.trade({ANN: buy(1000, 18), BOB: sell(1000, 12)})
    metered.withdraw(BOB, metered.market.account(BOB).free - cost(1000, 18) + 1)
    metered.next_auction()
    mined = metered.reveal(*metered.commit({BOB: buy(1000, 18)}))
    assert reasons(mined) == [(BOB, Rejection.ORDER_UNFUNDED)]


def test_unrevealed_invalid_and_unfunded_orders_forfeit_their_bonds(deploy):
    rig = deploy(members=[ANN, BOB, CAT, DAN])
    orders = {ANN: buy(1, 15), BOB: buy(1, 25), CAT: buy(MAX_WH, 15), DAN: buy(1, 15)}
    rig.reveal(*rig.commit(orders)[:3])
    rig.evm.skip_to(rig.windows.clear_opens)
    (settled,) = rig.post(result(rest=[ANN])).named("Settled")
    assert settled.arguments["forfeited"] == 3 * BOND
    assert [rig.balance(member) - FUNDS for member in orders] == [3 * BOND // 4, *[-BOND // 4] * 3]
