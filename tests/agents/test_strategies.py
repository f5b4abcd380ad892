import math
from dataclasses import replace
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from peerwatt.agents.household import Household
from peerwatt.agents.settings import MemberSettings
from peerwatt.agents.situation import Outlook, Situation, Storage, Turn
from peerwatt.agents.strategies import register_strategy
from peerwatt.agents.strategies.storage import storage
from peerwatt.errors import InputError
from peerwatt.market.orders import Band, Limits, Side, Step, find_fault
from tests.support.households import BATTERY, VEHICLE

BAND = Band(100_000, 200_000)
NAN = math.nan


def facing(net_wh, band=BAND, gross=(NAN, NAN), quantiles=None, seed=0, **table):
    household = Household("ann", MemberSettings.from_table(table), 3600, seed)
    household.begin(Outlook(0, 0, band, net_wh, *gross, quantiles))
    return household


def buy(wh, price):
    return (Step(Side.BUY, wh, price),)


def sell(wh, price):
    return (Step(Side.SELL, wh, price),)


def test_limit_orders_the_forecast_at_95_or_110_percent_and_then_the_rest():
    buyer, seller = facing(800.4, strategy="limit"), facing(-500, strategy="limit")
    assert (buyer.order(0), seller.order(0)) == (buy(800, 190_000), sell(500, 110_000))
    buyer.fill(500, 0)
    seller.fill(0, 500)
    assert (buyer.order(1), seller.order(1)) == (buy(300, 190_000), ())


@pytest.mark.parametrize(
    ("band", "bid", "ask"),
    [(Band(195_000, 200_000), 195_000, 200_000), (Band(-100_000, -20_000), -21_000, -90_000)],
)
def test_limits_lie_inside_a_narrow_or_negative_band(band, bid, ask):
    assert facing(1, band, strategy="limit").order() == buy(1, bid)
    assert facing(-1, band, strategy="limit").order() == sell(1, ask)


@pytest.mark.parametrize(
    ("table", "steps"),
    [
        ({}, buy(300, 190_000)),
        ({"buy_share": 0.5}, buy(150, 190_000)),
        ({"buy": "none"}, ()),
        ({"buy": "all"}, buy(800, 190_000)),
        ({"buy": "none", "sell": "all", "sell_share": 0.2}, sell(100, 110_000)),
        ({"buy": "all", "sell": "all"}, buy(800, 190_000)),
        ({"whole": True, "bid_limit": "0.8"}, (Step(Side.BUY, 300, 160_000, True),)),
    ],
)
def test_amounts_for_a_home_that_uses_800_and_makes_500(table, steps):
    assert facing(300, gross=(800, 500), strategy="limit", **table).order() == steps


def test_all_is_the_net_load_for_a_meter_without_gross_channels():
    assert facing(300, strategy="limit", buy="all").order() == buy(300, 190_000)


def test_no_forecast_gives_no_order():
    assert facing(NAN).order() == ()


def test_random_draws_anew_each_round_from_the_seed_within_the_limit():
    def prices(net_wh, seed):
        household = facing(net_wh, seed=seed, strategy="random")
        return [household.order(round)[0].price for round in range(300)]

    bids, asks = prices(500, 1), prices(-500, 1)
    assert bids == prices(500, 1) != prices(500, 2)
    assert 100_000 <= min(bids) < 102_000 and 188_000 < max(bids) <= 190_000
    assert 110_000 <= min(asks) < 112_000 and 198_000 < max(asks) <= 200_000


def test_random_orders_what_is_left_at_the_rounds_own_draw():
    household = facing(500, seed=7, strategy="random")
    assert household.order(0) == buy(500, Random("7 0 0 ann").randint(100_000, 190_000))
    household.fill(200, 0)
    assert household.order(1) == buy(300, Random("7 0 1 ann").randint(100_000, 190_000))


def test_concede_moves_by_tenths_to_its_limit_and_stops_after_ten_rounds():
    seller, buyer = facing(-500, strategy="concede"), facing(500, strategy="concede")
    cents = [20, 18, 16, 14, 12, 11, 11, 11, 11, 11]
    assert [seller.order(i) for i in range(11)] == [*(sell(500, c * 10_000) for c in cents), ()]
    assert [buyer.order(i) for i in range(11)] == [*(buy(500, c * 10_000) for c in range(10, 20)), ()]


def test_concede_starts_afresh_on_the_rest_after_a_fill():
    seller = facing(-500, strategy="concede")
    assert [seller.order(i) for i in range(2)] == [sell(500, 200_000), sell(500, 180_000)]
    seller.fill(0, 300)
    assert [seller.order(i) for i in (2, 3)] == [sell(200, 200_000), sell(200, 180_000)]


def test_concede_rises_from_an_export_price_of_zero():
    buyer = facing(500, Band(0, 300_000), strategy="concede")
    assert [buyer.order(i)[0].price for i in range(3)] == [0, 30_000, 60_000]


def test_ladder_takes_fills_off_its_surest_steps():
    # 200 Wh are needed with a chance of 0.95 on average, and the last 100 with one of 0.15.
    buyer = facing(200, quantiles=[200] * 8 + [300], strategy="ladder")
    assert buyer.order(0) == buy(200, 190_000) + buy(100, 115_000)
    buyer.fill(230, 0)
    assert buyer.order(1) == buy(70, 115_000)


def test_ladder_keeps_to_the_shares_and_sides():
    quantiles = [-100] + [200] * 8
    both = facing(200, quantiles=quantiles, strategy="ladder").order()
    bid = next(step for step in both if step.side is Side.BUY)
    assert {step.side for step in both} == {Side.BUY, Side.SELL}
    assert facing(200, quantiles=quantiles, sell="none", buy_share=0.5).order() == buy(100, bid.price)


@pytest.mark.parametrize("quantiles", [None, [NAN] * 9])
def test_ladder_without_quantiles_is_limit(quantiles):
    assert facing(200, quantiles=quantiles, strategy="ladder").order() == buy(200, 190_000)


def storing(net_wh, first, room_wh=3000, spare_wh=2000):
    """2 kWh held of 5, with z1 = 1 and z2 = 25, after a first round that missed."""
    held = Storage(2000, 5000, 0, room_wh, spare_wh)
    outlook = Outlook(0, 0, BAND, net_wh)
    return Situation(
        "ann", MemberSettings(), 0, outlook, None, held, 0, 0, 190_000, 110_000, turns=(Turn(first),)
    )


def after(now, bought_wh=0, sold_wh=0):
    turns = (*now.turns, Turn(storage(now), bought_wh, sold_wh))
    return replace(now, turns=turns, bought_wh=now.bought_wh + bought_wh, sold_wh=now.sold_wh + sold_wh)


def test_a_storage_buyer_covers_its_load_and_then_shops_for_charge():
    now = storing(1000, buy(1, 120_000))
    # Up a fifth of the band. Load: 1 - 1 * (2 / 1) * 0.14 = 0.72. Battery: 3 - 25 * (2 / 5) * 0.14 = 1.6.
    assert storage(now) == buy(720 + 1600, 140_000)
    now = after(now, bought_wh=1200)
    # The load is covered and 0.2 is for the battery, so down. Battery: 2.8 - 10 * 0.12 = 1.6.
    assert storage(now) == buy(1600, 120_000)
    # A miss, so up again: 2.8 - 10 * 0.14 = 1.4.
    assert storage(after(now)) == buy(1400, 140_000)


def test_a_storage_seller_sells_its_surplus_and_then_its_charge():
    now = storing(-1000, sell(1, 180_000))
    # Down a fifth of the band: 1 + (1 - 0.10 / 0.16) * 2 = 1.75.
    assert storage(now) == sell(1750, 160_000)
    now = after(now, sold_wh=1200)
    # The surplus and 0.2 of the charge are sold, so up: (1 - 0.10 / 0.18) * 1.8 = 0.8.
    assert storage(now) == sell(800, 180_000)
    # A miss, so down again: (1 - 0.10 / 0.16) * 1.8 = 0.675.
    assert storage(after(now)) == sell(675, 160_000)


def test_storage_jumps_to_the_published_price_while_its_load_is_uncovered():
    assert storage(replace(storing(1000, buy(1, 120_000)), average_price=175_000))[0].price == 175_000
    assert storage(replace(storing(-1000, sell(1, 180_000)), average_price=125_000))[0].price == 125_000


def test_storage_asks_no_more_of_the_battery_than_its_power():
    assert storage(storing(1000, buy(1, 120_000), room_wh=500, spare_wh=100)) == buy(900 + 500, 140_000)
    assert storage(storing(-1000, sell(1, 180_000), spare_wh=100)) == sell(1100, 160_000)


@given(
    strategy=st.sampled_from(["limit", "random", "concede", "storage", "ladder"]),
    prices=st.lists(st.integers(-300_000, 300_000) | st.integers(-2, 2), min_size=2, max_size=2).map(sorted),
    quantiles=st.lists(st.floats(-5000, 5000), min_size=9, max_size=9).map(sorted),
    extras=st.fixed_dictionaries({}, optional={"battery": st.just(BATTERY), "vehicle": st.just(VEHICLE)}),
    fills=st.lists(st.floats(0, 1), min_size=5, max_size=5),
)
def test_every_order_is_valid(strategy, prices, quantiles, extras, fills):
    band = Band(*prices)
    household = facing(quantiles[4], band, quantiles=quantiles, strategy=strategy, **extras)
    for round, share in enumerate(fills):
        if steps := household.order(round, sum(prices) // 2 if round else None):
            assert find_fault(steps, band, Limits(), whole_steps=False) is None
            wh = int(steps[0].wh * share)
            household.fill(*((wh, 0) if steps[0].side is Side.BUY else (0, wh)))


def test_a_built_in_strategy_cannot_be_replaced():
    with pytest.raises(InputError, match="built-in"):
        register_strategy("limit", lambda now: ())


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (None, "whole numbers"),
        (buy(2.5, 150_000), "whole numbers"),
        (buy(5, 15), "for ann: a price is outside"),
    ],
)
def test_a_users_bad_order_is_blamed_on_its_strategy(steps, message):
    register_strategy("careless", lambda now: steps)
    with pytest.raises(InputError, match=f"the strategy 'careless' .*{message}"):
        facing(100, strategy="careless").order()
