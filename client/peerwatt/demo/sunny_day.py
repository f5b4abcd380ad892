"""The live demo: six members replay a sunny day in a pooled or monthly market, on three validators."""

import signal
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from importlib.resources import files
from pathlib import Path

from peerwatt import devnet as network
from peerwatt.agents.settings import BatterySettings
from peerwatt.chain.record import Labels
from peerwatt.chain.structs import PoolStatus, Status
from peerwatt.demo.community import DemoCommunity
from peerwatt.demo.crew import Crew, Failed, crew_in
from peerwatt.demo.tape import Controller, Tape
from peerwatt.demo.treasurer import propose_close
from peerwatt.devnet.plan import PLAN_FILE
from peerwatt.errors import InputError
from peerwatt.files.clock import Clock
from peerwatt.files.output import write_csv, write_text
from peerwatt.market.indices import average_rate, volume_wh
from peerwatt.market.pool import share
from peerwatt.market.units import RATE_PER_PRICE, format_kwh, format_price, parse_money
from peerwatt.report.numbers import show_money
from peerwatt.services.auctions import AuctionResult, read_result
from peerwatt.services.deliveries import Deliveries
from peerwatt.services.runtime import ENDING, Moment, Pace, Watch, handling

AGENTS = ("home-08", "home-13", "farm-01", "farm-03", "farm-12")
MEMBERS = (*AGENTS, "farm-02")
"""The last has no agent. It only shares."""
MAX_SLOTS = 48
TERMS = {
    "settlement": "pool",
    "export_price": "0.10",
    "import_price": "0.20",
    # Each window has room for a relay to fail and for a member to send its own, on a busy machine.
    "slot_seconds": 24,
    "commit_seconds": 9,
    "reveal_seconds": 9,
    # A meter that is killed has time to start again.
    "reading_seconds": 240,
}
MONTHLY_TERMS = TERMS | {"settlement": "monthly", "reading_seconds": None, "notice_seconds": 8}

_NOON = datetime.fromisoformat("2016-05-26T12:00+02:00")
_DATA_SLOT_SECONDS = 3600
_BATTERY_HOME, _BATTERY = "farm-03", {"capacity_kwh": 10, "charge_kw": 5}
_PAGE_SIZE = 2
"""So few members a page that each pool takes several, as that of a large community does."""
_DEPOSIT = parse_money("200")
_START_SECONDS = 14
"""For the agents to start and fit their forecasts, while their deposits are made."""
_LATE_SLOTS = 3
_STALL_SECONDS = 60


@dataclass(frozen=True)
class Shown:
    """The demo at its end, with the validators still up. `sealed` counts each one's blocks."""

    community: DemoCommunity
    labels: Labels
    traded_slots: int
    sealed: dict[str, int]


@contextmanager
def live_demo(
    folder: Path, slots: int, tell: Callable[[str], None], monthly: bool = False
) -> Iterator[Shown]:
    """Runs `slots` slots in the empty `folder`. No process is left when the block ends, however it ends."""
    if slots > MAX_SLOTS:
        raise InputError(f"the demo runs at most {MAX_SLOTS} slots")
    with handling(ENDING, _interrupt):
        try:
            tell("Starting three validators")
            devnet = network.up(folder / "devnet", notify=tell)
            tell(f"Deploying a {'monthly' if monthly else 'pooled'} market, with a test token")
            community = DemoCommunity(
                devnet, folder, MEMBERS, MONTHLY_TERMS if monthly else TERMS, metered=True
            )
            with crew_in(folder / "logs") as crew:
                run = _Run(community, crew, slots, tell)
                run.trade()
                run.deliver()
            yield run.shown()
        finally:
            _shield()
            if (folder / "devnet" / PLAN_FILE).exists():
                network.down(folder / "devnet")


class _Run:
    def __init__(self, community: DemoCommunity, crew: Crew, slots: int, tell: Callable[[str], None]) -> None:
        self._community, self._crew, self._slots, self._tell = community, crew, slots, tell
        self._market = market = community.market
        self._watch = Watch(market.node, community.deployment.confirmations, Pace.of(market.timing))
        self._traded: list[int] = []
        now = self._watch.look().head.time
        self._first_slot = market.timing.first_unopened_slot(now + _START_SECONDS)
        self._start = _NOON - timedelta(hours=min(slots // 2, 4))
        self._clock = Clock(self._first_slot, int(self._start.timestamp()), _DATA_SLOT_SECONDS)
        data = (files("peerwatt") / "data" / "demo.csv").read_text(encoding="utf-8")
        schedule = community.folder / "schedule.json"
        self._controller = Controller(BatterySettings(**_BATTERY), _DATA_SLOT_SECONDS, schedule)
        self._tape = Tape(data, MEMBERS, community.folder, self._clock, {_BATTERY_HOME: self._controller})
        self._tape.play_until(now // market.timing.slot_seconds)

    def trade(self) -> None:
        """Counts from the first slot that trades, in case a busy machine starts the agents late."""
        self._launch()
        timing, slot = self._market.timing, self._first_slot
        while not self._traded or slot < self._traded[0] + self._slots:
            if not self._traded and slot >= self._first_slot + _LATE_SLOTS:
                raise Failed(f"nothing traded in {_LATE_SLOTS} slots: see {self._community.folder / 'logs'}")
            auction = timing.auction(slot)
            moment = self._until(self._has_ended, auction)
            self._report(slot, read_result(self._market, auction, moment.head))
            slot += 1

    def deliver(self) -> None:
        monthly, last_slot = self._market.terms.monthly, self._traded[0] + self._slots - 1
        self._tell("Waiting for the last slot to be delivered" + ", metered and pooled" * (not monthly))
        for name in set(AGENTS) - {_BATTERY_HOME}:
            self._crew.dismiss(name)
        self._until(self._has_setpoint, last_slot)
        self._crew.dismiss(_BATTERY_HOME)
        if monthly:
            self._close(last_slot)
        else:
            self._pool(last_slot)

    def _close(self, last_slot: int) -> None:
        moment = self._until(self._is_over, last_slot)
        end_slot = moment.confirmed.time // self._market.timing.slot_seconds
        close = propose_close(self._community, self._clock, end_slot)
        self._tell(f"The treasurer proposes a close up to {self._hour(end_slot)}, from the utility's files:")
        for account in close.accounts:
            verb = "gets" if account.amount < 0 else "pays"
            self._tell(f"  {account.name} {verb} {show_money(abs(account.amount))}")
        self._until(self._is_closed, end_slot)
        self._tell("The notice is over, and the operator has applied the close")

    def _pool(self, last_slot: int) -> None:
        market, moment = self._market, self._until(self._is_delivered, last_slot)
        deliveries = Deliveries(market, (MAX_SLOTS + _LATE_SLOTS) * market.timing.slot_seconds)
        deliveries.follow(moment.confirmed)
        for slot in range(self._traded[0], last_slot + 1):
            lines = [line for line in deliveries.lines.get(slot, {}).values() if line.reading_wh is not None]
            shared_wh = sum(max(wh, 0) for wh in share([line.counted_wh for line in lines]))
            self._tell(f"  {self._hour(slot)}  {len(lines)} readings: {format_kwh(shared_wh)} kWh shared")

    def shown(self) -> Shown:
        community = self._community
        blocks = range(community.deployment.deploy_block, self._watch.look().confirmed.number + 1)
        sealed = Counter(map(community.devnet.signer_of, blocks))
        names = {address: name for name, address in community.members.items()}
        counts = {one.address: sealed[one.address] for one in community.devnet.validators}
        return Shown(community, Labels(names, self._clock), len(self._traded), counts)

    def _launch(self) -> None:
        community, crew, paths = self._community, self._crew, self._tape.paths
        replay = ("--replay", f"{self._first_slot},{self._start.isoformat()},1h")
        monthly = self._market.terms.monthly
        state = ("--state", community.folder / "state")
        self._tell(
            f"Starting an operator{', a meter' * (not monthly)} and five agents. {MEMBERS[-1]} has no agent"
        )
        crew.start("operator", "operator", "--port", community.port, *state, *community.options("operator"))
        for index, name in enumerate(AGENTS):
            # The third validator is left for the audit.
            options = community.options(name, validator=index % 2)
            options += self._battery_options() if name == _BATTERY_HOME else []
            crew.start(name, "agent", paths[name], "--relay", community.relay, *replay, *options)
        # In a monthly market, a member who only shares pays in arrears.
        community.fund((community.members[name] for name in (AGENTS if monthly else MEMBERS)), _DEPOSIT)
        # The meter comes last, since a pool counts a reading only as far as its member can pay.
        if not monthly:
            addresses = community.folder / "addresses.csv"
            write_csv(addresses, ("member", "address"), community.members.items())
            sources = self._tape.readings, "--addresses", addresses, "--interval", "1h", "--wait", "1s"
            options = [*replay, "--page-size", _PAGE_SIZE, *state, *community.options("meter")]
            crew.start("meter", "meter", *sources, *options)
        self._tell(f"The live page is at {community.relay}, and the logs are in {community.folder / 'logs'}")
        self._tell(f"Each hour of {self._start:%d %B %Y} takes {self._market.timing.slot_seconds} s:")

    def _battery_options(self) -> list[object]:
        config = self._community.folder / f"{_BATTERY_HOME}.toml"
        settings = "".join(f"{key} = {value}\n" for key, value in _BATTERY.items())
        write_text(config, f'strategy = "lookahead"\n\n[household.battery]\n{settings}')
        return ["--config", config, "--schedule", self._controller.schedule]

    def _until(self, holds: Callable[..., bool], *arguments: object) -> Moment:
        """Keeps the meter files growing, until `holds` of a moment."""
        while True:
            moment = self._watch.look()
            self._tape.play_until(moment.head.time // self._market.timing.slot_seconds)
            for name in self._crew.revive():
                self._tell(f"  {name} was killed, and is started again")
            if holds(moment, *arguments):
                return moment
            if self._watch.idle_seconds > _STALL_SECONDS:
                raise Failed(f"the validators sealed no block in {_STALL_SECONDS} s")
            time.sleep(self._watch.pace.poll_seconds)

    def _has_ended(self, moment: Moment, auction: int) -> bool:
        windows = self._market.timing.windows(auction)
        if moment.head.time < windows.clear_opens:
            return False
        settled = self._market.auction(auction, moment.head.number).status is Status.SETTLED
        return settled or moment.head.time >= windows.closes

    def _has_setpoint(self, moment: Moment, slot: int) -> bool:
        """Whether the battery has been told what to do in the slot, or it is too late for that."""
        return self._controller.knows(slot) or moment.head.time >= self._market.timing.reading_window(slot)[0]

    def _is_delivered(self, moment: Moment, last_slot: int) -> bool:
        """Whether the chain is at rest. An agent that was slow to stop may have opened one more auction."""
        market, block = self._market, moment.confirmed.number
        if market.pool(last_slot, block).status is not PoolStatus.CLOSED:
            if moment.confirmed.time >= market.timing.reading_window(last_slot)[1] + _STALL_SECONDS:
                raise Failed(f"the last slot was never pooled: see {self._crew.log('meter')}")
            return False
        latest = market.auction(market.contract.view("latestAuction"), block)
        locked = any(market.account(member, block).collateral for member in self._community.members.values())
        return latest.status in (Status.SETTLED, Status.EXPIRED) and not locked

    def _is_over(self, moment: Moment, last_slot: int) -> bool:
        """Whether every slot with an auction has ended, so that one close frees all collateral."""
        market, timing = self._market, self._market.timing
        if any(self._crew.processes[name].poll() is None for name in AGENTS):
            return False
        slot = max(last_slot, timing.slot_of(market.contract.view("latestAuction")))
        return moment.confirmed.time >= timing.reading_window(slot)[0]

    def _is_closed(self, moment: Moment, end_slot: int) -> bool:
        state = self._market.latest_close(moment.confirmed.number)
        is_closed = state.closed_until == end_slot
        if not is_closed and state.nonce and moment.confirmed.time >= state.notice_ends + _STALL_SECONDS:
            raise Failed(f"the close was never applied: see {self._crew.log('operator')}")
        return is_closed

    def _hour(self, slot: int) -> str:
        return f"{self._start + timedelta(hours=slot - self._first_slot):%H:%M}"

    def _report(self, slot: int, outcome: AuctionResult) -> None:
        line = f"  {self._hour(slot)}  {len(outcome.openings)} orders, {len(outcome.trades)} trades"
        if (rate := average_rate(outcome.trades)) is not None:
            self._traded.append(slot)
            price = format_price(round(rate // RATE_PER_PRICE, -2))
            line += f": {format_kwh(volume_wh(outcome.trades))} kWh at {price} on average"
        self._tell(line)


def _interrupt(*_: object) -> None:
    """Makes SIGTERM and a closed terminal act as Ctrl-C does, once."""
    _shield()
    raise KeyboardInterrupt


def _shield() -> None:
    for number in ENDING:
        signal.signal(number, signal.SIG_IGN)
