"""Has solc's SMTChecker and z3 prove the assertions of tests/contracts/proofs/Solvency.sol for all inputs.

z3 gets its own environment in .tools/. The script fails unless every assertion is proved, and every one that
is false on purpose is refuted.
"""

import argparse
import json
import os
import re
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from scripts.build_contracts import ROOT, read_sources
from scripts.tools import installed

Z3_VERSION = "4.15.4.0"
SEEDS = 10
"""z3's search depends on the names in a query, which any edit can shift. So these seeds share its time."""
PROOFS = "tests/contracts/proofs/Solvency.sol"
CHECKER = {
    "engine": "bmc",
    "solvers": ["smtlib2"],
    "targets": ["assert"],
    "contracts": {PROOFS: ["Solvency"]},
    "divModNoSlacks": True,
    "showProvedSafe": True,
    "showUnproved": True,
}
_MIN = "function min({0} a, {0} b) internal pure returns ({0}) {{ return a < b ? a : b; }}"
_MAX = "function max(int256 a, int256 b) internal pure returns (int256) { return a > b ? a : b; }"
_ABS = "function abs(int256 a) internal pure returns (uint256) { return uint256(a < 0 ? -a : a); }"
ASSUMED = {
    "@openzeppelin/contracts/utils/math/Math.sol": f"library Math {{ {_MIN.format('uint256')} }}",
    "@openzeppelin/contracts/utils/math/SignedMath.sol": (
        f"library SignedMath {{ {_MIN.format('int256')} {_MAX} {_ABS} }}"
    ),
}
"""OpenZeppelin writes these without branches, in assembly that the checker cannot read."""
VERDICTS = {"check is safe": "proved", "violation happens": "refuted", "might happen": "undecided"}


def check(sources: Mapping[str, str], seconds: int) -> dict[str, Any]:
    """The compiler's output, with z3 given so many seconds for each assertion."""
    request = {
        "language": "Solidity",
        "sources": {name: {"content": text} for name, text in sources.items()},
        "settings": {"outputSelection": {}, "modelChecker": CHECKER},
    }
    z3 = [str(installed("z3-solver", Z3_VERSION, "z3")), "-in", f"-T:{max(seconds // SEEDS, 1)}"]
    solvers = [[*z3, f"smt.random_seed={seed}"] for seed in range(SEEDS)]
    ran = subprocess.run(
        [ROOT / "scripts" / "solc.js"],
        input=json.dumps(request),
        env=os.environ | {"SOLC_SMT_SOLVERS": json.dumps(solvers)},
        capture_output=True,
        text=True,
        check=True,
    )
    output: dict[str, Any] = json.loads(ran.stdout)
    return output


def verdicts(output: Mapping[str, Any]) -> dict[int, str]:
    """By the assertion's place in the file."""
    return {
        note["sourceLocation"]["start"]: verdict
        for note in output["errors"]
        for words, verdict in VERDICTS.items()
        if note["message"].startswith("BMC: Assertion") and words in note["message"]
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=300, help="the solver's time for one assertion")
    seconds = parser.parse_args().seconds

    sources = read_sources(PROOFS) | ASSUMED
    found = verdicts(check(sources, seconds))
    failures = 0
    for assertion in re.finditer(r"assert\(", text := sources[PROOFS]):
        name = re.findall(r"function (\w+)", text[: assertion.start()])[-1]
        verdict = found.get(assertion.start(), "not checked")
        failures += verdict != ("refuted" if name.startswith("false") else "proved")
        print(f"{name}: {verdict}")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
