"""Compiles the contracts, and writes their ABI and bytecode where the package and the tests read them.

With `--check` it writes nothing, and fails if what is stored differs from what the sources give.
"""

import argparse
import json
import posixpath
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import solcx

ROOT = Path(__file__).resolve().parents[1]
SIZE_LIMIT = 24_576
PACKAGE = ROOT / "client" / "peerwatt" / "chain" / "artifacts"
FIXTURES = ROOT / "tests" / "contracts" / "fixtures"

SETTINGS = {
    # Clique networks run London, which has no PUSH0, MCOPY or transient storage.
    "evmVersion": "london",
    "viaIR": True,
    # Without the sources' hash in it, the bytecode changes only when the code does.
    "metadata": {"bytecodeHash": "none"},
}
RUNS = {
    "contracts/MonthlyMarket.sol": 20,
    "contracts/PeerwattMarket.sol": 20,
    "contracts/ResultChecker.sol": 1_000_000,
}
"""The optimiser favours size in the contract nearest to the size limit, and gas in the furthest from it."""
OUTPUTS = [
    "abi",
    "evm.bytecode.object",
    "evm.bytecode.linkReferences",
    "evm.deployedBytecode.object",
    "evm.deployedBytecode.linkReferences",
    "evm.deployedBytecode.immutableReferences",
]
_LINK = re.compile(r"__\$[0-9a-f]{34}\$__")
_IMPORT = re.compile(r'^import\s[^;]*?"([^"]+)";', re.MULTILINE)


def read_sources(*entries: str) -> dict[str, str]:
    """The named files and all that they import, keyed by import path."""
    sources: dict[str, str] = {}
    waiting = list(entries)
    while waiting:
        name = waiting.pop()
        if name not in sources:
            folder = ROOT / "node_modules" if name.startswith("@") else ROOT
            sources[name] = (folder / name).read_text(encoding="utf-8")
            for target in _IMPORT.findall(sources[name]):
                relative = posixpath.normpath(posixpath.join(posixpath.dirname(name), target))
                waiting.append(relative if target.startswith(".") else target)
    return sources


def compile_file(entry: str, sources: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    """The artifact of each deployable contract in the file `entry`."""
    optimizer = {"enabled": True, "runs": RUNS.get(entry, 200)}
    output = solcx.compile_standard(
        {
            "language": "Solidity",
            "sources": {name: {"content": text} for name, text in sorted(sources.items())},
            "settings": {**SETTINGS, "optimizer": optimizer, "outputSelection": {entry: {"*": OUTPUTS}}},
        },
        solc_binary=ROOT / "scripts" / "solc.js",
    )
    for warning in output.get("errors", []):
        print(warning["formattedMessage"], file=sys.stderr)
    return {
        name: _artifact(contract)
        for name, contract in output["contracts"][entry].items()
        if contract["evm"]["bytecode"]["object"]
    }


def _artifact(contract: Mapping[str, Any]) -> dict[str, Any]:
    """Where a linked library's address belongs, the code has zeros."""
    creation, runtime = contract["evm"]["bytecode"], contract["evm"]["deployedBytecode"]
    immutables = [place["start"] for places in runtime["immutableReferences"].values() for place in places]
    links = {"bytecode": _link_offsets(creation), "runtime": _link_offsets(runtime)}
    return {
        "abi": contract["abi"],
        "bytecode": _LINK.sub("0" * 40, creation["object"]),
        "runtime": _LINK.sub("0" * 40, runtime["object"]),
        "immutable_offsets": sorted(immutables),
        **({"link_offsets": links} if links["runtime"] else {}),
    }


def _link_offsets(code: Mapping[str, Any]) -> list[int]:
    libraries = [places for file in code["linkReferences"].values() for places in file.values()]
    if len(libraries) > 1:
        raise ValueError("the client can link a contract to one library only")
    return sorted(place["start"] for places in libraries for place in places)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    check = parser.parse_args().check

    targets = [(path, PACKAGE) for path in sorted((ROOT / "contracts").glob("*.sol"))]
    targets += [(path, FIXTURES) for path in sorted(FIXTURES.glob("*.sol"))]
    problems = []
    for source, folder in targets:
        entry = source.relative_to(ROOT).as_posix()
        for name, artifact in compile_file(entry, read_sources(entry)).items():
            size, path = len(artifact["runtime"]) // 2, folder / f"{name}.json"
            text = json.dumps(artifact, indent=1) + "\n"
            print(f"{name}: {size:,} bytes")
            if size > SIZE_LIMIT:
                problems.append(f"{name} is over the size limit of {SIZE_LIMIT:,} bytes")
            if not check:
                path.write_text(text, encoding="utf-8")
            elif not path.exists() or path.read_text(encoding="utf-8") != text:
                problems.append(f"{path.relative_to(ROOT)} differs from the sources: run this script")
    for problem in problems:
        print(problem, file=sys.stderr)
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
