"""What a release stored still opens, whole, and what it offered is still there."""

import json
import os
import shutil
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

import pytest

from peerwatt import audit_node, audit_record
from peerwatt.agents.battery import Setpoint
from peerwatt.audit.audit import examine_node
from peerwatt.audit.exports import write_exports
from peerwatt.audit.index import Index
from peerwatt.audit.selection import Selection
from peerwatt.chain.builds import earlier_builds
from peerwatt.chain.deployment import read_deployment
from peerwatt.chain.events import decode
from peerwatt.chain.journal import FileJournal, unfinished_purpose
from peerwatt.chain.keystores import open_keystore
from peerwatt.chain.market import Market
from peerwatt.chain.node import Node
from peerwatt.chain.record import read_record
from peerwatt.chain.sandbox import Sandbox, play_account
from peerwatt.chain.seals import Domain
from peerwatt.chain.sender import Attempt
from peerwatt.chain.structs import PoolStatus, Status
from peerwatt.community.folder import read_folder
from peerwatt.devnet.plan import read_plan
from peerwatt.market.orders import Opening, Order, Side, Step
from peerwatt.services import runtime
from peerwatt.services.agent.journal import open_journal
from peerwatt.services.agent.store import open_home_store
from peerwatt.services.messages import CommitmentMessage, OpeningMessage
from peerwatt.services.meter.store import open_meter_store
from peerwatt.services.operator.store import open_store
from tests.support.eventful import Stage
from tests.support.releases import assert_holds
from tests.support.shared import ROOT
from tests.support.surface import surface
from tests.support.waiting import until

FORMATS = ROOT / "tests" / "data" / "formats"
ANN = play_account("ann").address
CHAIN_ID = 131277322940537
OPENING = Opening(
    Order(ANN, (Step(Side.BUY, 500, -10_000), Step(Side.SELL, 20, 120_000, whole=True))), bytes(range(32))
)


class Facts(NamedTuple):
    """What one version's files hold."""

    domain: Domain
    auctions: int
    trades: int
    key: str
    next_block: int
    summaries: int
    due_pools: list[int]


FACTS = {
    "1": Facts(
        Domain(CHAIN_ID, "0xF37B8BD4715fCeDF258347824B80991131912258"),
        *(3, 16, "0xcbDEF53C1951dfD607De68a1ED16bDB1736C777F", 64, 4, []),
    ),
    "2": Facts(
        Domain(CHAIN_ID, "0xaE3c4F3185Fde6DAF91e3c7f6e07D33af4C02B0d"),
        *(5, 30, "0x548046bde5333A2cceBa2B533016D125B92A3839", 86, 6, [490910]),
    ),
}


@pytest.fixture(params=sorted(path.name for path in FORMATS.iterdir() if path.is_dir()))
def stored(request, tmp_path):
    return shutil.copytree(FORMATS / request.param, tmp_path / request.param)


@pytest.fixture
def facts(stored):
    return FACTS[stored.name]


def replayed(calls):
    node = Node.embedded()
    for line in calls.read_text().splitlines():
        node.request(*json.loads(line))
    return node


def test_a_record_audits_clean_and_gives_the_same_exports(stored, facts, tmp_path):
    audit = audit_record(stored / "record.json")
    assert (audit.findings, audit.auctions, audit.trades) == ([], facts.auctions, facts.trades)
    write_exports(audit, tmp_path)
    for path in stored.glob("*.csv"):
        assert (tmp_path / path.name).read_text() == path.read_text()


def test_a_deployed_market_is_a_known_build_and_audits_clean(stored, facts):
    """The index folder may hold checkpoints too, which the audit takes up or starts afresh."""
    node, caches = (
        replayed(stored / "chain.jsonl"),
        {"index": stored / "index", "secret": stored / "audit.key"},
    )
    with examine_node(node, facts.domain.market, confirmations=1, **caches) as examination:
        audit = examination.audit(Selection())
        assert (audit.findings, audit.trades) == ([], facts.trades)
        assert list(audit.record.logs) == list(read_record(stored / "record.json").logs)


def test_the_kept_builds_are_those_that_were_deployed():
    retail, _, pooled = earlier_builds()[:3]
    assert retail.bytecode.hex() in (FORMATS / "1" / "chain.jsonl").read_text()
    calls = (FORMATS / "2" / "chain.jsonl").read_text()
    around_the_library = pooled.bytecode.split(bytes(20))
    assert all(part.hex() in calls for part in (pooled.library.bytecode, *around_the_library))
    events = {decode(log).name for log in read_record(FORMATS / "2" / "record.json").logs}
    assert events == {entry["name"] for entry in pooled.entries("event")}


@pytest.mark.parametrize("released", earlier_builds())
def test_a_market_of_an_earlier_release_still_trades_and_audits(monkeypatch, tmp_path, released):
    node, pooled = Node.embedded(), released.library is not None
    with monkeypatch.context() as deployment:
        deployment.setattr("peerwatt.chain.market.pooled_build", lambda: released)
        deployment.setattr("peerwatt.chain.market.checker_build", lambda: released.library)
        deployment.setattr("peerwatt.chain.market.market_build", lambda: released)
        stage = Stage(node, settlement="pool" if pooled else "retail")
    stage.market = Market(node, stage.market.address)
    assert len(node.code(stage.market.address)) == len(released.runtime)
    stage.trade(stage.slot)
    if pooled:
        stage.post_page(stage.slot, last=True, ann=500, bob=0, cy=-100, di=-50, ed=0)
    else:
        stage.deliver(stage.slot, ann=500, cy=-100)
    audit = audit_node(node, stage.market.address, confirmations=1, index=tmp_path)
    assert audit.findings == [] and audit.trades > 0
    charged = [statement for statement in audit.history.statements if statement.delivery_charges]
    assert stage.market.pool(stage.slot).status is PoolStatus.CLOSED if pooled else charged


def test_an_index_holds_its_logs(stored):
    logs = list(Index(next((stored / "index").glob("*.sqlite"))).logs())
    assert logs == list(read_record(stored / "record.json").logs)


def test_a_deployment_names_its_market(stored, facts):
    deployment = read_deployment(stored / "deployment.json")
    assert Domain(deployment.chain_id, deployment.market) == facts.domain
    assert (deployment.rpc, deployment.confirmations) == (("http://127.0.0.1:8545",), 1)


def test_a_keystore_gives_its_key(stored, facts):
    address = open_keystore(stored / "keystore.json", "fixture").address
    assert address == facts.key


def test_an_order_journal_gives_the_salt_and_the_battery(stored, facts):
    with open_journal(stored, facts.domain, ANN) as journal:
        contents = journal.contents
    assert (contents.order.auction, contents.order.opening, contents.open_slots) == (42, OPENING, (42,))
    assert (contents.charged_slot, contents.batteries["battery"].charge_wh) == (41, 1200)


def test_a_payment_journal_gives_its_attempt(stored):
    path = stored / "payment-journal.json"
    purpose = unfinished_purpose(path)
    assert purpose == {"request": f"deposit 1.5 --for {ANN}", "amount": "1500000000000000000"}
    assert FileJournal(path, purpose).load() == Attempt(7, ["0x" + "ab" * 32], 150_000)


def test_an_operators_store_gives_its_messages_members_and_auctions(stored, facts):
    with open_store(stored / "operator.sqlite", facts.domain, 0) as store:
        sealed = CommitmentMessage.model_validate_json(store.message(42, "commitment", ANN)).signed
        assert facts.domain.is_signed(42, sealed) and sealed.commitment == facts.domain.commitment(
            42, OPENING
        )
        assert OpeningMessage.model_validate_json(store.message(42, "opening", ANN)).opening == OPENING
        assert store.is_known(ANN) and store.next_block == facts.next_block
        assert (len(store.auctions()), store.due_pools(2**40)) == (facts.summaries, facts.due_pools)


def test_a_devnet_keeps_its_validators(stored):
    plan = read_plan(stored)
    assert (plan.chain_id, [seat.number for seat in plan.seats]) == (7337, [1, 2, 3])


def test_no_command_flag_name_route_or_abi_entry_is_gone(stored):
    assert set((stored / "surface.txt").read_text().splitlines()) <= set(surface())


class Community:
    """A copy of version 2's two folders, with their chain. The clock is in the first slot of no readings."""

    SLOT = 490_902

    def __init__(self, folder, monkeypatch, peerwatt):
        self.root = shutil.copytree(FORMATS / "2", folder / "2")
        for saved, path in enumerate(sorted(self.root.glob("community/readings/*")), 1):
            os.utime(path, (saved, saved))  # Git keeps no file times.
        self.node, self._peerwatt = replayed(self.root / "community.jsonl"), peerwatt
        monkeypatch.setattr(Node, "connect", lambda *_, **__: self.node)
        monkeypatch.setattr(runtime, "run", self._step)
        monkeypatch.setenv("PEERWATT_PASSWORD", "fixture")
        for name in ("HOME", "XDG_STATE_HOME", "XDG_CACHE_HOME"):
            monkeypatch.setenv(name, str(folder / "home"))
        self.market = read_deployment(self.root / "community" / "deployment.json").connect()

    def run(self, command, where="community", *, ends_when=None):
        self._ends_when = ends_when
        with chdir(self.root / where):
            ran = self._peerwatt(*command.split())
        assert ran.code == 0, ran.err
        return json.loads(ran.out) if "--json" in command else ran

    def _step(self, step, *_):
        until(lambda: (step(), self._ends_when())[1])

    def state(self, pattern):
        return next(self.root.glob(f"*/state/{pattern}"))


@pytest.fixture
def community(tmp_path, monkeypatch, peerwatt):
    return Community(tmp_path, monkeypatch, peerwatt)


def test_a_communitys_folder_gives_its_statements_its_troubles_and_its_keys(community):
    released = json.loads((community.root / "community-statement.json").read_text())
    assert_holds(community.run("statement --month 2026-01 --out OUT --json"), released, "statement")
    troubles = {trouble["kind"] for trouble in community.run("status --json")["troubles"]}
    assert {"bad_file", "revised_readings"} <= troubles

    folder, sent = read_folder(community.root / "community"), community.node.block().number
    community.run("init --json")
    community.run("member sync --json")
    assert community.node.block().number == sent
    assert open_keystore(folder.keystore_of("Björk"), "fixture").address == folder.address_of("Björk")
    community.run("join community/invitation.json newcomer --name Eve --light --json", ".")
    assert read_folder(community.root / "newcomer").name == folder.name == "Sonnenstraße"


def test_a_communitys_processes_go_on_from_their_stores(community):
    slot, path = community.SLOT, community.state("meter-*.sqlite")
    with open_meter_store(path) as store:
        assert sorted(map(str, store.files())) == [
            f"readings/{name}.csv" for name in ("broken", "first", "second")
        ]
        assert sum(int(store.intervals(run)[2].sum()) for run in store.runs() if run.label == "1003") == 2460
        (revision,) = store.revisions()
        assert (revision.name, revision.posted_wh, revision.revised_wh) == ("Björk", 290, 345)

    rows = "".join(
        f"2026-01-01T0{hour}:00Z,{meter},100,0\n" for meter in (1001, 1002, 1003) for hour in (6, 7)
    )
    (community.root / "community/readings/third.csv").write_text(
        f"timestamp,meter,import_wh,export_wh\n{rows}"
    )
    revisions = (community.root / "community/revisions.csv").read_bytes()
    Sandbox(community.node).wait_until((slot + 2) * 3600)
    market = community.market
    community.run("meter --wait 1s", ends_when=lambda: market.pool(slot).status is PoolStatus.CLOSED)
    community.run("operator --port 0", ends_when=lambda: market.auction(slot + 1).status is Status.EXPIRED)
    assert (community.root / "community/revisions.csv").read_bytes() == revisions
    assert community.run("audit --json")["ok"]


def test_a_household_opens_the_order_that_it_had_sealed(community):
    auction, settings = community.SLOT + 1, community.root / "household/settings/agent.toml"
    settings.write_text(settings.read_text().replace('relay = ["http://127.0.0.1:8640"]', ""))
    Sandbox(community.node).wait_until(community.market.timing.windows(auction).reveal_opens)
    assert community.market.auction(auction).reveals == 0
    community.run("agent", "household", ends_when=lambda: community.market.auction(auction).reveals == 1)


def test_a_homes_store_gives_its_past(tmp_path):
    path, start = shutil.copy(next(FORMATS.glob("2/household/state/home-*")), tmp_path), 1_767_243_600
    with open_home_store(Path(path), 3600) as store:
        assert store.latest("import_total") == (start + 3600, 12.5)
        assert store.amounts("import_total", start, start) == {start: 420}
        assert (store.level("battery_charge", start), store.flows(start, start)) == (200, {start: -80})
        assert store.setpoints(start) == {"battery": Setpoint(300, -100, 2500)}


def test_a_forecast_cache_does_no_harm_to_a_run(peerwatt, monkeypatch, tmp_path):
    command = "simulate", FORMATS.parent / "results/1/five-days.csv", "--days", 1, "--json"
    uncached = json.loads(peerwatt(*command).out)
    monkeypatch.setenv(
        "PEERWATT_FORECAST_CACHE", str(shutil.copytree(FORMATS / "2/forecasts", tmp_path / "cache"))
    )
    assert json.loads(peerwatt(*command).out) == uncached
