import csv
import json
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import psutil
import pytest

from peerwatt.audit.audit import audit_record
from peerwatt.chain.deployment import read_deployment
from peerwatt.chain.structs import PoolStatus
from tests.support.devnets import require_geth
from tests.support.waiting import until

pytestmark = pytest.mark.devnet


@contextmanager
def demo(out, *flags):
    require_geth()
    command = [sys.executable, "-m", "peerwatt", "demo", "--devnet", "--slots", "1", "--json", "--out", out]
    with subprocess.Popen(
        [*command, *flags], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


def whole_crew(process, size=13):
    """Three validators with their signers, the operator, the meter and five agents."""

    def children():
        assert process.poll() is None, process.stderr.read()
        found = psutil.Process(process.pid).children(recursive=True)
        return len(found) >= size and found

    return until(children, 150)


def is_meter(child):
    """A child has its parent's command line until it has started its own program."""
    with suppress(psutil.Error):
        return child.cmdline()[3:4] == ["meter"]
    return False


def kill_between_pages(process, out):
    """Kills the meter once a pool has its first page, and cannot get its last."""
    meter = until(lambda: next(filter(is_meter, whole_crew(process)), None), 150)
    market = read_deployment(next(out.glob("live-*/deployment.json"))).connect()
    first_slot = market.node.block(market.contract.view("deployBlock")).time // market.timing.slot_seconds

    def has_one_page(slot):
        return market.pool(slot)[:2] == (PoolStatus.READING, 2)

    def caught():
        assert process.poll() is None, "the demo ended before a pool was seen half posted"
        slot = next(slot for slot in count(first_slot + 1) if market.pool(slot).status != PoolStatus.CLOSED)
        if has_one_page(slot):
            meter.suspend()
            if has_one_page(slot):
                return slot
            meter.resume()
        return None

    slot = until(caught, 200)
    meter.kill()
    return slot


def test_the_pooled_demo_outlives_a_killed_meter_audits_clean_and_leaves_no_process(tmp_path):
    with demo(tmp_path) as process:
        slot = kill_between_pages(process, tmp_path)
        until(lambda: "meter was killed" in process.stderr.readline() or process.poll() is not None)
        crew = whole_crew(process)
        out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    result = json.loads(out)
    assert result["traded_slots"] == 1 and result["client"].startswith("Geth/v1.13")
    assert [validator["blocks"] > 0 for validator in result["validators"]] == [True] * 3
    assert result["audit"]["ok"] and result["audit"]["trades"]
    assert {notice["topic"] for notice in result["audit"]["notices"]}.isdisjoint(
        {"forfeit", "missing_reading"}
    )
    assert audit_record(tmp_path / "record.json").ok and (tmp_path / "report.html").exists()
    assert result["audit"]["missing_readings"] == 0
    assert f"slot {slot}: going on with its pool" in Path(result["folder"], "logs", "meter.log").read_text()
    with (tmp_path / "allocation.csv").open() as file:
        passive = [row for row in csv.DictReader(file) if row["member"] == "farm-02"]
    assert {row["traded_wh"] for row in passive} == {"0"} and int(passive[-1]["shared_wh"]) > 0
    assert not [child for child in crew if child.is_running()]


def test_the_monthly_demo_trades_closes_and_audits_clean_with_its_books(tmp_path):
    with demo(tmp_path, "--settlement", "monthly") as process:
        out, err = process.communicate(timeout=400)
    assert process.returncode == 0, err
    result = json.loads(out)
    audit, logs = result["audit"], Path(result["folder"], "logs")
    assert (audit["ok"], audit["closes"], audit["pools"]) == (True, 1, 0) and audit["trades"]
    assert [line for line in audit["unchecked"] if "books" in line] == [
        "The books' readings, allocations and returned debits are taken as given."
    ]
    assert "sealed an order" in (logs / "farm-03.log").read_text()
    assert "close 1: applied" in (logs / "operator.log").read_text()
    assert len(audit_record(tmp_path / "record.json").record.closing.owed) == 1


def test_sigterm_leaves_no_process(tmp_path):
    with demo(tmp_path) as process:
        crew = whole_crew(process, 12)  # The meter starts later than the rest.
        process.send_signal(signal.SIGTERM)
        _, err = process.communicate(timeout=120)
    assert process.returncode == 130 and "Traceback" not in err
    assert not [child for child in crew if child.is_running()]
