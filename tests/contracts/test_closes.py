"""What a close that fits one page takes and pays, and the collateral that backs it."""

import pytest

from peerwatt.chain.closes import read_closes
from peerwatt.chain.structs import CloseStatus, OrderState
from peerwatt.market.orders import Band
from peerwatt.market.units import MAX_MONEY
from tests.support.cast import (
    ADMIN,
    ANN,
    BAND,
    BOB,
    BOND,
    CAT,
    COIN,
    DAN,
    DAY,
    FAY,
    FUNDS,
    GRID,
    MEMBERS,
    RESERVE,
    STRANGER,
    band,
    buy,
    cost,
    sell,
)

SALE = {ANN: sell(600, 16), BOB: buy(600, 16)}
RECEIPTS, COLLATERAL = cost(600, 16), cost(600, 20)


def trade_in(rig, slot):
    rig.auction = slot
    rig.evm.skip_to(rig.windows.commit_opens)
    rig.trade(SALE)


def midnight(rig):
    """The first slot of the next UTC day."""
    return (rig.present // 24 + 1) * 24


def release(rig, member, first, end):
    mined = rig.send(STRANGER, "release", member, first, end)
    return mined.named("CollateralFreed")[0].arguments["amount"]


def test_debits_pay_the_credits_the_fee_and_the_reserves_remainder(monthly):
    monthly.send(ADMIN, "remove", FAY)
    monthly.send(ADMIN, "setPaused", True)
    amounts = {GRID: -7, RESERVE: -3, ANN: -COIN, BOB: FUNDS, CAT: COIN + 10, FAY: -FUNDS}
    before, end = monthly.accounts(), monthly.present
    assert [event.name for event in monthly.close(amounts).events] == ["CloseApplied"]
    assert {who: state.balance for who, state in monthly.accounts().items()} == {
        who: state.balance - amounts.get(who, 0) for who, state in before.items()
    }
    state = monthly.market.latest_close()
    assert (state.closed_until, state.status, state.held) == (end, CloseStatus.NONE, 0)


def test_a_member_who_withdraws_during_the_notice_keeps_its_money_and_owes_its_amount(monthly):
    monthly.propose({ANN: -3 * COIN, BOB: 3 * COIN})
    monthly.withdraw(BOB, FUNDS - COIN)
    monthly.advance(2 * COIN)
    monthly.pass_notice()
    monthly.apply_page()
    assert monthly.token.view("balanceOf", BOB) == FUNDS - COIN
    assert [monthly.balance(account) for account in (ANN, BOB, RESERVE)] == [FUNDS + 3 * COIN, 0, 0]
    assert read_closes(monthly.market)[0].debts == {BOB: monthly.owed(BOB)} == {BOB: 2 * COIN}


@pytest.mark.parametrize("debit", [{BOB: FUNDS + COIN}, {BOB: FUNDS, RESERVE: COIN}], ids=["debt", "own"])
def test_the_reserve_pays_only_what_it_holds_and_its_holder_allows(monthly, debit):
    monthly.propose({ANN: -FUNDS - COIN} | debit)
    monthly.pass_notice()
    monthly.fund(RESERVE, COIN)
    with monthly.refuses("AdvanceNotAllowed", 1):
        monthly.apply_page()
    monthly.send(RESERVE, "allowAdvance", 1, COIN - 1)
    with monthly.refuses("AdvanceNotAllowed", 1):
        monthly.apply_page()
    monthly.send(RESERVE, "allowAdvance", 1, COIN)
    monthly.withdraw(RESERVE, 1)
    with monthly.refuses("ReserveShort", 1):
        monthly.apply_page()
    monthly.fund(RESERVE, 1)
    monthly.apply_page()
    assert (monthly.balance(RESERVE), monthly.owed(RESERVE)) == (0, 0)
    assert monthly.balance(ANN) == 2 * FUNDS + COIN


def test_an_advance_is_allowed_by_the_holder_alone_and_for_one_proposal(monthly):
    amounts = {ANN: -COIN, RESERVE: COIN}
    with monthly.refuses("NoProposal"):
        monthly.send(RESERVE, "allowAdvance", 0, COIN)
    monthly.propose(amounts)
    with monthly.refuses("NotReserve", ADMIN):
        monthly.send(ADMIN, "allowAdvance", 1, COIN)
    monthly.advance(FUNDS)
    monthly.propose(amounts)
    with monthly.refuses("WrongNonce", 2):
        monthly.send(RESERVE, "allowAdvance", 1, COIN)
    monthly.pass_notice()
    with monthly.refuses("AdvanceNotAllowed"):
        monthly.apply_page()


def test_the_reserve_is_no_member(monthly):
    with monthly.refuses("ServiceAccount", RESERVE):
        monthly.admit(RESERVE)
    with monthly.refuses("ServiceAccount", GRID):
        monthly.admit(GRID)


def test_the_largest_amounts_become_debts_without_overflow(deploy):
    rig = deploy(settlement="monthly", funds=0, past_slots=3, notice=0)
    for number in (1, 2, 3):
        rig.close({ANN: MAX_MONEY, RESERVE: -MAX_MONEY}, end_slot=rig.present - 3 + number)
    assert (rig.owed(ANN), rig.balance(RESERVE)) == (3 * MAX_MONEY, 0)
    rig.end_slot()
    rig.close({BOB: -MAX_MONEY, CAT: MAX_MONEY}, advance=MAX_MONEY)
    assert rig.balance(BOB) == MAX_MONEY
    rig.end_slot(rig.present)
    rig.propose(dict.fromkeys(MEMBERS[:3], -MAX_MONEY) | dict.fromkeys(MEMBERS[3:], MAX_MONEY))
    rig.send(RESERVE, "allowAdvance", 5, 2**96 - 1)
    with rig.refuses("AdvanceNotAllowed"):
        rig.apply_page()


def test_a_debit_takes_the_spans_collateral_and_frees_the_rest_of_it(monthly):
    monthly.trade(SALE)
    monthly.withdraw(ANN, FUNDS + RECEIPTS - COLLATERAL)
    monthly.end_slot()
    monthly.close({ANN: 1000, BOB: -1000})
    state = monthly.market.account(ANN)
    assert (state.free, state.collateral, state.owed) == (COLLATERAL - 1000, 0, 0)


@pytest.mark.parametrize("amount", [0, -1000])
def test_a_close_frees_the_collateral_of_one_who_pays_nothing(monthly, amount):
    monthly.trade(SALE)
    monthly.end_slot()
    monthly.close({ANN: amount, BOB: -amount})
    assert (monthly.locked(ANN), monthly.balance(ANN)) == (0, FUNDS + RECEIPTS - amount)


def test_a_debit_takes_no_later_collateral_and_nothing_that_an_order_locks(deploy):
    rig = deploy(settlement="monthly", notice=0)
    end = midnight(rig)
    trade_in(rig, end - 1)
    trade_in(rig, end)
    rig.next_auction()
    sealed = rig.commit({BOB: buy(600, 16), CAT: sell(1, 20)})
    assert not rig.reveal(sealed[0]).named("Rejected")
    rig.close(dict.fromkeys([ANN, BOB, CAT], 2 * FUNDS) | {RESERVE: -6 * FUNDS}, end_slot=end)
    assert [rig.balance(member) for member in (ANN, BOB, CAT)] == [COLLATERAL, RECEIPTS, BOND]
    assert rig.owed(ANN) == FUNDS - 2 * RECEIPTS + COLLATERAL


def test_a_debit_takes_what_a_lapsed_order_had_locked(monthly):
    monthly.end_slot(monthly.slot)
    monthly.next_auction()
    monthly.collect({BOB: buy(600, 16)})
    mined = monthly.close({ANN: -FUNDS, BOB: FUNDS})
    assert [event.name for event in mined.events] == ["Expired", "CloseApplied"]
    assert monthly.balance(BOB) == 0


def test_a_debit_counts_a_dividend_and_a_forfeit_that_are_not_yet_booked(monthly):
    monthly.trade({ANN: buy(1, 15)}, silent=[BOB])
    dividend = BOND // len(MEMBERS)
    monthly.close({BOB: FUNDS, CAT: FUNDS + dividend, RESERVE: -2 * FUNDS - dividend})
    assert [monthly.owed(member) for member in (BOB, CAT)] == [BOND - dividend, 0]
    assert [monthly.balance(member) for member in (BOB, CAT)] == [0, 0]


@pytest.mark.parametrize(("funds", "state"), [(BOND, OrderState.SEALED), (BOND + 1, OrderState.NONE)])
def test_a_debit_books_a_forfeit_only_if_it_takes_something(deploy, funds, state):
    rig = deploy(settlement="monthly", funds=funds, past_slots=1)
    rig.commit({BOB: ()})
    rig.send(ADMIN, "remove", BOB)
    rig.trade({ANN: buy(1, 15)})
    rig.close({BOB: 5, RESERVE: -5})
    assert (rig.market.account(BOB).state, rig.owed(BOB)) == (state, 5 + BOND - funds)


def test_a_days_collateral_is_freed_with_its_last_trade(monthly):
    end = midnight(monthly) + 22
    for slot in (end - 23, end - 1, end, end + 2):
        trade_in(monthly, slot)
    monthly.end_slot()
    for end_slot, trades_left in ((end, 3), (end + 1, 1), (end + 2, 1), (end + 3, 0)):
        monthly.close({}, end_slot=end_slot)
        assert monthly.collateral(ANN) == trades_left * COLLATERAL


def test_collateral_follows_the_net_trade_of_each_slot(deploy):
    rig = deploy(settlement="monthly", rounds=2, band=band(-5, 20))
    first = rig.slot
    rig.trade(SALE)
    rig.next_auction()
    rig.trade({ANN: buy(700, 16), DAN: sell(700, 16)})
    assert (rig.view("positionOf", first, ANN), rig.collateral(ANN)) == (100, cost(100, 5))
    rig.next_auction()
    rig.trade(SALE)
    assert [rig.view("positionOf", slot, ANN) for slot in (first, first + 1)] == [0, -600]
    assert rig.collateral(ANN) == cost(100, 5) + COLLATERAL


def test_if_no_close_comes_anyone_frees_the_collateral_once_and_a_later_close_still_charges(monthly):
    monthly.trade(SALE)
    span = monthly.slot, monthly.slot + 1
    monthly.evm.skip_to(span[1] * 3600 + 92 * DAY - 1)
    monthly.propose({ANN: 1000, BOB: -1000})
    with monthly.refuses("TooEarly"):
        release(monthly, ANN, *span)
    monthly.pass_deadline()
    assert release(monthly, ANN, *span) == COLLATERAL
    with monthly.refuses("NothingToRelease", ANN):
        release(monthly, ANN, *span)
    monthly.withdraw(ANN, FUNDS + RECEIPTS)

    monthly.advance(1000)
    monthly.pass_notice()
    monthly.apply_page()
    assert (monthly.owed(ANN), monthly.collateral(ANN)) == (1000, 0)


def test_a_release_frees_only_the_days_that_it_names_and_that_are_over(monthly):
    day = midnight(monthly)
    for slot in (day - 1, day + 3, day + 5, day + 24):
        trade_in(monthly, slot)
    monthly.pass_deadline()
    for member, first, end in (
        (ANN, day, day + 5),
        (ANN, day + 6, day + 6),
        (ANN, 0, 0),
        (STRANGER, day, day + 6),
    ):
        with monthly.refuses("NothingToRelease", member):
            release(monthly, member, first, end)
    assert release(monthly, ANN, day + 5, day + 6) == 2 * COLLATERAL
    assert monthly.collateral(ANN) == 2 * COLLATERAL


def test_the_price_limit_binds_early_and_late_prices(deploy):
    rig = deploy(settlement="monthly", price_limit=300_000)
    for beyond in (Band(0, 300_001), Band(-300_001, 0)):
        with rig.refuses("BandBeyondLimit", rig.slot + 1):
            rig.send(ADMIN, "setBands", [(rig.slot + 1, beyond)])
        with rig.refuses("BandBeyondLimit", rig.slot):
            rig.send(ADMIN, "amendBands", rig.slot + 1, [(rig.slot - 1, BAND), (rig.slot, beyond)])
    rig.send(ADMIN, "setBands", [(rig.slot + 1, Band(300_000, -300_000))])
    rig.send(ADMIN, "amendBands", rig.slot + 1, [(rig.slot, Band(-300_000, 300_000))])


def test_the_admin_alone_announces_late_prices_and_they_change_no_auction(monthly):
    changes = [(monthly.slot - 5, band(1, 2))]
    with monthly.refuses("OwnableUnauthorizedAccount", ANN):
        monthly.send(ANN, "amendBands", monthly.slot, changes)
    with monthly.refuses("TooEarly"):
        monthly.send(ADMIN, "amendBands", monthly.slot + 2, changes)
    (event,) = monthly.send(ADMIN, "amendBands", monthly.slot + 1, changes).events
    assert [*event.arguments["changes"]] == changes
    assert monthly.market.band(monthly.slot) == BAND
