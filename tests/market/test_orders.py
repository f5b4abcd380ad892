import pytest

from peerwatt.market.orders import Band, Limits, Opening, Order, Rejection, Side, Step, find_fault

BAND = Band(10, 20)


def buy(wh, price, whole=False):
    return Step(Side.BUY, wh, price, whole)


def sell(wh, price):
    return Step(Side.SELL, wh, price)


@pytest.mark.parametrize(
    ("steps", "fault"),
    [
        ([buy(100, 10), sell(50, 20)], None),
        ([buy(1, 15), sell(1, 16)], None),
        ([buy(1, 20)] * 8, None),
        ([sell(1, 10)], None),
        ([], Rejection.STEP_COUNT),
        ([buy(1, 15)] * 9, Rejection.STEP_COUNT),
        ([buy(0, 15)], Rejection.BAD_STEP),
        ([buy(1, 15, whole=True)], Rejection.BAD_STEP),
        ([buy(1, 9)], Rejection.OUTSIDE_BAND),
        ([sell(1, 21)], Rejection.OUTSIDE_BAND),
        ([sell(1, 15), buy(1, 15)], Rejection.SELF_CROSSING),
        ([buy(60, 15), buy(41, 14)], Rejection.OVER_LIMIT),
        ([sell(51, 15)], Rejection.OVER_LIMIT),
    ],
)
def test_faults(steps, fault):
    assert find_fault(steps, BAND, Limits(buy_wh=100, sell_wh=50), whole_steps=False) is fault


def test_a_market_can_allow_whole_steps():
    assert find_fault([buy(1, 15, whole=True)], BAND, Limits(), whole_steps=True) is None


def test_an_opening_does_not_print_its_salt():
    opening = Opening(Order("ann", (buy(1, 15),)), b"secret".ljust(32))
    assert "ann" in repr(opening)
    assert "secret" not in f"{opening} {opening!r} {[opening]}"
