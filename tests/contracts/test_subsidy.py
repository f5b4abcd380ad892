"""VCG's deficit comes from the sponsor's account."""

import pytest

from peerwatt.chain.structs import Status
from tests.support.cast import (
    ANN,
    BOB,
    COIN,
    FUNDS,
    RETAILER,
    SPONSOR,
    buy,
    cost,
    sell,
)
from tests.support.rig import paginate, posted, result

# With nobody left out, the buyer pays the ask and the seller gets the bid.
ORDERS = {ANN: buy(100, 18), BOB: sell(100, 12)}
RIGHT = result(posted(ANN, BOB, 100, 12, 18))
DEFICIT = cost(100, 6)


def test_a_result_waits_until_the_sponsor_holds_its_whole_deficit(deploy):
    rig = deploy("vcg")
    rig.fund(SPONSOR, DEFICIT - 1)
    rig.collect(ORDERS)
    with rig.refuses("SubsidyShort", "0.006"):
        rig.post(RIGHT)
    rig.fund(SPONSOR, 1)
    (accepted,) = rig.post(RIGHT).named("Accepted")
    assert accepted.arguments["subsidy"] == DEFICIT
    gains = [rig.balance(ANN) - FUNDS, rig.balance(BOB) - FUNDS, rig.balance(SPONSOR)]
    assert gains == [-cost(100, 12), cost(100, 18), 0]


def test_the_deficit_of_every_page_is_taken_before_any_is_settled(deploy):
    rig = deploy("vcg")
    rig.fund(SPONSOR, 2 * DEFICIT + 5)
    for page in paginate(rig.honest(rig.collect({ANN: [buy(100, 18)] * 2, BOB: sell(200, 12)})), 1):
        rig.post(page)
    assert (rig.status, rig.balance(SPONSOR)) == (Status.ACCEPTED, 5)
    rig.withdraw(SPONSOR, 5)


def test_a_sponsor_that_is_also_the_retailer_pays_its_debts_first(deploy):
    rig = deploy("vcg", metered=True, sponsor=RETAILER)
    rig.fund(RETAILER, DEFICIT)
    rig.trade(ORDERS)
    rig.deliver({ANN: 0})
    rig.fund(RETAILER, cost(100, 10) + DEFICIT - 1)
    rig.next_auction()
    rig.collect(ORDERS)
    with rig.refuses("SubsidyShort"):
        rig.post(RIGHT)


def test_a_subsidy_cannot_join_a_bid_to_a_higher_ask(deploy):
    rig = deploy("vcg", whole_steps=True)
    rig.fund(SPONSOR, COIN)
    rig.collect({ANN: [buy(100, 12), sell(100, 18)]})
    with rig.refuses("BidBelowAsk", ANN):
        rig.post(result(posted(ANN, ANN, 100, 12, 18, steps=(0, 1))))


@pytest.mark.parametrize("cents", [(11.9999, 18), (12, 18.0001), (-400, 400)])
def test_a_bounded_result_cannot_draw_more_than_the_trades_gain(deploy, cents):
    rig = deploy("vcg", whole_steps=True)
    rig.fund(SPONSOR, COIN)
    rig.collect(ORDERS)
    with rig.refuses("MoneyCreated", ANN, BOB):
        rig.post(result(posted(ANN, BOB, 100, *cents)))
    rig.post(RIGHT)
