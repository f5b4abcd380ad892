"""A live market on anvil whose processes are stepped by hand, while the test moves the chain's time."""

import os
import random
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise

import httpx
import pytest

from peerwatt.agents.settings import MemberSettings
from peerwatt.audit.audit import audit_node
from peerwatt.chain.deployment import Deployment
from peerwatt.chain.events import decode
from peerwatt.chain.logs import read_logs
from peerwatt.chain.node import Node
from peerwatt.chain.pools import lines_in
from peerwatt.chain.sandbox import Sandbox, play_account
from peerwatt.chain.sender import Sender
from peerwatt.chain.structs import ReadingsPage
from peerwatt.chain.timing import Timing
from peerwatt.files.clock import Clock
from peerwatt.files.output import write_csv
from peerwatt.market.orders import Band, Limits, Opening, Order, Side, Step
from peerwatt.market.rounds import Closing
from peerwatt.market.terms import Terms
from peerwatt.meters.reader import Hints
from peerwatt.services.agent.household_agent import Agent
from peerwatt.services.agent.journal import open_journal
from peerwatt.services.agent.planner import Planner
from peerwatt.services.agent.relays import HttpRelay
from peerwatt.services.agent.trader import Trader
from peerwatt.services.feed import Feed
from peerwatt.services.heartbeat import beating
from peerwatt.services.keeper import Keeper
from peerwatt.services.messages import CommitmentMessage, OpeningMessage
from peerwatt.services.meter.downloads import Downloads
from peerwatt.services.meter.members import AddressFile
from peerwatt.services.meter.poster import Meter
from peerwatt.services.meter.revisions import Revisions
from peerwatt.services.meter.store import open_meter_store
from peerwatt.services.operator.api import make_app
from peerwatt.services.operator.duties import Operator
from peerwatt.services.operator.limits import Allowances
from peerwatt.services.operator.lookout import Lookout
from peerwatt.services.operator.server import serving
from peerwatt.services.operator.statements import Auditor, audit_statements
from peerwatt.services.operator.store import open_store
from peerwatt.services.runtime import Pace, Watch
from tests.support.nodes import anvil

UNIT = 10**18
BAND = Band(100_000, 200_000)
LOADS_WH = {"ann": 500, "bob": 300, "cy": -600}
BID, ASK = Step(Side.BUY, 500, 190_000), Step(Side.SELL, 600, 110_000)
DATA_START = 1_717_243_200
"""2024-06-01 12:00 UTC, for which the first auction's slot stands."""


class Running:
    """One process: its object, and what it holds open."""

    def __init__(self, street):
        self.stack = street.stack.enter_context(ExitStack())
        self._street = street
        street.running.append(self)

    def kill(self):
        self._street.running.remove(self)
        self.stack.close()


class Street:
    """Members with 5 each in a market of hourly slots. The clock stands just before `auction` opens.

    `terms` are those of `Terms`: `settlement="pool"` makes a pooled market.
    """

    def __init__(
        self, url, folder, stack, members=tuple(LOADS_WH), confirmations=2, reading_slots=2, **terms
    ):
        self.url, self.folder, self.stack, self.confirmations = url, folder, stack, confirmations
        self._saved, self._salts = 0, random.Random(0)
        self.node = Node.connect([url])
        self.sandbox = Sandbox(self.node)
        self.admin, self.running = self.sandbox.sender, []
        terms = Terms(**terms)
        self.timing = Timing.in_thirds(3600, terms.rounds, reading_slots)
        self.market = self.sandbox.deploy(terms, self.timing, BAND)
        self.first_block = self.market.contract.view("deployBlock")
        self.at = {name: play_account(name).address for name in members}
        self.market.admit(self.admin, dict.fromkeys(self.at.values(), Limits()))
        retailers = [] if terms.shared else [self.market.terms.retailer]
        self.sandbox.fund(self.market, dict.fromkeys([*self.at.values(), *retailers], 5 * UNIT))
        self.slot = self.timing.first_unopened_slot(self.now) + 1
        self.auction = self.timing.auction(self.slot)
        self.windows = self.timing.windows(self.auction)
        self.clock = Clock(self.slot, DATA_START, 3600)
        self.sandbox.wait_until(self.windows.commit_opens - 1)

    @property
    def now(self):
        return self.node.block().time

    @property
    def deployment(self):
        places = {"market": self.market.address, "token": self.market.contract_terms.token, "rpc": [self.url]}
        return Deployment(
            chain_id=self.node.chain_id,
            deploy_block=self.first_block,
            confirmations=self.confirmations,
            **places,
        )

    def sender(self, name, coin=10**20):
        self.node.request("anvil_setBalance", play_account(name).address, hex(coin))
        return Sender(self.node, play_account(name))

    def watch(self):
        return Watch(self.node, self.confirmations, Pace.of(self.timing))

    def reach(self, time):
        """Mines until a confirmed block is at `time`. No process runs."""
        self.sandbox.wait_until(time)
        for _ in range(self.confirmations - 1):
            self.node.request("evm_mine")

    def step(self):
        for process in list(self.running):
            process.step()

    def play(self, *times):
        for time in times:
            self.reach(time)
            self.step()

    def play_auction(self, auction=None):
        """Every process gets a step early in each window, and two later."""
        windows = self.timing.windows(auction or self.auction)
        for opens, closes in pairwise(windows):
            self.play(opens, opens + (closes - opens) * 3 // 10, opens + (closes - opens) * 9 // 10)

    def operator(
        self, name="operator", *, standby=False, port=0, sender=None, style="", community=None, books=None
    ):
        process = Running(self)
        store = open_store(self.folder / f"{name}.sqlite", self.market.domain, self.first_block)
        process.store = process.stack.enter_context(store)
        process.sender = sender or self.sender(name)
        process.duties = Operator(self.market, process.sender, self.watch(), process.store, standby=standby)
        statements = Auditor(partial(audit_statements, self.deployment, (), self.folder / "index"))
        process.seconds = 0
        lookout = Lookout(self.market, process.duties.watch, self.folder, community)
        app = make_app(process.duties, statements, style, lookout, books, Allowances(lambda: process.seconds))
        process.url = process.stack.enter_context(serving(app, "127.0.0.1", port))
        # The server closes a connection that has been idle for 5 s, even as the client takes it up again.
        limits = httpx.Limits(keepalive_expiry=1)
        client = httpx.Client(base_url=process.url, verify=False, timeout=60, limits=limits)
        process.http = process.stack.enter_context(client)
        process.step = process.duties.step
        return process

    def meter(self, *paths, register=None, sender=None, page_size=None):
        """The meter, on `meter_file` unless `paths` are given. Its state is in the street's folder."""
        process, sender = Running(self), sender or self.sender("meter")
        if register is None:
            write_csv(self.folder / "addresses.csv", ("member", "address"), self.at.items())
            register = AddressFile(self.folder / "addresses.csv")
        store = process.stack.enter_context(open_meter_store(self.folder / "meter.sqlite"))
        process.poster = Meter(
            *(self.market, sender, self.watch()),
            *(Downloads(paths or [self.meter_file()], Hints(), store, wait_seconds=0), register),
            replay=self.clock,
            revisions=Revisions(store, 3600, self.folder / "revisions.csv"),
            heartbeat=process.stack.enter_context(beating(self.folder, self.market.domain, sender.address)),
            page_size=page_size,
        )
        process.step = process.poster.step
        return process

    def trade(self, **steps):
        """Settles the first auction, with one step from each named member. No process runs."""
        openings = {name: Opening(Order(self.at[name], (step,)), bytes(32)) for name, step in steps.items()}
        self.reach(self.windows.commit_opens)
        for name, opening in openings.items():
            self.market.commit(self.sender(name), self.auction, opening)
        self.reach(self.windows.reveal_opens)
        self.market.reveal(self.admin, self.auction, openings.values())
        self.reach(self.windows.clear_opens)
        assert Keeper(self.market, self.admin, 0).tend(self.watch().look()) == "clear"

    def member(self, name, relays=(), coin=10**20):
        process = Running(self)
        process.sender = self.sender(name, coin)
        journal = open_journal(self.folder / name, self.market.domain, process.sender.address)
        clients = [relay if callable(relay) else HttpRelay(relay.url, 30) for relay in relays]
        process.member = Trader(self.market, process.sender, process.stack.enter_context(journal), clients)
        return process

    def agent(self, name, relays=(), *, coin=10**20, path=None, closing=None, schedule=None, **settings):
        """Unless `path` names a meter file, its load is the same in every hour."""
        process = self.member(name, relays, coin)
        feed = Feed([path or self.meter_file()], Hints(), 3600, self.clock)
        own = MemberSettings.from_table({"forecast": "persistence", "strategy": "limit"} | settings)
        planner = Planner(feed, name, own, process.member, seed=0)
        process.agent = Agent(process.member, planner, self.watch(), closing or Closing(), schedule)
        process.step = process.agent.step
        return process

    def meter_file(self):
        path = self.folder / "meters.csv"
        if not path.exists():
            path.write_text("timestamp,member,import_kwh,export_kwh\n")
            for hour in range(6, 11):
                self.add_readings(hour, LOADS_WH)
        return path

    def add_readings(self, hour, loads_wh):
        with self.meter_file().open("a") as file:
            for name, wh in loads_wh.items():
                file.write(f"2024-06-01T{hour:02}:00:00Z,{name},{max(wh, 0) / 1000},{max(-wh, 0) / 1000}\n")

    def download(self, name, loads_wh, hours=(12, 13)):
        """Drops a file into `readings`, with these loads in each hour. The first slot is hour 12."""
        path = self.folder / "readings" / name
        rows = [
            (datetime.fromtimestamp(DATA_START + 3600 * (hour - 12), UTC), meter, max(wh, 0), max(-wh, 0))
            for hour in hours
            for meter, wh in loads_wh.items()
        ]
        write_csv(path, ("timestamp", "member", "import_wh", "export_wh"), rows)
        self._saved = self._saved + 1
        os.utime(path, (self._saved, self._saved))
        return path

    def post_pages(self, pages):
        """Enters the first few members into the first slot's pool, one a page, as a meter that then dies."""
        for seat, name in enumerate(list(self.at)[:pages], 1):
            page = ReadingsPage(seat - 1, seat == len(self.at), {self.at[name]: LOADS_WH[name]})
            self.market.post_readings(self.admin, self.slot, page, self.sandbox.meter)

    def pooled(self, slot=None):
        """The readings that have entered the slot's pool, by name."""
        names = {address: name for name, address in self.at.items()}
        lines = lines_in(self.events("PoolPage"), slot or self.slot)
        return {names[line.member]: line.reading_wh for line in lines}

    def messages(self, name, *steps, auction=None):
        """A member's commitment and opening, as JSON for a relay."""
        key, auction = play_account(name), auction or self.auction
        opening = Opening(Order(key.address, steps), self._salts.randbytes(32))
        commitment = CommitmentMessage.of(auction, self.market.domain.seal(key, auction, opening))
        return commitment.model_dump(mode="json"), OpeningMessage.of(auction, opening).model_dump(mode="json")

    def events(self, name):
        logs = read_logs(self.node, self.market.address, self.first_block, self.node.block().number)
        return [event for event in map(decode, logs) if event.name == name]

    def senders_of(self, name):
        """Who paid for each event of this name."""
        found = (
            self.node.request("eth_getTransactionByHash", one.log.transaction) for one in self.events(name)
        )
        return [transaction["from"].lower() for transaction in found]

    def account(self, name):
        return self.market.account(self.at[name])

    def audit(self):
        return audit_node(self.node, self.market.address, confirmations=1)


def payer(name):
    return play_account(name).address.lower()


@pytest.fixture
def street_node():
    """A new chain, so that a test's slots, dates and addresses are the same in any order and on any day."""
    with anvil("--hardfork", "london") as url:
        Node.connect([url]).request("anvil_setBlockTimestampInterval", 1)
        yield url


@pytest.fixture
def open_street(street_node, tmp_path):
    with ExitStack() as stack:
        yield partial(Street, street_node, tmp_path, stack)


@pytest.fixture
def street(open_street):
    return open_street()
