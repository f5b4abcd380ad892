import json
import stat

import pytest

from peerwatt.chain.node import Unreachable
from peerwatt.chain.structs import OrderState, Status
from peerwatt.errors import InputError
from peerwatt.services.agent.manual_order import HandOrder
from peerwatt.services.agent.relays import Answer
from peerwatt.services.messages import CommitmentMessage, OpeningMessage
from tests.support.streets import ASK, BID, UNIT, payer


class Swallowing:
    """A relay that acknowledges everything and posts nothing."""

    def __init__(self, on_message=lambda: None):
        self.seen, self._on_message = [], on_message

    def __call__(self, message):
        self._on_message()
        self.seen.append(message)
        return Answer(True)


def test_the_salt_is_on_disk_and_private_before_the_commitment_leaves(street):
    on_disk = []
    relay = Swallowing(lambda: on_disk.append(json.loads(ann.member.journal.path.read_text())["order"]))
    ann = street.agent("ann", [relay])
    street.play(street.windows.commit_opens)

    opening = OpeningMessage.model_validate(on_disk[0]).opening
    assert opening.order.steps == (BID,)
    assert relay.seen[0].signed.commitment == street.market.domain.commitment(street.auction, opening)
    assert stat.S_IMODE(ann.member.journal.path.stat().st_mode) == 0o600


def test_a_restart_signs_the_same_commitment_though_the_meter_has_changed(street):
    relay = Swallowing()
    first = street.agent("ann", [relay])
    street.play(street.windows.commit_opens)
    first.kill()
    street.add_readings(11, {"ann": 9000})
    second = street.agent("ann", [relay], bid_limit=0.7)
    street.play(street.now + 5)

    assert len(relay.seen) == 2 and relay.seen[0] == relay.seen[1]
    with pytest.raises(InputError, match="already holds an order"):
        second.member.courier.seal(street.auction, [ASK])


def test_one_process_at_a_time_holds_a_journal(street):
    street.member("ann")
    with pytest.raises(InputError, match="is in use by another"):
        street.member("ann")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[:50], "not a JSON object"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "format version 2"),
        (lambda text: text.replace('"wh": 500', '"wh": "x"'), "order.steps.0.wh"),
        (lambda text: text.replace('"chain_id": ', '"chain_id": 1'), "another member or market"),
    ],
)
def test_a_damaged_journal_is_refused_and_left_alone(street, change, cause):
    ann = street.member("ann")
    ann.member.courier.seal(street.auction, [BID])
    path, salt = ann.member.journal.path, ann.member.courier.order.salt
    ann.kill()
    path.write_text(damaged := change(path.read_text()))

    with pytest.raises(InputError, match=cause) as refused:
        street.member("ann")
    assert path.read_text() == damaged and salt[2:] not in str(refused.value)


def test_commitments_look_alike_and_no_opening_leaves_on_an_unconfirmed_block(street, caplog):
    caplog.set_level("INFO")
    relay, windows = Swallowing(), street.windows
    agents = [street.agent(name, [relay]) for name in ("ann", "cy")]
    street.play(windows.commit_opens, windows.reveal_opens - 100)
    assert len({len(message.model_dump_json()) for message in relay.seen}) == 1

    street.sandbox.wait_until(windows.reveal_opens)
    street.step()
    assert [type(message) for message in relay.seen] == [CommitmentMessage] * 2
    assert not street.events("Revealed")

    street.node.request("evm_mine")
    street.step()
    assert [type(message) for message in relay.seen[2:]] == [OpeningMessage] * 2
    assert "sealed an order" in caplog.text
    assert all(one.member.courier.order.salt[2:] not in caplog.text for one in agents)


def test_an_order_that_never_reached_the_chain_is_never_opened(street, caplog):
    relay = Swallowing()
    street.agent("ann", [relay], coin=0)
    street.play_auction()
    street.play(street.windows.closes)

    assert not any(isinstance(message, OpeningMessage) for message in relay.seen)
    assert "did not reach the chain" in caplog.text


def test_a_member_waits_half_the_window_for_a_relay_and_then_sends_its_own(street):
    street.agent("ann", [Swallowing()])
    for opens, event in (
        (street.windows.commit_opens, "Committed"),
        (street.windows.reveal_opens, "Revealed"),
    ):
        street.play(opens, opens + 590)
        assert not street.events(event)
        street.play(opens + 610)
        assert street.senders_of(event) == [payer("ann")]


def test_a_member_without_gas_turns_to_the_second_relay(street):
    second = street.operator(standby=True)
    street.agent("ann", [Swallowing(), second], coin=0)
    for opens in street.windows[:2]:
        street.play(opens, opens + 310, opens + 450)
    assert street.senders_of("Committed") == street.senders_of("Revealed") == [payer("operator")]


def test_a_commit_and_a_reveal_that_are_undone_are_sent_again(street):
    street.agent("ann")
    for opens, state in zip(street.windows, (OrderState.SEALED, OrderState.REVEALED), strict=False):
        street.reach(opens)
        snapshot = street.node.request("evm_snapshot")
        street.step()
        assert street.account("ann").state is state
        street.node.request("evm_revert", snapshot)
        assert street.account("ann").state is not state
        street.running[0].kill()
        street.agent("ann")
        street.play(opens + 10)
        assert street.account("ann").state is state


def test_a_restarted_agent_reveals_even_if_its_meter_file_and_membership_are_gone(street):
    first = street.agent("ann")
    street.play(street.windows.commit_opens)
    first.kill()
    street.market.send(street.admin, "remove", street.at["ann"])
    street.agent("ann", path=street.folder / "missing.csv").agent.check()
    street.play(street.windows.reveal_opens)
    assert street.account("ann").state is OrderState.REVEALED


def test_a_withdrawal_after_sealing_gets_a_warning_and_a_deposit_saves_the_bond(street, caplog):
    ann = street.agent("ann")
    street.play(street.windows.commit_opens)
    street.market.withdraw(ann.sender, street.account("ann").free, street.at["ann"])
    street.play(street.now + 5)
    assert "deposit 0.085 before reveals close" in caplog.text

    street.play(street.windows.reveal_opens)
    street.sandbox.fund(street.market, {street.at["ann"]: UNIT})
    street.play(street.now + 5, street.windows.closes - 100)
    assert street.market.auction(street.auction).status is Status.SETTLED
    assert street.events("Settled")[0].arguments["forfeited"] == 0 and not street.events("Rejected")


def test_an_agent_asked_to_stop_stays_until_its_reveal_is_confirmed(street, monkeypatch):
    def unreachable(*_):
        raise Unreachable("no node answers")

    ann = street.agent("ann")
    street.play(street.windows.commit_opens)
    with monkeypatch.context() as outage:
        outage.setattr(street.node, "request", unreachable)
        assert not ann.agent.is_done(True)
    assert not ann.agent.is_done(True)
    street.play(street.windows.reveal_opens)
    assert not ann.agent.is_done(True)
    street.play(street.now + 1)
    assert ann.agent.is_done(True) and not ann.agent.is_done(False)
    street.play(street.windows.closes + 400)
    assert len(street.events("Committed")) == 1


@pytest.mark.parametrize("node_answers", [False, True])
def test_an_agent_that_sees_no_new_block_stops_once_reveals_have_closed(street, monkeypatch, node_answers):
    def unreachable(*_):
        raise Unreachable("no node answers")

    ann = street.agent("ann")
    street.play(street.windows.commit_opens)
    assert not ann.agent.is_done(True)
    left = street.windows.clear_opens - street.now
    if not node_answers:
        monkeypatch.setattr(street.node, "request", unreachable)
    for idle_seconds, is_done in ((left - 1, False), (left, True)):
        monkeypatch.setattr("peerwatt.services.runtime.Watch.idle_seconds", idle_seconds)
        assert ann.agent.is_done(True) is is_done


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_relay_that_was_asked_too_early_is_asked_again_with_no_new_block(street, monkeypatch, by_hand):
    monkeypatch.setattr("peerwatt.services.agent.courier._RETRY_SECONDS", 0)
    answers = [Answer(False, early=True), Answer(True), Answer(True)]
    relays = [lambda _: answers.pop(0)]
    if by_hand:
        process = street.member("ann", relays)
        process.step = HandOrder(process.member, street.watch(), [BID]).step
    else:
        street.agent("ann", relays)
    street.play(street.windows.commit_opens)
    assert len(answers) == 2
    street.step()
    street.step()
    assert len(answers) == 1
