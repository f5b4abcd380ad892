"""Gas an order from commit to settlement, and gas a member for pooling, for `midpoint` with a 2% fee."""

import random
from dataclasses import dataclass

from peerwatt.chain.node import TRANSACTION_GAS_CAP, Node
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Band, Opening, Order, Side, Step
from peerwatt.market.terms import Terms
from peerwatt.simulation.chain_venue import ChainVenue
from peerwatt.simulation.gas import Gas
from peerwatt.simulation.venue import Plan, seeded_salt
from scripts.benchmarks.figure import Figure
from tests.support.nodes import anvil

TARGET = 60_000
METERED_TARGET, HALF_METERED_TARGET = 68_600, 61_100
"""What the first release's metered market costs, to the next hundred. An order must never cost more."""
POOLING_TARGET = 25_000
BAND = Band(100_000, 200_000)
MIDDLE = 150_000


@dataclass(frozen=True)
class Case:
    """Half the members buy and half sell.

    If `all_cross`, every bid is above every ask, which is the dearest book. Otherwise prices are spread over
    the whole band, and about half of the orders trade.
    """

    members: int = 100
    steps: int = 1
    all_cross: bool = True
    metered: bool = False
    settlement: str = "retail"


def trade(case: Case, node: Node, slots: int) -> list[Gas]:
    """The gas of each slot in a new market. A slot's figure has the delivery of the slot two before it."""
    chance = random.Random(0)
    members = [f"m{seat}" for seat in range(case.members)]
    terms = Terms(fee_bps=200, metered=case.metered, settlement=case.settlement)
    deposits, retailer_deposit = dict.fromkeys(members, 10**20), 0 if terms.shared else 10**22
    venue = ChainVenue(Plan(terms, 0, 3600, [BAND] * slots, deposits, retailer_deposit), node)
    spent = []
    for slot in range(slots):
        if slot >= 2:
            deliver = venue.close_pool if terms.shared else venue.deliver
            deliver(slot - 2, {member: chance.randint(-3000, 3000) for member in members})
        openings = [
            Opening(Order(member, _steps(case, seat % 2 == 0, chance)), seeded_salt(0, slot, 0, seat))
            for seat, member in enumerate(members)
        ]
        venue.settle(clear(venue.collect(slot, 0, openings)))
        spent.append(venue.gas)
        venue.gas = Gas()
    return spent


def _steps(case: Case, buys: bool, chance: random.Random) -> tuple[Step, ...]:
    half = (MIDDLE, BAND.import_price) if buys else (BAND.export_price, MIDDLE)
    prices = half if case.all_cross else BAND
    side = Side.BUY if buys else Side.SELL
    return tuple(Step(side, chance.randint(100, 3000), chance.randint(*prices)) for _ in range(case.steps))


def _on_anvil(case: Case, slots: int = 2) -> list[Gas]:
    with anvil("--prune-history") as url:
        return trade(case, Node.connect([url], timeout=300), slots)


def measure() -> list[Figure]:
    first, returning = _on_anvil(Case())
    large = _on_anvil(Case(members=10_000))
    # Positions share a storage word for eight slots, so a metered market's figure is the mean of eight.
    metered, metered_half, pooled, pooled_half = (
        sum(_on_anvil(Case(all_cross=all_cross, metered=True, settlement=settlement), 10)[2:], Gas())
        for settlement in ("retail", "pool")
        for all_cross in (True, False)
    )
    large_pool = sum(_on_anvil(Case(members=2_000, settlement="pool"), 10)[2:], Gas())
    pooling = pooled.deliver // pooled.orders
    per_order = {
        "100 first orders, all cross": (first, 90_000),
        "100 orders, all cross": (returning, TARGET),
        "100 orders, half cross": (_on_anvil(Case(all_cross=False))[1], TARGET),
        "100 orders, all cross, metered": (metered, METERED_TARGET),
        "100 orders, half cross, metered": (metered_half, HALF_METERED_TARGET),
        "100 orders, all cross, pooled": (pooled, METERED_TARGET),
        "100 orders, half cross, pooled": (pooled_half, HALF_METERED_TARGET),
        "10,000 orders, all cross": (large[1], min(returning.per_order, TARGET) * 11 // 10),
        "100 five-step curves, all cross": (_on_anvil(Case(steps=5))[1], None),
    }
    largest = sum(large, large_pool).largest_transaction
    return [
        *(Figure(name, gas.per_order, "gas an order", most) for name, (gas, most) in per_order.items()),
        Figure("Delivery, all cross", metered.deliver // metered.orders, "gas an order"),
        Figure("Pooling 100 members", pooling, "gas a member", POOLING_TARGET),
        Figure(
            "Pooling 2,000 members",
            large_pool.deliver // large_pool.orders,
            "gas a member",
            pooling * 115 // 100,
        ),
        Figure("Largest transaction", largest, "gas", TRANSACTION_GAS_CAP),
    ]
