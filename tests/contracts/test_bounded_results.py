import pytest

from peerwatt.market.mechanisms import mechanism_names
from peerwatt.market.terms import Rule
from tests.support.cast import (
    ADMIN,
    ANN,
    BOB,
    CAT,
    CLEARER,
    COIN,
    DAN,
    EVE,
    FAY,
    FUNDS,
    METER,
    PROVED,
    SPONSOR,
    STRANGER,
    buy,
    cost,
    sell,
)
from tests.support.rig import accepted_trades, posted, result

ORDERS = {ANN: buy(100, 19), BOB: buy(50, 13), DAN: sell(120, 11), EVE: sell(100, 15)}
BOUNDED = [name for name in mechanism_names() if Rule.of(name) is Rule.OTHER]


@pytest.mark.parametrize("mechanism", BOUNDED)
def test_pythons_result_is_accepted(deploy, mechanism):
    rig = deploy(mechanism, fee_bps=200)
    assert rig.trade(ORDERS).named("Settled")
    assert rig.balance(ANN) < FUNDS


@pytest.mark.parametrize("terms", [{"mechanism": "vickrey"}, {"mechanism": "midpoint", "whole_steps": True}])
def test_only_a_clearer_posts(deploy, terms):
    rig = deploy(**terms)
    page = rig.honest(rig.collect(ORDERS))
    for poster in (ADMIN, METER, ANN):
        with rig.refuses("NotAppointed", poster):
            rig.post(page, poster)
    rig.post(page, CLEARER)


def test_any_result_within_the_bounds_passes(deploy):
    rig = deploy("vickrey")
    rig.collect(ORDERS)
    rig.post(result(posted(ANN, EVE, 60, 19), posted(BOB, DAN, 1, 11), posted(ANN, EVE, 40, 15)))
    assert rig.balance(EVE) == FUNDS + cost(60, 19) + cost(40, 15)


@pytest.mark.parametrize(
    ("rule", "named", "page"),
    [
        ("BuyerAboveBid", ANN, result(posted(ANN, DAN, 1, 19.0001))),
        ("SellerBelowAsk", DAN, result(posted(ANN, DAN, 1, 10.9999))),
        ("MoneyCreated", DAN, result(posted(ANN, DAN, 1, 15, 16))),
        ("MoneySkimmed", DAN, result(posted(ANN, DAN, 1, 16, 15))),
        ("MoneySkimmed", DAN, result(posted(ANN, DAN, 1, 16, 15), posted(ANN, DAN, 1, 15, 16))),
        ("EmptyTrade", ANN, result(posted(ANN, DAN, 0, 15))),
        ("UnknownOrder", FAY, result(posted(ANN, FAY, 1, 15))),
        ("WrongSide", EVE, result(posted(EVE, DAN, 1, 15))),
        ("WrongSide", BOB, result(posted(ANN, BOB, 1, 15))),
        ("Overfilled", ANN, result(posted(ANN, DAN, 60, 15), posted(ANN, EVE, 41, 15))),
        ("Overfilled", DAN, result(posted(ANN, DAN, 100, 15), posted(BOB, DAN, 21, 12))),
        ("Overfilled", ANN, result(posted(ANN, DAN, 1, 15), posted(ANN, DAN, 2**32 - 1, 15))),
        ("UnexpectedProof", "", result(rest=[ANN])),
        ("UnexpectedProof", "", result(cuts=[(ANN, DAN)])),
    ],
)
def test_a_result_out_of_bounds_is_refused(deploy, rule, named, page):
    rig = deploy("vickrey")
    rig.collect(ORDERS, silent=[FAY])
    with rig.refuses(rule, named):
        rig.post(page)


def test_fills_add_up_over_pages_and_start_afresh_with_each_attempt(deploy):
    rig, trade = deploy("vickrey"), posted(ANN, DAN, 60, 15)
    for _ in range(2):
        rig.collect(ORDERS)
        rig.post(result(trade, last=False))
        with rig.refuses("Overfilled", ANN):
            rig.post(result(trade, number=1))
        rig.post(result(trade))
        rig.next_auction()
    assert rig.balance(DAN) == FUNDS + 2 * cost(60, 15)


WHOLE_ORDERS = {
    ANN: buy(100, 19, whole=True),
    BOB: buy(70, 18),
    DAN: sell(60, 11, whole=True),
    EVE: sell(100, 12),
}


@pytest.fixture
def whole(deploy):
    rig = deploy(whole_steps=True)
    rig.collect(WHOLE_ORDERS)
    return rig


@pytest.mark.parametrize(
    ("cut", "trades"),
    [
        (ANN, [posted(ANN, EVE, 99, 15)]),
        (DAN, [posted(BOB, DAN, 59, 15)]),
        (ANN, [posted(BOB, DAN, 60, 15), posted(BOB, EVE, 5, 15), posted(ANN, EVE, 1, 15)]),
        (DAN, [posted(ANN, EVE, 50, 15), posted(ANN, DAN, 50, 15)]),
    ],
)
def test_a_whole_step_is_not_cut(whole, cut, trades):
    with whole.refuses("WholeStepCut", cut):
        whole.post(result(*trades))


def test_a_whole_step_cut_on_an_earlier_page_is_caught_on_the_last(whole):
    whole.post(result(posted(ANN, EVE, 50, 15), last=False))
    with whole.refuses("WholeStepCut", "some member"):
        whole.post(result(posted(BOB, EVE, 10, 15), number=1))


def test_a_whole_step_may_be_filled_in_parts_over_pages(whole):
    whole.post(result(posted(ANN, EVE, 10, 15), posted(ANN, DAN, 60, 15), last=False))
    whole.post(result(posted(ANN, EVE, 30, 15), posted(BOB, EVE, 1, 15), number=1))
    whole.market.settle(whole.by(STRANGER), whole.auction, accepted_trades(whole.events()))
    assert whole.balance(ANN) == FUNDS - cost(100, 15)


@pytest.mark.parametrize("mechanism", PROVED)
def test_a_huge_whole_step_does_not_stop_the_others(deploy, mechanism):
    rig = deploy(mechanism, whole_steps=True)
    rig.fund(SPONSOR, COIN)
    rig.trade(WHOLE_ORDERS | {CAT: buy(10_000, 20, whole=True), FAY: sell(500, 13)})
    assert rig.balance(DAN) > rig.balance(CAT) >= FUNDS
