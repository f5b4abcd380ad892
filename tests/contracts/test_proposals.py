"""Proposing a close, and what can become of a proposal before it is applied."""

import pytest
from eth_account.messages import encode_typed_data

from peerwatt.chain.closes import LAPSE_SECONDS, read_closes
from peerwatt.chain.seals import split_signature
from peerwatt.chain.structs import CloseStatus, Role
from peerwatt.market.closes import Entry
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
    FUNDS,
    GRID,
    KEYS,
    MEMBERS,
    METER,
    RELAY,
    RESERVE,
    SPONSOR,
    STRANGER,
    buy,
    sell,
)
from tests.support.rig import accepted_trades, paginate

AMOUNTS = {ANN: -COIN, BOB: COIN}


def signed(rig, proposal):
    return split_signature(rig.market.domain.sign_close(KEYS[METER], proposal))


def test_a_proposal_is_on_record_and_locks_nothing(monthly):
    before = monthly.accounts()
    proposal = monthly.propose(AMOUNTS)
    (posted,) = read_closes(monthly.market)
    assert (posted.proposal, posted.meter, posted.proposed_at) == (proposal, METER, monthly.evm.now)
    state = monthly.market.latest_close()
    assert (state.status, state.notice_ends) == (CloseStatus.PROPOSED, monthly.evm.now + 7 * DAY)
    assert monthly.accounts() == before


def test_any_wallet_can_sign_it_as_typed_data(monthly):
    proposal = monthly.proposal(AMOUNTS).encode()
    fields = {"nonce": "uint32", "fromSlot": "uint40", "endSlot": "uint40", "digest": "bytes32"}
    fields["entries"] = "uint256[]"
    domain = {"name": "Peerwatt", "version": "1", "chainId": monthly.evm.node.chain_id}
    message = encode_typed_data(
        domain | {"verifyingContract": monthly.market.address},
        {"Close": [{"name": name, "type": kind} for name, kind in fields.items()]},
        dict(zip(fields, proposal, strict=True)),
    )
    one = KEYS[METER].sign_message(message)
    monthly.send(RELAY, "propose", proposal, one.r.to_bytes(32), (one.s | (one.v - 27) << 255).to_bytes(32))
    assert monthly.market.latest_close().meter == METER


def test_only_a_present_meter_signs(monthly):
    for signer in (ADMIN, RESERVE, STRANGER):
        with monthly.refuses("NotSignedByMeter"):
            monthly.propose(AMOUNTS, meter=signer)
    with monthly.refuses("NotSignedByMeter"):
        monthly.send(METER, "propose", monthly.proposal(AMOUNTS).encode(), bytes(32), bytes(32))
    monthly.send(ADMIN, "dismiss", Role.METER, METER)
    with monthly.refuses("NotSignedByMeter"):
        monthly.propose(AMOUNTS)
    monthly.send(ADMIN, "appoint", Role.METER, STRANGER)
    monthly.propose(AMOUNTS, meter=STRANGER)


def test_the_signature_covers_every_field_and_names_the_market(monthly, deploy):
    proposal = monthly.proposal(AMOUNTS)
    others = [
        proposal._replace(nonce=2),
        proposal._replace(from_slot=proposal.from_slot + 1),
        proposal._replace(end_slot=proposal.end_slot - 1),
        proposal._replace(digest=bytes(32)),
        monthly.proposal({ANN: -COIN, CAT: COIN}),
    ]
    twin = deploy(settlement="monthly", members=())
    for signature in (*(signed(monthly, other) for other in others), signed(twin, proposal)):
        with monthly.refuses("NotSignedByMeter"):
            monthly.send(RELAY, "propose", proposal.encode(), *signature)


@pytest.mark.parametrize("fate", ["open", "cancelled", "applied"])
def test_a_proposal_uses_up_its_nonce(monthly, fate):
    proposal = monthly.propose(AMOUNTS)
    if fate == "cancelled":
        monthly.send(ADMIN, "cancel", 1)
    elif fate == "applied":
        monthly.pass_notice()
        monthly.apply_page()
    with monthly.refuses("WrongNonce", 2):
        monthly.send(RELAY, "propose", proposal.encode(), *signed(monthly, proposal))
    with monthly.refuses("WrongNonce", 2):
        monthly.propose(AMOUNTS, nonce=3)


def test_a_close_begins_where_the_last_ended_and_ends_in_the_past(monthly):
    end = monthly.present
    monthly.close(AMOUNTS)
    for span in ({"from_slot": end - 1}, {"from_slot": end + 1}, {"end_slot": end}, {"end_slot": end - 1}):
        with monthly.refuses("WrongSpan", end):
            monthly.propose(AMOUNTS, **span)
    later = monthly.present + 1
    monthly.evm.skip_to(later * 3600 - 1)
    with monthly.refuses("TooEarly"):
        monthly.propose(AMOUNTS, end_slot=later)
    monthly.evm.skip_to(later * 3600)
    monthly.propose(AMOUNTS, end_slot=later)


def test_a_close_covers_at_most_366_days_which_may_lie_before_the_deployment(deploy):
    rig = deploy(settlement="monthly", past_slots=400 * 24)
    end = rig.market.close_terms.first_slot + 366 * 24
    with rig.refuses("WrongSpan"):
        rig.propose(AMOUNTS, end_slot=end + 1)
    rig.close(AMOUNTS, end_slot=end)
    assert rig.market.latest_close().closed_until == end


@pytest.mark.parametrize(
    ("rule", "named", "accounts"),
    [
        ("ServiceAccountsLeftOut", "", []),
        ("ServiceAccountsLeftOut", "", [GRID]),
        ("ServiceAccountsLeftOut", "", [*MEMBERS]),
        ("ServiceAccountsLeftOut", "", [RESERVE, GRID, *MEMBERS]),
        ("ServiceAccountsLeftOut", "", [GRID, GRID, *MEMBERS]),
        ("MemberLeftOut", "seat 1", [GRID, RESERVE]),
        ("MemberLeftOut", "seat 1", [GRID, RESERVE, BOB, ANN, CAT, DAN, EVE, FAY]),
        ("MemberLeftOut", "seat 3", [GRID, RESERVE, ANN, BOB, DAN, EVE, FAY]),
        ("MemberLeftOut", "seat 6", [GRID, RESERVE, ANN, BOB, CAT, DAN, EVE]),
        ("MemberRepeated", ANN, [GRID, RESERVE, ANN, ANN, CAT, DAN, EVE, FAY]),
        ("MemberRepeated", FAY, [GRID, RESERVE, *MEMBERS, FAY]),
        ("NotMember", STRANGER, [GRID, RESERVE, *MEMBERS, STRANGER]),
        ("NotMember", SPONSOR, [GRID, RESERVE, SPONSOR, BOB, CAT, DAN, EVE, FAY]),
        ("NotMember", RESERVE, [GRID, RESERVE, *MEMBERS, RESERVE]),
    ],
)
def test_a_wrong_list_is_refused_even_with_the_meters_signature(monthly, rule, named, accounts):
    with monthly.refuses(rule, named):
        monthly.propose({}, entries=[Entry(account, 0) for account in accounts])


def test_a_trader_who_has_left_is_still_listed(monthly):
    monthly.trade({ANN: buy(100, 18), FAY: sell(100, 12)})
    monthly.send(ADMIN, "remove", FAY)
    monthly.end_slot()
    with monthly.refuses("MemberLeftOut", "seat 6"):
        monthly.propose({}, entries=monthly.proposal({}).entries[:-1])


@pytest.mark.parametrize("account", [GRID, RESERVE, FAY])
def test_the_amounts_add_up_to_zero(monthly, account):
    for gap in (-1, 1):
        with monthly.refuses("Unbalanced"):
            monthly.propose(AMOUNTS | {account: gap})


def test_an_unsettled_auction_holds_up_a_close_and_a_release_of_its_slot_alone(monthly):
    rig, slot = monthly, monthly.slot
    book = rig.collect({ANN: buy(100, 18), BOB: sell(100, 12), CAT: buy(100, 17), DAN: sell(100, 13)})
    for page in paginate(rig.honest(book), 1):
        rig.post(page)
    rig.pass_deadline()
    with rig.refuses("SettlementPending", rig.auction):
        rig.propose(AMOUNTS, end_slot=slot + 1)
    with rig.refuses("SettlementPending", rig.auction):
        rig.send(STRANGER, "release", DAN, slot, slot + 1)
    rig.close(AMOUNTS, end_slot=slot)
    rig.market.settle(rig.by(STRANGER), rig.auction, accepted_trades(rig.events()))
    rig.close(AMOUNTS, end_slot=slot + 1)


def test_a_close_applies_once_and_not_before_the_end_of_its_notice(monthly):
    with monthly.refuses("NoProposal"):
        monthly.apply_page(monthly.proposal(AMOUNTS))
    monthly.propose(AMOUNTS)
    monthly.evm.skip_to(monthly.evm.now + 7 * DAY - 1)
    with monthly.refuses("TooEarly"):
        monthly.apply_page()
    monthly.pass_notice()
    monthly.apply_page()
    with monthly.refuses("NoProposal"):
        monthly.apply_page()
    assert monthly.balance(BOB) == FUNDS - COIN


def test_only_the_proposed_amounts_apply(monthly):
    proposal = monthly.propose(AMOUNTS)
    monthly.pass_notice()
    for other in (
        monthly.proposal({ANN: -COIN, CAT: COIN}),
        proposal._replace(entries=proposal.entries[:-1]),
    ):
        with monthly.refuses("NotTheProposedEntries"):
            monthly.apply_page(other)


def test_the_admin_alone_cancels_and_names_the_proposal(monthly):
    with monthly.refuses("NoProposal"):
        monthly.send(ADMIN, "cancel", 0)
    monthly.propose(AMOUNTS)
    monthly.pass_notice()
    with monthly.refuses("OwnableUnauthorizedAccount", METER):
        monthly.send(METER, "cancel", 1)
    with monthly.refuses("WrongNonce", 1):
        monthly.send(ADMIN, "cancel", 2)
    monthly.send(ADMIN, "cancel", 1)
    with monthly.refuses("NoProposal"):
        monthly.apply_page()
    monthly.close({ANN: -1, BOB: 1})
    assert [close.status for close in read_closes(monthly.market)] == ["cancelled", "applied"]
    assert monthly.balance(BOB) == FUNDS - 1


def test_a_replacement_starts_the_notice_again(monthly):
    first = monthly.propose(AMOUNTS)
    monthly.pass_notice()
    monthly.propose({ANN: -FUNDS, BOB: FUNDS})
    with monthly.refuses("NotTheProposedEntries"):
        monthly.apply_page(first)
    monthly.evm.skip_to(monthly.evm.now + 7 * DAY - 1)
    with monthly.refuses("TooEarly"):
        monthly.apply_page()
    monthly.pass_notice()
    monthly.apply_page()
    assert monthly.balance(BOB) == 0


def test_a_proposal_lapses_when_its_signer_is_dismissed(monthly):
    monthly.send(ADMIN, "appoint", Role.METER, STRANGER)
    monthly.propose(AMOUNTS)
    monthly.pass_notice()
    monthly.send(ADMIN, "dismiss", Role.METER, METER)
    with monthly.refuses("SignerDismissed", METER):
        monthly.apply_page()
    monthly.close(AMOUNTS, meter=STRANGER)


def test_a_proposal_lapses_30_days_after_its_notice(monthly):
    monthly.propose(AMOUNTS)
    monthly.evm.skip_to(monthly.evm.now + 37 * DAY - 1)
    with monthly.evm.undone():
        monthly.apply_page()
    monthly.evm.skip_to(monthly.market.latest_close().notice_ends + LAPSE_SECONDS)
    with monthly.refuses("TooLate"):
        monthly.apply_page()
    monthly.close(AMOUNTS)


def test_a_member_admitted_during_the_notice_holds_nothing_up(monthly):
    monthly.propose(AMOUNTS)
    monthly.admit(STRANGER)
    monthly.pass_notice()
    monthly.apply_page()
    assert monthly.balance(ANN) == FUNDS + COIN
