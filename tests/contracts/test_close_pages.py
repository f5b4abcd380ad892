"""A close of several pages: the first makes it final, debits never fail, and credits wait for the reserve.

A trader's year of collateral is a fifth of a page, so six members are enough to fill one.
"""

import pytest

from peerwatt.chain.structs import CloseStatus, Role
from tests.support.cast import (
    ADMIN,
    ANN,
    BOB,
    CAT,
    COIN,
    DAN,
    DAY,
    EVE,
    FAY,
    MEMBERS,
    METER,
    RESERVE,
    STRANGER,
    band,
    buy,
    sell,
)

AMOUNTS = {ANN: -3 * COIN, BOB: COIN, CAT: COIN, EVE: -COIN, FAY: 2 * COIN}


def traded(deploy, days):
    """Everyone has collateral, and `days` lie between the first slot and the present one."""
    rig = deploy(settlement="monthly", past_slots=days * 24 - 3, band=band(-5, 20))
    rig.trade(dict.fromkeys([ANN, BOB, CAT], sell(100, 16)) | dict.fromkeys([DAN, EVE, FAY], buy(100, 16)))
    rig.end_slot()
    return rig


@pytest.fixture
def due(deploy):
    rig = traded(deploy, 365)
    rig.propose(AMOUNTS)
    rig.pass_notice()
    return rig


def balances(rig):
    return {member: rig.balance(member) for member in MEMBERS}


def empty(rig, member):
    """Leaves the member only its collateral, and returns that."""
    rig.withdraw(member, rig.market.account(member).free)
    return rig.balance(member)


def test_pages_come_to_what_one_would(due):
    before = balances(due)
    mined = due.apply_pages()
    assert [(event.arguments["step"], event.arguments["finished"]) for event in mined.events] == [
        (7, False),
        (8, False),
        (17, True),
    ]
    assert balances(due) == {member: before[member] - AMOUNTS.get(member, 0) for member in MEMBERS}
    assert not any(map(due.locked, MEMBERS))


def test_the_first_page_makes_it_final(due):
    first_slot, end_slot = due.market.close_terms.first_slot, due.market.latest_close().end_slot
    due.apply_page()
    state = due.market.latest_close()
    assert (state.status, state.closed_until, state.held) == (CloseStatus.APPLYING, first_slot, 2 * COIN)
    with due.refuses("CloseUnfinished"):
        due.send(ADMIN, "cancel", 1)
    with due.refuses("CloseUnfinished"):
        due.propose({}, end_slot=end_slot)
    with due.refuses("NotTheProposedEntries"):
        due.apply_page(due.proposal({}))
    due.send(ADMIN, "dismiss", Role.METER, METER)
    due.evm.skip_to(due.evm.now + 400 * DAY)
    due.apply_pages()
    assert due.market.latest_close().closed_until == end_slot


def test_debits_never_fail_and_only_credits_wait_for_a_reserve_that_is_short(due):
    before = balances(due)
    due.apply_page()
    debt = 2 * COIN - empty(due, FAY)
    due.apply_page()
    assert (due.owed(FAY), due.balance(ANN)) == (debt, before[ANN])
    with due.refuses("AdvanceNotAllowed"):
        due.apply_page()
    due.send(RESERVE, "allowAdvance", 1, debt)
    with due.refuses("ReserveShort"):
        due.apply_page()

    due.next_auction()
    due.trade({ANN: sell(100, 16), BOB: buy(100, 16)})
    empty(due, EVE)
    due.fund(FAY, debt)
    due.send(STRANGER, "collectDebt", FAY)
    due.apply_page()
    assert [due.balance(account) for account in (EVE, FAY, RESERVE)] == [COIN, 0, 0]


def test_the_money_of_a_close_that_is_left_half_done_gets_out(due):
    empty(due, BOB)
    due.apply_page()
    assert due.owed(BOB) and due.market.latest_close().held
    due.wind_up()
    assert due.held() == 0


@pytest.mark.parametrize(("days", "steps"), [(285, [17]), (288, [14, 17])])
def test_a_first_page_that_reaches_the_reserve_fails_whole_if_that_is_short(deploy, days, steps):
    rig = traded(deploy, days)
    empty(rig, BOB)
    rig.propose(AMOUNTS)
    rig.pass_notice()
    with rig.refuses("AdvanceNotAllowed"):
        rig.apply_page()
    rig.advance(COIN)
    pages = rig.apply_pages().named("CloseApplied")
    assert [page.arguments["step"] for page in pages] == steps
