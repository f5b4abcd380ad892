"""One book taken through the contracts, from deposit to settlement."""

from collections.abc import Sequence

from peerwatt.chain.node import Node
from peerwatt.errors import InputError
from peerwatt.market.book import Book, Trade
from peerwatt.market.delivery import worst_cost
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Band, Opening, Order
from peerwatt.market.terms import Rule, Terms
from peerwatt.market.units import MAX_MONEY, RATE_PER_PRICE
from peerwatt.simulation.chain_venue import ChainVenue
from peerwatt.simulation.gas import Gas
from peerwatt.simulation.venue import Plan, seeded_salt


def clear_on_chain(
    orders: Sequence[Order],
    band: Band,
    terms: Terms,
    node: Node,
    *,
    seed: int = 0,
    as_published: bool = False,
) -> tuple[Book, Sequence[Trade], Gas]:
    """The book and the trades that a new market recorded. Raises `Refused` if it refuses the result."""
    deposits = {member: terms.bond + worst_cost(steps, band, terms.metered) for member, steps in orders}
    all_wh = sum(step.wh for order in orders for step in order.steps)
    width = (band.import_price - band.export_price) * RATE_PER_PRICE
    subsidy = all_wh * width if terms.rule is Rule.VCG else 0
    if sum(deposits.values()) + subsidy > MAX_MONEY:
        raise InputError("these orders need more money than a market can hold: check the units")

    venue = ChainVenue(Plan(terms, 0, 3600, [band], deposits, subsidy=subsidy), node)
    book = venue.collect(
        0, 0, [Opening(order, seeded_salt(seed, 0, 0, seat)) for seat, order in enumerate(orders, 1)]
    )
    settlement = venue.settle(clear(book, terms.mechanism, as_published=as_published))
    return book, settlement.trades, venue.gas
