import csv

import pytest

from peerwatt.chain.builds import earlier_builds
from peerwatt.chain.structs import PoolStatus
from peerwatt.errors import InputError
from peerwatt.services.meter.members import AddressFile, read_addresses
from tests.support.streets import ASK, BID, LOADS_WH, UNIT

ANN, BOB = "0x" + "a" * 40, "0x" + "b" * 40


class Killed(BaseException):
    pass


def addresses(street, members):
    path = street.folder / "own.csv"
    path.write_text("member,address\n" + "".join(f"{name},{at}\n" for name, at in members.items()))
    return AddressFile(path)


def revisions(street):
    with (street.folder / "revisions.csv").open() as file:
        rows = list(csv.DictReader(file))
    return [(row["member"], row["posted_wh"], row["revised_wh"], row["difference_wh"]) for row in rows]


@pytest.fixture
def pool(open_street):
    """A pooled street in which Ann has bought 500 Wh from Cy, and Bob has not ordered."""
    street = open_street(settlement="pool", reading_slots=8)
    street.trade(ann=BID, cy=ASK)
    (street.folder / "readings").mkdir()
    return street


def test_readings_are_posted_as_they_come_once_each_and_only_for_positions(open_street, caplog):
    street = open_street(metered=True)
    agents = [street.agent(name) for name in ("ann", "cy")]
    street.play_auction()
    for agent in agents:
        agent.kill()
    opens, deadline = street.timing.reading_window(street.slot)
    street.add_readings(11, LOADS_WH)
    street.add_readings(12, {"bob": 300, "cy": -450})

    def delivered():
        return [(one.arguments["member"], one.arguments["meteredWh"]) for one in street.events("Delivered")]

    meter = street.meter()
    meter.poster.check()
    street.play(opens - 10)
    assert delivered() == []
    street.play(opens)
    meter.kill()
    meter = street.meter()
    street.play(opens + 10)
    assert delivered() == [(street.at["cy"], -450)]

    meter.kill()
    silent = street.meter(register=addresses(street, {"nobody": street.at["ann"]}))
    street.play(deadline - 100)
    snapshot = street.node.request("evm_snapshot")
    street.play(deadline)
    assert "no reading for nobody came by the deadline" in caplog.text
    street.node.request("evm_revert", snapshot)

    silent.kill()
    street.add_readings(12, {"ann": 520})
    street.meter().step()
    assert delivered() == [(street.at["cy"], -450), (street.at["ann"], 520)]
    assert not street.events("NoPosition") and street.audit().ok


def test_a_pool_is_posted_with_the_newest_values_once_all_are_in_and_later_ones_are_listed(pool):
    meter = pool.meter(pool.folder / "readings")
    meter.poster.check()
    pool.download("1.csv", {"ann": 111, "cy": -600})
    (pool.folder / "readings" / "broken.csv").write_bytes(b"\0")
    pool.play(pool.timing.reading_window(pool.slot)[0])
    assert pool.pooled() == {}

    pool.download("2.csv", {"ann": 500, "bob": 300})
    pool.step()
    pool.step()  # The pool is not confirmed yet, and is not posted again.
    assert pool.pooled() == LOADS_WH and len(pool.events("PoolPage")) == 1
    # Bob pays 0.15 for the 100 Wh that Cy did not sell, and 0.20 for the other 125 Wh of his share.
    assert pool.market.pool(pool.slot).status is PoolStatus.CLOSED
    assert pool.account("bob").balance == 5 * UNIT - 40 * 10**15

    revised = pool.download("3.csv", {"ann": 450, "bob": 301, "cy": -700})
    pool.play(pool.now + 5)
    assert revisions(pool) == [("ann", "500", "450", "-50"), ("cy", "-600", "-700", "-100")]
    pool.download("4.csv", {"cy": -600})
    meter.kill()
    pool.meter(pool.folder / "readings")
    pool.play(pool.timing.reading_window(pool.slot + 1)[0])
    assert pool.pooled(pool.slot + 1) == {"ann": 450, "bob": 301, "cy": -600}
    assert revisions(pool) == [("ann", "500", "450", "-50")]

    (pool.folder / "revisions.csv").unlink()
    pool.download(revised.name, {"ann": 450, "bob": 301})
    pool.play(pool.now + 5)
    assert not (pool.folder / "revisions.csv").exists()
    pool.download("5.csv", {"bob": 0})
    pool.step()
    assert revisions(pool) == [("bob", "300", "0", "-300"), ("bob", "301", "0", "-301")]


def test_shortly_before_its_deadline_a_pool_is_posted_with_what_there_is(pool, caplog):
    pool.meter(pool.folder / "readings")
    pool.download("1.csv", {"cy": -600})
    deadline = pool.timing.reading_window(pool.slot)[1]
    pool.play(deadline - 3700)
    assert pool.pooled() == {}
    pool.play(deadline - 3600)
    assert pool.pooled() == {"ann": None, "cy": -600} and pool.pooled(pool.slot + 1) == {}
    assert f"slot {pool.slot}: no reading for ann, bob came by the deadline" in caplog.text

    pool.download("2.csv", {"ann": 500, "bob": 300})
    pool.play(pool.now + 5)
    assert revisions(pool) == [("ann", "", "500", "500"), ("bob", "", "300", "300")]
    assert pool.pooled(pool.slot + 1) == LOADS_WH


@pytest.mark.parametrize("sent", [1, 2, 3, 4])
def test_a_meter_that_is_killed_between_pages_goes_on_where_the_chain_stands(pool, monkeypatch, sent):
    pool.download("1.csv", LOADS_WH)
    pool.reach(pool.timing.reading_window(pool.slot)[0])
    meter, send, calls = pool.meter(pool.folder / "readings", page_size=1), pool.market.send, []

    def send_some(*arguments):
        if len(calls) == sent:
            raise Killed
        calls.append(arguments)
        return send(*arguments)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(pool.market, "send", send_some)
        meter.step()
    assert pool.market.pool(pool.slot).status is (PoolStatus.READING if sent < 3 else PoolStatus.CHARGING)
    meter.kill()
    pool.meter(pool.folder / "readings", page_size=1)
    pool.play(pool.now + 5)

    assert pool.pooled() == LOADS_WH and pool.market.pool(pool.slot).status is PoolStatus.CLOSED
    accounts = [pool.account(name) for name in LOADS_WH]
    assert sum(account.free for account in accounts) == 15 * UNIT
    assert accounts[1].balance == 5 * UNIT - 40 * 10**15


def test_a_pool_waits_for_one_who_traded_and_left_and_for_a_name_that_is_added_later(open_street):
    street = open_street(settlement="pool", reading_slots=8)
    street.trade(ann=BID, cy=ASK)
    street.market.send(street.admin, "remove", street.at["cy"])
    street.download("1.csv", {"ann": 500, "bob": 300})
    street.meter(street.folder / "readings", register=addresses(street, {"ann": street.at["ann"]}))
    street.play(street.timing.reading_window(street.slot + 1)[0])
    assert not street.events("PoolPage")

    addresses(street, street.at)
    street.step()
    assert (street.pooled(), street.pooled(street.slot + 1)) == ({}, {"ann": 500, "bob": 300})
    street.download("2.csv", {"cy": -600})
    street.step()
    assert street.pooled() == LOADS_WH


def test_weeks_of_open_slots_cost_no_request_each(open_street, monkeypatch):
    street = open_street(settlement="pool", reading_slots=2000)
    street.download("1.csv", {"ann": 500, "cy": -600}, range(9, 1500))
    street.reach(street.now + 1500 * 3600)
    request, methods = street.node.request, []
    monkeypatch.setattr(street.node, "request", lambda *call: methods.append(call[0]) or request(*call))
    street.meter(street.folder / "readings")
    street.play(street.now + 1, street.now + 3600)
    assert 0 < len(methods) < 100 and not street.events("PoolPage")


@pytest.mark.parametrize(
    ("metered", "key", "name", "cause"),
    [
        (False, None, "ann", "takes no readings"),
        (True, "ann", "ann", "is not a meter of this market"),
        (True, None, "di", "no member in the meter files has an address"),
    ],
)
def test_a_meter_that_could_post_nothing_says_why(open_street, metered, key, name, cause):
    street = open_street(metered=metered)
    meter = street.meter(sender=key and street.sender(key), register=addresses(street, {name: ANN}))
    with pytest.raises(InputError, match=cause):
        meter.poster.check()


def test_addresses_are_read_as_a_spreadsheet_saves_them(tmp_path):
    path = tmp_path / "addresses.csv"
    path.write_text(f"Our street\n\nAddress;Member\n{ANN};Zoë\n\n{BOB};Bob\n", encoding="utf-16")
    assert {name: address.lower() for name, address in read_addresses(path).items()} == {
        "Zoë": ANN,
        "Bob": BOB,
    }


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (f"ann,{ANN}\nann,{BOB}", "line 3: 'ann' comes twice"),
        (f"ann,{ANN}\nbob,{ANN}", "line 3: 0x.* comes twice"),
        ("ann,0x12", "line 2: .*not an address"),
        ("", "a row for each member"),
    ],
)
def test_a_bad_table_of_addresses_names_its_fault(tmp_path, rows, cause):
    (tmp_path / "addresses.csv").write_text(f"member,address\n{rows}\n")
    with pytest.raises(InputError, match=cause):
        read_addresses(tmp_path / "addresses.csv")


def test_the_meter_and_the_operator_serve_a_market_of_the_first_release(open_street, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("peerwatt.chain.market.market_build", lambda: earlier_builds()[0])
        street = open_street(metered=True)
    street.trade(ann=BID, cy=ASK)
    street.download("1.csv", {"bob": 300, "cy": -450})
    street.meter(street.folder / "readings")
    street.operator()
    street.play(*street.timing.reading_window(street.slot))
    assert [one.arguments["meteredWh"] for one in street.events("Delivered")] == [-450]
    assert [one.arguments["member"] for one in street.events("Released")] == [street.at["ann"]]
    assert street.audit().ok
