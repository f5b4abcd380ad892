"""How long an audit of a saved record takes, and how that grows with the history.

A chain would need hours for this many trades. So only the market's set-up runs on one, and the auctions' logs
are written from the ledger. tests/audit/test_benchmark.py holds them equal to the contract's own.
"""

import json
import multiprocessing
import random
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

from peerwatt.chain.builds import keccak, market_build, signature_hash
from peerwatt.chain.node import Log, Node
from peerwatt.chain.record import Record, write_record
from peerwatt.chain.sandbox import play_account
from peerwatt.chain.structs import PostedTrade, Status, pack_step
from peerwatt.market.ledger import Ledger
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Band, Limits, Opening, Order, Side, Step
from peerwatt.market.terms import Terms
from peerwatt.simulation.chain_venue import ChainVenue
from peerwatt.simulation.venue import Plan, seeded_salt
from scripts.benchmarks.figure import Figure, run_peerwatt

MEMBERS = 100
TRADES = 100_000
BAND = Band(100_000, 200_000)

_DEPOSIT = 10_000 * 10**18
_TOPICS = {entry["name"]: f"0x{signature_hash(entry).hex()}" for entry in market_build().entries("event")}


def measure() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        paths = {trades: Path(folder) / f"{trades}.json" for trades in (TRADES // 10, TRADES)}
        # A child's peak memory starts from its parent's, so the records are built in another process.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(_write_records, (paths,))
        tenth, whole = (run_peerwatt("audit", path, "--json") for path in paths.values())
        megabytes = paths[TRADES].stat().st_size / 1e6
    if json.loads(whole.output)["trades"] < TRADES:
        raise RuntimeError("the audit did not cover the whole record")
    name = f"audit, {TRADES:,} trades from a record"
    # Linear growth gives a ratio of 10, or less with start-up.
    return [
        Figure(f"{name}: time", whole.seconds, "s", at_most=30),
        Figure(f"{name}: memory", whole.megabytes, "MB", at_most=1000),
        Figure(f"{name}: the record's size", megabytes, "MB"),
        Figure("audit: time for ten times the history", whole.seconds / tenth.seconds, "x", at_most=12),
    ]


def set_up(members: int, node: Node) -> ChainVenue:
    """A metered market with a fee, and funded members named by number."""
    deposits = {str(member): _DEPOSIT for member in range(members)}
    return ChainVenue(Plan(Terms(fee_bps=200, metered=True), 0, 3600, [BAND], deposits, _DEPOSIT), node)


def random_slot(slot: int, members: Sequence[str]) -> tuple[list[Opening], dict[str, int]]:
    """One order and one reading for each member. Half buy and half sell, at any price in the band."""
    chance, openings, readings = random.Random(slot), [], {}
    for seat, member in enumerate(members):
        side, sign = (Side.BUY, 1) if seat % 2 else (Side.SELL, -1)
        step = Step(side, chance.randint(100, 1_000), chance.randint(*BAND))
        openings.append(Opening(Order(member, (step,)), seeded_salt(0, slot, 0, seat)))
        readings[member] = sign * chance.randint(0, 1_500)
    return openings, readings


class Scribe:
    """Carries a newly set-up market on in a ledger, and writes the logs that its contract would emit."""

    def __init__(self, venue: ChainVenue) -> None:
        self.trades = 0
        self._start, self._market = venue.record(), venue.market
        self._ledger, self._logs = Ledger(venue.market.terms), list(self._start.logs)
        self._block, self._slot = self._start.closing.block, self._start.labels.clock.first_slot
        self._meter = play_account("meter").address
        self._undelivered: list[tuple[int, dict[str, int]]] = []
        for member in self._start.labels.names:
            self._ledger.admit(member, Limits())
        for account, amount in self._start.closing.balances.items():
            self._ledger.deposit(account, amount)

    def play(self, number: int) -> None:
        """Trades the market's slot with this number, after delivering the one two before it."""
        slot, ledger, admin = self._slot + number, self._ledger, self._start.closing.admin
        if len(self._undelivered) == 2:
            self._transact(self._deliveries(*self._undelivered.pop(0)))
        openings, readings = random_slot(number, list(ledger.members))
        self._undelivered.append((slot, readings))
        ledger.open(slot, BAND)
        commits, reveals = [], []
        for opening in openings:
            (member, steps), salt = opening
            if ledger.commit(member) or ledger.reveal(opening):
                raise RuntimeError("an order was rejected")
            commits.append(("Committed", (slot, member), [self._market.domain.commitment(slot, opening)]))
            reveals.append(("Revealed", (slot, member), [salt, 64, len(steps), *map(pack_step, steps)]))
        self._transact(commits)
        self._transact(reveals)
        book = ledger.book()
        trades = clear(book)
        fees, payout = ledger.accept(trades).fees, ledger.settle()
        words = [word for trade in trades for word in PostedTrade.of(trade)]
        self._transact(
            [
                ("PagePosted", (slot, admin), [0, 64, len(trades), *words]),
                ("Accepted", (slot, admin), [book.draw, 0]),
                ("TradesSettled", (slot,), [len(trades), fees, 0]),
                ("Settled", (slot,), [0, payout.dividend]),
            ]
        )
        self.trades += len(trades)

    def record(self) -> Record:
        closing = replace(
            self._start.closing,
            block=self._block,
            event_count=len(self._logs),
            latest_auction=self._undelivered[-1][0],
            latest_status=Status.SETTLED,
            balances={account: self._ledger.balance(account) for account in self._start.closing.balances},
        )
        return replace(self._start, logs=self._logs, closing=closing)

    def _deliveries(self, slot: int, readings: dict[str, int]) -> Iterator[tuple]:
        for member, traded_wh in self._ledger.positions(slot).items():
            delivery = self._ledger.deliver(slot, member, readings[member])
            yield "Delivered", (slot, member), [self._meter, traded_wh, readings[member], *delivery]

    def _transact(self, events: Iterable[tuple]) -> None:
        self._block += 1
        transaction = f"0x{keccak(self._block.to_bytes(8)).hex()}"
        for position, (name, indexed, words) in enumerate(events):
            topics = (_TOPICS[name], *(f"0x{_word(value)}" for value in indexed))
            self._logs.append(
                Log(self._block, position, transaction, topics, "0x" + "".join(map(_word, words)))
            )


def _word(value: bytes | int | str) -> str:
    if isinstance(value, bytes):
        return value.hex()
    return f"{(int(value, 16) if isinstance(value, str) else value) % 2**256:064x}"


def _write_records(paths: dict[int, Path]) -> None:
    scribe, slots = Scribe(set_up(MEMBERS, Node.embedded())), count()
    for trades, path in paths.items():
        while scribe.trades < trades:
            scribe.play(next(slots))
        write_record(path, scribe.record())
