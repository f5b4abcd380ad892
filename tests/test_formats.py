"""What a release stored still opens, whole, and what it offered is still there."""

import json
import shutil

import pytest

from peerwatt import audit_node, audit_record
from peerwatt.audit.exports import write_exports
from peerwatt.audit.index import Index
from peerwatt.chain.builds import earlier_builds, market_build
from peerwatt.chain.deployment import read_deployment
from peerwatt.chain.journal import FileJournal, unfinished_purpose
from peerwatt.chain.keystores import open_keystore
from peerwatt.chain.market import Market
from peerwatt.chain.node import Node
from peerwatt.chain.record import read_record
from peerwatt.chain.sandbox import play_account
from peerwatt.chain.seals import Domain
from peerwatt.chain.sender import Attempt
from peerwatt.devnet.plan import read_plan
from peerwatt.market.orders import Opening, Order, Side, Step
from peerwatt.services.agent.journal import open_journal
from peerwatt.services.messages import CommitmentMessage, OpeningMessage
from peerwatt.services.operator.store import open_store
from tests.support.eventful import Stage
from tests.support.shared import ROOT
from tests.support.surface import surface

FORMATS = ROOT / "tests" / "data" / "formats"
ANN = play_account("ann").address
DOMAIN = Domain(131277322940537, "0xF37B8BD4715fCeDF258347824B80991131912258")
OPENING = Opening(
    Order(ANN, (Step(Side.BUY, 500, -10_000), Step(Side.SELL, 20, 120_000, whole=True))), bytes(range(32))
)


@pytest.fixture(params=sorted(path.name for path in FORMATS.iterdir() if path.is_dir()))
def stored(request, tmp_path):
    return shutil.copytree(FORMATS / request.param, tmp_path / "stored")


def test_a_record_audits_clean_and_gives_the_same_exports(stored, tmp_path):
    audit = audit_record(stored / "record.json")
    assert (audit.findings, audit.auctions, audit.trades) == ([], 3, 16)
    write_exports(audit, tmp_path)
    for name in ("trades.csv", "statements.csv"):
        assert (tmp_path / name).read_text() == (stored / name).read_text()


def test_a_deployed_market_is_a_known_build_and_audits_clean(stored):
    node = Node.embedded()
    for line in (stored / "chain.jsonl").read_text().splitlines():
        node.request(*json.loads(line))
    audit = audit_node(node, DOMAIN.market, confirmations=1, index=stored / "index")
    assert (audit.findings, audit.trades) == ([], 16)
    assert list(audit.record.logs) == list(read_record(stored / "record.json").logs)


def test_a_market_of_the_first_release_still_trades_and_audits(monkeypatch, tmp_path):
    released, node = earlier_builds()[0], Node.embedded()
    assert released.bytecode.hex() in (FORMATS / "1" / "chain.jsonl").read_text()
    with monkeypatch.context() as deployment:
        deployment.setattr("peerwatt.chain.market.market_build", lambda: released)
        stage = Stage(node)
    stage.market = Market(node, stage.market.address)
    assert len(node.code(stage.market.address)) == len(released.runtime) != len(market_build().runtime)
    stage.trade(stage.slot)
    stage.deliver(stage.slot, ann=500, cy=-100)
    audit = audit_node(node, stage.market.address, confirmations=1, index=tmp_path)
    assert audit.findings == [] and audit.trades > 0
    assert any(statement.delivery_charges for statement in audit.history.statements)


def test_an_index_holds_its_logs(stored):
    logs = list(Index(next((stored / "index").iterdir())).logs())
    assert logs == list(read_record(stored / "record.json").logs)


def test_a_deployment_names_its_market(stored):
    deployment = read_deployment(stored / "deployment.json")
    assert Domain(deployment.chain_id, deployment.market) == DOMAIN
    assert (deployment.rpc, deployment.confirmations) == (("http://127.0.0.1:8545",), 1)


def test_a_keystore_gives_its_key(stored):
    address = open_keystore(stored / "keystore.json", "fixture").address
    assert address == "0xcbDEF53C1951dfD607De68a1ED16bDB1736C777F"


def test_an_order_journal_gives_the_salt_and_the_battery(stored):
    with open_journal(stored, DOMAIN, ANN) as journal:
        contents = journal.contents
    assert (contents.order.auction, contents.order.opening, contents.open_slots) == (42, OPENING, (42,))
    assert (contents.charged_slot, contents.batteries["battery"].charge_wh) == (41, 1200)


def test_a_payment_journal_gives_its_attempt(stored):
    path = stored / "payment-journal.json"
    purpose = unfinished_purpose(path)
    assert purpose == {"request": f"deposit 1.5 --for {ANN}", "amount": "1500000000000000000"}
    assert FileJournal(path, purpose).load() == Attempt(7, ["0x" + "ab" * 32], 150_000)


def test_an_operators_store_gives_its_messages_members_and_auctions(stored):
    with open_store(stored / "operator.sqlite", DOMAIN, 0) as store:
        sealed = CommitmentMessage.model_validate_json(store.message(42, "commitment", ANN)).signed
        assert DOMAIN.is_signed(42, sealed) and sealed.commitment == DOMAIN.commitment(42, OPENING)
        assert OpeningMessage.model_validate_json(store.message(42, "opening", ANN)).opening == OPENING
        assert (store.is_known(ANN), store.next_block, len(store.auctions())) == (True, 64, 4)


def test_a_devnet_keeps_its_validators(stored):
    plan = read_plan(stored)
    assert (plan.chain_id, [seat.number for seat in plan.seats]) == (7337, [1, 2, 3])


def test_no_command_flag_name_or_abi_entry_is_gone(stored):
    assert set((stored / "surface.txt").read_text().splitlines()) <= set(surface())
