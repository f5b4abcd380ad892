import pytest

from peerwatt.market import indices
from peerwatt.market.history import Auction
from peerwatt.market.mechanisms import clear, mechanism_names
from peerwatt.market.units import parse_money
from peerwatt.simulation.indices import book_indices
from tests.support.ranked_books import book_of, stored_book

PUBLISHED = stored_book("published")
DAY = 86_400


def test_the_published_example():
    trades = clear(PUBLISHED)
    assert (len(trades), indices.volume_wh(trades)) == (8, 700)
    assert indices.welfare(trades) == (parse_money("0.00755"), parse_money("0.00755"))
    assert indices.welfare(trades).total == parse_money("0.0151")
    assert book_indices(PUBLISHED, trades)["efficiency"] == 700 / 1000
    assert indices.competitiveness(PUBLISHED) == 1000 - 1050


def test_the_published_extremes_of_the_market_tendency():
    mti = {
        name: round(indices.mti(PUBLISHED, clear(PUBLISHED, name, as_published=True)), 4)
        for name in mechanism_names()[:12]
    }
    assert mti["midpoint"] == 0.9874
    assert mti["pay-as-bid"] == min(mti.values()) == 0.8281
    assert mti["vickrey"] == max(mti.values()) == 0.9955


@pytest.mark.parametrize(("name", "surplus"), [("midpoint", "0"), ("mcafee", "0.0006"), ("vcg", "-0.0007")])
def test_budget_surplus(name, surplus):
    assert indices.budget_surplus(clear(PUBLISHED, name)) == parse_money(surplus)


def test_satisfaction_counts_a_members_whole_order():
    book = book_of([("b", 100, 20), ("b", 100, 5), ("idle", 1, 4)], [("s", 400, 10)])
    trades = clear(book)
    assert indices.ssi(book, trades) == {"s": 100 * 15 / (400 * 10)}
    assert indices.bsi(book, trades) == {"b": (100 * 20 + 100 * 5) / (100 * 15)}


def test_ratios_are_absent_where_a_price_is_not_positive():
    book = book_of([("b", 100, 20)], [("s", 100, 0)])
    trades = clear(book)
    assert indices.ssi(book, trades) == {"s": None}
    assert indices.bsi(book, trades) == {"b": 2}
    assert indices.mti(book, trades) is None


def test_ratios_are_absent_without_trades():
    assert indices.mti(PUBLISHED, []) is None
    assert indices.average_rate([]) is None
    assert book_indices(book_of([("b", 1, 1)], []), [])["efficiency"] is None


def auction(start, bid_cents, wh=100):
    book = book_of([("b", wh, bid_cents * 10_000)], [("s", wh, 100_000)])
    return Auction(0, start, 0, book, clear(book))


def test_volatility_joins_a_slots_rounds_and_skips_slots_without_trades():
    # Prices in cents: 15; none; (3 x 11 + 15) / 4 = 12; 16. The changes are -3 and 4.
    auctions = [auction(0, 20), auction(1, 5), auction(2, 12, wh=300), auction(2, 20), auction(3, 22)]
    assert indices.pvi(auctions) == pytest.approx(((0.03**2 + 0.04**2) / 2) ** 0.5)
    assert indices.pvi(auctions, "bid") == pytest.approx(2 * indices.pvi(auctions))
    assert indices.pvi(auctions, "ask") == 0
    assert indices.pvi(auctions[:2]) is None


def test_stickiness_is_the_spread_of_daily_prices():
    auctions = [auction(0, 12), auction(DAY - 1, 16), auction(DAY, 22)]
    assert indices.stickiness(auctions) == pytest.approx(0.02)
    assert indices.stickiness(auctions, lambda start: (start + 3600) // DAY) == pytest.approx(0.0175)
    assert indices.stickiness(auctions[:2]) is None
