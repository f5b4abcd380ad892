"""An agent, and an order by hand, in a monthly market."""

import pytest

from peerwatt.closing.books import Books
from peerwatt.errors import InputError
from peerwatt.market.orders import Side, Step
from peerwatt.services.agent.manual_order import HandOrder
from tests.support.closes import apply_on_credit, propose_close
from tests.support.streets import ASK, BID, LOADS_WH, UNIT


def close(street, net_wh):
    street.reach((street.slot + len(net_wh["ann"])) * 3600)
    propose_close(street, Books(street.folder / "books"), street.slot, net_wh)
    apply_on_credit(street)


def orders_in_the_next_auction(street, name):
    auction = street.timing.auction_at(street.now) + 1
    street.play(
        street.timing.windows(auction).commit_opens, street.timing.windows(auction).commit_opens + 400
    )
    return street.account(name).auction == auction


def test_agents_trade_in_rounds_and_their_collateral_adds_up_until_the_close(open_street):
    street = open_street(settlement="monthly", rounds=2, reading_slots=2000)
    operator = street.operator()
    agents = [street.agent(name, [operator]) for name in LOADS_WH]
    held = []
    for hour in range(2):
        street.play_auction(street.auction + 2 * hour)
        street.play_auction(street.auction + 2 * hour + 1)
        street.add_readings(11 + hour, LOADS_WH)
        held.append(street.account("cy").collateral)
    assert held == [12 * UNIT // 100, 24 * UNIT // 100]
    assert {one.arguments["auction"] - street.auction for one in street.events("Revealed")} == {0, 1, 2, 3}
    for agent in agents:
        assert agent.member.journal.contents.open_slots == ()
        agent.kill()

    close(street, {name: [wh] * 2 for name, wh in LOADS_WH.items()})
    assert [street.account(name).collateral for name in LOADS_WH] == [0, 0, 0] and street.audit().ok


@pytest.fixture
def indebted(open_street):
    """Ann and Bob each had 5, and a close charged each of them 6."""
    street = open_street(settlement="monthly")
    close(street, {"ann": [40_000], "bob": [40_000], "cy": [-80_000]})
    return street


def test_an_agent_says_that_a_debt_stops_it_and_pays_it_from_a_deposit(indebted, caplog):
    street = indebted
    street.agent("ann", coin=0)
    assert not orders_in_the_next_auction(street, "ann")
    assert "owes 1 from a close, and a debtor cannot order: pay the invoice" in caplog.text

    street.sandbox.fund(street.market, {street.at["ann"]: 3 * UNIT})
    assert not orders_in_the_next_auction(street, "ann") and "this key needs gas" in caplog.text
    street.sender("ann")
    assert orders_in_the_next_auction(street, "ann")
    assert (street.account("ann").owed, street.account("ann").balance) == (0, 2 * UNIT)


def test_an_order_by_hand_does_the_same(indebted):
    street, bob = indebted, indebted.member("bob").member
    with pytest.raises(InputError, match="owes 1 from a close"):
        HandOrder(bob, street.watch(), [BID])
    street.sandbox.fund(street.market, {street.at["bob"]: 3 * UNIT})
    HandOrder(bob, street.watch(), [BID])
    assert street.account("bob").free == 2 * UNIT


def test_collateral_that_blocks_an_order_is_named_and_is_taken_back_if_no_close_comes(open_street):
    street = open_street(settlement="monthly")
    street.trade(ann=BID, cy=ASK)
    cy, offer = street.member("cy").member, Step(Side.SELL, 25_200, 100_000)
    with pytest.raises(InputError, match=r"another 0\.1 is collateral until its month is closed"):
        HandOrder(cy, street.watch(), [offer])
    street.reach(street.timing.reading_window(street.slot)[1])
    HandOrder(cy, street.watch(), [offer])
    assert street.account("cy").collateral == 0
