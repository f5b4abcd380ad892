"""Breaks each check in the market's contracts in turn, and shows that a test in tests/contracts fails.

A mutant removes a `require`, revert, guard call or access modifier; makes a branch dead; drops one operand
of a compound condition; or moves an inequality by one. Nothing in the working tree is written. It needs the
tools that `scripts/test` installs.
"""

import argparse
import inspect
import json
import os
import re
import sys
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import redirect_stderr
from io import StringIO
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import pytest
from _pytest.runner import runtestprotocol

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from scripts.build_contracts import ROOT, compile_file, read_sources
from scripts.mutants import FIRST_NUMBER, Mutant, instrument
from tests.support.evm import BUILD_VARIABLE, BUILDS, CHAIN_ID_VARIABLE

ENTRIES = {name: f"contracts/{name}.sol" for name in BUILDS}
TESTS = ROOT / "tests" / "contracts"
# The switches cost gas, so these tests would fail for every mutant.
GAS_TESTS = TESTS / "test_large_books.py"
SLOW = 8
"""A test that takes so many times as long as the median one is tried last."""
_SETTLEMENTS = [
    re.compile(words, re.IGNORECASE)
    for words in ("pool|shar|recover", "monthly|stake|proposals|test_close|member_debts")
]
"""Words that tie a test or a source file to a settlement."""

_ZERO = "At the boundary the amount is zero, and both branches then do the same."
_SHORTCUT = "The branch only saves gas: the longer way gives the same answer."
_SAME_PRICE = "At the boundary a price is replaced by the same price."
EQUIVALENT: Mapping[str, str] = {
    "AccountLib.movePosition: `before == 0` always false": _SHORTCUT,
    "DeliveryLib.charge: `tradedWh > 0` off by one": _ZERO,
    "DeliveryLib.collateral: `cost > 0` off by one": _ZERO,
    "DeliveryLib.retailCost: `netWh > 0` off by one": _ZERO,
    "OrderLib.findFault: `price < lowAsk` off by one": _SAME_PRICE,
    "OrderLib.findFault: `price > topBid` off by one": _SAME_PRICE,
    "OrderLib.worstCost: `payment > 0` off by one": _ZERO,
    "AuctionCore._canLock: `account.balance >= needed` always false": _SHORTCUT,
    "AuctionCore._canLock: `account.balance >= needed` off by one": _SHORTCUT,
    "PeerwattMarket._charge: `charge < 0` off by one": _ZERO,
    "AuctionCore._settle: `buyerRate > sellerRate` off by one": _ZERO,
    "AuctionCore._lock: `account.auction != latestAuction` always false": _SHORTCUT,
    "PooledMarket._hold: `more == 0` always false": _SHORTCUT,
    "PooledMarket._hold: `account.balance < locked + more` off by one": _SHORTCUT,
    "PooledMarket._hold: `free < more` off by one": "At the boundary the cut leaves the reading as it is.",
    "PooledMarket._charge: `sharing` always true": "With no sharing, no energy pays this fee rate.",
    "PooledMarket._charge: `matchedWh < 0` off by one": _ZERO,
    "PooledMarket._wasMember: `slot > _rosterChangedIn` always false": _SHORTCUT,
    "MonthlyMarket._checkEntries: `amount < 0` off by one": _ZERO,
    "MonthlyMarket._drawOnReserve: `held < credits` off by one": _ZERO,
    "PoolLib.traderBetween: `bits == 0` always false": _SHORTCUT,
    "PoolLib.affordable: `meteredWh > tradedWh` off by one": "A miss of zero is never cut.",
    "PoolLib.held: `missCost > int256(collateral)` off by one": "At the boundary the two are equal.",
    "ShareLib.add: `wh > 0` off by one": _ZERO,
    "ShareLib.take: `wh > 0` off by one": _ZERO,
    "SideLib.list: `rank < side.rank` off by one": "The line before has refused equal ranks.",
}
"""Mutants that no call can tell from the real contract except by its gas, and why."""


class Campaign:
    """A pytest plugin that collects the tests once, and then runs them in a new process for each mutant."""

    def __init__(self, mutants: Sequence[Mutant]) -> None:
        self.mutants = mutants
        self.survivors: list[Mutant] = []
        self.finished = False
        self._seconds: dict[str, float] = {}
        self._words: dict[str, set[str]] = {}
        self._catches: list[tuple[Mutant, str]] = []

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        items = session.items
        failure, self._seconds = _run_apart(items, FIRST_NUMBER - 1)
        if failure or not items or session.testsfailed:
            pytest.exit(f"the tests must pass with no mutant switched on, but {failure} does not", 2)
        print(f"With no mutant switched on, all {len(items)} tests pass.", flush=True)

        self._words = {item.nodeid: _words_of(item) for item in items}
        for mutant in self.mutants:
            failure, _ = _run_apart(self._likeliest_first(items, mutant), mutant.number)
            if failure:
                self._catches.append((mutant, failure))
            else:
                self.survivors.append(mutant)
            verdict = f"caught by {failure.rpartition('/')[2]}" if failure else "SURVIVED"
            print(f"{mutant.name} (line {mutant.line}): {verdict}", flush=True)
        self.finished = True
        return True

    def _likeliest_first(self, items: Sequence[pytest.Item], mutant: Mutant) -> list[pytest.Item]:
        """Tests that name the check's error, or caught its neighbours. Then the others, a file at a time."""
        errors = {name.lower() for name in re.findall(r"(?:ErrorsLib|Rejection)\.(\w+)", mutant.statement)}
        nearness: Counter[str] = Counter()
        for other, test in self._catches:
            if other.file == mutant.file:
                nearness[test] = max(nearness[test], 1 + (other.function == mutant.function))
        # One case of every test comes before the second case of any.
        cases: Counter[str] = Counter()
        turn = {}
        for item in items:
            turn[item.nodeid] = cases[test := item.nodeid.partition("[")[0]]
            cases[test] += 1
        slow = SLOW * median(self._seconds.values())

        def key(item: pytest.Item) -> tuple[object, ...]:
            test = item.nodeid
            score = 3 * bool(errors & self._words[test]) + nearness[test]
            score += 2 * all(bool(one.search(test)) == bool(one.search(mutant.file)) for one in _SETTLEMENTS)
            return self._seconds[test] > slow, -score, turn[test], self._seconds[test]

        return sorted(items, key=key)


def _words_of(item: pytest.Item) -> set[str]:
    """The names in a test's body and parameters, spelt without case or underscores."""
    assert isinstance(item, pytest.Function)
    body = inspect.getsource(item.function).partition("def ")[2]
    parameters = repr(item.callspec.params) if hasattr(item, "callspec") else ""
    return set(re.findall(r"[a-z]+", (body + parameters).lower().replace("_", "")))


def _run_apart(items: Sequence[pytest.Item], number: int) -> tuple[str, dict[str, float]]:
    """The first test that fails on a new node with this chain id, if any, and each test's seconds."""
    context = get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def run() -> None:
        os.environ[CHAIN_ID_VARIABLE] = str(number)
        failure, seconds = "", {}
        for item, following in zip(items, [*items[1:], None], strict=True):
            reports = runtestprotocol(item, log=False, nextitem=following)
            seconds[item.nodeid] = sum(report.duration for report in reports[1:])
            if any(report.failed for report in reports):
                # The node is started first, so if that failed no mutant has been tried.
                if "running_evm" in reports[0].longreprtext:
                    raise RuntimeError(reports[0].longreprtext)
                failure = item.nodeid
                item.session._setupstate.teardown_exact(None)
                break
        sender.send((failure, seconds))

    process = context.Process(target=run)
    process.start()
    sender.close()
    outcome: tuple[str, dict[str, float]] = receiver.recv()
    process.join()
    return outcome


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="PATTERN", help="the mutants whose names match this")
    parser.add_argument("--build", choices=BUILDS, help="compile the mutants into this contract alone")
    parser.add_argument("--tests", default="", metavar="WORDS", help="the tests to try, as for pytest's -k")
    parser.add_argument("--list", action="store_true", help="print the mutants' names and stop")
    arguments = parser.parse_args()

    started = time.monotonic()
    sources, mutants = instrument(read_sources(*ENTRIES.values()))
    if stale := set(EQUIVALENT) - {mutant.name for mutant in mutants}:
        sys.exit(f"listed as equivalent, but no longer in the contracts: {sorted(stale)}")
    chosen = [mutant for mutant in mutants if re.search(arguments.only, mutant.name)]
    if arguments.list:
        print("\n".join(mutant.name for mutant in chosen))
        return 0

    campaign = Campaign([mutant for mutant in chosen if mutant.name not in EQUIVALENT])
    with TemporaryDirectory() as folder:
        with redirect_stderr(StringIO()):  # The switches draw warnings about size and mutability.
            for name in [arguments.build] if arguments.build else BUILDS:
                Path(folder, f"{name}.json").write_text(
                    json.dumps(compile_file(ENTRIES[name], sources)[name])
                )
        os.environ[BUILD_VARIABLE] = folder
        options = ["-qq", "--tb=native", "--capture=no", "-p", "no:cacheprovider", f"--ignore={GAS_TESTS}"]
        pytest.main([str(TESTS), "-k", arguments.tests, *options], plugins=[campaign])
    if not campaign.finished:
        return 2

    tried, survivors = len(campaign.mutants), len(campaign.survivors)
    print(
        f"{len(chosen)} mutants: {tried - survivors} caught, {len(chosen) - tried} equivalent, "
        f"{survivors} survived, in {time.monotonic() - started:.0f} s"
    )
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())
