"""`Rig.wind_up` compares `eventCount` with the logs after every test. This one makes sure of every event."""

from peerwatt.chain.builds import market_build, market_entries, monthly_build, pooled_build
from peerwatt.chain.structs import Role
from tests.support.cast import (
    ADMIN,
    ANN,
    BAND,
    BOB,
    CAT,
    COIN,
    FAY,
    FUNDS,
    METER,
    RESERVE,
    RETAILER,
    buy,
    sell,
)


def test_every_kind_of_event_is_counted(deploy):
    rig = deploy(metered=True)
    slot = rig.slot
    rig.trade({ANN: buy(100, 18), BOB: sell(100, 12)})
    rig.next_auction()
    rig.reveal(*rig.commit({CAT: buy(0, 18)}))
    rig.deliver({ANN: 0, CAT: 0}, slot)
    rig.fund(RETAILER, COIN)
    rig.send(ANN, "collectDebt", ANN)
    rig.withdraw(ANN, 1)
    rig.evm.skip_to(rig.timing.reading_window(slot)[1])
    rig.send(BOB, "release", slot, [BOB])
    rig.send(ADMIN, "remove", FAY)
    rig.send(ADMIN, "dismiss", Role.METER, METER)
    rig.send(ADMIN, "setPaused", True)
    rig.send(ADMIN, "transferOwnership", ANN)

    events = rig.events()
    assert {event.name for event in events} == {entry["name"] for entry in market_build().entries("event")}
    assert rig.view("eventCount") == len(events)


def test_every_event_of_a_pooled_market_is_counted(pooled):
    pooled.market.set_recovery(pooled.by(ANN), BOB)
    pooled.market.recover(pooled.by(BOB), ANN, 1, BOB)
    pooled.send(ADMIN, "remove", FAY)
    pooled.pool({ANN: 5, BOB: -5}, page_size=1)

    events = pooled.events()
    own = {entry["name"] for entry in pooled_build().entries("event") if entry not in market_build().abi}
    assert len(own) == 5 and own <= {event.name for event in events}
    assert pooled.view("eventCount") == len(events)


def test_every_event_of_a_monthly_market_is_counted(monthly):
    rig = monthly
    rig.market.set_recovery(rig.by(ANN), BOB)
    rig.market.recover(rig.by(BOB), ANN, FUNDS, BOB)
    rig.trade({BOB: sell(100, 12), CAT: buy(100, 18)})
    rig.market.amend_bands(rig.by(ADMIN), {rig.present - 1: BAND}, rig.present)
    rig.send(ADMIN, "cancel", rig.propose({}).nonce)
    rig.close({ANN: COIN, BOB: -COIN}, advance=COIN)
    rig.fund(ANN, 1)
    rig.send(BOB, "collectDebt", ANN)
    rig.send(RESERVE, "forgive", ANN, 1)
    rig.send(RESERVE, "book", [(ANN, 1, bytes(32)), (BOB, 1, b"1" * 32)])
    rig.pass_deadline()
    rig.send(BOB, "release", BOB, rig.slot, rig.slot + 1)

    events = rig.events()
    own = {entry["name"] for entry in monthly_build().entries("event") if entry not in market_build().abi}
    assert len(own) == 14 and own <= {event.name for event in events}
    assert rig.view("eventCount") == len(events)


def test_an_event_or_an_error_has_one_meaning_in_all_markets():
    for kind in ("event", "error"):
        entries = [
            one for build in (market_build, pooled_build, monthly_build) for one in build().entries(kind)
        ]
        assert all(entry in market_entries(kind) for entry in entries)
