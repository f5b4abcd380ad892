"""An order file and the band that goes with it. Import it late."""

from pathlib import Path

from peerwatt.errors import InputError
from peerwatt.files.orders import read_orders
from peerwatt.market.orders import Band, Order
from peerwatt.market.units import format_price, parse_price
from peerwatt.simulation.books import price_range


def read_order_file(
    path: Path, export_price: str | None, import_price: str | None
) -> tuple[list[Order], Band]:
    """The orders, and the band. An edge that is not given is the file's lowest or highest price."""
    orders = read_orders(path)
    low, high = price_range(orders)
    band = Band(
        low if export_price is None else parse_price(export_price),
        high if import_price is None else parse_price(import_price),
    )
    if band.export_price > band.import_price:
        floor, ceiling = map(format_price, band)
        raise InputError(f"the export price {floor} is above the import price {ceiling}")
    if low < band.export_price or high > band.import_price:
        read_orders(path, band=band)  # Raises, naming the line.
    return orders, band
