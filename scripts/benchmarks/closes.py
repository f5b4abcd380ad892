"""The time, memory and gas of a monthly close, from an EDA workbook of quarter-hours on a local chain."""

import contextlib
import json
import os
import tempfile
from pathlib import Path

from peerwatt.chain.deployment import read_deployment
from peerwatt.chain.node import Node
from peerwatt.chain.sandbox import play_account
from peerwatt.files.clock import Month
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Band, Opening, Order, Side, Step
from peerwatt.market.terms import Terms
from peerwatt.simulation.chain_venue import ChainVenue
from peerwatt.simulation.venue import Plan, seeded_salt
from scripts.benchmarks.figure import Cost, Figure, run_peerwatt
from tests.support.eda import VIENNA, write_eda
from tests.support.monthly import invented_points
from tests.support.nodes import anvil

MONTH = "2026-07"
INIT = "--settlement monthly --local --from 2026-07-01 --currency EUR --timezone Europe/Vienna --light"
PRICES = "--export-price 0.08 --import-price 0.25"


def measure() -> list[Figure]:
    (small, small_gas), (large, large_gas) = _close(30), _close(1_000)
    with tempfile.TemporaryDirectory() as folder:
        demo = json.loads(run_peerwatt("demo", "--settlement", "monthly", "--out", folder, "--json").output)
    spent = sum(demo["gas"][phase] for phase in ("commit", "reveal", "clear", "deliver"))
    return [
        Figure("Closing a month for 30 members", small.seconds, "s", at_most=15),
        Figure("Closing a month for 1,000 members", large.seconds, "s", at_most=180),
        Figure("Its peak memory", large.megabytes, "MB", at_most=2_000),
        Figure("A close of 30 who only share, with no funds", small_gas, "gas a member", at_most=60_000),
        Figure("A close of 1,000 who only share, with no funds", large_gas, "gas a member", at_most=60_000),
        Figure("A close of 30 who traded on all 31 days", _traders(30), "gas a member", at_most=200_000),
        Figure(
            "The demo, for each member in each slot",
            spent / demo["slots"] / len(demo["members"]),
            "gas",
            at_most=95_000,
        ),
    ]


def _close(members: int) -> tuple[Cost, float]:
    """The command's cost, and the gas for each member of all that it sent, minting included."""
    points, meters = invented_points(MONTH, members, members // 4)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ.update(PEERWATT_PASSWORD="benchmark", XDG_STATE_HOME=str(Path(folder, "home")))
        run_peerwatt("init", *INIT.split(), *PRICES.split())
        rows = (f"{name},{play_account(name).address},{own}\n" for name, own in meters.items())
        Path("members.csv").write_text("name,address,meter\n" + "".join(rows))
        run_peerwatt("member", "sync")
        write_eda(Path("readings", f"{MONTH}.xlsx"), Month.parse(MONTH, VIENNA).start, points)
        node = read_deployment(Path("deployment.json")).connect().node
        first = node.block().number + 1
        cost = run_peerwatt("close", "--month", MONTH, "--yes", "--json")
        assert json.loads(cost.output)["status"] == "applied"
        sent = [one for block in range(first, node.block().number + 1) for one in node.transactions(block)[1]]
        return cost, sum(node.receipt(one.hash).gas_used for one in sent) / members


def _traders(members: int) -> float:
    """The export price is negative, so that buyers have collateral to free as well as sellers."""
    names, days = [f"m{seat}" for seat in range(members)], 31
    band, deposits = Band(-100_000, 200_000), dict.fromkeys(names, 10**20)
    with anvil("--hardfork", "london") as url:
        venue = ChainVenue(
            Plan(Terms(settlement="monthly"), 0, 3600, [band] * 24 * days, deposits), Node.connect([url])
        )
        for slot in range(0, 24 * days, 24):
            steps = Step(Side.BUY, 500, 180_000), Step(Side.SELL, 500, 120_000)
            openings = [
                Opening(Order(name, (steps[seat % 2],)), seeded_salt(0, slot, 0, seat))
                for seat, name in enumerate(names)
            ]
            venue.settle(clear(venue.collect(slot, 0, openings)))
            venue.close_pool(slot, {name: (300, -700)[seat % 2] for seat, name in enumerate(names)})
        venue.close()
        return venue.gas.deliver / members
