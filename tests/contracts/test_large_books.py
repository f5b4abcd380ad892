"""No transaction passes 16,777,216 gas or 128 KB, whatever the size of the book or the close."""

import pytest

from peerwatt.chain import pages
from peerwatt.chain.addresses import checksummed
from peerwatt.chain.closes import MAX_SEATS, apply_close
from peerwatt.chain.node import TRANSACTION_GAS_CAP
from peerwatt.chain.pages import digests
from peerwatt.chain.pools import line_digests, lines_in
from peerwatt.chain.seals import split_signature
from peerwatt.chain.sender import MAX_TRANSACTION_BYTES
from peerwatt.chain.structs import ReadingsPage, Status, pack_entry, pack_line, pack_step
from peerwatt.market.orders import Band, Limits
from peerwatt.market.units import MAX_WH
from tests.support.cast import (
    ADMIN,
    ANN,
    BAND,
    BOB,
    BOND,
    CLEARER,
    COIN,
    FUNDS,
    GRID,
    KEYS,
    METER,
    RELAY,
    RESERVE,
    RETAILER,
    SPONSOR,
    STRANGER,
    band,
    buy,
    cost,
    crowd,
    sell,
)
from tests.support.rig import Rig, reasons, result

FEW, MANY = 10, 30
NO_LIMITS = Limits(0, 0)
"""With no balance either, an account's first storage word is zero, and so dearest to write."""


def test_a_book_of_2000_settles_in_pages(evm):
    members = crowd(2000)
    rig = Rig(evm, "trade-reduction", members=members, funds=0, bond=0, band=band(0, 20), fee_bps=200)
    # Every deposit is a block, so only the 500 buyers whose bids are above zero have funds.
    for buyer in members[:500]:
        rig.fund(buyer, COIN)
    orders = {buyer: buy(101, 19 - n / 100) for n, buyer in enumerate(members[:500])}
    orders |= dict.fromkeys(members[500:1000], buy(100, 0))
    orders |= {seller: sell(100, 1 + n / 100) for n, seller in enumerate(members[1000:])}
    mined = rig.trade(orders)

    assert len(mined.named("PagePosted")) > 2
    assert len(mined.named("TradesSettled")) > 2
    assert sum(event.arguments["count"] for event in mined.named("TradesSettled")) > 990
    for receipt in mined.receipts:
        sent = evm.node.request("eth_getTransactionByHash", receipt.transaction)
        assert int(sent["gas"], 16) <= TRANSACTION_GAS_CAP
        assert len(sent["input"]) // 2 < MAX_TRANSACTION_BYTES
    assert (rig.status, rig.market.auction(rig.auction).reveals) == (Status.SETTLED, 2000)
    assert sum(map(rig.balance, (*members, GRID))) + rig.view("undistributed") == 500 * COIN


def need(rig, sender, function, *arguments):
    """The gas that a call must be given, which unlike the gas used is before refunds, and its size."""
    data = rig.market.contract.build.encode_call(function, *arguments)
    call = {"from": sender, "to": rig.market.address, "data": f"0x{data.hex()}"}
    return rig.evm.node.number("eth_estimateGas", call, "latest"), len(data)


def assert_bound(bound, need_for):
    """`need_for(count)` measures a call with so many entries."""
    (few_gas, few_bytes), (many_gas, many_bytes) = need_for(FEW), need_for(MANY)
    gas, size = (many_gas - few_gas) // (MANY - FEW), (many_bytes - few_bytes) // (MANY - FEW)
    assert gas <= bound
    most = len(next(pages.batches(range(10**4), lambda _: bound, TRANSACTION_GAS_CAP)))
    assert few_gas + (most - FEW) * bound <= TRANSACTION_GAS_CAP
    assert few_bytes + (most - FEW) * size <= MAX_TRANSACTION_BYTES - 512


def with_unbooked_dividends(evm, bond, **terms):
    """A market whose crowd has never ordered and owns nothing but dividends."""
    rig = Rig(evm, "trade-reduction", members=[ANN, BOB], funds=1000 * COIN, bond=bond, metered=True, **terms)
    rig.admit(*crowd(MANY))
    rig.trade({ANN: [buy(10**6, 20)] * 2, BOB: [sell(10**6, 10)] * 2})
    rig.next_auction()
    return rig


@pytest.mark.parametrize(
    ("settlement", "bound"), [("retail", pages.ADMISSION_GAS), ("pool", pages.POOLED_ADMISSION_GAS)]
)
def test_the_bound_for_an_admission(deploy, settlement, bound):
    rig = deploy(settlement=settlement)
    entries = [(member, MAX_WH, MAX_WH) for member in crowd(MANY)]
    rig.trade({ANN: buy(1, 15)}, silent=[BOB])
    assert_bound(bound, lambda count: need(rig, ADMIN, "admit", entries[:count]))


def test_the_bound_for_a_band(rig):
    rig.market.set_bands(rig.by(ADMIN), dict.fromkeys(range(rig.slot + 1, rig.slot + 1000), BAND))
    entries = [(rig.slot + 1000 + n, Band(-1, -1)) for n in range(MANY)]
    assert_bound(pages.BAND_GAS, lambda count: need(rig, ADMIN, "setBands", entries[:count]))


def test_the_bound_for_a_commitment(evm):
    rig = with_unbooked_dividends(evm, BOND)
    rig.admit(*crowd(MANY), limits=NO_LIMITS)
    sealed = [rig.seal(rig.opening(member, buy(1, 15))) for member in crowd(MANY)]
    entries = [(member, commitment, *split_signature(signature)) for member, commitment, signature in sealed]
    assert_bound(pages.COMMIT_GAS, lambda n: need(rig, RELAY, "relayCommits", rig.auction, entries[:n]))
    assert not reasons(rig.relay(*sealed))


@pytest.mark.parametrize("steps", [1, 2, 5, 8])
def test_the_bound_for_an_opening(evm, steps):
    rig = with_unbooked_dividends(evm, 0)
    openings = rig.commit(dict.fromkeys(crowd(MANY), [sell(333, 15)] * steps))
    rig.admit(*crowd(MANY), limits=NO_LIMITS)
    evm.skip_to(rig.windows.reveal_opens)
    entries = [(order.member, salt, [*map(pack_step, order.steps)]) for order, salt in openings]
    assert_bound(
        pages.reveal_gas(openings[0]), lambda n: need(rig, RELAY, "reveal", rig.auction, entries[:n])
    )
    assert not reasons(rig.reveal(*openings))


def paired(evm, mechanism, **terms):
    """A book whose last trades each join two second steps, which have a storage word of their own."""
    buyers, sellers = crowd(2 * MANY)[:MANY], crowd(2 * MANY)[MANY:]
    rig = Rig(evm, mechanism, members=buyers + sellers, funds=0, bond=0, fee_bps=200, **terms)
    for account in (*buyers, SPONSOR, *(sellers if rig.terms.metered else ())):
        rig.fund(account, FUNDS)
    orders = dict.fromkeys(buyers, (buy(333, 19), buy(333, 18)))
    book = rig.collect(orders | dict.fromkeys(sellers, (sell(333, 11), sell(333, 12))))
    rig.admit(*sellers, limits=NO_LIMITS)
    return rig, book


@pytest.mark.parametrize("terms", [{}, {"metered": True}, {"settlement": "pool"}], ids=str)
@pytest.mark.parametrize("mechanism", ["midpoint", "vcg", "vickrey"])
def test_the_bound_for_a_trade(evm, mechanism, terms):
    rig, book = paired(evm, mechanism, **terms)
    trades = rig.honest(book).trades

    def first_page(count):
        return need(rig, CLEARER, "clear", rig.auction, result(*trades[:count], last=False))

    def last_page(count):
        with evm.undone():
            rig.post(result(*trades[:-count], last=False))
            return need(rig, CLEARER, "clear", rig.auction, result(*trades[-count:], number=1))

    def settlement(count):
        return need(rig, STRANGER, "settle", rig.auction, digests(trades)[-count - 1], trades[-count:])

    assert_bound(pages.trade_gas(rig.terms), first_page)
    assert_bound(pages.trade_gas(rig.terms), last_page)
    rig.post(result(*trades, last=False))
    rig.post(result(number=1))
    assert_bound(pages.trade_gas(rig.terms), settlement)


@pytest.mark.parametrize("settlement", ["retail", "pool"])
def test_the_bounds_for_a_cut_and_a_step_of_the_rest(evm, settlement):
    rig, book = paired(evm, "trade-reduction", settlement=settlement)
    steps = [(bid.member, 1, ask.member, 1) for bid, ask in zip(book.bids, book.asks, strict=True)][MANY:]
    cuts, rest = [pages.Cut(*pair) for pair in steps], [pages.StepId(*pair[:2]) for pair in steps]
    for bound, field, entries in [(pages._CUT_GAS, "cuts", cuts), (pages._REST_GAS, "rest", rest)]:
        firsts = {n: result(last=False)._replace(**{field: entries[:n]}) for n in (FEW, MANY)}
        assert_bound(bound, {n: need(rig, CLEARER, "clear", rig.auction, firsts[n]) for n in firsts}.get)


def test_the_bound_for_a_reading(evm):
    # Each buyer has spent its last coin, and the retailer, which is empty, comes to owe it a credit.
    buyers = crowd(MANY)
    rig = Rig(evm, "pay-as-bid", members=[*buyers, ANN], funds=cost(333, 18), metered=True)
    rig.fund(ANN, FUNDS)
    rig.trade(dict.fromkeys(buyers, buy(333, 18)) | {ANN: sell(333 * MANY, 12)})
    rig.admit(*buyers, limits=NO_LIMITS)
    opens, deadline = rig.timing.reading_window(rig.slot)

    def delivery(count):
        readings = dict.fromkeys(buyers[:count], -1)
        signature = split_signature(rig.market.domain.sign_readings(KEYS[METER], rig.slot, readings))
        return need(rig, RELAY, "deliver", rig.slot, [*readings], [*readings.values()], *signature)

    evm.skip_to(opens)
    assert_bound(pages.READING_GAS, delivery)
    rig.fund(RETAILER, FUNDS)
    assert_bound(pages.READING_GAS, delivery)
    evm.skip_to(deadline)
    assert_bound(pages.READING_GAS, lambda count: need(rig, RELAY, "release", rig.slot, buyers[:count]))


def test_the_bounds_for_entering_and_charging_a_pools_line(evm):
    # Each member has traded, has been admitted anew, has dividends to book and an open order of eight steps
    # under a long tariff, and has its reading cut.
    rig, members = (
        Rig(evm, "trade-reduction", members=[ANN, BOB], funds=1000 * COIN, settlement="pool"),
        crowd(MANY),
    )
    rig.admit(*members)
    for member in members:
        rig.fund(member, COIN)
    rig.market.set_bands(rig.by(ADMIN), dict.fromkeys(range(rig.slot + 1, rig.slot + 1000), BAND))
    rig.trade(dict.fromkeys(members, buy(333, 20)) | {ANN: [buy(10**5, 19)] * 2, BOB: [sell(10**5, 10)] * 2})
    slot = rig.slot
    rig.end_slot()
    rig.admit(STRANGER)
    rig.next_auction()
    rig.collect(dict.fromkeys(members, [sell(33, 15)] * 8))

    def page(count, last):
        readings = (
            dict.fromkeys([ANN, BOB, *members], None) if last else dict.fromkeys([ANN, BOB, *members[:count]])
        )
        return ReadingsPage(0, last, readings | dict.fromkeys(members[:count], 10**6))

    def entry(count, last):
        signature = split_signature(rig.market.domain.sign_page(KEYS[METER], slot, page(count, last)))
        return need(rig, RELAY, "postReadings", slot, page(count, last).encode(), *signature)

    charging = 8_000  # What a last page adds for each line.
    assert_bound(pages.POOL_LINE_GAS - charging, lambda count: entry(count, last=False))
    assert entry(MANY, last=True)[0] - entry(MANY, last=False)[0] <= MANY * charging
    lines = lines_in(
        rig.market.post_readings(rig.by(RELAY), slot, page(MANY, False), KEYS[METER]).events, slot
    )
    assert all(0 < line.counted_wh < line.reading_wh for line in lines[2:])
    rig.post_page({}, after=MANY + 2, slot=slot)

    def charge(count):
        return need(
            rig,
            STRANGER,
            "chargePool",
            slot,
            line_digests(lines)[-count - 1],
            [*map(pack_line, lines[-count:])],
        )

    assert_bound(pages.POOL_CHARGE_GAS, charge)


def page_need(rig, amounts, **changes):
    """The gas that the first page of this close needs."""
    with rig.evm.undone():
        entries = [*map(pack_entry, rig.propose(amounts, **changes).entries)]
        rig.advance(MANY * FUNDS)
        return need(rig, STRANGER, "applyClose", entries)[0]


def test_the_largest_proposal_and_its_dearest_page(evm):
    rig = Rig(evm, "trade-reduction", members=[ANN, BOB], funds=1000 * COIN, settlement="monthly", notice=0)
    sharers, members = [checksummed(f"0x{2**160 - n:x}") for n in range(1, MAX_SEATS - MANY - 1)], crowd(MANY)
    rig.admit(*members)
    for member in members:
        rig.fund(member, COIN)
    rig.market.set_bands(rig.by(ADMIN), dict.fromkeys(range(rig.slot + 1, rig.slot + 1000), BAND))
    first_slot = rig.slot
    for _ in range(4):
        rig.trade({ANN: [buy(10**5, 20)] * 2, BOB: [sell(10**5, 10)] * 2})
        evm.skip_to(evm.now + 23 * 3600)
        rig.next_auction()
    rig.collect(dict.fromkeys(members, [sell(33, 15)] * 8))

    # What each unit of a page's work can cost. The debtors have dividends to book and a long order open.
    idle = page_need(rig, {})
    day = (idle - page_need(rig, {}, end_slot=first_slot + 1)) / 3
    debit = (page_need(rig, dict.fromkeys(members, FUNDS) | {RESERVE: -MANY * FUNDS}) - idle) / MANY
    credit = (page_need(rig, dict.fromkeys(members, -FUNDS) | {RESERVE: MANY * FUNDS}) - idle) / MANY
    unit = max(day, debit / 12, credit / 11)

    rig.admit(*sharers, limits=NO_LIMITS)
    proposal = rig.proposal(dict.fromkeys(sharers, -1) | {RESERVE: len(sharers)})
    signature = split_signature(rig.market.domain.sign_close(KEYS[METER], proposal))
    gas, size = need(rig, RELAY, "propose", proposal.encode(), *signature)
    assert len(rig.seats) == MAX_SEATS and gas <= TRANSACTION_GAS_CAP and size <= MAX_TRANSACTION_BYTES - 512

    # The last page of a close of zeros does next to nothing but read the list.
    rig.propose({})
    reading = apply_close(rig.market, rig.by(STRANGER)).receipts[-1].gas_used
    # A page ends with the entry that takes it to 1,800 units, which may be a debtor's with 366 days.
    assert reading + (1799 + 381) * unit <= TRANSACTION_GAS_CAP


def test_the_bounds_for_a_booking_and_a_late_band(evm):
    members = crowd(MANY)
    rig = Rig(evm, members=(), settlement="monthly", past_slots=1)
    rig.admit(*members, limits=NO_LIMITS)
    rig.close(dict.fromkeys(members, 1) | {RESERVE: -MANY})
    rig.fund(RESERVE, MANY * COIN)
    payments = [(member, COIN, member[-32:].encode()) for member in members]
    assert_bound(pages.BOOKING_GAS, lambda count: need(rig, RESERVE, "book", payments[:count]))
    changes = [(rig.slot - MANY + n, Band(-1, -1)) for n in range(MANY)]
    assert_bound(pages.AMENDMENT_GAS, lambda n: need(rig, ADMIN, "amendBands", rig.slot, changes[:n]))
