"""A whole run through the contracts."""

from collections.abc import Callable
from dataclasses import replace

from peerwatt.chain.node import Node
from peerwatt.errors import InputError
from peerwatt.simulation.chain_venue import ChainVenue
from peerwatt.simulation.gas import Gas
from peerwatt.simulation.outcome import Outcome
from peerwatt.simulation.scenario import MeterData, Progress, Scenario, prepare
from peerwatt.simulation.settings import Settings
from peerwatt.simulation.simulator import play
from peerwatt.simulation.venue import Plan


def run_on_chain(
    meters: MeterData,
    settings: Settings | None = None,
    *,
    rpc: str | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Runs the market of `simulate` through the contracts, with a throwaway market for each community.

    Parameters
    ----------
    meters : Meters or pandas.DataFrame
        The readings.
    settings : Settings, optional
        As for `simulate`, but with no meter delay and no trade between communities.
    rpc : str, optional
        The URL of a development node. By default the chain is inside this process.
    progress : callable, optional
        Is told the slots done and the slots in all.

    Returns
    -------
    Outcome
        What `simulate` gives, with the `gas` spent and each community's record for `audit_record`.

    Examples
    --------
    >>> settings = peerwatt.Settings(days=1, settlement="pool", forecast="yesterday", strategy="none")
    >>> outcome = peerwatt.run_on_chain(peerwatt.read_demo_meters(), settings)
    >>> peerwatt.audit_record(outcome.records[0]).ok
    True
    """
    settings = settings or Settings()
    node = node_for(settings, rpc)
    return play_on_chain(prepare(meters, settings), settings, node, progress)


def node_for(settings: Settings, rpc: str | None) -> Node:
    """Connects to the chain, after refusing settings that no contract can follow."""
    if settings.between_communities is not None:
        raise InputError(
            "--between-communities is for `simulate`: no contract settles trade between communities"
        )
    if settings.meter_delay_seconds:
        raise InputError("--meter-delay is for `simulate`: `run` posts each slot's readings as the slot ends")
    return Node.connect([rpc]) if rpc else Node.embedded()


def play_on_chain(
    scenario: Scenario,
    settings: Settings,
    node: Node,
    progress: Progress | None = None,
    keep_auctions: bool = True,
    make_venue: Callable[[Plan, Node], ChainVenue] = ChainVenue,
) -> Outcome:
    """`run_on_chain` with the forecasts already made. Records are kept only with the auctions."""
    venues: list[ChainVenue] = []

    def deploy(plan: Plan) -> ChainVenue:
        venues.append(make_venue(plan, node))
        return venues[-1]

    outcome = play(scenario, settings, venue=deploy, progress=progress, keep_auctions=keep_auctions)
    records = [venue.record() for venue in venues] if keep_auctions else []
    return replace(outcome, gas=sum((venue.gas for venue in venues), Gas()), records=records)
