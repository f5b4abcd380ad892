import pytest

from peerwatt.chain.structs import Status
from tests.support.cast import (
    ANN,
    BOB,
    BOND,
    CAT,
    FUNDS,
    STRANGER,
    buy,
    cost,
    sell,
)
from tests.support.rig import result


@pytest.fixture
def uncleared(metered):
    metered.collect({ANN: buy(100, 18), BOB: sell(100, 12)}, silent=[CAT])
    return metered


def test_anyone_expires_an_auction_from_the_second_that_clearing_closes(uncleared):
    rig = uncleared
    rig.evm.skip_to(rig.windows.closes - 1)
    with rig.refuses("TooEarly"):
        rig.send(STRANGER, "expire", rig.auction)
    assert [rig.locked(member) for member in (ANN, BOB, CAT)] == [cost(100, 18), cost(100, 20), BOND]
    rig.evm.skip_to(rig.windows.closes)
    assert rig.send(STRANGER, "expire", rig.auction).named("Expired")
    assert rig.status == Status.EXPIRED
    assert [rig.market.account(member).free for member in (ANN, BOB, CAT)] == [FUNDS] * 3


def test_a_withdrawal_expires_it_too(uncleared):
    uncleared.evm.skip_to(uncleared.windows.closes)
    assert [event.name for event in uncleared.withdraw(CAT, FUNDS).events] == ["Expired", "Withdrawn"]


def test_the_next_commitment_expires_it_too(uncleared):
    rig, first = uncleared, uncleared.auction
    rig.next_auction()
    rig.commit({CAT: buy(1, 15)})
    assert rig.market.auction(first).status == Status.EXPIRED
    assert (rig.locked(ANN), rig.balance(CAT)) == (0, FUNDS)


def test_an_auction_in_which_nobody_could_reveal_costs_no_bond(rig):
    rig.commit({ANN: buy(100, 18), BOB: sell(100, 12)})
    rig.evm.skip_to(rig.windows.closes)
    rig.send(STRANGER, "expire", rig.auction)
    assert rig.market.account(ANN).free == FUNDS


@pytest.mark.parametrize("past", ["no orders", "settled", "expired"])
def test_only_an_open_auction_expires(rig, past):
    if past != "no orders":
        rig.collect({ANN: buy(100, 18)})
    if past == "settled":
        rig.post(result(rest=[ANN]))
    rig.evm.skip_to(rig.windows.closes)
    if past == "expired":
        rig.send(STRANGER, "expire", rig.auction)
    with rig.refuses("AuctionNotOpen", rig.auction):
        rig.send(STRANGER, "expire", rig.auction)
