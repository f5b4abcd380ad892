"""Gas on a new chain is the same in every run, so any change in it is a change in the contracts.

After a change on purpose, rewrite it with `UPDATE_GAS_SNAPSHOT=1 scripts/test -n0 -k gas_snapshot`.
"""

import json
import os
from pathlib import Path

import pytest

from peerwatt.chain.closes import apply_close
from peerwatt.chain.node import Node
from peerwatt.chain.timing import Timing
from scripts.benchmarks.gas import TARGET, Case, trade
from tests.support.cast import COIN, DAY, FUNDS, KEYS, METER, RELAY, RESERVE, STRANGER, band, buy, crowd, sell
from tests.support.evm import running_evm
from tests.support.rig import Rig

SNAPSHOT = Path(__file__).parent / "data" / "gas_snapshot.json"
CLOSE = "a close of 30 members, for each"
CASES = {
    "100 one-step orders": (Case(), 2),
    "20 one-step orders, metered": (Case(members=20, metered=True), 3),
    "20 one-step orders, pooled": (Case(members=20, settlement="pool"), 3),
    "20 one-step orders, monthly": (Case(members=20, settlement="monthly"), 3),
    "10 five-step curves": (Case(members=10, steps=5), 2),
}


@pytest.mark.parametrize("name", CASES)
def test_gas_is_what_the_snapshot_says(name):
    case, slots = CASES[name]
    compare(name, [gas.as_json() for gas in trade(case, Node.embedded(), slots)])


def test_a_closes_gas_is_what_the_snapshot_says():
    members = crowd(30)

    def close(amounts):
        proposal = rig.proposal(amounts | {RESERVE: -sum(amounts.values())})
        mined = rig.market.propose(rig.by(RELAY), KEYS[METER], proposal) + apply_close(
            rig.market, rig.by(STRANGER)
        )
        return mined.gas_used // len(members)

    with running_evm() as evm:
        timing = Timing.in_thirds(DAY)
        rig = Rig(
            evm,
            members=members,
            settlement="monthly",
            notice=0,
            past_slots=31,
            timing=timing,
            band=band(-5, 20),
        )
        with evm.undone():
            spent = {"debtor": close(dict.fromkeys(members, 2 * FUNDS))}
        spent["sharer"] = close(dict.fromkeys(members, COIN))
        for _ in range(31):
            rig.trade(dict.fromkeys(members[:15], buy(100, 15)) | dict.fromkeys(members[15:], sell(100, 15)))
            rig.next_auction()
        rig.end_slot(rig.slot - 1)
        spent["daily trader"] = close(dict.fromkeys(members, COIN))
    compare(CLOSE, spent)


def compare(name, spent):
    if os.environ.get("UPDATE_GAS_SNAPSHOT"):
        SNAPSHOT.write_text(json.dumps(json.loads(SNAPSHOT.read_text()) | {name: spent}, indent=2) + "\n")
    assert spent == json.loads(SNAPSHOT.read_text())[name]


def test_the_snapshot_is_within_the_targets():
    first, returning = json.loads(SNAPSHOT.read_text())["100 one-step orders"]
    assert first["per_order"] <= 90_000
    assert returning["per_order"] <= TARGET
    close = json.loads(SNAPSHOT.read_text())[CLOSE]
    assert max(close["sharer"], close["debtor"]) <= 60_000 and close["daily trader"] <= 200_000
