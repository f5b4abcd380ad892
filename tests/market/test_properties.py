import pytest
from hypothesis import given, settings

from peerwatt.market.properties import measure_properties
from peerwatt.market.units import RATE_PER_PRICE, parse_money
from tests.support.ranked_books import book_of, books, stored_book

PUBLISHED = stored_book("published")


@pytest.mark.parametrize("name", ["mcafee", "trade-reduction", "vcg"])
@settings(max_examples=60)
@given(book=books(sizes=[100], max_steps=1))
def test_no_lie_pays_in_a_truthful_mechanism_when_orders_are_alike(name, book):
    assert measure_properties(book, name).best_misreport is None


def test_a_lie_pays_under_midpoint():
    book = book_of([("b", 100, 190_000)], [("s", 100, 110_000)])
    offer, price, gain = measure_properties(book, "midpoint").best_misreport
    # Bidding the ask moves the price from 0.15 to 0.11.
    assert (offer.member, price, gain) == ("b", 110_000, 100 * 40_000 * RATE_PER_PRICE)


def test_a_lie_can_pay_in_a_truthful_mechanism_when_sizes_differ():
    assert measure_properties(stored_book("marginal-buyer"), "trade-reduction").misreport_gain > 0


def test_a_lie_is_judged_by_all_of_its_members_steps():
    # The second step wins nothing, but sets the price that the first one pays.
    book = book_of([("b", 100, 190_000), ("b", 100, 150_000)], [("s", 100, 100_000)])
    offer, price, gain = measure_properties(book, "vickrey").best_misreport
    assert (offer.member, offer.step, price, gain) == ("b", 1, 100_000, 100 * 50_000 * RATE_PER_PRICE)


@pytest.mark.parametrize(
    ("name", "budget", "gains"),
    [
        ("midpoint", "balanced", "0.0151"),
        ("trade-reduction", "surplus", "0.015"),
        ("vcg", "deficit", "0.0151"),
    ],
)
def test_budget_and_welfare_on_the_published_book(name, budget, gains):
    measured = measure_properties(PUBLISHED, name, max_misreports=0)
    assert measured.individually_rational
    assert (measured.budget, measured.gains_from_trade) == (budget, parse_money(gains))
    assert measured.share_of_optimum == pytest.approx(float(gains) / 0.0151)
    assert measured.misreports_tried == 0


def test_a_published_rule_breaks_a_limit():
    measured = measure_properties(PUBLISHED, "winners-mean", as_published=True, max_misreports=0)
    assert (measured.individually_rational, measured.limit_breaches) == (False, 1)


def test_a_book_with_one_side_has_nothing_to_measure():
    measured = measure_properties(book_of([("b", 1, 150_000)], []), "midpoint")
    assert (measured.share_of_optimum, measured.misreport_gain, measured.misreports_tried) == (None, 0, 0)


def test_the_search_is_bounded_and_still_finds_a_gain():
    assert measure_properties(PUBLISHED, "midpoint", max_misreports=20).misreports_tried == 20
    large = book_of(
        [(f"b{n}", 100, 200_000 - 10 * n) for n in range(3_000)],
        [(f"s{n}", 100, 100_000 + 10 * n) for n in range(3_000)],
    )
    measured = measure_properties(large, "midpoint")
    assert measured.misreports_tried < 20
    assert measured.misreport_gain > 0
