"""A peer-to-peer energy market: sealed orders, cleared in Python, proved and settled on chain.

The names in `__all__` are the Python API. Every module inside the package is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from peerwatt.actions.payments import Payment
    from peerwatt.actions.wallet import Funds, LiveMarket, Wallet, connect
    from peerwatt.agents.situation import Situation
    from peerwatt.agents.strategies import register_strategy
    from peerwatt.audit.audit import Audit, audit_node, audit_record
    from peerwatt.errors import InputError, NodeError, PeerwattError, Refused
    from peerwatt.files.orders import read_orders
    from peerwatt.market.book import Book, Offer, Trade
    from peerwatt.market.history import History
    from peerwatt.market.mechanisms import clear, register_mechanism
    from peerwatt.market.orders import Band, Order, Side, Step
    from peerwatt.market.rounds import Closing
    from peerwatt.market.units import RATE_PER_PRICE, format_money, parse_money, parse_price
    from peerwatt.meters.hints import Hints
    from peerwatt.meters.reader import Meters, read_meters
    from peerwatt.meters.slots import SlotGrid
    from peerwatt.services.agent.manual_order import Ending
    from peerwatt.simulation.backtest import Backtest, Score, backtest
    from peerwatt.simulation.bills import Bill
    from peerwatt.simulation.books import seeded_book
    from peerwatt.simulation.chain_run import run_on_chain
    from peerwatt.simulation.comparison import Comparison, compare
    from peerwatt.simulation.demo_data import read_demo_meters
    from peerwatt.simulation.gas import Gas
    from peerwatt.simulation.indices import book_indices, run_indices
    from peerwatt.simulation.outcome import Baselines, Community, Outcome
    from peerwatt.simulation.settings import Settings
    from peerwatt.simulation.simulator import simulate
    from peerwatt.tariffs.tariff import Tariff, read_tariff

__all__ = [
    "RATE_PER_PRICE",
    "Audit",
    "Backtest",
    "Band",
    "Baselines",
    "Bill",
    "Book",
    "Closing",
    "Community",
    "Comparison",
    "Ending",
    "Funds",
    "Gas",
    "Hints",
    "History",
    "InputError",
    "LiveMarket",
    "Meters",
    "NodeError",
    "Offer",
    "Order",
    "Outcome",
    "Payment",
    "PeerwattError",
    "Refused",
    "Score",
    "Settings",
    "Side",
    "Situation",
    "SlotGrid",
    "Step",
    "Tariff",
    "Trade",
    "Wallet",
    "audit_node",
    "audit_record",
    "backtest",
    "book_indices",
    "clear",
    "compare",
    "connect",
    "format_money",
    "parse_money",
    "parse_price",
    "read_demo_meters",
    "read_meters",
    "read_orders",
    "read_tariff",
    "register_mechanism",
    "register_strategy",
    "run_indices",
    "run_on_chain",
    "seeded_book",
    "simulate",
]

# Each name is imported at its first use, so that the command starts without numpy or web3.
_HOMES = {
    "actions.payments": ("Payment",),
    "actions.wallet": ("Funds", "LiveMarket", "Wallet", "connect"),
    "agents.situation": ("Situation",),
    "agents.strategies": ("register_strategy",),
    "audit.audit": ("Audit", "audit_node", "audit_record"),
    "errors": ("InputError", "NodeError", "PeerwattError", "Refused"),
    "files.orders": ("read_orders",),
    "tariffs.tariff": ("Tariff", "read_tariff"),
    "market.book": ("Book", "Offer", "Trade"),
    "market.history": ("History",),
    "market.mechanisms": ("clear", "register_mechanism"),
    "market.orders": ("Band", "Order", "Side", "Step"),
    "market.rounds": ("Closing",),
    "market.units": ("RATE_PER_PRICE", "format_money", "parse_money", "parse_price"),
    "meters.hints": ("Hints",),
    "meters.reader": ("Meters", "read_meters"),
    "meters.slots": ("SlotGrid",),
    "services.agent.manual_order": ("Ending",),
    "simulation.backtest": ("Backtest", "Score", "backtest"),
    "simulation.bills": ("Bill",),
    "simulation.books": ("seeded_book",),
    "simulation.chain_run": ("run_on_chain",),
    "simulation.comparison": ("Comparison", "compare"),
    "simulation.demo_data": ("read_demo_meters",),
    "simulation.gas": ("Gas",),
    "simulation.indices": ("book_indices", "run_indices"),
    "simulation.outcome": ("Baselines", "Community", "Outcome"),
    "simulation.settings": ("Settings",),
    "simulation.simulator": ("simulate",),
}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"peerwatt.{module}"), name)
        raise AttributeError(f"module 'peerwatt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
