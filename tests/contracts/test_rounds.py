from tests.support.cast import ANN, BOB, CAT, FUNDS, RETAILER, buy, cost, sell


def test_each_round_is_an_auction_and_positions_add_up(deploy):
    rig = deploy(rounds=3, metered=True)
    slot = rig.slot
    for wh, buyer, seller in [(100, ANN, BOB), (50, ANN, BOB), (30, BOB, CAT)]:
        assert rig.slot == slot
        rig.trade({buyer: buy(wh, 18), seller: sell(wh, 12)})
        rig.next_auction()
    assert [rig.market.position(slot, member) for member in (ANN, BOB, CAT)] == [150, -120, -30]
    assert rig.locked(BOB) == cost(120, 20)
    rig.deliver({BOB: -100}, slot)
    assert (rig.balance(RETAILER), rig.locked(BOB)) == (cost(20, 20), 0)


def test_buying_back_a_sale_frees_its_collateral(deploy):
    rig = deploy(rounds=2, metered=True)
    rig.trade({ANN: buy(100, 18), BOB: sell(100, 12)})
    rig.next_auction()
    rig.trade({BOB: buy(100, 18), ANN: sell(100, 12)})
    assert (rig.locked(ANN), rig.locked(BOB)) == (0, 0)
    assert len(rig.deliver({ANN: 500, BOB: -500}).named("NoPosition")) == 2


def test_a_round_that_expires_does_not_stop_the_next(deploy):
    rig = deploy(rounds=2)
    rig.collect({ANN: buy(100, 18), BOB: sell(100, 12)})
    rig.next_auction()
    rig.trade({ANN: buy(100, 18), BOB: sell(100, 12)})
    assert rig.balance(BOB) == FUNDS + cost(100, 15)


def test_no_two_rounds_overlap_when_they_do_not_divide_the_slot(deploy):
    rig = deploy(rounds=7, members=[ANN])
    for _ in range(8):
        rig.auction += 1
        rig.evm.skip_to(rig.windows.commit_opens - 1)
        with rig.refuses("TooEarly"):
            rig.send(ANN, "commit", rig.auction, bytes(32))
        rig.evm.skip_to(rig.windows.commit_opens)
        assert rig.locked(ANN) == 0
        rig.send(ANN, "commit", rig.auction, bytes(32))
