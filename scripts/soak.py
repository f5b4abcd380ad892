"""The long form of the contracts' stateful test. It needs the tools that `scripts/test` installs.

Each market has its own seed, and a failure names it: `--seed N --actions 500` runs that seed alone.
"""

import argparse
import sys
from itertools import product
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from peerwatt.market.terms import SETTLEMENTS
from tests.support.actors import ACTIONS
from tests.support.evm import running_evm
from tests.support.soak import Tally, soak

ACTIONS_A_MARKET = 500


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--actions", type=int, default=10_000, help="for each settlement")
    parser.add_argument("--seed", type=int, default=100, help="the first market's; each next one adds 1")
    parser.add_argument("--settlement", choices=SETTLEMENTS, help="default: all, with the same seeds")
    arguments = parser.parse_args()

    tally = Tally()
    starts = range(0, arguments.actions, ACTIONS_A_MARKET)
    markets = list(
        product(
            [arguments.settlement] if arguments.settlement else SETTLEMENTS, enumerate(starts, arguments.seed)
        )
    )
    with running_evm() as evm:
        for settlement, (seed, start) in markets:
            with evm.undone():
                soak(evm, seed, min(ACTIONS_A_MARKET, arguments.actions - start), tally, settlement)
            print(f"{settlement} market {seed} passed", file=sys.stderr)

    print(f"{'action':<16}{'succeeded':>10}{'refused':>10}")
    for kind in ACTIONS:
        print(f"{kind:<16}{tally.succeeded[kind]:>10,}{tally.refused[kind]:>10,}")
    print(f"{'all':<16}{tally.succeeded.total():>10,}{tally.refused.total():>10,}")
    for title, counts in {
        "Events": tally.events,
        "Refusals": tally.rules,
        "Rejections": tally.reasons,
    }.items():
        print(f"\n{title}: " + ", ".join(f"{name} {count:,}" for name, count in counts.most_common()))
    print(f"\nEvery invariant held in {len(markets)} markets, which accepted {tally.trades:,} trades.")
    print(f"Readings cut for lack of funds: {tally.cut_readings:,}")
    print(f"Pages that left a close unfinished: {tally.unfinished_pages:,}")


if __name__ == "__main__":
    main()
