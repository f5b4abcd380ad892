"""No doubtful reading reaches anyone's money, and `status` says what the meter is waiting for."""

import json
import os
from dataclasses import replace

import pytest
from eth_account import Account

from peerwatt.chain.deployment import write_deployment
from peerwatt.chain.sandbox import play_account
from peerwatt.community.folder import CommunityFolder
from peerwatt.community.register import RegisterFile
from peerwatt.meters.reader import salvage_meters
from peerwatt.services import runtime
from peerwatt.services.meter import downloads
from peerwatt.services.troubles import Troubles
from tests.services.meter.test_downloads import FIRST, folder, table
from tests.services.test_troubles import Lookout, write_register
from tests.support.streets import ASK, BID, LOADS_WH

__all__ = ["folder"]

OTHERS = {"ann": 500, "cy": -600}
HOURS = range(8, 14)
"""From before the market began until the end of its second auction's slot."""


@pytest.fixture
def pool(open_street):
    street = open_street(settlement="pool", reading_slots=12)
    (street.folder / "readings").mkdir()
    street.reach(street.timing.reading_window(street.slot + 1)[0])
    return street


@pytest.fixture
def command(pool, peerwatt, monkeypatch):
    """Runs a command in the street's folder, with the meter's key."""
    monkeypatch.chdir(pool.folder)
    monkeypatch.setenv("PEERWATT_PASSWORD", "secret")
    monkeypatch.setenv("PEERWATT_KEYSTORE", "meter.json")
    monkeypatch.delenv("PEERWATT_DEPLOYMENT", raising=False)
    write_deployment(pool.folder / "deployment.json", pool.deployment)
    for name in ("meter", "ann"):
        keystore = Account.encrypt(play_account(name).key, "secret", kdf="pbkdf2", iterations=2)
        (pool.folder / f"{name}.json").write_text(json.dumps(keystore))
    return peerwatt


def start(street, **options):
    meter = street.meter(street.folder / "readings", **options)
    go_on(street)
    return meter


def go_on(street):
    street.play(street.now + 5, street.now + 10)


def last_call(street):
    street.play(street.timing.reading_window(street.slot)[1] - 1800)


def nem12(street, name, wh, quality):
    """Bob's half hours of the day, with a quality: A is measured, and E an estimate."""
    day = ",".join(["300,20240601", *[str(wh // 2)] * 48, quality, ",,20240602000000,"])
    text = f"100,NEM12,202406020000,A,B\n200,bob,E1,E1,E1,N1,1,Wh,30,\n{day}\n900\n"
    (street.folder / "readings" / name).write_text(text)


def test_an_implausible_reading_is_never_posted_or_listed_as_a_revision(pool):
    pool.download("1.csv", OTHERS | {"bob": 300_000}, HOURS)
    start(pool)
    assert pool.pooled() == {}
    troubles = Lookout(pool, pool.folder)
    assert troubles() == {"held_readings": ["bob"]} and "1.csv" not in troubles.found[0].text
    assert "(1.csv): implausible" in troubles.found[0].details[0]
    last_call(pool)
    go_on(pool)
    assert pool.pooled() == OTHERS and "bob" not in (pool.folder / "revisions.csv").read_text()

    pool.download("2.csv", {"bob": 300}, HOURS)
    go_on(pool)
    assert pool.pooled(pool.slot + 1) == LOADS_WH and "held_readings" not in troubles()


def test_a_release_is_for_the_readings_that_were_shown(pool, command):
    pool.download("1.csv", {"ann": 500, "bob": 300_000}, HOURS)
    start(pool)
    assert "peerwatt meter --release NAME" in command("status", "--state", ".").out
    release = "meter", "--addresses", "addresses.csv", "--release"
    assert "no readings are held for 'ann'" in command(*release, "ann").err
    assert "no meter has run here with the key" in command(*release, "bob", "--keystore", "ann.json").err
    assert "no report of a meter" in command(*release, "bob", "--state", "readings").err
    assert "bob, " in command(*release, "Bob").out

    pool.download("2.csv", {"bob": 400_000, "cy": -600}, HOURS)
    go_on(pool)
    assert pool.pooled() == {}
    assert "2.csv" in command(*release, "all").out
    go_on(pool)
    assert pool.pooled() == OTHERS | {"bob": 400_000}


def test_a_kind_that_is_accepted_is_not_held(pool, command, monkeypatch):
    pool.download("1.csv", OTHERS | {"bob": 300_000}, HOURS)
    pool.meter(pool.folder / "readings").kill()
    monkeypatch.setattr(runtime, "run", lambda step, _: step())
    meter = (
        "meter",
        "readings",
        "--addresses",
        "addresses.csv",
        "--replay",
        f"{pool.slot},2024-06-01T12:00Z,1h",
    )
    monkeypatch.setattr(downloads.Downloads, "_at_rest", lambda _, changed: list(changed))
    assert "--accept is one of implausible" in command(*meter, "--accept", "odd").err
    assert "are held back: implausible" in command(*meter).err and pool.pooled() == {}
    command(*meter, "--accept", "implausible")
    assert pool.pooled() == OTHERS | {"bob": 300_000}


def test_zeros_for_slots_that_were_still_to_come_are_not_posted_when_they_have_passed(open_street):
    pool = open_street(settlement="pool", reading_slots=12)
    pool.reach(pool.timing.reading_window(pool.slot)[0])
    pool.download("1.csv", dict.fromkeys(LOADS_WH, 0), range(8, 24))
    meter = start(pool)
    meter.kill()
    os.utime(pool.folder / "readings" / "1.csv")
    pool.reach(pool.timing.reading_window(pool.slot + 1)[0])
    start(pool)
    assert (pool.pooled(), pool.pooled(pool.slot + 1)) == (dict.fromkeys(LOADS_WH, 0), {})
    assert Lookout(pool, pool.folder)() == {"held_readings": list(LOADS_WH)}
    pool.download("2.csv", LOADS_WH, range(12, 14))
    go_on(pool)
    assert pool.pooled(pool.slot + 1) == LOADS_WH


def test_a_provisional_reading_waits_for_as_long_as_the_deadline_allows(pool):
    pool.download("1.csv", OTHERS, HOURS)
    nem12(pool, "estimate.csv", 200, "E52")
    start(pool)
    assert pool.pooled() == {} and Lookout(pool, pool.folder)() == {"held_readings": ["bob"]}
    last_call(pool)
    assert (pool.pooled(), pool.pooled(pool.slot + 1)) == (OTHERS | {"bob": 200}, {})
    nem12(pool, "final.csv", 300, "A")
    go_on(pool)
    assert pool.pooled(pool.slot + 1) == LOADS_WH


def test_a_retail_market_holds_its_traders_readings_too(open_street):
    street = open_street(metered=True, reading_slots=12)
    street.trade(ann=BID, bob=ASK)
    street.reach(street.timing.reading_window(street.slot)[0])
    street.download("1.csv", {"ann": 500_000})
    nem12(street, "estimate.csv", 200, "E52")
    start(street)
    assert not street.events("Delivered")
    last_call(street)
    assert [one.arguments["meteredWh"] for one in street.events("Delivered")] == [200]


def test_a_measured_reading_beats_an_estimate_that_came_later(pool):
    nem12(pool, "final.csv", 300, "A")
    start(pool)
    nem12(pool, "placeholder.csv", 200, "E52")
    pool.download("1.csv", OTHERS, HOURS)
    go_on(pool)
    assert pool.pooled() == LOADS_WH


def test_a_correction_still_wins_after_a_copy_has_lost_the_files_times(pool):
    placeholder = pool.download("placeholder.csv", {"bob": 1}, HOURS)
    meter = start(pool)
    pool.download("correction.csv", {"bob": 300}, HOURS)
    pool.step()
    meter.kill()
    os.utime(placeholder)
    pool.download("others.csv", OTHERS, HOURS)
    start(pool)
    assert pool.pooled() == LOADS_WH
    troubles = Troubles(pool.market, pool.folder)
    assert troubles.find(pool.node.block()) == []
    assert troubles.notes[-1].startswith("correction.csv and placeholder.csv disagree")


@pytest.mark.parametrize("seconds_apart", [0.01, 60])
def test_files_that_came_together_and_disagree_are_shown_and_held_if_they_were_copied(pool, seconds_apart):
    pool.download("others.csv", OTHERS, HOURS)
    os.utime(pool.download("a.csv", {"bob": 300}, HOURS), (100, 100))
    os.utime(outdated := pool.download("b.csv", {"bob": 1}, HOURS), (100, 100 + seconds_apart))
    start(pool)
    troubles = Lookout(pool, pool.folder)
    assert "files_disagree" in troubles() and "b.csv and a.csv" in troubles.found[-1].details[0]
    outdated.unlink()
    go_on(pool)
    assert pool.pooled()["bob"] == (300 if seconds_apart < 1 else 1) and "files_disagree" not in troubles()


@pytest.mark.parametrize("was_read", [False, True])
def test_a_member_with_no_readings_shows_at_once_beside_a_meter_with_no_member(pool, was_read):
    community = CommunityFolder(pool.folder, "Elm Street", "EUR", "UTC")
    write_register(pool, community, {"ann": "ann", "bob": "10023", "cy": "cy"})
    if was_read:
        pool.download("0.csv", {"10023": 300}, range(4, 8))
    pool.download("1.csv", OTHERS | {"10032": 300}, HOURS)
    start(pool, register=RegisterFile(community.register, community.zone))
    troubles = Lookout(pool, pool.folder, community)
    assert troubles() == {"unmatched_meter": ["bob"]} and "10032" not in troubles.found[0].text
    assert "10032 may be that of Bob Smith" in troubles.found[0].details[1]
    write_register(pool, community, {"ann": "ann", "bob": "010032", "cy": "cy"})
    go_on(pool)
    assert troubles() == {} and pool.pooled() == LOADS_WH


def test_slots_that_passed_their_deadline_unposted_show_and_a_running_meter_remembers_them_longer(pool):
    on_chain, reported = Lookout(pool), Lookout(pool, pool.folder)
    assert "missing_readings" not in on_chain()
    pool.reach(pool.timing.reading_window(pool.slot)[1])
    assert "missing_readings" in on_chain() and "with no reading posted" in on_chain.found[-1].text
    for member in pool.at.values():
        pool.market.send(pool.admin, "remove", member)
    pool.reach(pool.now + 5 * 86_400)
    start(pool)
    assert (on_chain(), reported()) == ({}, {"missing_readings": []})


def test_a_slot_that_awaited_nobodys_reading_is_not_unposted(pool):
    community = CommunityFolder(pool.folder, "Elm Street", "EUR", "UTC")
    rows = "".join(f"{name},{address},{name},2099-01-01\n" for name, address in pool.at.items())
    community.register.write_text(f"name,address,meter,from\n{rows}")
    start(pool, register=RegisterFile(community.register, community.zone))
    pool.play(pool.timing.reading_window(pool.slot)[1])
    go_on(pool)
    assert pool.events("PoolPage") and Lookout(pool, pool.folder, community)() == {}


def test_readings_from_before_the_market_began_show_in_status(pool, command):
    pool.download("1.csv", LOADS_WH)
    start(pool)
    assert json.loads(command("status", "--state", ".", "--json").out)["notes"] == []
    pool.download("0.csv", LOADS_WH, range(4))
    go_on(pool)
    assert "readings from before the market began" in command("status", "--state", ".").out


def test_what_is_posted_does_not_depend_on_the_words_of_the_readers_notes(folder, monkeypatch):
    def without_notes(*arguments):
        meters, faults = salvage_meters(*arguments)
        return replace(meters, notes=()), faults

    monkeypatch.setattr(downloads, "salvage_meters", without_notes)
    folder.drop("in.csv", table({"bob": [10, 30]}, columns="Usage (Wh)"))
    folder.drop("out.csv", table({"bob": [1, 20]}, columns="generation_wh"))
    assert folder.of("bob", 2) == [9, 10]


def test_whole_days_of_zeros_are_found_across_the_pages_of_slots(folder):
    zeros = (-FIRST % 1024 + 1024) // 96 * 96
    folder.drop("1.csv", table({"bob": [100] * zeros + [0] * 96 + [100] * 96}))
    found = folder.readings().doubted("bob", range(FIRST, FIRST + 3000))
    assert [(doubt, slots) for (doubt, _), slots in found.items()] == [
        ("zeros", list(range(FIRST + zeros, FIRST + zeros + 96)))
    ]
