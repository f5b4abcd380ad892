"""Honest results, and when and by whom one may be posted."""

import pytest

from peerwatt.chain.structs import Status
from tests.support.cast import (
    ANN,
    BOB,
    CAT,
    COIN,
    DAN,
    EVE,
    FAY,
    FUNDS,
    PROVED,
    SPONSOR,
    STRANGER,
    buy,
    cost,
    sell,
)
from tests.support.rig import posted, result

ORDERS = {ANN: buy(100, 18), BOB: sell(100, 12)}
RIGHT = result(posted(ANN, BOB, 100, 15))


def test_anyone_posts_a_proved_result_and_gains_nothing(rig):
    book = rig.collect(ORDERS)
    (accepted,) = rig.post(RIGHT, STRANGER).named("Accepted")
    assert accepted.arguments == {"auction": rig.auction, "poster": STRANGER, "draw": book.draw, "subsidy": 0}
    assert (rig.balance(ANN), rig.balance(BOB)) == (FUNDS - cost(100, 15), FUNDS + cost(100, 15))
    assert (rig.status, rig.locked(ANN), rig.balance(STRANGER)) == (Status.SETTLED, 0, 0)


def test_the_clearing_window_has_its_first_second_and_not_its_last(rig):
    rig.reveal(*rig.commit(ORDERS))
    rig.evm.skip_to(rig.windows.clear_opens - 1)
    with rig.refuses("TooEarly"):
        rig.post(RIGHT)
    for moment in (rig.windows.clear_opens, rig.windows.closes - 1):
        with rig.evm.undone():
            rig.evm.skip_to(moment)
            assert rig.post(RIGHT).named("Settled")
    rig.evm.skip_to(rig.windows.closes)
    with rig.refuses("TooLate"):
        rig.post(RIGHT)


def test_an_auction_without_commitments_takes_no_result(rig):
    rig.evm.skip_to(rig.windows.clear_opens)
    with rig.refuses("AuctionNotOpen", rig.auction):
        rig.post(result())


def test_an_auction_without_reveals_takes_no_result(rig):
    rig.collect({}, silent=[ANN])
    with rig.refuses("NothingRevealed", rig.auction):
        rig.post(result())


@pytest.mark.parametrize("mechanism", PROVED)
@pytest.mark.parametrize(
    "orders",
    [{ANN: buy(100, 12), BOB: sell(100, 12.0001)}, {ANN: buy(100, 20)}, {BOB: sell(100, 10)}],
    ids=["no cross", "only a bid at the ceiling", "only an ask at the floor"],
)
def test_a_book_with_nothing_to_trade_settles_empty(deploy, mechanism, orders):
    rig = deploy(mechanism, members=[ANN, BOB])
    rig.collect(orders)
    rig.post(result(rest=orders))
    assert (rig.status, rig.balance(ANN), rig.locked(ANN)) == (Status.SETTLED, FUNDS, 0)


@pytest.mark.parametrize(
    ("mechanism", "trades", "cuts"),
    [
        ("midpoint", [posted(ANN, DAN, 100, 15), posted(BOB, EVE, 100, 15.5)], []),
        ("pay-as-bid", [posted(ANN, DAN, 100, 19), posted(BOB, EVE, 100, 17)], []),
        ("uniform", [posted(ANN, DAN, 100, 17), posted(BOB, EVE, 100, 17)], []),
        ("average", [posted(ANN, DAN, 100, 15.5), posted(BOB, EVE, 100, 15.5)], []),
        ("mcafee", [posted(ANN, DAN, 100, 14.5), posted(BOB, EVE, 100, 14.5)], []),
        ("vcg", [posted(ANN, DAN, 100, 14, 16), posted(BOB, EVE, 100, 14, 16)], []),
        ("trade-reduction", [posted(ANN, DAN, 100, 17, 14)], [(BOB, EVE)]),
    ],
)
def test_each_rule_on_a_book_worked_by_hand(deploy, mechanism, trades, cuts):
    rig = deploy(mechanism)
    rig.fund(SPONSOR, COIN)
    bids = {ANN: buy(100, 19), BOB: buy(100, 17), CAT: buy(100, 13)}
    rig.collect(bids | {DAN: sell(100, 11), EVE: sell(100, 14), FAY: sell(100, 16)})
    rig.post(result(*trades, cuts=cuts, rest=[CAT, FAY]))
    assert rig.balance(ANN) - rig.balance(CAT) == -100 * trades[0].buyer_rate
    assert rig.balance(DAN) - rig.balance(CAT) == 100 * trades[0].seller_rate


@pytest.mark.parametrize(
    ("bid", "ask", "cents"),
    [(18, 12, 15), (15, 12, 15), (18, 15, 15), (14.9999, 12, None), (18, 15.0001, None)],
)
def test_mcafee_takes_its_price_from_the_band_when_nobody_is_left_out(deploy, bid, ask, cents):
    rig = deploy("mcafee")
    rig.collect({ANN: buy(100, bid), BOB: sell(100, ask)})
    rig.post(result(posted(ANN, BOB, 100, cents)) if cents else result(cuts=[(ANN, BOB)]))
    assert rig.balance(BOB) == FUNDS + cost(100, cents or 0)
