import pytest

from peerwatt.errors import InputError
from tests.support.cast import ADMIN, ANN, BOB, COIN, FUNDS, GRID, RELAY, STRANGER, buy, cost, sell


def recover(rig, sender, amount, member=ANN):
    return rig.market.recover(rig.by(sender), member, amount, RELAY)


def test_a_recovery_address_withdraws_the_free_balance_and_no_more(sharing):
    sharing.market.set_recovery(sharing.by(ANN), STRANGER)
    sharing.trade({ANN: sell(600, 16), BOB: buy(600, 16)})
    free = FUNDS + cost(600, 16) - cost(600, 20)
    with sharing.refuses("InsufficientFunds"):
        recover(sharing, STRANGER, free + 1)
    recover(sharing, STRANGER, free)
    assert (sharing.token.view("balanceOf", RELAY), sharing.balance(ANN)) == (free, cost(600, 20))


def test_nobody_else_can_not_even_the_admin(sharing):
    with sharing.refuses("NotRecoveryAddress", ADMIN, ANN):
        recover(sharing, ADMIN, COIN)
    sharing.market.set_recovery(sharing.by(ANN), STRANGER)
    for sender, member in ((ADMIN, ANN), (BOB, ANN), (STRANGER, BOB)):
        with sharing.refuses("NotRecoveryAddress", sender, member):
            recover(sharing, sender, COIN, member)


@pytest.mark.parametrize("successor", [BOB, None])
def test_a_member_can_take_the_power_back(sharing, successor):
    sharing.market.set_recovery(sharing.by(ANN), STRANGER)
    sharing.market.set_recovery(sharing.by(ANN), successor)
    assert sharing.market.recovery_of(ANN) == successor
    with sharing.refuses("NotRecoveryAddress"):
        recover(sharing, STRANGER, COIN)


def test_it_works_for_a_removed_member_and_frees_a_lapsed_order(sharing):
    sharing.commit({ANN: buy(100, 18)})
    sharing.send(ADMIN, "remove", ANN)
    sharing.market.set_recovery(sharing.by(ANN), STRANGER)
    sharing.next_auction()
    assert [event.name for event in recover(sharing, STRANGER, FUNDS).events] == [
        "Expired",
        "Recovered",
        "Withdrawn",
    ]


@pytest.mark.parametrize("account", [STRANGER, GRID])
def test_only_a_member_names_one(sharing, account):
    with sharing.refuses("NotMember", account):
        sharing.market.set_recovery(sharing.by(account), BOB)


def test_a_retail_market_has_none(rig):
    assert rig.market.recovery_of(ANN) is None
    with pytest.raises(InputError, match="only a pooled market"):
        rig.market.set_recovery(rig.by(ANN), BOB)
