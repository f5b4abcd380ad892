import pytest
from hypothesis import given
from scipy.optimize import linprog

from peerwatt.market.walk import walk
from tests.support.ranked_books import book_of, books


def test_the_walk_counts_a_partly_filled_step_as_touched():
    book = book_of([("b1", 5, 9), ("b2", 9, 7), ("b3", 1, 7)], [("s1", 8, 1), ("s2", 2, 7), ("s3", 9, 8)])
    matches, bids_touched, asks_touched = walk(book.bids, book.asks)

    pairs = [(bid.member, ask.member, wh) for bid, ask, wh in matches]
    assert pairs == [("b1", "s1", 5), ("b2", "s1", 3), ("b2", "s2", 2)]
    assert (bids_touched, asks_touched) == (2, 2)


def test_an_empty_side_matches_nothing():
    assert walk(book_of([("b", 1, 1)], []).bids, ()) == ([], 0, 0)


@given(books())
def test_greedy_welfare_is_the_optimum_of_a_linear_programme(book):
    best = linprog(
        [-bid.price for bid in book.bids] + [ask.price for ask in book.asks],
        A_eq=[[1] * len(book.bids) + [-1] * len(book.asks)],
        b_eq=[0],
        bounds=[(0, offer.wh) for offer in book.bids + book.asks],
    )
    greedy = sum(wh * (bid.price - ask.price) for bid, ask, wh in walk(book.bids, book.asks).matches)
    assert greedy == pytest.approx(-best.fun, abs=0.01)
