import numpy as np
import pytest

from peerwatt.agents.briefing import Briefing, Depth, OwnSlot, PoolTotals
from peerwatt.agents.lookahead.estimates import Estimator
from peerwatt.market.orders import Band, Order, Side, Step

HOUR, DAY, DAYS = 3600, 86_400, 100


def street():
    """A briefing with no totals, and the true ones. A factory that never orders works from 08:00 to 16:00."""
    random, starts = np.random.default_rng(0), range(0, DAYS * DAY, HOUR)
    own, books, totals = {}, {}, {}
    for start in starts:
        hour = start // HOUR % 24
        if not hour:
            sky = random.random()
        sun_wh = round(6000 * sky * max(np.sin((hour - 6) * np.pi / 12), 0))
        load_wh, others_wh = random.integers(200, 900), random.integers(500, 3000)
        own[start] = OwnSlot(load_wh, load_wh + 100)
        books[start] = Depth(2 * others_wh, sun_wh, 4)
        totals[start] = PoolTotals(load_wh + 100 + others_wh + 3000 * (8 <= hour < 16), sun_wh, 6)
    return Briefing(True, {}, own, {}, books, 6), totals


def error_wh(estimator, briefing, totals, day):
    """The mean error of the net load in the week before noon."""
    pools = estimator.completed(briefing, day * DAY + 12 * HOUR).pools
    assert len(pools) == 7 * 24
    return np.mean([abs(one[0] - one[1] - totals[at][0] + totals[at][1]) for at, one in pools.items()])


def test_totals_that_come_in_monthly_lumps_teach_it_what_the_books_leave_out():
    (briefing, totals), estimator, errors_wh = street(), Estimator(HOUR), {}
    for day in range(8, DAYS):
        if day % 30 == 7:
            briefing.pools.update({at: one for at, one in totals.items() if at < (day - 7) * DAY})
        errors_wh[day] = error_wh(estimator, briefing, totals, day)
        if day % 30 in (7, 8):  # A household that has just restarted has no fit to keep.
            assert error_wh(Estimator(HOUR), briefing, totals, day) == errors_wh[day]
    assert max(errors_wh[day] for day in range(37, DAYS)) < min(errors_wh[day] for day in range(8, 37)) / 3


def test_a_total_that_has_come_is_kept_and_a_slot_without_a_book_or_a_reading_gets_none():
    (briefing, totals), now = street(), 20 * DAY
    briefing.pools[now - DAY] = totals[now - DAY]
    del briefing.books[now - 5 * HOUR], briefing.own[now - 6 * HOUR]
    completed = Estimator(HOUR).completed(briefing, now)
    pools = completed.pools
    assert completed.estimated == pytest.approx(167 / 168)
    assert pools[now - DAY] == totals[now - DAY]
    assert [now - hours * HOUR in pools for hours in range(1, 8)] == [0, 1, 1, 1, 0, 0, 1]


def test_nothing_after_two_slots_before_is_read():
    def estimates(changed_from):
        briefing, totals = street()
        briefing.pools.update({at: one for at, one in totals.items() if at < 10 * DAY})
        for at in range(20 * DAY + changed_from * HOUR, DAYS * DAY, HOUR):
            briefing.own[at], briefing.books[at], briefing.pools[at] = (
                OwnSlot(1, 2),
                Depth(*[9] * 3),
                totals[0],
            )
        return dict(Estimator(HOUR).completed(briefing, 20 * DAY).pools)

    assert estimates(-1) == estimates(999) != estimates(-2)


@pytest.mark.parametrize("slot_seconds", [6, 900])
def test_with_nothing_to_go_by_it_estimates_nothing(slot_seconds):
    assert not Estimator(slot_seconds).completed(Briefing(True, books={}), 20 * DAY).pools


def test_a_books_depth_counts_keen_prices_for_more():
    bids = Order("ann", (Step(Side.BUY, 1000, 200_000), Step(Side.BUY, 400, 125_000)))
    ask = Order("bob", (Step(Side.SELL, 600, 150_000),))
    assert Depth.of([bids, ask], Band(100_000, 200_000)) == (1100, 300, 2)
