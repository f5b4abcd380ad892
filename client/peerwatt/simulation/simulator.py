"""A whole run: from meter data and settings to an outcome."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from peerwatt.agents.strategies import find_strategy
from peerwatt.market.history import History
from peerwatt.simulation.backtest import score
from peerwatt.simulation.between_communities import Exchange, pool_between
from peerwatt.simulation.bills import make_bills, metered_without_market
from peerwatt.simulation.deposits import make_plan
from peerwatt.simulation.grid.limits import derive_limits, with_limits
from peerwatt.simulation.grid.network import PowerGrid
from peerwatt.simulation.grid.study import GridStudy
from peerwatt.simulation.loop import SlotLoop, Trace
from peerwatt.simulation.memory_venue import MemoryVenue
from peerwatt.simulation.meter_indices import possible_saving, tradable_wh, wrong_trading
from peerwatt.simulation.outcome import Community, Outcome
from peerwatt.simulation.scenario import Member, MeterData, Progress, Scenario, prepare
from peerwatt.simulation.settings import Settings
from peerwatt.simulation.shapley import shapley_savings
from peerwatt.simulation.venue import Plan, Venue
from peerwatt.simulation.yardsticks import Yardsticks
from peerwatt.tariffs.tariff import slot_warnings


def simulate(
    meters: MeterData,
    settings: Settings | None = None,
    *,
    progress: Progress | None = None,
    keep_auctions: bool = True,
) -> Outcome:
    """Runs a market in each community of `meters`, and bills its members.

    Parameters
    ----------
    meters : Meters or pandas.DataFrame
        The readings. A DataFrame that needs `Hints` must go through `read_meters` first.
    settings : Settings, optional
        The period, the prices, the market's rules and the members' behaviour.
    progress : callable, optional
        Is told the slots done and the slots in all.
    keep_auctions : bool
        If false, the histories hold statements alone, and memory does not grow with the trades.

    Returns
    -------
    Outcome
        The bills, trades and indices, with energy in Wh and money in 1e-18 of the currency.

    Examples
    --------
    >>> meters = peerwatt.read_demo_meters()
    >>> settings = peerwatt.Settings(days=1, settlement="pool", forecast="yesterday")
    >>> outcome = peerwatt.simulate(meters, settings)
    >>> outcome.saving == outcome.possible_saving
    True
    """
    settings = settings or Settings()
    return play(prepare(meters, settings), settings, progress=progress, keep_auctions=keep_auctions)


def play(
    scenario: Scenario,
    settings: Settings,
    *,
    venue: Callable[[Plan], Venue] = MemoryVenue,
    progress: Progress | None = None,
    keep_auctions: bool = True,
    start_yardsticks: bool = False,
) -> Outcome:
    """`simulate` with the forecasts already made. `settings` gives the market's rules and the seed.

    `venue` is called once for each community, in the order of `Outcome.communities`. A caller that will
    want the baselines can `start_yardsticks`, so that other cores work them out while the market runs.
    """
    period, terms = scenario.period, scenario.terms(settings)
    grid = limits = None
    if settings.grid is not None:
        grid = PowerGrid(Path(settings.grid), {one.name: one.settings.bus for one in scenario.members})
        if settings.grid_limits:
            limits = derive_limits(grid, scenario.members, period.slot_seconds)
            scenario = with_limits(scenario, limits)
    groups = scenario.communities()
    slots_done = count(1)

    def after_slot() -> None:
        if progress:
            progress(next(slots_done), len(period) * len(groups))

    communities = []
    for members in groups.values():
        plan = make_plan(members, period, terms)
        yardsticks = Yardsticks(members, period)
        if start_yardsticks and grid is None:
            yardsticks.start()
        trace = SlotLoop(members, period, settings, plan, venue(plan)).run(after_slot, keep_auctions)
        communities.append(_community(members, trace, yardsticks))
    traces = [community.trace for community in communities]
    if (fee := settings.fee_between()) is not None:
        communities = list(map(_with_exchange, communities, pool_between(traces, fee)))
    if settings.shapley:
        communities = [_with_shapley(community, settings.seed) for community in communities]
    metered_wh = np.vstack([trace.metered_wh for trace in traces])
    errors = score(scenario.members)
    study = None
    if grid is not None:
        names = [member.name for members in groups.values() for member in members]
        alone_wh = np.vstack([community.alone_wh for community in communities])
        study = GridStudy.of(grid, limits, period, names, metered_wh, alone_wh, progress)
    return Outcome(
        settings=settings,
        period=period,
        rounds=terms.rounds,
        communities=communities,
        wrong_trading=wrong_trading(np.vstack([trace.traded_wh for trace in traces]), metered_wh),
        forecast_mae_wh=errors.mae_wh,
        consumption_mape_percent=errors.consumption_mape_percent,
        generation_mape_percent=errors.generation_mape_percent,
        notes=list(notes_on(scenario, settings)),
        grid=study,
    )


def _community(members: Sequence[Member], trace: Trace, yardsticks: Yardsticks) -> Community:
    period, terms = trace.period, trace.terms
    name, statements = members[0].community, list(trace.accounts.statements.values())
    alone_wh = np.array([metered_without_market(member, period) for member in members])
    slot_wh = np.where(period.inverted, 0, tradable_wh(alone_wh))
    return Community(
        name=name,
        members=make_bills(members, trace, alone_wh),
        history=History(
            terms.mechanism, terms.fee_bps, period.slot_seconds, trace.auctions, statements, name
        ),
        tradable_wh=int(slot_wh.sum()),
        possible_saving=possible_saving(slot_wh, period.bands),
        subsidy=trace.accounts.subsidy,
        rounds=trace.rounds,
        homes=members,
        trace=trace,
        alone_wh=alone_wh,
        yardsticks=yardsticks,
    )


def _with_exchange(community: Community, exchange: Exchange) -> Community:
    savings = zip(community.members, exchange.savings, strict=True)
    bills = [replace(bill, bill=bill.bill - saving) for bill, saving in savings]
    return replace(community, members=bills, exchange=exchange)


def _with_shapley(community: Community, seed: int) -> Community:
    savings, errors, _ = shapley_savings(community.alone_wh, community.trace.period.bands, seed)
    values = zip(community.members, savings, errors, strict=True)
    bills = [replace(bill, shapley_saving=saving, shapley_error=error) for bill, saving, error in values]
    return replace(community, members=bills)


def notes_on(scenario: Scenario, settings: Settings) -> Iterator[str]:
    """What was assumed in reading the meters, and what a reader of the run's figures should know."""
    yield from scenario.notes
    if settings.tariff is not None:
        yield from slot_warnings(settings.tariff, scenario.period.starts, scenario.period.utc_offsets)
    if unread := sum(int(np.isnan(member.load_wh).sum()) for member in scenario.members):
        yield f"Readings missing in this run: {unread}. Each is left out of both of its member's bills."
    if inverted := sum(scenario.period.inverted):
        yield (
            f"Slots whose import price is below the export price: {inverted}. "
            "Nothing is traded or shared in them, and the retailer bills each member."
        )
    if settings.meter_delay_seconds and (
        blind := sum(int(np.isnan(member.forecast.net_wh).sum()) for member in scenario.members)
    ):
        share = blind / len(scenario.members) / len(scenario.period)
        yield f"In {share:.0%} of members' slots no recent reading had arrived to forecast from."
    if settings.totals_delay_seconds and not (
        scenario.terms(settings).shared
        and any(find_strategy(member.settings.strategy).plans for member in scenario.members)
    ):
        yield "Late totals change nothing in this run, since only `lookahead` in a pool reads them."
    if settings.between_communities is not None and len(scenario.communities()) == 1:
        yield "The meter data has one community, so there is no trade between communities."
    if settings.rounds == 1:
        for strategy in sorted({member.settings.strategy for member in scenario.members}):
            if find_strategy(strategy).rounds > 1:
                yield f"The strategy {strategy} moves its price between rounds, but a slot has only one."
    for name, members in scenario.communities().items():
        if len(members) == 1:
            yield f"{members[0].name} is alone in {name or 'the market'}, and has nobody to trade with."
