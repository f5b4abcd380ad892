import pytest

from peerwatt.chain.addresses import ZERO_ADDRESS
from peerwatt.chain.structs import Role
from tests.support.cast import (
    ADMIN,
    ANN,
    BOB,
    CLEARER,
    METER,
    STRANGER,
    buy,
    sell,
)


@pytest.mark.parametrize("role", Role)
def test_a_role_starts_and_ends_with_the_first_unopened_slot(rig, role):
    first = rig.slot
    rig.send(ADMIN, "appoint", role, STRANGER)
    rig.next_auction()
    rig.next_auction()
    rig.send(ADMIN, "dismiss", role, STRANGER)
    held = [rig.market.has_role(role, STRANGER, first + later) for later in range(5)]
    assert held == [False, True, True, False, False]
    assert not rig.market.has_role(Role(1 - role), STRANGER, first + 1)


def test_the_zero_address_gets_no_role(rig):
    with rig.refuses("ZeroAddress"):
        rig.send(ADMIN, "appoint", Role.METER, ZERO_ADDRESS)


def test_an_address_holds_a_role_once(rig):
    with rig.refuses("AlreadyAppointed", METER):
        rig.send(ADMIN, "appoint", Role.METER, METER)
    rig.send(ADMIN, "dismiss", Role.METER, METER)
    with rig.refuses("AlreadyAppointed", METER):
        rig.send(ADMIN, "appoint", Role.METER, METER)


def test_only_a_present_holder_is_dismissed(rig):
    rig.send(ADMIN, "dismiss", Role.METER, METER)
    for account in (METER, CLEARER):
        with rig.refuses("NotAppointed", account):
            rig.send(ADMIN, "dismiss", Role.METER, account)


def test_the_admin_cannot_change_the_clearer_of_an_open_auction(deploy):
    rig = deploy("vickrey")
    page = rig.honest(rig.collect({ANN: buy(100, 18), BOB: sell(100, 12)}))
    rig.send(ADMIN, "dismiss", Role.CLEARER, CLEARER)
    rig.send(ADMIN, "appoint", Role.CLEARER, ADMIN)
    with rig.refuses("NotAppointed", ADMIN):
        rig.post(page, ADMIN)
    rig.post(page, CLEARER)

    rig.next_auction()
    page = rig.honest(rig.collect({ANN: buy(100, 18), BOB: sell(100, 12)}))
    with rig.refuses("NotAppointed", CLEARER):
        rig.post(page, CLEARER)
    rig.post(page, ADMIN)


def test_the_admin_cannot_change_the_meter_of_a_traded_slot(metered):
    metered.trade({ANN: buy(100, 18), BOB: sell(100, 12)})
    metered.send(ADMIN, "dismiss", Role.METER, METER)
    metered.send(ADMIN, "appoint", Role.METER, ADMIN)
    with metered.refuses("NotSignedByMeter"):
        metered.deliver({BOB: 0}, meter=ADMIN)
    assert metered.deliver({BOB: -100}).named("Delivered")
