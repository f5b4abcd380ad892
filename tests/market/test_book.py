import random

from eth_abi import encode
from eth_utils import keccak

from peerwatt.market.book import draw_from, rank, ticket
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Order, Side, Step
from tests.support.ranked_books import BAND, ranked


def order(member, side, *prices, wh=100):
    return Order(member, tuple(Step(side, wh, price) for price in prices))


def test_the_draw_is_the_xor_of_the_salts():
    assert draw_from([(0b1100).to_bytes(32), (0b1010).to_bytes(32)]) == (0b0110).to_bytes(32)
    assert draw_from([]) == bytes(32)


def test_a_ticket_is_the_hash_that_solidity_would_take():
    draw = bytes(range(32))
    assert ticket(draw, 7) == keccak(encode(["bytes32", "uint256"], [draw, 7]))


def test_steps_rank_by_price_then_ticket_then_place_whatever_the_order_of_reveals():
    draw, seats = bytes(32), {"a": 1, "b": 2, "c": 3, "d": 4}
    orders = [order(member, Side.BUY, 110_000, 120_000, 110_000) for member in "ab"]
    orders += [order(member, Side.SELL, 120_000, 110_000, 120_000) for member in "cd"]
    book = rank(orders, BAND, draw, seats)

    for offers, members in ((book.bids, "ab"), (book.asks, "cd")):
        first, second = sorted(members, key=lambda member: ticket(draw, seats[member]))
        expected = [(first, 1), (second, 1), (first, 0), (first, 2), (second, 0), (second, 2)]
        assert [offer[:2] for offer in offers] == expected
    assert rank(orders[::-1], BAND, draw, seats) == book


def wins_of_first_seller(orders, mechanism="midpoint"):
    chance = random.Random(0)
    draws = (draw_from(chance.randbytes(32) for _ in orders) for _ in range(1_000))
    return sum(clear(ranked(orders, draw=draw), mechanism)[0].seller == "s1" for draw in draws)


def test_two_identical_sellers_each_win_about_half_of_their_ties():
    orders = [order("s1", Side.SELL, 110_000), order("s2", Side.SELL, 110_000), order("b", Side.BUY, 190_000)]
    assert 450 <= wins_of_first_seller(orders) <= 550
    assert 450 <= wins_of_first_seller(orders, "lot-first-price") <= 550


def test_splitting_an_order_wins_no_more_ties():
    split = order("s1", Side.SELL, *[110_000] * 8)
    orders = [split, order("s2", Side.SELL, 110_000, wh=800), order("b", Side.BUY, 190_000)]
    assert 450 <= wins_of_first_seller(orders) <= 550
    assert 450 <= wins_of_first_seller(orders, "lot-uniform") <= 550
