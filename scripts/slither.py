"""Runs Slither on the contracts, and fails on a high or medium finding that has no answer here.

Slither gets its own environment in .tools/, and the compiler that `scripts/test` installs.
"""

import json
import os
import subprocess
import sys
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from scripts.build_contracts import ROOT, SETTINGS, read_sources
from scripts.tools import installed

VERSION = "0.11.6"
SERIOUS = ("High", "Medium")

_ONE_WINDOW = "`TimingLib` gives the edges of several windows, and this function needs only those of its own."
_OLD_POSITION = "`movePosition` returns the old position, which only a pooled market needs."
_NO_TIME = "It compares no time. Slither suspects all of `Close`, because one field is a time."
ANSWERS: Mapping[tuple[str, str], str] = {
    (
        "divide-before-multiply",
        "AuctionCore._finish",
    ): "The product finds the remainder, which is kept for the next auction.",
    (
        "incorrect-equality",
        "AuctionCore.deposit",
    ): "It compares the change in balance over one transfer, which a gift of tokens beforehand cannot upset.",
    (
        "unused-return",
        "SealLib.recover",
    ): "On any error the signer is zero, which can be neither admitted nor appointed.",
    ("incorrect-equality", "MonthlyMarket.cancel"): _NO_TIME,
    ("incorrect-equality", "MonthlyMarket._requireProposal"): _NO_TIME,
    ("unused-return", "AuctionCore._beginCommits"): _ONE_WINDOW,
    ("unused-return", "AuctionCore._isOverdue"): _ONE_WINDOW,
    ("unused-return", "AuctionCore.clear"): _ONE_WINDOW,
    ("unused-return", "AuctionCore.expire"): _ONE_WINDOW,
    ("unused-return", "PeerwattMarket.release"): _ONE_WINDOW,
    ("unused-return", "AuctionCore.reveal"): _ONE_WINDOW,
    ("unused-return", "PeerwattMarket._closePosition"): _OLD_POSITION,
    ("unused-return", "PeerwattMarket._fill"): _OLD_POSITION,
    (
        "calls-loop",
        "Depositor.depositAll",
    ): "It only funds throwaway markets, and its caller sizes the batch.",
    ("timestamp", "MonthlyMarket.cancel"): _NO_TIME,
    ("timestamp", "MonthlyMarket._drawOnReserve"): _NO_TIME,
    ("timestamp", "MonthlyMarket._requireProposal"): _NO_TIME,
    ("timestamp", "*"): "Windows follow the block's time by design. Skewing it can only delay or cut one.",
    ("pragma", "*"): "The other version ranges are OpenZeppelin's. One pinned compiler builds everything.",
    ("costly-loop", "*"): "These counters are warm after the first entry, and the caller sizes the batch.",
    ("naming-convention", "*"): "Immutables are in capitals, as solhint asks.",
    (
        "immutable-states",
        "SharingCore.priceLimit",
    ): "Only the admin's changes of band read it, and they are rare.",
    ("immutable-states", "*"): "No transaction reads `deployBlock`, so an immutable would save nothing.",
}
"""By detector and place. The place `*` answers a detector everywhere, but never for a serious finding."""


def analyse() -> list[dict[str, Any]]:
    """Slither's findings, less those that lie wholly in OpenZeppelin's code."""
    entries = [path.relative_to(ROOT).as_posix() for path in (ROOT / "contracts").glob("*.sol")]
    sources = read_sources(*entries)
    with TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in sources.items():
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
            (folder / file).write_text(text, encoding="utf-8")
        contents = {file: {"content": text} for file, text in sources.items()}
        request = {
            "language": "Solidity",
            "sources": contents,
            "settings": SETTINGS | {"optimizer": {"enabled": True}},
        }
        (folder / "request.json").write_text(json.dumps(request), encoding="utf-8")
        (folder / "solc").symlink_to(ROOT / "scripts" / "solc.js")
        path = os.pathsep.join([name, os.environ["PATH"]])

        command = [
            str(installed("slither-analyzer", VERSION, "slither")),
            "request.json",
            "--compile-force-framework",
            "solc-json",
        ]
        command += ["--json", "report.json", "--fail-none"]
        ran = subprocess.run(
            command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
        )
        if ran.returncode or "ERROR:" in ran.stderr:
            sys.exit(f"Slither failed:\n{ran.stderr}")
        findings = json.loads((folder / "report.json").read_text(encoding="utf-8"))["results"]["detectors"]
    return [finding for finding in findings if any(map(_is_ours, finding["elements"]))]


def _is_ours(element: Mapping[str, Any]) -> bool:
    return str(element["source_mapping"]["filename_relative"]).startswith("contracts/")


def place_of(finding: Mapping[str, Any]) -> str:
    """Such as `PeerwattMarket.deposit`. It has no line number, so it outlives edits elsewhere."""
    names, element = [], finding["elements"][0]
    while element:
        if element["type"] != "node":
            names.insert(0, element["name"])
        element = element.get("type_specific_fields", {}).get("parent")
    return ".".join(names)


def main() -> int:
    findings = analyse()
    used, unanswered = set(), 0
    for finding in findings:
        check, impact, place = finding["check"], finding["impact"], place_of(finding)
        key = (check, place) if impact in SERIOUS or (check, place) in ANSWERS else (check, "*")
        used.add(key)
        print(f"{impact}: {check} in {place}")
        if key in ANSWERS:
            print(f"    {ANSWERS[key]}")
        else:
            unanswered += impact in SERIOUS
            print(f"    NO ANSWER. {finding['description']}")
    for check, place in sorted(set(ANSWERS) - used):
        print(f"The answer to {check} in {place} is no longer needed.")

    counts = Counter(finding["impact"].lower() for finding in findings)
    summary = ", ".join(f"{count} {impact}" for impact, count in counts.items())
    print(f"Slither {VERSION}: {summary}. High or medium with no answer: {unanswered}.")
    return 1 if unanswered else 0


if __name__ == "__main__":
    sys.exit(main())
