"""Strategies: each is one function from a member's situation to the steps of its order."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from peerwatt.agents.situation import Situation
from peerwatt.agents.strategies import simple, storage
from peerwatt.errors import InputError
from peerwatt.market.orders import Limits, Step, find_fault, plain_steps
from peerwatt.market.terms import check_rounds

Strategy = Callable[[Situation], Sequence[Step]]


class Entry(NamedTuple):
    """A strategy, and the rounds that a slot gets for it when a run does not set them."""

    function: Strategy | None
    """None for `lookahead`, which needs more than a situation. The household runs it."""
    rounds: int = 1

    @property
    def plans(self) -> bool:
        """Whether it reads a briefing."""
        return self.function is None


_BUILT_IN = {
    "limit": Entry(simple.limit),
    "ladder": Entry(simple.ladder),
    "random": Entry(simple.random),
    "concede": Entry(simple.concede, simple.CONCESSIONS),
    "storage": Entry(storage.storage, 10),
    "lookahead": Entry(None),
    "none": Entry(simple.none),
}
_REGISTRY = dict(_BUILT_IN)
_RESERVED = _BUILT_IN.keys() - {"lookahead", "none"}
"""The names that cannot be registered. A program that already used one of the other two keeps its meaning."""


def register_strategy(name: str, function: Strategy, *, rounds: int = 1) -> None:
    """Makes `function` a strategy that members can choose by `name`.

    Parameters
    ----------
    name : str
        The value for `strategy` in the settings. It cannot be that of a built-in strategy, other than
        `lookahead` or `none`.
    function : callable
        Is given a `Situation` in each round of each slot that has a forecast. It returns up to 8 steps, in
        whole Wh and millionths per kWh, or none to sit the round out.
    rounds : int
        How many rounds a slot gets when the run does not say.

    Examples
    --------
    >>> def buy_only(now):
    ...     return [peerwatt.Step(peerwatt.Side.BUY, now.buy_wh, now.bid_limit)] if now.buy_wh else []
    >>> peerwatt.register_strategy("buy-only", buy_only)
    >>> peerwatt.Settings(strategy="buy-only").strategy
    'buy-only'
    """
    if name in _RESERVED:
        raise InputError(f"{name!r} is a built-in strategy; choose another name")
    check_rounds(rounds)
    _REGISTRY[name] = Entry(partial(_checked, name, function), rounds)


def strategy_names() -> tuple[str, ...]:
    """The built-in strategies, then the registered ones."""
    return tuple(_REGISTRY)


def find_strategy(name: str) -> Entry:
    """The strategy with this name."""
    if name not in _REGISTRY:
        raise InputError(f"there is no strategy {name!r}; choose from {', '.join(_REGISTRY)}")
    return _REGISTRY[name]


def _checked(name: str, function: Strategy, now: Situation) -> list[Step]:
    given = function(now)
    try:
        steps = list(plain_steps(given))
    except InputError:
        raise InputError(f"the strategy {name!r} must return steps in whole numbers, not {given!r}") from None
    if steps and (fault := find_fault(steps, now.band, Limits(), now.settings.whole)):
        raise InputError(f"the strategy {name!r} made an invalid order for {now.member}: {fault}")
    return steps
