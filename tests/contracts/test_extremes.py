"""The largest and smallest value of each field. Those of the terms are in test_deployment.py."""

import pytest

from peerwatt.chain.addresses import ZERO_ADDRESS
from peerwatt.chain.timing import Timing
from peerwatt.market.ledger import Ledger
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Band, Limits, Rejection, Side, Step
from peerwatt.market.units import MAX_MONEY, MAX_WH
from tests.support.cast import (
    ADMIN,
    ANN,
    BAND,
    BOB,
    COIN,
    GRID,
    PROVED,
    RETAILER,
    SPONSOR,
    buy,
    cost,
    sell,
)
from tests.support.rig import posted, reasons, result

LOWEST, HIGHEST = -(2**39), 2**39 - 1
WIDEST = Band(LOWEST, HIGHEST)


def step(side, wh, price):
    return Step(Side(side), wh, price)


@pytest.mark.parametrize("mechanism", [*PROVED, "vickrey"])
@pytest.mark.parametrize(("bid", "ask"), [(HIGHEST, LOWEST), (HIGHEST, HIGHEST), (LOWEST, LOWEST), (0, 0)])
def test_the_widest_prices_settle_as_in_python(deploy, mechanism, bid, ask):
    members, funds = [ANN, BOB], MAX_MONEY // 4
    rig = deploy(mechanism, band=WIDEST, metered=True, fee_bps=10_000, members=members, funds=funds)
    ledger = Ledger(rig.terms)
    rig.fund(SPONSOR, funds)
    for account in (*members, SPONSOR):
        ledger.deposit(account, funds)

    # Eight steps of this size take nearly all of each member's funds.
    wh = 1_125_000
    openings = rig.commit({ANN: [step("buy", wh, bid)] * 8, BOB: [step("sell", wh, ask)] * 8})
    assert not reasons(rig.reveal(*openings))
    ledger.open(rig.slot, WIDEST)
    for opening in openings:
        ledger.admit(opening.order.member, Limits())
        assert (ledger.commit(opening.order.member), ledger.reveal(opening)) == (None, None)

    rig.evm.skip_to(rig.windows.clear_opens)
    rig.post(rig.honest(ledger.book()))
    ledger.accept(clear(ledger.book(), mechanism))
    ledger.settle()
    readings = {ANN: -(2**31), BOB: 2**31 - 1}
    assert len(rig.deliver(readings).named("Delivered")) == 2
    for member, metered_wh in readings.items():
        ledger.deliver(rig.slot, member, metered_wh)
    for account, state in rig.accounts().items():
        assert (state.balance, state.owed) == (ledger.balance(account), ledger.owed(account))


@pytest.mark.parametrize("extreme", [step("buy", MAX_WH, HIGHEST), step("sell", MAX_WH, LOWEST)])
def test_an_order_that_costs_more_than_a_market_can_hold_is_unfunded(deploy, extreme):
    rig = deploy(band=WIDEST, metered=True, members=[ANN], funds=MAX_MONEY)
    assert reasons(rig.reveal(*rig.commit({ANN: extreme}))) == [(ANN, Rejection.ORDER_UNFUNDED)]


def test_the_most_energy_in_the_most_rounds_is_one_position(deploy):
    rig = deploy(rounds=16, metered=True, members=[ANN, BOB], funds=10**6 * COIN)
    slot = rig.slot
    for _ in range(16):
        rig.trade({ANN: buy(MAX_WH, 18), BOB: sell(MAX_WH, 12)})
        rig.next_auction()
    assert (rig.market.position(slot, ANN), rig.market.position(slot, BOB)) == (16 * MAX_WH, -16 * MAX_WH)
    rig.deliver({BOB: 2**31 - 1}, slot)
    assert rig.balance(RETAILER) == cost(16 * MAX_WH, 20)


def test_the_least_energy_at_the_least_price_is_paid_exactly(deploy):
    rig = deploy(band=Band(0, 1), fee_bps=1, bond=0, funds=10**9)
    rig.trade({ANN: step("buy", 1, 1), BOB: step("sell", 1, 0)})
    assert [rig.balance(account) for account in (ANN, BOB, GRID)] == [500_000_000, 1_499_950_000, 50_000]


def test_the_largest_bond_can_be_forfeited_and_its_dividend_withdrawn(deploy):
    bond = MAX_MONEY // 2
    rig = deploy(bond=bond, members=[ANN, BOB], funds=bond)
    rig.trade({BOB: sell(1, 12)}, silent=[ANN])
    # ANN's stored balance still has the bond in it when the market fills up again.
    rig.withdraw(BOB, bond + bond // 2)
    rig.fund(ANN, MAX_MONEY - rig.held())
    rig.send(ADMIN, "remove", ANN)
    assert rig.balance(ANN) == MAX_MONEY - rig.view("undistributed")


@pytest.mark.parametrize("timing", [Timing(3, 1, 1, 1, 1), Timing(86_400, 1, 86_398, 1, 92 * 86_400)])
def test_the_shortest_and_the_longest_windows_hold_an_auction(deploy, timing):
    rig = deploy(timing=timing, metered=True)
    rig.trade({ANN: buy(100, 18), BOB: sell(100, 12)})
    assert rig.deliver({BOB: 0}).named("Delivered")


def test_auction_numbers_far_from_now_have_no_window(rig):
    for rule, auction in [("TooLate", 0), ("TooEarly", 2**48 - 1), ("TooEarly", rig.auction + 2**40)]:
        for function, argument in [("commit", bytes(32)), ("reveal", []), ("clear", result())]:
            with rig.refuses(rule):
                rig.send(ANN, function, auction, argument)


def test_the_last_slot_takes_a_band_and_no_release(rig):
    last = 2**40 - 1
    rig.send(ADMIN, "setBands", [(last, WIDEST)])
    assert (rig.market.band(last - 1), rig.market.band(last)) == (BAND, WIDEST)
    with rig.refuses("TooEarly"):
        rig.send(ANN, "release", last, [ANN])


@pytest.mark.parametrize("mechanism", ["midpoint", "vickrey"])
@pytest.mark.parametrize(
    ("rule", "change"),
    [
        ("UnknownOrder", {"buy_step": 255}),
        ("UnknownOrder", {"sell_step": 255}),
        ("UnknownOrder", {"buyer": ZERO_ADDRESS}),
        ("Overfilled", {"wh": 2**32 - 1}),
        ("BuyerAboveBid", {"buyer_rate": 2**79 - 1}),
        ("MoneyCreated", {"buyer_rate": -(2**79), "seller_rate": 2**79 - 1}),
        ("SellerBelowAsk", {"seller_rate": -(2**79)}),
    ],
)
def test_a_trade_with_an_extreme_field_is_refused_by_name(deploy, mechanism, rule, change):
    rig = deploy(mechanism, members=[ANN, BOB])
    rig.collect({ANN: buy(100, 18), BOB: sell(100, 12)})
    with rig.refuses(rule):
        rig.post(result(posted(ANN, BOB, 100, 15)._replace(**change)))


def test_the_last_page_number_is_out_of_order(rig):
    rig.collect({ANN: buy(100, 18)})
    with rig.refuses("PageOutOfOrder"):
        rig.post(result(rest=[ANN], number=2**32 - 1))
