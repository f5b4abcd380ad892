"""What a member of a monthly market owes the reserve, and the ways in which that ends."""

import pytest

from peerwatt.market.orders import Rejection
from tests.support.cast import (
    ADMIN,
    ANN,
    BOB,
    BOND,
    CAT,
    COIN,
    FUNDS,
    GRID,
    RELAY,
    RESERVE,
    STRANGER,
    buy,
    cost,
    sell,
)
from tests.support.rig import reasons

DEBT = 2 * COIN
FIRST, SECOND = b"1" * 32, b"2" * 32


@pytest.fixture
def indebted(monthly):
    """Bob owes `DEBT`, and neither he nor the reserve has anything."""
    monthly.close({ANN: -FUNDS - DEBT, BOB: FUNDS + DEBT}, advance=DEBT)
    monthly.next_auction()
    return monthly


def standing(rig, account=BOB):
    return rig.owed(account), rig.balance(account), rig.balance(RESERVE)


def test_a_debtor_can_neither_commit_nor_withdraw_until_it_has_paid(indebted):
    rig = indebted
    rig.fund(BOB, FUNDS)
    rig.market.set_recovery(rig.by(BOB), STRANGER)
    opening = rig.opening(BOB, buy(100, 18))
    assert reasons(rig.relay(rig.seal(opening))) == [(BOB, Rejection.BOND_UNFUNDED)]
    with rig.refuses("CommitRejected"):
        rig.market.commit(rig.by(BOB), rig.auction, opening)
    with rig.refuses("InsufficientFunds"):
        rig.withdraw(BOB, 1)
    with rig.refuses("InsufficientFunds"):
        rig.market.recover(rig.by(STRANGER), BOB, 1, RELAY)

    rig.send(STRANGER, "collectDebt", BOB)
    assert standing(rig) == (0, FUNDS - DEBT, DEBT)
    rig.commit({BOB: buy(100, 18)})
    rig.withdraw(BOB, FUNDS - DEBT - BOND)


def test_a_debtor_cannot_commit_where_the_bond_is_zero(deploy):
    rig = deploy(settlement="monthly", bond=0, funds=0, past_slots=1, notice=0)
    rig.close({BOB: 1, RESERVE: -1})
    assert reasons(rig.relay(rig.seal(rig.opening(BOB, buy(1, 15))))) == [(BOB, Rejection.BOND_UNFUNDED)]


def test_anyone_collects_as_much_as_the_balance_allows(indebted):
    for account in (BOB, CAT, STRANGER):
        with indebted.refuses("NothingToCollect", account):
            indebted.send(STRANGER, "collectDebt", account)
    indebted.fund(BOB, 5)
    mined = indebted.send(STRANGER, "collectDebt", BOB)
    assert [event.name for event in mined.events] == ["CollectionBegun", "DebtRepaid"]
    assert standing(indebted) == (DEBT - 5, 0, 5)


def test_a_lock_is_collected_only_once_it_has_lapsed(deploy):
    rig = deploy(settlement="monthly", past_slots=1, notice=0)
    rig.collect({BOB: sell(600, 16)})
    rig.close({BOB: FUNDS, RESERVE: -FUNDS})
    with rig.refuses("NothingToCollect"):
        rig.send(STRANGER, "collectDebt", BOB)
    rig.next_auction()
    mined = rig.send(STRANGER, "collectDebt", BOB)
    assert [event.name for event in mined.events] == ["Expired", "CollectionBegun", "DebtRepaid"]
    assert (mined.events[-1].arguments["amount"], standing(rig)) == (cost(600, 20), (0, 0, FUNDS))


@pytest.mark.parametrize(("credit", "after"), [(5, (DEBT - 5, 0, 5)), (DEBT + 5, (0, 5, DEBT))])
def test_a_credit_pays_its_members_debt_first(indebted, credit, after):
    indebted.close({BOB: -credit, CAT: credit})
    assert standing(indebted) == after


def test_a_debtors_next_debit_takes_its_balance_and_adds_to_the_debt(indebted):
    indebted.fund(BOB, 5)
    indebted.close({BOB: 8, CAT: -8}, advance=3)
    assert standing(indebted) == (DEBT + 3, 0, 0)


def test_the_grid_owes_a_fee_that_is_corrected_after_it_has_withdrawn(monthly):
    monthly.close({GRID: 7, ANN: -7}, advance=7)
    assert standing(monthly, GRID) == (7, 0, 0)
    monthly.close({GRID: -10, ANN: 10})
    assert standing(monthly, GRID) == (0, 3, 7)


def test_the_reserves_holder_alone_forgives_and_no_more_than_is_owed(indebted):
    with indebted.refuses("NotReserve", ADMIN):
        indebted.send(ADMIN, "forgive", BOB, 1)
    for amount in (0, DEBT + 1):
        with indebted.refuses("NoSuchDebt", BOB):
            indebted.send(RESERVE, "forgive", BOB, amount)
    indebted.send(RESERVE, "forgive", BOB, 5)
    assert standing(indebted) == (DEBT - 5, 0, 0)
    indebted.send(RESERVE, "forgive", BOB, DEBT - 5)
    assert standing(indebted) == (0, 0, 0)


def test_a_bank_payment_pays_the_debt_and_its_excess_comes_from_the_reserve(indebted):
    indebted.send(RESERVE, "book", [(BOB, 5, FIRST)])
    assert standing(indebted) == (DEBT - 5, 0, 0)
    indebted.fund(RESERVE, 2)
    with indebted.refuses("ReserveShort"):
        indebted.send(RESERVE, "book", [(BOB, DEBT - 2, SECOND)])
    indebted.send(RESERVE, "book", [(BOB, DEBT - 3, SECOND)])
    assert standing(indebted) == (0, 2, 0)


def test_the_reserves_holder_alone_books_a_members_payment_and_once(indebted):
    with indebted.refuses("NotReserve", BOB):
        indebted.send(BOB, "book", [(BOB, 5, FIRST)])
    with indebted.refuses("NotMember", STRANGER):
        indebted.send(RESERVE, "book", [(STRANGER, 0, FIRST)])
    with indebted.refuses("AlreadyBooked"):
        indebted.send(RESERVE, "book", [(BOB, 5, FIRST), (BOB, 5, FIRST)])
    for _ in range(2):
        indebted.market.book(indebted.by(RESERVE), [(BOB, 5, FIRST)])
    with indebted.refuses("AlreadyBooked"):
        indebted.send(RESERVE, "book", [(BOB, 6, FIRST)])
    assert indebted.owed(BOB) == DEBT - 5
