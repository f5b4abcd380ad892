"""`peerwatt agent`: one household in a live market."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from peerwatt.cli.commands import argument, option
from peerwatt.cli.defaults import config_tables
from peerwatt.cli.live_options import ProcessFlags, Relays, Replay, parse_replay
from peerwatt.cli.meter_options import MeterFlags
from peerwatt.cli.options import parse_slot
from peerwatt.community.folder import CommunityFolder, find_folder
from peerwatt.errors import InputError, located
from peerwatt.market.units import parse_price
from peerwatt.meters.hints import Hints

if TYPE_CHECKING:
    from peerwatt.agents.settings import MemberSettings
    from peerwatt.services.agent.devices.settings import MqttSettings
    from peerwatt.services.feed import Feed


def agent(
    flags: ProcessFlags,
    reader: MeterFlags,
    files: Annotated[
        list[Path] | None, argument("[METERS]...", "Growing meter files. With --mqtt they are optional.")
    ] = None,
    member: Annotated[str | None, option("NAME", "This household's name, in files and topics.")] = None,
    relay: Relays = None,
    forecast: Annotated[str | None, option("NAME", "How to forecast: {forecasts}. [default: auto]")] = None,
    strategy: Annotated[str | None, option("NAME", "How to order: {strategies}. [default: ladder]")] = None,
    max_price: Annotated[
        str | None, option("P", "Sit out a slot whose band goes beyond P. [default: 10 times the first band]")
    ] = None,
    idle_rounds: Annotated[int, option("N", "Leave a slot after N rounds in a row with no trade.")] = 0,
    tail_rounds: Annotated[int, option("N", "Leave a slot when its last N rounds brought little.")] = 0,
    tail_percent: Annotated[int, option("X", "Little is under X percent of the slot's volume.")] = 5,
    schedule: Annotated[
        Path | None, option("FILE", "Keep the current slot's net purchase here, for a battery's controller.")
    ] = None,
    mqtt: Annotated[
        str | None, option("URL", "The broker of the home's devices, as in mqtt://127.0.0.1:1883.")
    ] = None,
    stale_after: Annotated[str, option("LENGTH", "Trade cautiously once readings are this late.")] = "1h",
    replay: Replay = None,
) -> None:
    """Trade for one household, from its meter file or its own devices, until stopped."""
    from peerwatt.chain.builds import keccak
    from peerwatt.market.rounds import Closing
    from peerwatt.services.agent.devices.meter import DeviceMeter
    from peerwatt.services.agent.household_agent import Agent
    from peerwatt.services.agent.planner import Planner
    from peerwatt.services.agent.relays import HttpRelay
    from peerwatt.services.agent.store import open_home_store
    from peerwatt.services.agent.totals import LateTotals
    from peerwatt.services.agent.trader import open_trader
    from peerwatt.services.feed import Feed
    from peerwatt.services.runtime import log, logging_to_stderr, run, state_path

    hints, folder = reader.hints(), find_folder()
    settings, devices = _home(reader.config, folder, mqtt, forecast=forecast, strategy=strategy)
    if not files:
        hints = _without_files(hints, settings, devices, reader.config)
    closing, clock = Closing(idle_rounds, tail_rounds, tail_percent), parse_replay(replay)
    limit, stale_seconds = None if max_price is None else parse_price(max_price), parse_slot(stale_after)
    process = flags.process()
    market, address = process.market, process.sender.address
    # A random price must be the same after a restart, and a secret from everyone else.
    seed = int.from_bytes(keccak(b"peerwatt strategy seed" + process.sender.account.key)[:16])
    with logging_to_stderr(), open_trader(process, relay) as trader, ExitStack() as stack:
        feed = Feed(files or [], hints, market.timing.slot_seconds, clock)
        path = state_path(process.state, "home", market.domain, address, ".sqlite")
        store = stack.enter_context(open_home_store(path, feed.clock.slot_seconds))
        meter = bridge = None
        if devices:
            from peerwatt.services.agent.devices.bridge import Bridge, Identity

            meter = DeviceMeter(store, feed.clock, settings, devices.meter_includes_batteries)
            identity = Identity(
                name=member or address[2:10].lower(),
                client_id=f"pw{market.address[2:10]}{address[2:10]}",
                currency=folder.currency if folder else None,
                batteries=[name for name in ("battery", "vehicle") if getattr(settings, name)],
            )
            bridge = Bridge(devices, identity, meter, store, feed.clock, market.timing.slot_seconds)
        relays = [HttpRelay(url, process.watch.pace.request_seconds) for url in relay or ()]
        planner = Planner(
            feed,
            # In a community's folder `member` is the register's name, which a home's own file does not use.
            None if folder and files and _holds_one_member(feed) else member,
            settings,
            trader,
            seed,
            store=store,
            meter=meter,
            stale_seconds=stale_seconds,
            totals=LateTotals(market, process.sender.account, relays, feed, store),
        )
        running = Agent(trader, planner, process.watch, closing, schedule, limit, bridge)
        running.check()
        log.info("trading as %s, with its journal in %s", address, trader.journal.path)
        if bridge:
            stack.enter_context(bridge)
        run(running.step, process.watch.pace.poll_seconds, running.is_done)


def _home(
    config: Path | None, folder: CommunityFolder | None, broker: str | None, **flags: str | None
) -> tuple["MemberSettings", "MqttSettings | None"]:
    """The file's `[household]` table under the `flags`, and its `[mqtt]` table under `broker`."""
    from peerwatt.agents.settings import MemberSettings

    tables = config_tables(config, "household", "meters", "mqtt")
    table = tables.get("household", {}) | {key: value for key, value in flags.items() if value is not None}
    with located(config):
        settings = MemberSettings.from_table(table, "household")
    if broker is None and "mqtt" not in tables:
        return settings, None
    from peerwatt.services.agent.devices.settings import read_mqtt_settings

    base = folder.path if folder and config == folder.config("agent") else Path()
    return settings, read_mqtt_settings(tables.get("mqtt", {}), broker, config, base)


def _without_files(
    hints: Hints, settings: "MemberSettings", devices: "MqttSettings | None", config: Path | None
) -> Hints:
    """Checks that the agent can do without meter files, which would also have given it the home's clock."""
    if devices is None:
        settings_file = f", or set `files` or [mqtt] in {config}" if config else ""
        raise InputError(f"the agent needs readings: name a meter file or give --mqtt{settings_file}")
    if settings.vehicle and not hints.timezone:
        raise InputError("a vehicle's times are on the household's clock: give --timezone")
    return replace(hints, timezone=hints.timezone or "UTC")


def _holds_one_member(feed: "Feed") -> bool:
    with suppress(InputError):  # The agent reports it, once it has seen any sealed order through.
        return len(feed.grid.members) == 1
    return False
