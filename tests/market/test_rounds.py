import pytest

from peerwatt.errors import InputError
from peerwatt.market.book import Offer, Trade
from peerwatt.market.rounds import Closing, RoundResult, is_closed, published_price


def result(wh, buyer_price=150_000, seller_price=150_000):
    bid, ask = Offer("b", 0, wh, 200_000), Offer("s", 0, wh, 100_000)
    return RoundResult(2, [Trade(bid, ask, wh, buyer_price * 10**9, seller_price * 10**9)] if wh else [])


@pytest.mark.parametrize(
    ("volumes_wh", "closing", "closes_after"),
    [
        ([0, 0, 0, 0, 0, 0], Closing(), 6),
        ([5, 0, 5, 0, 0, 5], Closing(idle_rounds=2), 5),
        ([0, 0, 5, 5, 5, 5], Closing(idle_rounds=2), 2),
        ([900, 60, 40, 9, 5, 5], Closing(tail_rounds=2, tail_percent=10), 4),
        ([0, 0, 0, 50, 0, 5], Closing(tail_rounds=1), 5),
    ],
)
def test_the_first_rule_that_holds_closes_the_slot(volumes_wh, closing, closes_after):
    results = [result(wh) for wh in volumes_wh]
    assert [is_closed(results[:n], 6, closing) for n in range(7)].index(True) == closes_after


def test_a_round_without_orders_closes_the_slot():
    assert is_closed([result(5), RoundResult(0, [])], 6, Closing())


def test_the_published_price_is_the_slots_mean_by_energy():
    assert published_price([result(0)]) is None
    assert published_price([result(300, 120_000, 120_000), result(100, 170_000, 150_000)]) == 130_000


@pytest.mark.parametrize("rules", [{"idle_rounds": -1}, {"tail_rounds": -1}, {"tail_percent": 0}])
def test_a_senseless_rule_is_refused(rules):
    with pytest.raises(InputError):
        Closing(**rules)
