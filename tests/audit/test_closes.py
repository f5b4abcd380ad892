"""A real monthly market passes wherever it is caught, and each alteration of its closes or books is found."""

import shutil

import pytest

from peerwatt.actions import drafts
from peerwatt.audit.audit import audit_node, audit_record, examine_node
from peerwatt.audit.selection import Selection
from peerwatt.chain.record import Record, Snapshot
from tests.audit.test_alterations import found, renumbered
from tests.support import cast
from tests.support.cast import ADMIN, ANN, BOB, CAT, COIN, DAN, GRID, RESERVE, STRANGER, buy, sell
from tests.support.eventful import places, with_log, with_word
from tests.support.evm import running_evm
from tests.support.monthly import Treasurer, readings
from tests.support.pilots import keep_private
from tests.support.rig import Rig


def record_of(rig):
    market = rig.market
    closing = Snapshot.read(market, [*rig.seats, *market.terms.service_accounts.values()])
    return Record(
        market.node.chain_id, market.address, market.node.logs(market.address, 0, closing.block), closing
    )


@pytest.fixture(scope="module")
def history():
    """Every event of a monthly market."""
    with running_evm() as evm:
        rig = Rig(evm, settlement="monthly", fee_bps=200, past_slots=24)
        rig.stages, send = [], rig.market.contract.send

        def sending(*arguments, **options):
            rig.stages.append(record_of(rig))
            return send(*arguments, **options)

        rig.market.contract.send = sending
        rig.trade({ANN: sell(600, 12), BOB: buy(600, 18)})
        rig.end_slot()
        rig.market.amend_bands(rig.by(ADMIN), {rig.present - 20: cast.band(5, 30)}, rig.present)
        rig.propose({ANN: -COIN, BOB: COIN})
        rig.send(ADMIN, "cancel", 1)
        rig.close(
            {ANN: -25 * COIN, BOB: 12 * COIN, CAT: 14 * COIN, GRID: -2 * COIN, RESERVE: COIN},
            7_090 * COIN // 1000,
        )
        rig.fund(BOB, COIN // 2)
        rig.send(STRANGER, "collectDebt", BOB)
        rig.send(RESERVE, "forgive", BOB, COIN // 4)
        rig.fund(RESERVE, 5 * COIN)
        rig.market.book(rig.by(RESERVE), [(BOB, 2 * COIN, b"1" * 32), (DAN, COIN, b"2" * 32)])
        rig.next_auction()
        rig.trade({ANN: sell(600, 12), DAN: buy(600, 18)})
        rig.pass_deadline()
        rig.send(STRANGER, "release", ANN, rig.slot, rig.slot + 1)
        rig.close({CAT: -5 * COIN, ANN: 6 * COIN, RESERVE: -COIN})
        rig.propose({})
        yield rig


def test_every_stage_passes_with_statements_that_match_the_chain(history):
    for partial in (*history.stages, record_of(history)):
        audit = audit_record(partial)
        assert audit.findings == []
        for one in audit.history.statements:
            assert one.closing_balance == partial.closing.balances[one.member]
            assert -one.debt_change == partial.closing.owed.get(one.member, 0)
    assert audit.closes == 2 and any("proposal 4 is not applied" in one.detail for one in audit.notices)


def test_a_node_audit_passes_and_goes_on_from_its_checkpoint(history, tmp_path):
    node, market = history.evm.node, history.market
    assert audit_node(node, market.address).findings == []
    for resumes in (False, True):
        with examine_node(node, market.address, index=tmp_path, secret=tmp_path / "key") as examination:
            assert (examination.findings, examination.resumed_at is not None) == ([], resumes)
            for own in examination.audit(Selection([ANN, GRID, RESERVE])).history.statements:
                assert own.closing_balance == history.balance(own.member) > 0


@pytest.mark.parametrize(
    ("event", "number", "word", "more", "rule"),
    [
        ("CloseProposed", 1, 0, 1, "NotAppointed"),
        ("CloseProposed", 1, 1, 1, "WrongSpan"),
        ("CloseProposed", 1, 2, 5, "WrongSpan"),
        ("CloseApplied", 0, 2, -60, "TooEarly"),
        ("CloseProposed", 1, 9, 1, "Unbalanced"),
        ("CloseProposed", 1, 9, 2**96, "MemberLeftOut"),
        ("AdvanceAllowed", 0, 0, -1, "AdvanceNotAllowed"),
        ("DebtIncurred", 0, 0, 1, "WrongDebt"),
        ("CloseApplied", 0, 0, -1, "WrongCount"),
        ("CloseApplied", 0, 2, 30 * cast.DAY, "OutsideWindow"),
        ("DebtRepaid", 0, 0, 1, "WrongDebt"),
        ("DebtRepaid", 1, 0, 1, "WrongDebt"),
        ("DebtRepaid", 2, 0, 1, "WrongDebt"),
        ("DebtForgiven", 0, 0, 10 * COIN, "NoSuchDebt"),
        ("Booked", 1, 1, 10 * COIN, "ReserveShort"),
        ("CollateralFreed", 0, 2, 1, "WrongCollateral"),
        ("ClosesOpened", 0, 3, 100_000 - 2**39, "BandBeyondLimit"),
    ],
)
def test_a_changed_word_is_named(history, event, number, word, more, rule):
    record = record_of(history)
    place = places(record, event)[number]
    altered = with_log(record, place, with_word(record.logs[place], word, lambda value: value + more))
    assert [named for _, named in found(altered)] == [rule]


@pytest.mark.parametrize(
    "event",
    [
        "ClosesOpened",
        "CloseProposed",
        "AdvanceAllowed",
        "DebtIncurred",
        "CloseApplied",
        "CollectionBegun",
        "Booked",
    ],
)
def test_an_event_that_a_careful_forger_drops_is_missed(history, event):
    record = record_of(history)
    assert found(renumbered(record, with_log(record, places(record, event)[0]).logs))


@pytest.fixture
def treasurer(peerwatt, monkeypatch, tmp_path, tmp_path_factory):
    """January is closed on a wrong file, and both its correction and February are in the folder."""
    keep_private(tmp_path, monkeypatch)
    if not (made := tmp_path_factory.getbasetemp() / "audited-books").exists():
        first = Treasurer(made, peerwatt)
        first.drop("2026-01", readings("2026-01") | {"Ben": readings("2026-01")["Ben"] * 2})
        first.close("2026-01")
        first.drop("2026-01")
        first.drop("2026-02")
    return Treasurer.of(shutil.copytree(made, tmp_path / "town"), peerwatt)


def test_honest_books_pass_and_a_deleted_month_is_only_unchecked(treasurer):
    treasurer.close("2026-02")
    audit = treasurer.json("audit")
    assert (audit["ok"], audit["closes"]) == (True, 2) and not any(
        "lack" in one for one in audit["unchecked"]
    )
    shutil.rmtree(treasurer.folder / "books" / "2026-01")
    assert (
        "The books lack the lines of 2026-01 in close 1, 2026-01 in close 2."
        in treasurer.json("audit")["unchecked"]
    )


def skewed(share_out):
    def share(*arguments):
        sheet = share_out(*arguments)
        sheet.results[1:, [0, 2], 0, 12] += [[-1], [1]]
        return sheet

    return share


def overpriced(bands_in):
    return lambda *arguments: [band._replace(import_price=210_000) for band in bands_in(*arguments)]


def forgetful(revision):
    return lambda sheet, before, reasons: revision(sheet, before[::-1], reasons)


def inventive(share_out):
    def share(label, first_slot, fee_bps, inputs):
        inputs.traded_wh[:2, 12] = -100, 100
        return share_out(label, first_slot, fee_bps, inputs)

    return share


@pytest.mark.parametrize(
    ("name", "cheat", "cause"),
    [
        ("share_out", skewed, "do not follow from its readings"),
        ("share_out", inventive, "the trades of 2026-02 are not the chain's"),
        ("bands_in", overpriced, "the prices or the fee of 2026-02"),
        ("Revision", forgetful, "Ann is not charged the difference"),
    ],
)
def test_books_that_the_digest_commits_to_are_still_worked_out_again(
    treasurer, monkeypatch, name, cheat, cause
):
    with monkeypatch.context() as patch:
        patch.setattr(drafts, name, cheat(getattr(drafts, name)))
        treasurer.close("2026-02")
    ran = treasurer.run("audit")
    assert ran.code == 1 and "WrongBooks" in ran.out and cause in ran.out
    assert treasurer.peerwatt("audit", "--deployment", treasurer.folder / "deployment.json").code == 0
