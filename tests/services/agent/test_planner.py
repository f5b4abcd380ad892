"""`lookahead` in a live pooled market."""

import json
from datetime import UTC, datetime

from peerwatt.agents.battery import Setpoint, batteries_of, follow
from peerwatt.agents.settings import MemberSettings
from peerwatt.chain.pools import post_pool
from peerwatt.demo.tape import Tape
from peerwatt.files.clock import Clock
from peerwatt.market.orders import Band, Limits
from peerwatt.market.rounds import Closing
from peerwatt.meters.reader import Hints, read_meters
from peerwatt.services.agent.household_agent import Agent
from peerwatt.services.agent.planner import Planner
from peerwatt.services.agent.store import open_home_store
from peerwatt.services.auctions import read_result
from peerwatt.services.feed import Feed
from peerwatt.simulation.demo_data import read_demo_meters
from peerwatt.simulation.settings import Settings
from peerwatt.simulation.simulator import simulate
from tests.support.streets import BAND, UNIT

LOOKAHEAD = {"strategy": "lookahead", "forecast": "weighted"}
BATTERY = {"capacity_kwh": 30, "charge_kw": 8, "initial_kwh": 6}
VEHICLE = {"capacity_kwh": 60, "charge_kw": 7, "departure_kwh": 20, "trip_kwh": 15}
# No two have the same price limit, because the draw that breaks a tie is not the simulation's.
HOUSEHOLDS = {
    "farm-01": LOOKAHEAD
    | {"ask_limit": 1.07, "bid_limit": 0.96, "vehicle": VEHICLE | {"arrival": "22:00", "departure": "04:00"}},
    "farm-03": LOOKAHEAD | {"ask_limit": 1.13, "bid_limit": 0.94, "battery": BATTERY},
    "home-08": LOOKAHEAD | {"ask_limit": 1.16, "bid_limit": 0.93},
    "home-13": LOOKAHEAD | {"battery": BATTERY},
}
START = int(datetime(2016, 5, 26, tzinfo=UTC).timestamp())


def start_agent(street, name, path, table):
    """As the command makes it, with its store on disk."""
    process = street.member(name)
    store = process.stack.enter_context(open_home_store(street.folder / name / "home.sqlite", 3600))
    feed, settings = Feed([path], Hints(), 3600, street.clock), MemberSettings.from_table(table)
    planner = Planner(feed, name, settings, process.member, 0, store=store)
    process.step = Agent(
        process.member, planner, street.watch(), Closing(), street.folder / f"{name}.json"
    ).step
    return process


def schedule_of(street, name):
    return json.loads((street.folder / f"{name}.json").read_text())


def sunny_midnight():
    """Four days of the demo's readings, moved so that the sun is up when the last one begins."""
    grid = read_demo_meters().on_grid(3600)
    first = (START + 8 * 3600 - grid.start) // 3600
    loads = {name: grid.net_wh[grid.members.index(name)] for name in HOUSEHOLDS}
    return "timestamp,member,consumption_wh,generation_wh\n" + "".join(
        f"{datetime.fromtimestamp(START + 3600 * hour, UTC).isoformat()},{name},{max(wh, 0)},{max(-wh, 0)}\n"
        for hour in range(-72, 24)
        for name in HOUSEHOLDS
        for wh in [int(loads[name][first + hour])]
    )


def test_agents_that_restart_in_every_slot_order_and_steer_as_the_simulation_does(open_street):
    street, text, slots = open_street(members=HOUSEHOLDS, settlement="pool"), sunny_midnight(), 6
    street.sandbox.fund(street.market, dict.fromkeys(street.at.values(), 100 * UNIT))
    street.clock = Clock(street.slot, START, 3600)
    (street.folder / "all.csv").write_text(text)
    meters = read_meters([street.folder / "all.csv"])
    day = datetime.fromtimestamp(START, UTC).date()
    (community,) = simulate(
        meters, Settings(start=day, days=1, settlement="pool", members=HOUSEHOLDS)
    ).communities
    books = {auction.start: auction.book for auction in community.history.auctions}
    metered_wh = dict(zip(HOUSEHOLDS, community.trace.metered_wh.astype(int).tolist(), strict=True))
    loads_wh = dict(zip(HOUSEHOLDS, meters.on_grid().net_wh[:, 72:].tolist(), strict=True))
    real = {name: batteries_of(MemberSettings.from_table(table), 3600) for name, table in HOUSEHOLDS.items()}

    tape, names = Tape(text, HOUSEHOLDS, street.folder / "tapes", street.clock, {}), list(HOUSEHOLDS)
    street.operator()
    for hour in range(slots):
        slot, windows = street.slot + hour, street.timing.windows(street.auction + hour)
        tape.play_until(slot - 1)
        street.reach(windows.commit_opens)
        if hour >= 2:
            readings = {street.at[name]: metered_wh[name][hour - 2] for name in names}
            post_pool(street.market, street.admin, street.sandbox.meter, slot - 2, readings)
        agents = [start_agent(street, name, tape.paths[name], HOUSEHOLDS[name]) for name in names]
        street.play(street.now + 1, windows.reveal_opens)
        for agent in agents:
            agent.kill()
        street.play(windows.clear_opens)

        openings = read_result(street.market, street.auction + hour, street.node.block()).openings
        book = books[START + 3600 * hour]
        assert {(member, step.wh, step.price) for (member, steps), _ in openings for step in steps} == {
            (street.at[offer.member], offer.wh, offer.price) for offer in book.bids + book.asks
        }
        for name in names if hour else ():
            if real[name]:
                setpoints = [Setpoint(**one) for one in schedule_of(street, name)["setpoints"].values()]
                shown_wh = follow(real[name], START + 3600 * (hour - 1), loads_wh[name][hour - 1], setpoints)
                assert shown_wh == metered_wh[name][hour - 1]

    assert all(metered_wh[name][: slots - 1] != loads_wh[name][: slots - 1] for name in names if real[name])
    assert len(street.events("Settled")) == slots and street.audit().ok


def test_a_battery_charges_ahead_of_a_dear_tariff_on_the_chain_within_its_limit(open_street):
    street = open_street(members=("ann", "bob"), settlement="pool")
    street.market.admit(street.admin, {street.at["bob"]: Limits(900, 900)})
    street.market.set_bands(street.admin, {street.slot + 1: Band(BAND.export_price, 900_000)})
    table = LOOKAHEAD | {"battery": {"capacity_kwh": 10, "charge_kw": 3}}
    for name in street.at:
        start_agent(street, name, street.meter_file(), table)
    street.play(*street.windows)

    def steered_wh(name, load_wh):
        battery = batteries_of(MemberSettings.from_table(table), 3600)
        return follow(battery, 0, load_wh, [Setpoint(**schedule_of(street, name)["setpoints"]["battery"])])

    assert (steered_wh("ann", 500), steered_wh("bob", 300)) == (3500, 900)
    orders = {one.arguments["member"]: one.arguments["steps"] for one in street.events("Revealed")}
    assert sum(step.wh for step in orders[street.at["bob"]]) == 900
