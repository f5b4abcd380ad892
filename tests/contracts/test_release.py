from tests.support.cast import ANN, BOB, CAT, FUNDS, STRANGER, buy, cost, sell


def test_anyone_frees_unread_collateral_from_the_deadline(metered):
    rig = metered
    rig.trade({ANN: buy(500, 18), BOB: sell(500, 12)})
    _, deadline = rig.timing.reading_window(rig.slot)
    rig.evm.skip_to(deadline - 1)
    with rig.refuses("TooEarly"):
        rig.send(BOB, "release", rig.slot, [BOB])
    rig.evm.skip_to(deadline)
    mined = rig.send(STRANGER, "release", rig.slot, [BOB, BOB, CAT])
    assert [event.name for event in mined.events] == ["Released", "NoPosition", "NoPosition"]
    assert rig.market.account(BOB).free == FUNDS + cost(500, 15)


def test_each_slots_collateral_is_its_own(metered):
    rig, first = metered, metered.slot
    # Nine slots, so that their positions span two storage words.
    for wh in range(100, 1000, 100):
        rig.trade({ANN: buy(wh, 18), BOB: sell(wh, 12)})
        rig.next_auction()
    rig.send(BOB, "release", first + 1, [BOB])
    positions = [rig.market.position(first + later, BOB) for later in range(9)]
    assert positions == [-100, 0, *range(-300, -1000, -100)]
    assert rig.locked(BOB) == cost(-sum(positions), 20)
