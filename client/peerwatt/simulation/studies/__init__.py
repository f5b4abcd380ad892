"""Published comparisons of mechanisms, repeated on packaged data or on data made from a seed."""

from collections.abc import Callable

from peerwatt.errors import InputError
from peerwatt.simulation.studies import double_auctions, lot_auctions, sixteen_traders, storage, wrong_trading
from peerwatt.simulation.studies.study import Study

STUDIES: dict[str, Callable[[int], Study]] = {
    "sixteen-traders": sixteen_traders.run,
    "lot-auctions": lot_auctions.run,
    "double-auctions": double_auctions.run,
    "wrong-trading": wrong_trading.run,
    "storage": storage.run,
}


def run_study(name: str, seed: int) -> Study:
    """Runs the study with this name."""
    if name not in STUDIES:
        raise InputError(f"there is no study {name!r}; choose from {', '.join(STUDIES)}")
    return STUDIES[name](seed)
