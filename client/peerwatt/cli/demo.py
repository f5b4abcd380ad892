"""`peerwatt demo`: a day of trading on chain, a clearer who cheats, and an audit."""

import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from peerwatt.cli.commands import option, switch
from peerwatt.cli.options import Json, parse_settlement
from peerwatt.cli.output import print_json, progress, say
from peerwatt.cli.run_options import check_folder
from peerwatt.errors import InputError

_DEVNET_SLOTS = 6
_BATTERIES = {
    "farm-07": {"battery": {"capacity_kwh": 40, "charge_kw": 15}},
    "home-11": {"battery": {"capacity_kwh": 30, "charge_kw": 10}},
}


def demo(
    devnet: Annotated[
        bool, switch("--devnet", "Run it live: three validators, an operator and five agents.")
    ] = False,
    slots: Annotated[int | None, option("N", f"With --devnet. [default: {_DEVNET_SLOTS}]", min=1)] = None,
    settlement: Annotated[
        str, option("pool|monthly", "Post every reading, or one amount for each member.")
    ] = "pool",
    out: Annotated[Path, option("DIR", "A folder for the results.")] = Path("peerwatt-demo"),
    json: Json = False,
) -> None:
    """See the whole market work, on data that ships with Peerwatt."""
    if slots is not None and not devnet:
        raise InputError("--slots goes with --devnet; use `peerwatt run` to choose a period")
    settlement = parse_settlement(settlement)
    check_folder(out)
    if devnet:
        _demo_on_devnet(out, slots or _DEVNET_SLOTS, json, settlement == "monthly")
    else:
        _demo_in_process(out, settlement, json)


def _demo_in_process(out: Path, settlement: str, json: bool) -> None:
    from peerwatt.audit.audit import audit_node
    from peerwatt.chain.node import Node
    from peerwatt.chain.record import write_record
    from peerwatt.cli.outcome import print_outcome, write_outcome
    from peerwatt.cli.verdict import print_verdict
    from peerwatt.simulation.chain_run import play_on_chain
    from peerwatt.simulation.cheat import Tampered, TamperingVenue
    from peerwatt.simulation.demo_data import read_demo_meters
    from peerwatt.simulation.scenario import prepare
    from peerwatt.simulation.settings import Settings

    say("1. A day of trading, on a chain inside this process", stderr=json, style="bold")
    say(
        "The members are SimBench benchmark profiles (ODbL), which are smoother than real homes.", stderr=json
    )
    say("The money is a test token.", stderr=json)
    say(f"{' and '.join(_BATTERIES)} are given a battery each, and all members share in a pool.", stderr=json)
    node, tampered = Node.embedded(), list[Tampered]()
    cheating = partial(TamperingVenue, tampered=tampered)
    settings = Settings(days=1, settlement=settlement, strategy="lookahead", members=_BATTERIES)
    with progress("Forecasting") as advance:
        scenario = prepare(read_demo_meters().on_grid(settings.slot_seconds), settings, advance)
    with progress("Trading on chain") as advance:
        outcome = play_on_chain(scenario, settings, node, advance, make_venue=cheating)
    (record,) = outcome.records
    audit = audit_node(node, record.market, labels=record)
    write_record(out / "record.json", record)
    write_outcome(outcome, out)

    if json:
        refused = [{"attempt": attempt, "rule": why.rule, "detail": why.detail} for attempt, why in tampered]
        print_json(
            {
                **outcome.as_json(),
                "refused": refused,
                "audit": audit.as_json(),
            }
        )
    else:
        print_outcome(outcome)
        say("\n2. In one of those auctions the clearer first tried to cheat", style="bold")
        for attempt, refusal in tampered:
            say(f"A result that {attempt}\n  was refused. {refusal}.")
        say("\n3. An audit, from the chain's events alone", style="bold")
        print_verdict(audit)
        say(f"\nThe report is {(out / 'report.html').resolve()}", style="bold")
    if not audit.ok:
        raise typer.Exit(1)


def _demo_on_devnet(out: Path, slots: int, json: bool, monthly: bool) -> None:
    """Runs the live demo, audits it from a validator that no process asked first, and fills `out`."""
    from peerwatt.audit.audit import examine_node
    from peerwatt.audit.books import check_books
    from peerwatt.audit.selection import Selection
    from peerwatt.cli.verdict import show_audit, write_audit
    from peerwatt.closing.books import Books
    from peerwatt.demo.sunny_day import live_demo
    from peerwatt.demo.treasurer import folder_of

    folder = Path(tempfile.mkdtemp(prefix="live-", dir=out)).resolve()
    say("The members are SimBench benchmark profiles (ODbL), and the money is a test token.", stderr=json)
    with ExitStack() as stack:
        with live_demo(folder, slots, lambda line: say(line, stderr=json), monthly) as shown:
            market, witness = shown.community.market, shown.community.devnet.validators[-1]
            say(f"Auditing from validator {witness.number}", stderr=json)
            confirmations = shown.community.deployment.confirmations
            examination = stack.enter_context(
                examine_node(witness.rpc, market.address, confirmations=confirmations, labels=shown.labels)
            )
            check_books(examination, Books(folder_of(shown.community).books))
        audit = examination.audit(Selection())
        if json:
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
