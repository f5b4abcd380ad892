"""An audit's files, other than the report."""

import json
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path

from peerwatt.audit.audit import Audit, verdict_json
from peerwatt.files.output import replacing, write_csv
from peerwatt.files.streams import json_pieces
from peerwatt.market.units import format_money
from peerwatt.outputs.exports import (
    Row,
    statement_rows,
    trade_rows,
    write_allocations,
    write_statements,
    write_trades,
)

VERSION = 1
MOVEMENT_COLUMNS = ("time", "member", "kind", "amount", "wh", "auction", "block", "transaction")


def movement_rows(audit: Audit) -> Iterator[Row]:
    """Every change behind the statements in the chain's order, keyed by `MOVEMENT_COLUMNS`."""
    for movement in audit.movements:
        time = datetime.fromtimestamp(movement.time, UTC).isoformat()
        yield movement._asdict() | {"time": time, "amount": format_money(movement.amount)}


def write_exports(audit: Audit, folder: Path) -> None:
    """Writes audit.json and allocation.csv, and the trades, statements and movements as both CSV and JSON."""
    histories = [audit.history]
    with replacing(folder / "audit.json") as file:
        file.writelines(json_pieces({"format": "peerwatt-audit", "version": VERSION, **verdict_json(audit)}))
    write_allocations(folder / "allocation.csv", {audit.history.community: audit.allocations})
    write_trades(folder / "trades.csv", histories)
    write_statements(folder / "statements.csv", histories)
    write_csv(
        folder / "movements.csv", MOVEMENT_COLUMNS, (list(row.values()) for row in movement_rows(audit))
    )
    _write_rows(folder, "trades", trade_rows(histories))
    _write_rows(folder, "statements", statement_rows(histories))
    _write_rows(folder, "movements", movement_rows(audit))


def _write_rows(folder: Path, name: str, rows: Iterable[Row]) -> None:
    """A row at a time, since there can be millions."""
    with replacing(folder / f"{name}.json") as file:
        file.write(f'{{"format": "peerwatt-{name}", "version": {VERSION}, "{name}": [')
        file.writelines(f"{',' if place else ''}\n{json.dumps(row)}" for place, row in enumerate(rows))
        file.write("\n]}\n")
