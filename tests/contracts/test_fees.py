import pytest

from tests.support.cast import (
    ANN,
    BOB,
    FUNDS,
    GRID,
    band,
    buy,
    cost,
    sell,
)


@pytest.mark.parametrize(
    ("bid", "ask", "fee_bps", "fee"),
    [
        (18, 12, 200, cost(100, 0.3)),
        (18, 12, 1, cost(100, 0.0015)),
        (15.1, 14.9, 200, cost(100, 0.1)),
        (15, 15, 200, 0),
        (18, 12, 10_000, cost(100, 3)),
        (-2, -8, 200, cost(100, 0.1)),
        (-4.95, -5.05, 200, cost(100, 0.05)),
        (3, -3, 200, 0),
    ],
)
def test_the_fee_is_a_share_of_the_sellers_receipts_capped_at_its_gain(deploy, bid, ask, fee_bps, fee):
    rig = deploy(band=band(-10, 20), fee_bps=fee_bps, members=[ANN, BOB])
    (event,) = rig.trade({ANN: buy(100, bid), BOB: sell(100, ask)}).named("TradesSettled")
    paid = cost(100, (bid + ask) / 2)
    assert (rig.balance(ANN), rig.balance(BOB)) == (FUNDS - paid, FUNDS + paid - fee)
    assert rig.balance(GRID) == event.arguments["fees"] == fee


def test_the_cap_is_the_gain_of_the_step_that_trades(deploy):
    rig = deploy("pay-as-bid", fee_bps=10_000)
    rig.trade({ANN: buy(200, 18), BOB: [sell(100, 17), sell(100, 12)]})
    assert rig.balance(GRID) == cost(100, 6) + cost(100, 1)


def test_at_a_negative_price_a_seller_with_only_its_lock_can_pay(deploy):
    rig = deploy(band=band(-10, 20), fee_bps=10_000, funds=cost(1000, 8))
    rig.trade({ANN: buy(1000, -2), BOB: sell(1000, -8)})
    assert (rig.balance(ANN), rig.balance(BOB)) == (cost(1000, 8 + 5), 0)
