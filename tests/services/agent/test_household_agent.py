import json
from datetime import UTC, datetime
from importlib.resources import files

import pytest

from peerwatt.chain.structs import Status
from peerwatt.demo.tape import Tape
from peerwatt.errors import InputError
from peerwatt.files.clock import Clock
from peerwatt.market.orders import Band, Limits
from peerwatt.market.rounds import Closing
from peerwatt.meters.reader import read_meters
from peerwatt.services.auctions import read_result
from peerwatt.simulation.settings import Settings
from peerwatt.simulation.simulator import simulate
from tests.support.streets import ASK, BID, DATA_START, LOADS_WH, UNIT, payer


def revealed(street):
    names = {address: name for name, address in street.at.items()}
    return {names[one.arguments["member"]]: one.arguments["steps"] for one in street.events("Revealed")}


def test_members_without_gas_trade_through_the_operator(street):
    operator, schedule = street.operator(), street.folder / "schedule.json"
    street.agent("ann", [operator], coin=0)
    street.agent("cy", [operator], coin=0, schedule=schedule)
    street.play_auction()
    street.play(street.windows.closes)

    assert revealed(street) == {"ann": (BID,), "cy": (ASK,)}
    assert street.account("cy").balance == 5 * UNIT + 75 * 10**15
    assert len({event.log.transaction for event in street.events("Committed")}) == 1
    assert street.senders_of("Settled") == [payer("operator")]
    kept = json.loads(schedule.read_text())
    assert (kept["start"], kept["traded_wh"]) == (street.slot * 3600, -500)


def test_with_no_operator_one_member_clears_and_each_frees_its_own_collateral(open_street):
    street = open_street(metered=True)
    agents = {name: street.agent(name) for name in LOADS_WH}
    windows = street.windows
    street.play(windows.commit_opens, windows.reveal_opens, windows.clear_opens, windows.clear_opens + 500)
    assert not street.events("Settled")
    street.play(windows.clear_opens + 550)
    first_turn = next(name for seat, name in enumerate(LOADS_WH, 1) if (seat + street.auction) % 3 == 0)
    assert street.senders_of("Settled") == [payer(first_turn)]

    street.market.send(street.admin, "setPaused", True)
    assert street.account("cy").collateral
    overdue = street.timing.reading_window(street.slot)[1] + street.timing.commit_seconds
    street.play(overdue, overdue + 10)
    for name, agent in agents.items():
        street.market.withdraw(agent.sender, street.account(name).balance, street.at[name])
        assert agent.member.journal.contents.open_slots == ()
    assert street.audit().ok


def test_no_member_posts_a_bounded_result_and_one_expires_the_auction(open_street):
    street = open_street(mechanism="vickrey")
    for name in LOADS_WH:
        street.agent(name)
    street.play_auction()
    street.market.send(street.admin, "setPaused", True)
    street.play(street.windows.closes + 1000)

    assert street.market.auction(street.auction).status is Status.EXPIRED and not street.events("PagePosted")
    assert [street.account(name).free for name in LOADS_WH] == [5 * UNIT] * 3


def test_orders_are_cut_or_skipped_so_that_no_bond_is_lost(street, caplog):
    agents = {name: street.agent(name) for name in LOADS_WH}
    street.market.withdraw(agents["ann"].sender, 5 * UNIT - 38 * 10**15, street.at["ann"])
    street.market.withdraw(agents["bob"].sender, 5 * UNIT - 9 * 10**15, street.at["bob"])
    street.market.admit(street.admin, {street.at["cy"]: Limits(0, 150)})
    street.play_auction()

    assert revealed(street) == {"ann": (BID._replace(wh=200),), "cy": (ASK._replace(wh=150),)}
    assert street.events("Settled")[0].arguments["forfeited"] == 0
    assert "was cut to fit" in caplog.text and "0.009 does not cover the bond" in caplog.text


def test_a_low_deposit_gets_a_warning_while_it_still_covers_the_order(street, caplog):
    ann = street.agent("ann")
    street.market.withdraw(ann.sender, 5 * UNIT - 2 * 10**17, street.at["ann"])
    street.play(*street.windows[:2])
    assert "the deposit is low: 0.2 is free" in caplog.text and revealed(street) == {"ann": (BID,)}


def test_the_agent_waits_a_little_for_the_meter_and_ignores_half_a_line(street, caplog):
    street.agent("ann")
    street.step()
    street.play(street.windows.closes)
    assert not street.events("Committed")
    with street.meter_file().open("a") as file:
        file.write("2024-06-01T11:00:00Z,ann,0.7")
        file.flush()
        street.play(street.now + 5)
        assert not street.events("Committed")
        file.write("5,0\n")
    street.play(street.now + 5, street.windows.closes + 1200)
    assert revealed(street) == {"ann": (BID._replace(wh=750),)}

    street.meter_file().write_text("nonsense\n")
    street.play(street.windows.closes + 3600 + 310)
    assert "last good readings stay in use" in caplog.text and len(street.events("Committed")) == 2


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("stranger", {}, "is not a member"),
        ("ann", {"coin": 0}, "none of the chain's coin"),
        ("ann", {"whole": True}, "no whole-only steps"),
        ("ann", {"forecast": "perfect"}, "only for simulations"),
        ("di", {}, "have no member 'di'"),
    ],
)
def test_an_agent_that_cannot_trade_says_why_at_once(open_street, name, options, cause):
    street = open_street(members=("ann", "di"))
    with pytest.raises(InputError, match=cause):
        street.agent(name, **options).agent.check()


BATTERY = {"capacity_kwh": 30, "charge_kw": 8, "initial_kwh": 12}
VEHICLE = {"capacity_kwh": 60, "charge_kw": 7, "departure_kwh": 20, "trip_kwh": 15}
HOUSEHOLDS = {
    "farm-01": {
        "strategy": "ladder",
        "bid_limit": 0.93,
        "vehicle": VEHICLE | {"arrival": "22:00", "departure": "03:00"},
    },
    "farm-03": {"strategy": "concede", "opening_bid": 1.21},
    "farm-12": {"strategy": "random"},
    "home-08": {"strategy": "limit", "ask_limit": 1.33},
    "home-13": {"strategy": "storage", "battery": BATTERY},
}


def test_agents_that_restart_in_every_round_trade_as_the_simulation_does(open_street):
    """Every strategy, a battery and a vehicle, in up to four rounds with a closing rule."""
    street, slots, closing = open_street(members=HOUSEHOLDS, rounds=4), 4, Closing(idle_rounds=1)
    street.sandbox.fund(street.market, dict.fromkeys(street.at.values(), 100 * UNIT))
    # The simulation starts at midnight, so the data is moved to put the sun there.
    header, *lines = (files("peerwatt") / "data" / "demo.csv").read_text().splitlines(keepends=True)
    rows = [line.split(",", 1) for line in lines if "2016-05-23" < line < "2016-05-28"]
    moved = [(datetime.fromisoformat(stamp).timestamp() - 8 * 3600, rest) for stamp, rest in rows]
    text = header + "".join(
        f"{datetime.fromtimestamp(time, UTC).isoformat()},{rest}"
        for time, rest in moved
        if rest.split(",")[0] in HOUSEHOLDS
    )
    (street.folder / "all.csv").write_text(text)
    start = datetime(2016, 5, 26, tzinfo=UTC)
    households = {name: table | {"forecast": "weighted"} for name, table in HOUSEHOLDS.items()}
    settings = Settings(start=start.date(), days=1, rounds=4, closing=closing, members=households)
    (history,) = simulate(read_meters([street.folder / "all.csv"]), settings).histories
    street.clock = Clock(street.slot, int(start.timestamp()), 3600)
    expected = {
        street.timing.auction(street.slot + (one.start - street.clock.start) // 3600, one.round): one
        for one in history.auctions
    }

    tape, operator = Tape(text, HOUSEHOLDS, street.folder / "tapes", street.clock, {}), street.operator()
    names, rounds_held = {address: name for name, address in street.at.items()}, []
    for auction in range(street.auction, street.auction + 4 * slots):
        tape.play_until(street.timing.slot_of(auction) - 1)
        windows = street.timing.windows(auction)
        agents = [
            street.agent(name, path=tape.paths[name], closing=closing, **households[name])
            for name in HOUSEHOLDS
        ]
        street.play(windows.commit_opens, windows.reveal_opens)
        for agent in agents:
            agent.kill()
        street.play(windows.clear_opens)

        outcome = read_result(street.market, auction, street.node.block())
        orders = {
            (names[member], step.wh, step.price) for (member, steps), _ in outcome.openings for step in steps
        }
        trades = [(names[one.buyer], names[one.seller], *one[2:]) for one in outcome.trades]
        wanted = expected.get(auction)
        offers = (*wanted.book.bids, *wanted.book.asks) if wanted else ()
        assert orders == {(offer.member, offer.wh, offer.price) for offer in offers}
        assert trades == [(one.buyer, one.seller, *one[2:]) for one in (wanted.trades if wanted else ())]
        rounds_held.append(bool(orders))

    assert slots < sum(rounds_held) < 4 * slots
    assert street.audit().ok and operator.store.auctions()


@pytest.mark.parametrize(
    ("band", "orders"), [(Band(0, 2_000_000), 1), (Band(0, 2_000_001), 0), (Band(-2_000_001, 200_000), 0)]
)
def test_the_agent_sits_out_a_band_over_ten_times_the_first(street, caplog, band, orders):
    street.market.set_bands(street.admin, {street.slot + 1: band})
    street.agent("ann")
    street.play(street.timing.windows(street.auction + 1).commit_opens + 600)
    assert len(street.events("Committed")) == orders
    assert ("beyond --max-price" in caplog.text) == (not orders)


@pytest.mark.parametrize(
    ("hours", "sold_wh", "warning"),
    [(1, [600], None), (2, [300], "stale, 120 min behind"), (26, [], "stale for over a day")],
)
def test_a_stale_feed_halves_the_order_and_then_ends_it(open_street, caplog, hours, sold_wh, warning):
    street = open_street(rounds=2)
    street.clock = Clock(street.slot, DATA_START + 3600 * hours, 3600)
    street.agent("cy")
    street.play(street.windows.commit_opens + 200, street.windows.reveal_opens)
    assert [step.wh for step in revealed(street).get("cy", ())] == sold_wh
    assert warning in caplog.text if warning else "stale" not in caplog.text

    # A second round would otherwise sell the other half.
    street.play(street.windows.closes)
    assert len(street.events("Committed")) == (2 if hours == 1 else len(sold_wh))
