"""`peerwatt demo --devnet`. Import it late: it loads most of the package."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

import typer

from peerwatt.audit.audit import examine_node
from peerwatt.audit.books import check_books
from peerwatt.audit.selection import Selection
from peerwatt.cli.output import print_json, say
from peerwatt.cli.verdict import show_audit, write_audit
from peerwatt.closing.books import Books
from peerwatt.demo.sunny_day import live_demo
from peerwatt.demo.treasurer import folder_of


def demo_devnet(out: Path, slots: int, as_json: bool, monthly: bool = False) -> None:
    """Runs the live demo, audits it from a validator that no process asked first, and fills `out`."""
    folder = Path(tempfile.mkdtemp(prefix="live-", dir=out)).resolve()
    say("The members are SimBench benchmark profiles (ODbL), and the money is a test token.", stderr=as_json)
    with ExitStack() as stack:
        with live_demo(folder, slots, lambda line: say(line, stderr=as_json), monthly) as shown:
            market, witness = shown.community.market, shown.community.devnet.validators[-1]
            say(f"Auditing from validator {witness.number}", stderr=as_json)
            confirmations = shown.community.deployment.confirmations
            examination = stack.enter_context(
                examine_node(witness.rpc, market.address, confirmations=confirmations, labels=shown.labels)
            )
            check_books(examination, Books(folder_of(shown.community).books))
        audit = examination.audit(Selection())
        if as_json:
            write_audit(audit, out, with_record=True)
            sealers = [{"address": address, "blocks": blocks} for address, blocks in shown.sealed.items()]
            facts = {"slots": slots, "traded_slots": shown.traded_slots, "client": witness.client}
            print_json(facts | {"validators": sealers, "folder": str(folder), "audit": audit.as_json()})
        else:
            counts = ", ".join(map(str, shown.sealed.values()))
            say(f"The validators ({witness.client}) sealed {counts} blocks, and have been stopped.\n")
            show_audit(audit, out, with_record=True)
        if not audit.ok:
            raise typer.Exit(1)
