import random

from peerwatt.market.orders import Band, Rejection
from tests.support.cast import (
    ADMIN,
    ANN,
    BAND,
    BOB,
    CAT,
    RETAILER,
    band,
    buy,
    cost,
    sell,
)
from tests.support.rig import reasons


def test_a_band_is_fixed_from_the_second_that_its_commits_open(rig):
    following = rig.slot + 1
    rig.evm.skip_to(rig.windows.closes - 1)
    rig.send(ADMIN, "setBands", [(following, band(1, 2))])
    rig.next_auction()
    for slot in (following, 0):
        with rig.refuses("SlotAlreadyOpen", slot):
            rig.send(ADMIN, "setBands", [(following + 1, BAND), (slot, band(3, 4))])
    assert [rig.market.band(following + later) for later in (-1, 0, 1)] == [BAND, band(1, 2), band(1, 2)]


def test_an_inverted_band_is_refused(rig):
    with rig.refuses("InvertedBand", rig.slot + 1):
        rig.send(ADMIN, "setBands", [(rig.slot + 1, Band(-4, -5))])


def test_each_change_replaces_every_band_from_its_slot_on(rig):
    chance, expected = random.Random(1), [BAND] * 30
    for _ in range(12):
        changes = [(later, band(-later, chance.randrange(99))) for later in chance.sample(range(1, 30), 8)]
        if chance.random() < 0.7:
            changes.sort()
        rig.send(ADMIN, "setBands", [(rig.slot + later, new) for later, new in changes])
        for later, new in changes:
            expected[later:] = [new] * (30 - later)
        assert [rig.market.band(rig.slot + later) for later in range(30)] == expected


def test_orders_and_charges_follow_their_own_slots_band(metered):
    rig, first = metered, metered.slot
    rig.send(ADMIN, "setBands", [(first + 1, band(30, 40)), (first + 2, band(1, 2))])
    rig.trade({ANN: buy(100, 18), BOB: sell(100, 12)})

    rig.next_auction()
    assert reasons(rig.reveal(*rig.commit({CAT: buy(100, 18)}))) == [(CAT, Rejection.OUTSIDE_BAND)]
    rig.evm.skip_to(rig.windows.closes)
    rig.auction += 1
    rig.trade({ANN: buy(100, 2), BOB: sell(100, 1)})
    assert rig.locked(BOB) == cost(100, 20) + cost(100, 2)

    rig.deliver({BOB: 0}, first)
    assert rig.balance(RETAILER) == cost(100, 20)
    rig.deliver({BOB: 0}, first + 2)
    assert rig.balance(RETAILER) == cost(100, 20) + cost(100, 2)
