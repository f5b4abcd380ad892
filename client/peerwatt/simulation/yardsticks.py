"""The two baselines that take long: the optimum, and the bills of batteries that plan with no community."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from peerwatt.agents.forecasts import LEAD
from peerwatt.agents.household import Household
from peerwatt.agents.situation import outlooks
from peerwatt.agents.strategies import find_strategy
from peerwatt.simulation.briefings import Briefings
from peerwatt.simulation.meter_indices import retail_costs
from peerwatt.simulation.optimum import Optimum, least_bill
from peerwatt.simulation.parallel import cores, in_background
from peerwatt.simulation.scenario import Member, Period

MIN_PARALLEL_PLANS = 4000
"""With fewer owners times slots than this, starting other processes would take most of what they save."""

_Part = Optimum | dict[str, int]


class Yardsticks:
    """One community's. They owe nothing to its market, and are worked out when first asked for."""

    def __init__(self, members: Sequence[Member], period: Period) -> None:
        self._members, self._period = members, period
        self._owners = [
            one for one in members if one.settings.stores and find_strategy(one.settings.strategy).plans
        ]
        self._started: Iterator[_Part] | None = None

    def start(self, busy_cores: int = 1) -> None:
        """Sets the other cores to work on them, if that is worth it."""
        owners, period = self._owners, self._period
        if self._started is None and len(owners) * len(period) >= MIN_PARALLEL_PLANS and cores() > 1:
            groups = min(cores() - busy_cores, len(owners))
            work: list[Callable[[], _Part]] = [partial(least_bill, self._members, period)]
            work += [partial(bills_planning_alone, owners[first::groups], period) for first in range(groups)]
            self._started = in_background(work)

    @cached_property
    def results(self) -> tuple[Optimum, dict[str, int]]:
        """The `least_bill`, and the owners' `bills_planning_alone`."""
        self.start(busy_cores=0)
        if self._started is None:
            return least_bill(self._members, self._period), bills_planning_alone(self._owners, self._period)
        (optimum, *groups), self._started = self._started, None
        assert isinstance(optimum, Optimum)
        bills = {name: bill for group in groups if isinstance(group, dict) for name, bill in group.items()}
        return optimum, {owner.name: bills[owner.name] for owner in self._owners}


def bills_planning_alone(owners: Sequence[Member], period: Period) -> dict[str, int]:
    """Each owner's retail bill with no community, if its batteries still planned against the tariff."""
    if not owners:
        return {}
    households = [Household(one.name, one.settings, period.slot_seconds, 0, one.limits) for one in owners]
    briefings = Briefings(owners, period, pooled=False)
    briefings.recall(0)
    metered_wh = np.array([owner.load_wh for owner in owners])

    def read(slots: Iterable[int]) -> None:
        for slot in slots:
            loads = zip(households, metered_wh[:, slot].tolist(), strict=True)
            metered_wh[:, slot] = readings = [one.read(period.starts[slot], wh) for one, wh in loads]
            briefings.deliver(slot, readings)

    forecasts = (outlooks(one.forecast, period.starts, period.utc_offsets, period.bands) for one in owners)
    for slot, expected in enumerate(zip(*forecasts, strict=True)):
        read([slot - LEAD] if slot >= LEAD else [])
        for household, outlook, briefing in zip(households, expected, briefings.of_members, strict=True):
            household.begin(outlook, briefing)
        Household.plan_together(households)
    read(range(max(len(period) - LEAD, 0), len(period)))
    return dict(zip([owner.name for owner in owners], retail_costs(metered_wh, period.bands), strict=True))
