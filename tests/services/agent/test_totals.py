"""`lookahead` in a live market whose totals come late."""

import logging
from datetime import UTC, datetime

import pytest

from peerwatt.agents.briefing import Depth, PoolTotals
from peerwatt.agents.household import Household
from peerwatt.agents.settings import MemberSettings
from peerwatt.chain.pools import post_pool
from peerwatt.closing.books import Books
from peerwatt.market.rounds import Closing
from peerwatt.meters.reader import Hints
from peerwatt.services.agent.household_agent import Agent
from peerwatt.services.agent.planner import Planner
from peerwatt.services.agent.relays import HttpRelay
from peerwatt.services.agent.store import open_home_store
from peerwatt.services.agent.totals import RETRY_SECONDS, LateTotals
from peerwatt.services.close_totals import CloseTotals
from peerwatt.services.feed import Feed
from tests.support.closes import propose_close
from tests.support.streets import ASK, BID, DATA_START

TABLE = {"strategy": "lookahead", "forecast": "persistence", "battery": {"capacity_kwh": 10, "charge_kw": 3}}
SUNNY = {"ann": [500] * 24, "bob": [300] * 24, "cy": [-9000] * 24}


@pytest.fixture
def told(monkeypatch):
    """The briefings that the household has been given."""
    briefings, begin = [], Household.begin

    def noted(household, outlook, briefing):
        briefings.append(briefing)
        begin(household, outlook, briefing)

    monkeypatch.setattr(Household, "begin", noted)
    return briefings


def start_ann(street, *operators):
    """As the command makes her agent, with its store on disk."""
    path, process = street.folder / "ann.csv", street.member("ann")
    stamps = (datetime.fromtimestamp(DATA_START + 3600 * hour, UTC).isoformat() for hour in range(-48, 60))
    path.write_text("timestamp,import_wh,export_wh\n" + "".join(f"{stamp},500,0\n" for stamp in stamps))
    store = process.stack.enter_context(open_home_store(street.folder / "ann" / "home.sqlite", 3600))
    feed, relays = Feed([path], Hints(), 3600, street.clock), [HttpRelay(one.url, 30) for one in operators]
    totals = LateTotals(street.market, process.sender.account, relays, feed, store)
    settings = MemberSettings.from_table(TABLE)
    planner = Planner(feed, None, settings, process.member, 0, store=store, totals=totals)
    process.step = Agent(process.member, planner, street.watch(), Closing()).step
    return process


def order_for(street, hour):
    """Plays the auction of so many hours after the first, and returns Ann's order."""
    windows = street.timing.windows(street.auction + hour)
    street.play(windows.commit_opens, windows.reveal_opens, windows.clear_opens)
    reveals = (one.arguments for one in street.events("Revealed"))
    wanted = street.auction + hour, street.at["ann"]
    return next((one["steps"] for one in reveals if (one["auction"], one["member"]) == wanted), ())


def test_in_a_monthly_market_it_fetches_the_totals_keeps_them_and_plans_from_them(open_street, told, caplog):
    street = open_street(settlement="monthly")
    books = Books(street.folder / "books")
    standby, operator = street.operator("standby", standby=True), street.operator(books=books)
    street.trade(ann=BID, bob=BID, cy=ASK)
    ann = start_ann(street, standby, operator)
    before = order_for(street, 26)
    assert told[-1].pooled and told[-1].members == 3 and not told[-1].pools
    assert told[-1].books[DATA_START] == Depth(450, 540, 2)
    assert told[-1].books[DATA_START + 3600] == Depth(0, 0, 0)

    propose_close(street, books, street.slot, SUNNY)
    after = order_for(street, 27)
    day = {DATA_START + 3600 * hour: PoolTotals(800, 9000, 3) for hour in range(24)}
    assert told[-1].pools == day
    # The pool supplied every import at this hour, so the bid moves 35% of the way to the pool's 0.15.
    assert [max(step.price for step in steps) for steps in (before, after)] == [190_000, 182_500]

    ann.kill()
    start_ann(street)
    with caplog.at_level(logging.WARNING):
        assert order_for(street, 28)
    assert told[-1].pools == day and DATA_START in told[-1].books
    assert "there is no --relay" in caplog.text


def test_false_totals_are_not_believed_and_it_asks_again_later(open_street, told, caplog, monkeypatch):
    street = open_street(settlement="monthly")
    books, honest = Books(street.folder / "books"), CloseTotals.of
    start_ann(street, street.operator(books=books))
    street.reach((street.slot + 24) * 3600)
    propose_close(street, books, street.slot, SUNNY)

    def false(*close):
        totals = honest(*close)
        totals.tables["close-1"][3][-1] = 0
        return totals

    with monkeypatch.context() as patch, caplog.at_level(logging.WARNING):
        patch.setattr(CloseTotals, "of", false)
        assert order_for(street, 26)
    assert not told[-1].pools
    assert caplog.text.count("are not those that its close commits to") == 1
    assert order_for(street, 27 + RETRY_SECONDS // 3600)
    assert len(told[-1].pools) == 24


def test_in_a_pooled_market_it_estimates_only_once_the_pools_are_a_day_behind(open_street, told):
    street = open_street(settlement="pool")
    start_ann(street)
    street.reach((street.slot + 1) * 3600)
    readings = {street.at[name]: wh[0] for name, wh in SUNNY.items()}
    post_pool(street.market, street.admin, street.sandbox.meter, street.slot, readings)
    for hour, late in ((24, False), (25, True)):
        assert order_for(street, hour)
        assert told[-1].pools == {DATA_START: PoolTotals(800, 9000, 3)}
        assert (told[-1].books is not None) == late
