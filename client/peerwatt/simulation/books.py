"""One auction's book from orders alone, outside any run."""

from collections.abc import Sequence

from peerwatt.market.book import Book, draw_from, rank
from peerwatt.market.orders import Band, Order
from peerwatt.simulation.venue import seeded_salt


def seeded_book(orders: Sequence[Order], band: Band, seed: int = 0) -> Book:
    """The book that a venue would make of these orders in its first auction, seating them as given."""
    seats = {order.member: seat for seat, order in enumerate(orders, 1)}
    return rank(orders, band, draw_from(seeded_salt(seed, 0, 0, seat) for seat in seats.values()), seats)
