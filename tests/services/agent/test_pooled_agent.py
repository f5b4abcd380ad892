from peerwatt.agents.briefing import PoolTotals
from peerwatt.chain.pools import post_pool
from peerwatt.chain.sender import Sender
from peerwatt.chain.structs import OrderState, PoolStatus
from peerwatt.market.orders import Band
from peerwatt.services.agent.bulletin import Bulletin
from peerwatt.services.runtime import Moment
from tests.support.streets import BAND, LOADS_WH, UNIT


def post(street, slot, page_size=None, **readings):
    by_address = {street.at[name]: wh for name, wh in readings.items()}
    post_pool(street.market, street.admin, street.sandbox.meter, slot, by_address, page_size)


def test_a_pool_that_is_charged_between_commit_and_reveal_costs_no_bond(open_street, caplog):
    street = open_street(settlement="pool", reading_slots=1)
    ann = street.agent("ann")
    street.market.withdraw(ann.sender, 5 * UNIT - 138 * 10**15, street.at["ann"])
    street.play(street.windows.commit_opens)
    post(street, street.slot - 2, ann=500, cy=-600)
    assert street.account("ann").balance == (138 - 75) * 10**15
    street.play(street.windows.reveal_opens)

    # The whole order of 500 Wh would have needed 0.095. Her 500 Wh could have cost 0.1 at retail.
    assert street.account("ann").state is OrderState.REVEALED
    assert street.events("Revealed")[0].arguments["steps"][0].wh == 200
    assert "less 0.1 kept for pools" in caplog.text


def test_nothing_is_kept_for_a_pool_that_has_closed(open_street):
    street = open_street(settlement="pool", reading_slots=1)
    ann = street.agent("ann")
    street.market.withdraw(ann.sender, 5 * UNIT - 170 * 10**15, street.at["ann"])
    street.reach(street.windows.commit_opens)
    post(street, street.slot - 2, ann=500, cy=-600)
    street.play(street.now + 1, street.windows.reveal_opens)
    assert street.events("Revealed")[0].arguments["steps"][0].wh == 500


def test_the_agent_sits_out_an_inverted_band_without_a_warning(open_street, caplog):
    street = open_street(settlement="pool")
    inverted = Band(export_price=100_000, import_price=-20_000)
    street.market.set_bands(street.admin, {street.slot + 1: inverted, street.slot + 2: BAND})
    for hour in (11, 12):
        street.add_readings(hour, LOADS_WH)
    street.agent("ann")
    street.play(*(street.timing.windows(street.auction + later).commit_opens for later in (1, 2)))
    assert [event.arguments["auction"] for event in street.events("Committed")] == [street.auction + 2]
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_with_no_operator_or_meter_one_member_closes_an_overdue_pool(open_street):
    street = open_street(settlement="pool")
    agents = [street.agent(name) for name in LOADS_WH]
    street.play_auction()
    street.market.send(street.admin, "setPaused", True)
    street.reach(street.timing.reading_window(street.slot)[0])
    street.post_pages(1)

    overdue = street.timing.reading_window(street.slot)[1] + street.timing.commit_seconds
    street.play(overdue + 500)
    assert street.market.pool(street.slot).status is PoolStatus.READING
    street.play(overdue + 550, overdue + 1000)
    first = next(name for seat, name in enumerate(LOADS_WH, 1) if (seat + street.slot) % 3 == 0)
    assert set(street.senders_of("PoolCharged")) == {street.at[first].lower()}
    assert [street.account(name).collateral for name in LOADS_WH] == [0] * 3
    assert [agent.member.journal.contents.open_slots for agent in agents] == [()] * 3
    assert street.audit().ok


def test_the_bulletin_adds_up_each_closed_pool_once_and_sees_a_new_tariff(open_street):
    street = open_street(settlement="pool")
    slot, member, watch = street.slot, street.member("ann").member, street.watch()
    running, slots = Bulletin(member), range(slot - 2, slot + 6)
    street.reach(street.timing.reading_window(slot)[0])
    post(street, slot - 1, page_size=1, ann=70, bob=30, cy=-20)
    street.post_pages(1)
    street.reach(street.now + 1)
    assert running.pools(slots, watch.look()) == {slot - 1: PoolTotals(100, 20, 3)}
    assert set(running.bands(slots, watch.look()).values()) == {BAND}

    post(street, slot, cy=-600)
    street.market.set_bands(street.admin, {slot + 4: Band(1, 2)})
    street.reach(street.now + 1)
    for bulletin in (running, Bulletin(member)):
        assert bulletin.pools(slots, watch.look()) == {
            slot - 1: PoolTotals(100, 20, 3),
            slot: PoolTotals(500, 600, 2),
        }
        assert list(bulletin.bands(slots, watch.look()).values()) == [BAND] * 6 + [Band(1, 2)] * 2


def test_a_pool_that_a_reorganisation_undid_is_read_again(open_street):
    street = open_street(settlement="pool", reading_slots=2)
    ann, slot, node = street.agent("ann"), street.slot - 2, street.market.node
    street.reach(street.windows.commit_opens)
    bulletin, snapshot = Bulletin(ann.member), node.request("evm_snapshot")
    for wh in (500, 300):
        post_pool(
            street.market,
            Sender(node, street.admin.account),
            street.sandbox.meter,
            slot,
            {street.at["ann"]: wh},
        )
        head = node.block()
        assert bulletin.pools(range(slot, slot + 1), Moment(head, head)) == {slot: PoolTotals.of([wh])}
        node.request("evm_revert", snapshot)
