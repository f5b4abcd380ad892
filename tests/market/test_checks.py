import pytest

from peerwatt.market.book import Trade
from peerwatt.market.checks import fee, totals, violations
from peerwatt.market.terms import Rule
from peerwatt.market.units import RATE_PER_PRICE as UNIT
from tests.support.ranked_books import book_of

BOOK = book_of([("b", 100, 20), ("whole", 50, 18, True), ("low", 10, 5)], [("s", 80, 10)])
BID, WHOLE_BID, LOW_BID = BOOK.bids
(ASK,) = BOOK.asks
FAIR = Trade(BID, ASK, 50, 15 * UNIT, 15 * UNIT)


def rules_broken(trades, rule=Rule.OTHER):
    return [violation.rule for violation in violations(BOOK, trades, rule)]


@pytest.mark.parametrize(
    ("change", "broken"),
    [
        ({}, []),
        ({"wh": 80, "buyer_rate": 20 * UNIT, "seller_rate": 20 * UNIT}, []),
        ({"bid": WHOLE_BID, "buyer_rate": 10 * UNIT, "seller_rate": 10 * UNIT}, []),
        ({"wh": 0}, ["EmptyTrade"]),
        ({"wh": 81}, ["Overfilled"]),
        ({"bid": WHOLE_BID, "wh": 49}, ["WholeStepCut"]),
        ({"bid": BID._replace(wh=101)}, ["UnknownOrder"]),
        ({"buyer_rate": 20 * UNIT + 1}, ["BuyerAboveBid"]),
        ({"seller_rate": 10 * UNIT - 1}, ["SellerBelowAsk"]),
        ({"bid": LOW_BID, "wh": 1, "buyer_rate": 5 * UNIT}, ["BidBelowAsk"]),
        ({"seller_rate": 15 * UNIT + 1}, ["MoneyCreated"]),
        ({"seller_rate": 15 * UNIT - 1}, ["MoneySkimmed"]),
    ],
)
def test_each_breach_is_named(change, broken):
    assert rules_broken([FAIR._replace(**change)]) == broken


def test_fills_add_up_across_trades():
    assert rules_broken([FAIR, FAIR]) == ["Overfilled"]


@pytest.mark.parametrize("rule", Rule)
def test_only_some_rules_may_leave_a_spread(rule):
    surplus, deficit = FAIR._replace(seller_rate=14 * UNIT), FAIR._replace(seller_rate=16 * UNIT)
    assert (not rules_broken([surplus], rule)) == (rule in (Rule.MCAFEE, Rule.TRADE_REDUCTION))
    assert (not rules_broken([deficit], rule)) == (rule is Rule.VCG)


def test_the_fee_is_capped_at_the_sellers_gain():
    assert fee(FAIR, 200) == 50 * 15 * UNIT * 2 // 100
    assert fee(FAIR, 5_000) == 50 * 5 * UNIT
    assert fee(FAIR._replace(seller_rate=10 * UNIT), 200) == 0


def test_a_negative_price_still_pays_a_positive_fee():
    assert fee(Trade(BID, ASK._replace(price=-30), 50, -10 * UNIT, -10 * UNIT), 1_000) == 50 * UNIT


def test_totals():
    spread = FAIR._replace(buyer_rate=17 * UNIT)
    assert totals([FAIR, spread], 200) == (2 * fee(FAIR, 200), 100 * UNIT)
