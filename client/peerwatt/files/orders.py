"""Order files."""

import csv
from pathlib import Path

from peerwatt.errors import InputError
from peerwatt.market.orders import Band, Order, Side, Step
from peerwatt.market.units import parse_decimal, parse_price


def read_orders(path: Path, *, band: Band | None = None) -> list[Order]:
    """The file's orders, in order of first appearance. A member's rows are the steps of its order."""
    steps: dict[str, list[Step]] = {}
    try:
        rows = csv.DictReader(path.read_text("utf-8-sig").splitlines())
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from error
    for line, row in enumerate(rows, 2):
        try:
            wh = parse_decimal(row["wh"], 0) if "wh" in row else parse_decimal(row["kwh"], 3)
            whole = row.get("whole", "") in ("1", "true", "yes")
            step = Step(Side(row["side"]), wh, parse_price(row["price"]), whole)
        except (KeyError, ValueError) as error:
            raise InputError(str(error), path, line) from error
        if band and not band.export_price <= step.price <= band.import_price:
            raise InputError("the price is outside the band", path, line)
        steps.setdefault(row["member"], []).append(step)
    return [Order(member, tuple(own)) for member, own in steps.items()]
