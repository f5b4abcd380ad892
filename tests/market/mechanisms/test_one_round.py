import pytest

from peerwatt.market.checks import violations
from peerwatt.market.mechanisms import clear
from peerwatt.market.terms import Rule
from peerwatt.market.units import format_rate
from tests.support.ranked_books import EXPECTED, book_of, brief, stored_book


@pytest.mark.parametrize(
    ("book", "name"), [(book, name) for book in EXPECTED for name in EXPECTED[book]["trades"]]
)
def test_the_stored_cases(book, name):
    assert [
        f"{bid.member} {ask.member} {wh} {format_rate(buyer_rate)} {format_rate(seller_rate)}"
        for bid, ask, wh, buyer_rate, seller_rate in clear(stored_book(book), name)
    ] == EXPECTED[book]["trades"][name]


@pytest.mark.parametrize(
    ("name", "prices"),
    [
        ("vickrey", ["0.12"] * 5),
        ("winners-mean", ["0.1208"] * 5),
        ("second-price", ["0.135", "0.13", "0.125", "0.122", "0.12"]),
    ],
)
def test_as_published_three_rules_underpay_a_seller(name, prices):
    book = stored_book("published")
    trades = clear(book, name, as_published=True)

    assert list({trade.buyer: format_rate(trade.buyer_rate) for trade in trades}.values()) == prices
    (violation,) = violations(book, trades, Rule.OTHER)
    assert violation.rule == "SellerBelowAsk"
    assert "S5" in violation.detail


def test_second_price_takes_an_equal_bid_as_the_next_one():
    book = book_of([("a", 5, 190_000), ("b", 5, 190_000)], [("s", 10, 110_000)])
    assert brief(clear(book, "second-price")) == [("a", "s", 5, 190_000), ("b", "s", 5, 110_000)]


def test_a_negative_mean_rounds_down():
    assert brief(clear(book_of([("b", 1, -1)], [("s", 1, -4)]), "winners-mean")) == [("b", "s", 1, -3)]


@pytest.mark.parametrize("name", ["bid-mean", "weighted-mean"])
def test_equal_bids_for_equal_amounts_share_what_is_left(name):
    bids = [("top", 30, 200_000), *((member, 100, 190_000) for member in "abc"), ("other", 90, 190_000)]
    trades = clear(book_of(bids, [("s", 131, 100_000)]), name)
    assert [(trade.buyer, trade.wh) for trade in trades] == [("top", 30), ("a", 34), ("b", 34), ("c", 33)]


def test_whole_bids_do_not_share():
    book = book_of([("a", 100, 190_000, True), ("b", 100, 190_000, True)], [("s", 100, 100_000)])
    assert [(trade.buyer, trade.wh) for trade in clear(book, "bid-mean")] == [("a", 100)]
