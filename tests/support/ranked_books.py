"""Ranked books for tests: written out, read from tests/data/books, or generated."""

import csv
import json
from pathlib import Path

from hypothesis import strategies as st

from peerwatt.market.book import Book, Offer, rank
from peerwatt.market.orders import Band, Order, Side, Step
from peerwatt.market.units import RATE_PER_PRICE, parse_price

FOLDER = Path(__file__).parents[1] / "data" / "books"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
BAND = Band(100_000, 200_000)
DRAW = bytes(32)


def book_of(bids, asks, band=BAND, draw=DRAW):
    """A book of (member, wh, price[, whole]) entries. Ties keep the order in which they are written."""
    steps = {}

    def offer(member, *rest):
        steps[member] = steps.get(member, -1) + 1
        return Offer(member, steps[member], *rest)

    return Book(
        tuple(sorted((offer(*bid) for bid in bids), key=lambda bid: -bid.price)),
        tuple(sorted((offer(*ask) for ask in asks), key=lambda ask: ask.price)),
        band,
        draw,
    )


def ranked(orders, band=BAND, draw=DRAW):
    """The book of these orders, their members seated in the order given."""
    return rank(orders, band, draw, {order.member: seat for seat, order in enumerate(orders, 1)})


def stored_book(name):
    with (FOLDER / f"{name}.csv").open() as file:
        orders = [
            Order(row["member"], (Step(Side(row["side"]), int(row["wh"]), parse_price(row["price"])),))
            for row in csv.DictReader(file)
        ]
    return ranked(orders, Band(*(parse_price(EXPECTED[name][end]) for end in Band._fields)))


def brief(trades):
    """(buyer, seller, wh, price) of trades that have one price, in whole millionths."""
    assert all(t.buyer_rate == t.seller_rate and t.buyer_rate % RATE_PER_PRICE == 0 for t in trades)
    return [(t.buyer, t.seller, t.wh, t.buyer_rate // RATE_PER_PRICE) for t in trades]


@st.composite
def books(draw, *, sizes=(1, 7, 50, 100, 100, 250, 333, 1000), max_steps=3, whole=False):
    """Valid books with many ties, in bands that are usual, negative, across zero or nearly shut."""
    band = draw(st.sampled_from([BAND, Band(-50_000, 120_000), Band(-90, -10), Band(0, 5), Band(0, 0)]))
    prices = st.integers(*band) | st.sampled_from([*band, sum(band) // 2])
    orders = []
    for number in range(draw(st.integers(2, 9))):
        limits = sorted(draw(st.lists(prices, min_size=1, max_size=max_steps)))
        lowest_ask = draw(st.sampled_from([*limits, band.import_price + 1]))
        steps = [
            Step(
                Side.BUY if price < lowest_ask else Side.SELL,
                draw(st.sampled_from(sizes)),
                price,
                whole and draw(st.booleans()),
            )
            for price in limits
        ]
        orders.append(Order(f"m{number}", tuple(steps)))
    return ranked(orders, band, draw(st.binary(min_size=32, max_size=32)))
