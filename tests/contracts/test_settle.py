"""Applying an accepted result whose trades were on earlier pages."""

import pytest

from peerwatt.chain.pages import digests
from peerwatt.chain.structs import Status
from tests.support.cast import (
    ANN,
    BOB,
    BOND,
    CAT,
    DAN,
    FAY,
    FUNDS,
    MEMBERS,
    STRANGER,
    buy,
    cost,
    rate,
    sell,
)
from tests.support.rig import posted, result

TRADES = [posted(ANN, DAN, 100, 15, steps=(step, 0)) for step in range(5)]
DIGESTS = digests(TRADES)


@pytest.fixture
def accepted(metered):
    """The poster has left after an empty last page, so that no trade is applied. FAY did not reveal."""
    metered.collect({ANN: [buy(100, 18)] * 5, DAN: sell(500, 12)}, silent=[FAY])
    metered.post(result(*TRADES, last=False))
    metered.post(result(number=1))
    return metered


def settle(rig, start, end, settler=STRANGER):
    return rig.send(settler, "settle", rig.auction, DIGESTS[start], TRADES[start:end])


def test_others_finish_from_the_end_at_their_own_page_sizes(accepted):
    for settler, start, end in [(STRANGER, 4, 5), (BOB, 4, 4), (CAT, 1, 4)]:
        settle(accepted, start, end, settler)
        assert (accepted.status, accepted.balance(DAN)) == (
            Status.ACCEPTED,
            FUNDS + cost(500 - 100 * start, 15),
        )
    assert settle(accepted, 0, 1).named("Settled")
    assert accepted.balance(DAN) == FUNDS + cost(500, 15) + BOND // 6
    assert accepted.view("unsettledDigest") == bytes(32)


@pytest.mark.parametrize(
    ("earlier", "trades"),
    [
        (DIGESTS[0], TRADES[:4]),
        (DIGESTS[0], TRADES[1:]),
        (DIGESTS[0], []),
        (DIGESTS[0], TRADES[::-1]),
        (DIGESTS[4], [TRADES[4]._replace(seller=BOB)]),
        (DIGESTS[4], [TRADES[4]._replace(seller_rate=rate(16))]),
    ],
    ids=["the first few", "one left out", "none", "reordered", "another seller", "another price"],
)
def test_only_the_last_unsettled_trades_are_taken(accepted, earlier, trades):
    with accepted.refuses("NotTheAcceptedTrades"):
        accepted.send(STRANGER, "settle", accepted.auction, earlier, trades)


def test_no_trade_is_settled_twice(accepted):
    settle(accepted, 3, 5)
    with accepted.refuses("NotTheAcceptedTrades"):
        settle(accepted, 3, 5)
    settle(accepted, 0, 3)
    with accepted.refuses("NothingToSettle", accepted.auction):
        settle(accepted, 0, 0)


def test_the_trades_belong_to_their_own_auction(accepted):
    with accepted.refuses("NothingToSettle"):
        accepted.send(STRANGER, "settle", accepted.auction + 1, DIGESTS[0], TRADES)


def test_an_open_auction_is_not_ended_by_settling_nothing(rig):
    rig.collect({ANN: buy(100, 18), DAN: sell(100, 12)})
    with rig.refuses("NothingToSettle"):
        settle(rig, 0, 0)


def test_an_accepted_result_keeps_its_locks_and_never_expires(accepted):
    accepted.evm.skip_to(accepted.windows.closes + 10**6)
    with accepted.refuses("AuctionNotOpen"):
        accepted.send(STRANGER, "expire", accepted.auction)
    assert [accepted.locked(member) for member in (ANN, DAN, FAY)] == [cost(500, 18), cost(500, 20), BOND]
    for member in MEMBERS:
        accepted.withdraw(member, accepted.market.account(member).free)
    assert settle(accepted, 0, 5).named("Settled")


def test_new_commitments_wait_for_settlement(accepted):
    pending = accepted.auction
    accepted.next_auction()
    with accepted.refuses("SettlementPending", pending):
        accepted.commit({DAN: sell(1, 20)})
    accepted.send(DAN, "settle", pending, DIGESTS[0], TRADES)
    accepted.commit({DAN: sell(1, 20)})


def test_readings_and_releases_wait_for_their_slots_settlement(accepted):
    settle(accepted, 3, 5)
    with accepted.refuses("SettlementPending"):
        accepted.deliver({DAN: 0})
    accepted.evm.skip_to(accepted.timing.reading_window(accepted.slot)[1])
    with accepted.refuses("SettlementPending"):
        accepted.send(DAN, "release", accepted.slot, [DAN])


def test_an_earlier_slots_readings_do_not_wait(accepted):
    settle(accepted, 0, 5)
    accepted.next_auction()
    accepted.collect({ANN: buy(100, 18), DAN: sell(100, 12)})
    accepted.post(result(TRADES[0], last=False))
    accepted.post(result(number=1))
    assert accepted.deliver({DAN: 0}, accepted.slot - 1).named("Delivered")
