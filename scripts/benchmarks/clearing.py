"""Clearing speed, ranking included: beside pymarket's `huang` on the same orders, and up to a million.

Run it with `python -m scripts.benchmarks.clearing`. pymarket needs an old pandas, so the first run installs
it in an environment of its own under .tools/. Times are CPU time, the best of a few runs.
"""

import json
import math
import random
import subprocess
import sys
import time
from pathlib import Path

from peerwatt.market.book import rank
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Band, Order, Side, Step
from scripts.benchmarks.figure import Figure

BAND = Band(100_000, 200_000)
PEER_HOME = Path(__file__).parents[2] / ".tools" / "pymarket"
PEER_PACKAGES = ("pymarket==0.7.6", "pandas==1.5.3", "numpy<2")
PEER_PROGRAM = """
import json, sys, time
import pymarket

market = pymarket.Market()
for member, (kwh, price, buying) in enumerate(json.load(sys.stdin)):
    market.accept_bid(kwh, price, member, buying)
seconds = []
for _ in range(2):
    began = time.process_time()
    _, result = market.run("huang")
    seconds.append(time.process_time() - began)
print(json.dumps([min(seconds), float(result["quantity_traded"])]))
"""


def measure() -> list[Figure]:
    orders = _orders(10_000)
    seconds, _ = _clear(orders, "midpoint", runs=15)
    reduced_seconds, traded_kwh = _clear(orders, "trade-reduction", runs=15)
    peer_seconds, peer_kwh = _clear_with_pymarket(orders)
    # Both drop the marginal bid and ask, so a wide gap means that they were not given the same work.
    if not math.isclose(traded_kwh, peer_kwh, rel_tol=0.01):
        raise RuntimeError(f"pymarket traded {peer_kwh} kWh and trade-reduction {traded_kwh} kWh")
    tenth_seconds, _ = _clear(_orders(100_000), "midpoint", runs=3)
    million_seconds, _ = _clear(_orders(1_000_000), "midpoint", runs=2)
    growth = math.log(million_seconds / seconds, 100)
    return [
        Figure("Clear 10,000 orders, midpoint", seconds * 1000, "ms"),
        Figure("Clear 10,000 orders, trade-reduction", reduced_seconds * 1000, "ms"),
        Figure("Clear 10,000 orders, pymarket huang", peer_seconds * 1000, "ms"),
        Figure("Speed over pymarket, midpoint", peer_seconds / seconds, "times", at_least=100),
        Figure("Speed over pymarket, trade-reduction", peer_seconds / reduced_seconds, "times", at_least=100),
        Figure("Clear 100,000 orders, midpoint", tenth_seconds, "s"),
        Figure("Clear 1,000,000 orders, midpoint", million_seconds, "s"),
        # Here n log n has an exponent of 1.09 and n squared of 2. The bound leaves room for cache misses.
        Figure("Clearing time's growth, 10,000 to 1,000,000 orders", growth, "exponent", at_most=1.25),
    ]


def _orders(count: int) -> list[Order]:
    """One-step orders, half on each side, priced evenly across the band, so that about half trade."""
    chance = random.Random(count)
    sides = (Side.BUY, Side.SELL)
    return [
        Order(f"m{seat}", (Step(sides[seat % 2], chance.randint(1, 5_000), chance.randint(*BAND)),))
        for seat in range(count)
    ]


def _clear(orders: list[Order], mechanism: str, runs: int) -> tuple[float, float]:
    """The least seconds taken to rank and clear, and the kWh traded."""
    seats = {order.member: seat for seat, order in enumerate(orders, 1)}
    best = math.inf
    for _ in range(runs):
        began = time.process_time()
        trades = clear(rank(orders, BAND, bytes(32), seats), mechanism)
        best = min(best, time.process_time() - began)
        traded_kwh = sum(trade.wh for trade in trades) / 1000
        del trades
    return best, traded_kwh


def _clear_with_pymarket(orders: list[Order]) -> tuple[float, float]:
    python = PEER_HOME / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", PEER_HOME], check=True)
    subprocess.run([python, "-m", "pip", "install", "-qq", *PEER_PACKAGES], check=True)
    bids = [(step.wh / 1000, step.price / 1e6, step.side is Side.BUY) for _, (step,) in orders]
    command = [python, "-W", "ignore", "-c", PEER_PROGRAM]
    ran = subprocess.run(command, input=json.dumps(bids), stdout=subprocess.PIPE, text=True, check=True)
    seconds, traded_kwh = json.loads(ran.stdout)
    return seconds, traded_kwh


if __name__ == "__main__":
    for figure in measure():
        print(f"{figure.name}: {figure.value:,.2f} {figure.unit}{' (missed)' if figure.missed else ''}")
