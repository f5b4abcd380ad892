"""A monthly community's life, from the treasurer's commands down to the contract."""

import json
import shutil
import signal
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from decimal import Decimal
from itertools import count

import numpy as np
import pytest

from peerwatt.chain.closes import read_closes
from peerwatt.chain.keystores import open_keystore
from peerwatt.chain.sandbox import play_account
from peerwatt.chain.sender import Sender
from peerwatt.community.folder import read_folder
from peerwatt.files.clock import Month
from peerwatt.market.book import draw_from, rank
from peerwatt.market.mechanisms import clear
from peerwatt.market.monthly import round_money
from peerwatt.market.orders import Band, Opening, Order, Side, Step
from peerwatt.market.pool import Line, allocate
from peerwatt.market.units import parse_money
from peerwatt.services.operator.duties import Operator
from peerwatt.services.operator.store import open_store
from peerwatt.services.runtime import Pace, Watch
from tests.support.monthly import HOUR, METERS, VIENNA, Treasurer, column, hours, readings
from tests.support.pilots import PASSWORD, fails, keep_private, private_chain

DAY = 86_400
BAND = Band(100_000, 200_000)
HOMES = METERS | {"Dan": "100004", "Eve": "100005"}
REGISTER = "name,address,meter,until\n" + "".join(
    f"{name},,{meter},{'2027-03-31' * (name == 'Dan')}\n" for name, meter in HOMES.items()
)
SALE_WH = 600


class Town(Treasurer):
    """Founded on 1 March 2027, and deployed on anvil two weeks later. Dan leaves at the end of that month."""

    def __init__(self, folder, peerwatt, url):
        super().__init__(folder, peerwatt, "--from 2027-03-01", url, REGISTER)
        self.give_gas(*map(self.address, HOMES))
        self.sales = []

    def sender(self, name):
        return Sender(self.node, open_keystore(read_folder(self.folder).keystore_of(name), PASSWORD))

    def skip_to(self, time):
        self.node.request("evm_setNextBlockTimestamp", hex(time))
        self.node.request("evm_mine")

    def skip_days(self, days):
        self.skip_to(self.node.block().time + days * DAY)

    def trade(self, month):
        """Ann sells to Ben at noon on the 20th, at 0.15."""
        market, slot = self.market, int(hours(month)[19 * 24 + 12]) // HOUR
        ann, ben = self.sender("Ann"), self.sender("Ben")
        steps = {ann: Step(Side.SELL, SALE_WH, 120_000), ben: Step(Side.BUY, SALE_WH, 180_000)}
        openings = [Opening(Order(who.address, (step,)), bytes(32)) for who, step in steps.items()]
        windows = market.timing.windows(slot)
        self.skip_to(windows.commit_opens)
        for who, opening in zip(steps, openings, strict=True):
            market.commit(who, slot, opening)
        self.skip_to(windows.reveal_opens)
        market.reveal(ann, slot, openings)
        self.skip_to(windows.clear_opens)
        seats = {who.address: market.account(who.address).seat for who in steps}
        book = rank([one.order for one in openings], BAND, draw_from([bytes(32)] * 2), seats)
        market.clear(ann, slot, book, clear(book, "midpoint"))
        self.sales.append(slot * HOUR)
        self.skip_to(Month.parse(month, VIENNA).end + 2 * DAY)

    def operate(self):
        """Runs the operator for a few steps."""
        market, sender = self.market, self.sender("Ben")
        with open_store(self.folder / "operator.sqlite", market.domain, 0) as store:
            operator = Operator(
                market, sender, Watch(self.node, 1, Pace.of(market.timing)), store, standby=False
            )
            for _ in range(2):
                self.node.request("evm_mine")
                operator.step()

    def true(self, month):
        return readings(month, [name for name in HOMES if name != "Dan" or month == "2027-03"])

    def truly_due(self, month):
        """The pool's rule over the true lines, worked without the books."""
        wh, due = self.true(month), Counter()
        for at, start in enumerate(hours(month).tolist()):
            sold = SALE_WH * (start in self.sales)
            lines = [
                Line(name, None, int(own[line, at]) * sign, sign * sold * (name == trader))
                for name, own in wh.items()
                for line, sign, trader in ((0, 1, "Ben"), (1, -1, "Ann"))
            ]
            for share in allocate(lines, BAND):
                due[share.member] += share.charge
        return {name: round_money(amount, 2) for name, amount in due.items()}


@pytest.fixture
def town(peerwatt, monkeypatch, tmp_path):
    """Its keys are seeded, since one test searches their hashes and signatures for readings."""
    keys = (play_account(f"town {number}") for number in count())
    monkeypatch.setattr("peerwatt.chain.keystores.Account.create", lambda: next(keys))
    with private_chain(tmp_path, monkeypatch) as url:
        town = Town(tmp_path / "town", peerwatt, url)
        town.json("admin mint 400 admin")
        for name in ("Ann", "Ben", "Dan", "Eve"):
            town.json(f"deposit 100 --for {name}")
        yield town


def test_after_four_closes_everyone_has_paid_what_the_true_readings_give(town):
    # March: Ben's download is wrong, Cleo has no funds, and Dan leaves.
    town.trade("2027-03")
    town.drop("2027-03", town.true("2027-03") | {"Ben": town.true("2027-03")["Ben"] * 3}, meters=HOMES)
    town.json("member sync")
    proposed = town.close("2027-03")
    block = town.node.block().number
    assert proposed["status"] == "proposed" and town.close("2027-03", "") == proposed
    assert town.node.block().number == block and town.account("Ann").collateral > 0
    town.node.request("evm_increaseTime", 7 * DAY)  # No block shows it yet.
    assert town.close("2027-03", "")["status"] == "applied"
    assert town.account("Cleo").owed > 0 == town.account("Ann").collateral
    withdrawn = {"Dan": parse_money(town.json("withdraw all --keystore Dan")["amount"])}

    # April: March is corrected, a proposal is cancelled, and Eve empties her account during the notice.
    town.trade("2027-04")
    town.drop("2027-03", {"Ben": town.true("2027-03")["Ben"]}, "corrected.csv")
    town.drop("2027-04", town.true("2027-04"), meters=HOMES)
    town.close("2027-04")
    assert town.close("2027-04", "--cancel")["status"] == "draft"
    corrected = column(town.close("2027-04"), "correction")
    assert corrected["Ben"] < 0 < corrected["Dan"]
    withdrawn["Eve"] = parse_money(town.json("withdraw all --keystore Eve")["amount"])
    town.skip_days(7)
    assert town.close("2027-04", "")["status"] == "applied"
    assert town.account("Eve").owed > 0 and town.account("Dan").owed == parse_money(str(corrected["Dan"]))

    # May: a proposal is replaced, which starts the notice again, and the operator applies it.
    town.trade("2027-05")
    town.drop("2027-05", town.true("2027-05") | {"Eve": town.true("2027-05")["Eve"] * 2}, meters=HOMES)
    wrong = town.close("2027-05")
    town.skip_days(5)
    town.drop("2027-05", town.true("2027-05"), meters=HOMES)
    assert "now give other amounts for" in town.run("close --month 2027-05").err
    assert town.close("2027-05") == wrong != town.close("2027-05", "--yes --replace")
    town.skip_days(5)
    assert town.close("2027-05", "")["status"] == "proposed"
    town.skip_days(2)
    assert town.json("status")["proposal"] == "due"
    town.operate()
    assert town.json("status")["proposal"] == "none"

    # June: the first proposal lapses.
    town.trade("2027-06")
    town.drop("2027-06", town.true("2027-06"), meters=HOMES)
    town.close("2027-06")
    town.trade("2027-07")
    town.skip_days(10)
    assert town.close("2027-06")["status"] == "proposed"
    town.skip_days(7)
    assert town.close("2027-06", "")["status"] == "applied"

    # July is never closed, and Ann gets her collateral back all the same.
    assert town.account("Ann").collateral > 0
    town.skip_days(92)
    assert [one["kind"] for one in town.json("status")["troubles"]] == ["overdue_close"]
    fails(town.run("withdraw all --keystore Cleo"), 1, "because the account owes")
    withdrawn["Ann"] = parse_money(town.json("withdraw all --keystore Ann")["amount"])
    assert town.account("Ann").balance == 0

    statuses = [one.status for one in read_closes(town.market)]
    assert statuses == ["applied", "cancelled", "applied", "replaced", "applied", "replaced", "applied"]
    due = Counter({"Ann": -5 * parse_money("0.09"), "Ben": 5 * parse_money("0.09")})
    for month in ("2027-03", "2027-04", "2027-05", "2027-06"):
        due.update(town.truly_due(month))
    for name in HOMES:
        account, deposit = town.account(name), parse_money("100") * (name != "Cleo")
        assert deposit - withdrawn.get(name, 0) - account.balance + account.owed == due[name], name
    assert town.json("audit")["ok"]


@pytest.mark.parametrize("digest", ["honest", "its own"])
def test_the_reserve_is_not_opened_for_a_proposal_that_the_books_do_not_give(town, digest):
    town.trade("2027-03")
    town.drop("2027-03", town.true("2027-03"), meters=HOMES)
    town.close("2027-03")
    market, (honest,) = town.market, read_closes(town.market)
    meter = open_keystore(
        town.folder / "keys/meter.json", (town.folder / "keys/meter.password").read_text().strip()
    )
    *others, dan, eve = honest.proposal.entries
    moved = [dan._replace(amount=dan.amount + 10**21), eve._replace(amount=eve.amount - 10**21)]
    forged = honest.proposal._replace(nonce=2, entries=[*others, *moved])
    market.propose(
        town.sender("Eve"), meter, forged if digest == "honest" else forged._replace(digest=bytes(32))
    )
    town.skip_days(7)
    block = town.node.block().number
    fails(town.run("close --month 2027-03 --yes"), 2, "matches neither the books nor the readings")
    assert (town.node.block().number, market.latest_close().allowance) == (block, 0)


def test_no_reading_and_no_slot_total_reaches_calldata_events_or_storage(town):
    # Readings of five digits cannot be taken for a count, a length or an offset.
    wh = {name: (own * 5 + 20_001) * (own > 0) for name, own in town.true("2027-03").items()}
    town.trade("2027-03")
    town.drop("2027-03", wh, meters=HOMES)
    first = town.node.block().number + 1
    town.close("2027-03", "--yes --accept implausible")
    town.skip_days(7)
    amounts = column(town.close("2027-03", ""))

    node, market = town.node, town.market.address
    blocks = range(first, node.block().number + 1)
    calldata = [one.data[10:] for number in blocks for one in node.transactions(number)[1]]
    events = [text[2:] for log in node.logs(market, 0, blocks[-1]) for text in (*log.topics, log.data)]
    storage = []
    for number in blocks:
        for one in node.transactions(number)[1]:
            tracer = {"tracer": "prestateTracer", "tracerConfig": {"diffMode": True}}
            changed = node.request("debug_traceTransaction", one.hash, tracer)["post"].values()
            storage += [word[2:] for account in changed for word in account.get("storage", {}).values()]

    lines = np.array(list(wh.values()))
    net = lines[:, 0] - lines[:, 1]
    secrets = {
        *np.concatenate([one.ravel() for one in (lines, lines.sum(axis=0), net, net.sum(axis=0))]).tolist()
    }
    words = {
        (sign * one).to_bytes(4, signed=True) for one in secrets if abs(one) > 20_000 for sign in (1, -1)
    }
    amount = parse_money(str(amounts["Cleo"])).to_bytes(12)
    for place in (calldata, events, storage):
        data = [bytes.fromhex(text) for text in place]
        assert any(amount in one for one in data), "the search would miss what is there"
        assert not {one[at : at + 4] for one in data for at in range(0, len(one), 4)} & words
    # Nor is there room for them in any other encoding: a close has a word for each account, and a digest.
    assert sum(map(len, calldata)) // 2 < 2_000 < lines.size


class Killed(BaseException):
    pass


@pytest.fixture
def ready(peerwatt, monkeypatch, tmp_path):
    keep_private(tmp_path, monkeypatch)
    treasurer = Treasurer(tmp_path / "ready", peerwatt)
    treasurer.drop("2026-01")
    return treasurer


def funds(treasurer):
    market = treasurer.market
    accounts = [market.account(treasurer.address(name)) for name in (*METERS, "reserve")]
    held = [market.token.view("balanceOf", one) for one in (market.address, market.terms.reserve)]
    return [(one.balance, one.owed) for one in accounts], held, market.latest_close().nonce


def test_a_close_that_is_killed_at_any_step_and_run_again_charges_nobody_twice(ready, monkeypatch, tmp_path):
    def copy(name):
        monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / f"state-{name}"))
        return Treasurer.of(shutil.copytree(ready.folder, tmp_path / name), ready.peerwatt)

    whole = copy("whole")
    expected = whole.close("2026-01"), funds(whole)
    send = Sender.send
    for last in count():
        treasurer, steps = copy(str(last)), count()

        def dying(*arguments, last=last, steps=steps, **options):
            # With no transaction yet, the books are on disk and the chain knows nothing of them.
            receipt = send(*arguments, **options) if last else None
            if next(steps) + 1 >= last:
                raise Killed
            return receipt

        with monkeypatch.context() as patch, suppress(Killed):
            patch.setattr(Sender, "send", dying)
            treasurer.close("2026-01")
            break
        assert (treasurer.close("2026-01"), funds(treasurer)) == expected
    assert last == 7


def test_two_closes_at_once_and_a_killed_one_charge_once(ready):
    command = [sys.executable, "-m", "peerwatt", "close", "--month", "2026-01", "--yes", "--json"]
    killed = subprocess.Popen(command, cwd=ready.folder, stdout=subprocess.DEVNULL)
    market = ready.market
    while killed.poll() is None and not market.latest_close().nonce:
        with suppress(subprocess.TimeoutExpired):
            killed.wait(0.02)
    killed.send_signal(signal.SIGKILL)
    killed.wait()
    both = [subprocess.Popen(command, cwd=ready.folder, stdout=subprocess.PIPE) for _ in range(2)]
    one, other = (json.loads(process.communicate()[0]) for process in both)
    assert one == other and one["status"] == "applied" and market.latest_close().nonce == 1
    assert Decimal(ready.account("Ben").owed) == column(one)["Ben"] * 10**18
