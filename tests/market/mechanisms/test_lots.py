"""The lot auctions, step by step. Prices are in millionths, in a band of 100 to 200 unless stated."""

import hashlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from peerwatt.errors import InputError
from peerwatt.market.indices import volume_wh
from peerwatt.market.mechanisms import clear, find_mechanism
from peerwatt.market.mechanisms.chance import Chance
from peerwatt.market.mechanisms.lots import MAX_BIDDERS, MAX_LOTS_PER_ASK, MAX_OFFERS
from peerwatt.market.orders import Band
from tests.support.ranked_books import book_of, brief

BAND = Band(100, 200)


class Scripted(Chance):
    """Shuffles nothing, and gives out the listed prices and coins."""

    def __init__(self, *script):
        self.script = list(script)

    def shuffled(self, items):
        return list(items)

    def prices(self, reserve, maxima):
        prices = self.script.pop(0)
        assert all(reserve <= price <= top for price, top in zip(prices, maxima, strict=True))
        return prices

    def coin(self):
        return self.script.pop(0)


def play(name, bids, asks, *script, band=BAND):
    auction, chance = find_mechanism(name), Scripted(*script)
    trades = auction.rule(book_of(bids, asks, band), auction.settings, chance)
    assert not chance.script
    return brief(trades)


def test_the_stream_is_the_documented_hash():
    draw = bytes(range(32))

    def number(request, place):
        stream = hashlib.shake_256(b"peerwatt lots" + draw + request.to_bytes(8)).digest(64)
        return int.from_bytes(stream[8 * place : 8 * place + 8])

    chance = Chance(draw)
    assert chance.shuffled(range(5)) == sorted(range(5), key=lambda place: number(0, place))
    assert chance.prices(-5, [4, 994]) == [-5 + number(1, 0) % 10, -5 + number(1, 1) % 1000]
    assert chance.coin() == (number(2, 0) % 2 == 1)


def test_english():
    # Lot 1: a opens at 60% of 200 = 120, b 132, c 140 (its maximum), a 154, b 160 (its maximum), a 176.
    # Lot 2: a is filled. b opens at 120, c 132, b 145, and c is out.
    # Lot 3: c is alone, and pays its opening bid.
    bids = [("a", 100, 190), ("b", 100, 160), ("c", 100, 140)]
    trades = play("english:open=60:raise=10", bids, [("s", 300, 110)])
    assert trades == [("a", "s", 100, 176), ("b", "s", 100, 145), ("c", "s", 100, 120)]


def test_english_opens_no_lower_than_the_reserve_and_the_older_of_equal_bids_stands():
    # a 110, b 115, a 120, b 125 (its maximum), which a can only equal.
    assert play("english", [("a", 9, 125), ("b", 9, 125)], [("s", 9, 110)]) == [("b", "s", 9, 125)]


def test_english_climbs_through_zero():
    # 5% of these prices is nothing, so each raise is the least one, 1: a -2, b -1, a 0, b 1, a 2.
    trades = play("english", [("a", 9, 3), ("b", 9, 1)], [("s", 9, -2)], band=Band(-5, -4))
    assert trades == [("a", "s", 9, 2)]


def test_dutch():
    # The clock runs 200, 180, 162, 146, 132, 119, then stops at the reserve of 110.
    # Lot 1: at 146 it has passed both values, and a is the older. Lot 2: b waits until the reserve.
    trades = play("dutch", [("a", 100, 190), ("b", 100, 170)], [("s", 200, 110)], [150, 161], [112])
    assert trades == [("a", "s", 100, 146), ("b", "s", 100, 110)]


SEALED_BIDS, SEALED_ASKS = [("a", 50, 190), ("b", 60, 170), ("at-reserve", 99, 110)], [("s", 110, 110)]


def test_first_price():
    # Lots of 50, 50 and 10. b outbids a; then b needs only 10, so a is alone; then a is filled.
    trades = play("lot-first-price:lot=50", SEALED_BIDS, SEALED_ASKS, [130, 160], [185], [111])
    assert trades == [("b", "s", 50, 160), ("a", "s", 50, 185), ("b", "s", 10, 111)]


def test_second_price():
    # The same winners. b pays a's bid, and a lone bidder pays the reserve.
    trades = play("lot-second-price:lot=50", SEALED_BIDS, SEALED_ASKS, [130, 160], [185], [111])
    assert trades == [("b", "s", 50, 130), ("a", "s", 50, 110), ("b", "s", 10, 110)]


def test_mixed():
    # Second price on a tie, which the older bid wins; then first price; then second.
    script = False, [140, 140], True, [165], False, [150]
    trades = play("lot-mixed:lot=50", SEALED_BIDS, SEALED_ASKS, *script)
    assert trades == [("a", "s", 50, 140), ("b", "s", 50, 165), ("b", "s", 10, 110)]


def test_a_lot_that_is_too_large_for_everyone_is_passed_over():
    assert play("english", [("a", 99, 190)], [("s", 230, 110)]) == [("a", "s", 30, 110)]


def test_a_buyer_does_not_bid_against_its_own_steps():
    assert play("english", [("a", 9, 190), ("a", 9, 180)], [("s", 9, 110)]) == [("a", "s", 9, 110)]


# On s, with a reserve of 100, a draws 180 and bids 100 Wh at 180, 160, 140 and 120; b draws 150 and bids
# 100 Wh at 150 and 125. The 250 Wh go to 180, 160 and half of 150, and 140 is the best to win nothing.
# On t, with a reserve of 120, a has half its need left and draws 160: 100 Wh at 140 and 130. b has three
# quarters left and draws 160: 100 Wh at 150 and 50 Wh at 130. All are filled.
DIVISIBLE = [("a", 400, 190), ("b", 200, 170)], [("s", 250, 100), ("t", 500, 120)], [180, 150], [160, 160]


def test_uniform():
    expected = [("a", "s", 200, 140), ("b", "s", 50, 140), ("b", "t", 150, 120), ("a", "t", 200, 120)]
    assert play("lot-uniform", *DIVISIBLE) == expected


def test_discriminatory():
    assert play("lot-discriminatory", *DIVISIBLE) == [
        ("a", "s", 100, 180),
        ("a", "s", 100, 160),
        ("b", "s", 50, 150),
        ("b", "t", 100, 150),
        ("a", "t", 100, 140),
        ("a", "t", 100, 130),
        ("b", "t", 50, 130),
    ]


@pytest.mark.parametrize("name", ["lot-uniform", "lot-discriminatory"])
@given(
    needs=st.lists(st.tuples(st.integers(1, 3_000), st.integers(150, 200)), max_size=6),
    surpluses=st.lists(st.tuples(st.integers(1, 3_000), st.integers(100, 150)), max_size=6),
    draw=st.binary(min_size=32, max_size=32),
)
def test_multi_unit_auctions_trade_all_they_can_when_limits_allow(name, needs, surpluses, draw):
    bids = [(f"b{n}", *need) for n, need in enumerate(needs)]
    asks = [(f"s{n}", *surplus) for n, surplus in enumerate(surpluses)]
    tradable_wh = min(sum(wh for wh, _ in side) for side in (needs, surpluses))
    assert volume_wh(clear(book_of(bids, asks, BAND, draw), name)) == tradable_wh


@pytest.mark.parametrize("name", ["english", "lot-uniform"])
def test_buyers_beyond_the_bidder_limit_are_served_in_their_turn(name):
    bids = [(f"b{n}", 100, 190) for n in range(2 * MAX_BIDDERS)]
    assert volume_wh(clear(book_of(bids, [("s", 10**6, 110)], BAND), name)) == 200 * MAX_BIDDERS


def test_the_rest_of_a_huge_ask_goes_in_lots_the_size_of_the_largest_need():
    book = book_of([("huge", 10**6, 190), ("small", 30, 190)], [("s", 10**7, 110)], BAND)
    sizes = [trade.wh for trade in clear(book, "dutch")]
    assert sizes == [100] * MAX_LOTS_PER_ASK + [900_000, 30]


def test_too_large_a_book_is_refused():
    book = book_of([(f"b{n}", 1, 190) for n in range(MAX_OFFERS)], [("s", 1, 110)], BAND)
    with pytest.raises(InputError, match="at most 20,000 steps"):
        clear(book, "dutch")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("english:lot=0", "lot must be a whole number from 1"),
        ("english:raise=1.5", "raise must be a whole number"),
        ("english:open=101", "from 0 to 100"),
        ("english:lot", "whole number"),
        ("english:", "no setting ''"),
        ("english:lot=5:lot=6", "sets lot twice"),
        ("dutch:raise=5", "no setting 'raise'; it takes :lot=N"),
        ("midpoint:lot=5", "takes no settings"),
    ],
)
def test_bad_settings_are_named(name, cause):
    with pytest.raises(InputError, match=cause):
        find_mechanism(name)
