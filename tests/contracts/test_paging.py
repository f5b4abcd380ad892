import pytest

from peerwatt.chain.structs import Status
from tests.support.cast import (
    ANN,
    BOB,
    CAT,
    CLEARER,
    COIN,
    DAN,
    EVE,
    FAY,
    FUNDS,
    MEMBERS,
    PROVED,
    SPONSOR,
    STRANGER,
    buy,
    sell,
)
from tests.support.rig import accepted_trades, paginate, posted, result

ORDERS = {
    ANN: [buy(100, 19), buy(40, 18)],
    BOB: buy(50, 17),
    CAT: [buy(100, 16), buy(5, 10)],
    DAN: [sell(120, 11), sell(30, 12)],
    EVE: sell(100, 15),
    FAY: sell(100, 20),
}


def post_all(rig, pages, poster=CLEARER):
    for page in pages:
        rig.post(page, poster)


@pytest.mark.parametrize("mechanism", [*PROVED, "vickrey"])
def test_the_page_size_changes_nothing(deploy, mechanism):
    rig = deploy(mechanism, fee_bps=200, metered=True)
    rig.fund(SPONSOR, COIN)
    whole, outcomes = rig.honest(rig.collect(ORDERS)), []
    for size in (1, 2, 3, 99):
        with rig.evm.undone():
            post_all(rig, paginate(whole, size))
            rig.market.settle(rig.by(STRANGER), rig.auction, whole.trades)
            outcomes.append((rig.status, rig.accounts()))
    assert outcomes == [(Status.SETTLED, outcomes[-1][1])] * 4


@pytest.fixture
def pages(rig):
    """Three pages: two of trades, then one with the rest."""
    return paginate(rig.honest(rig.collect(ORDERS)), 3)


def test_no_money_moves_before_the_last_page(rig, pages):
    before = rig.accounts()
    post_all(rig, pages[:-1])
    assert (rig.status, rig.accounts()) == (Status.OPEN, before)


def test_a_poster_who_stops_half_way_blocks_nobody(rig, pages):
    rig.post(pages[0], STRANGER)
    post_all(rig, pages)
    with rig.refuses("AuctionNotOpen"):
        rig.post(pages[1], STRANGER)


def test_an_unfinished_result_expires_whole(rig, pages):
    post_all(rig, pages[:-1])
    rig.evm.skip_to(rig.windows.closes)
    with rig.refuses("TooLate"):
        rig.post(pages[-1])
    assert [rig.market.account(member).free for member in MEMBERS] == [FUNDS] * 6


def test_a_lie_on_an_early_page_is_caught_by_the_last_and_blocks_nobody(rig, pages):
    # This page is in order as far as it goes, since nothing has named DAN's better asks yet.
    rig.post(result(posted(ANN, EVE, 100, 17), last=False), STRANGER)
    with rig.refuses("BetterOrderSkipped", DAN):
        rig.post(result(rest=[DAN], number=1), STRANGER)
    with rig.refuses("OrderLeftOut"):
        rig.post(result(number=1), STRANGER)
    post_all(rig, pages)
    assert accepted_trades(rig.events()) == [trade for page in pages for trade in page.trades]


def test_a_refused_page_leaves_the_attempt_as_it_was(rig, pages):
    rig.post(pages[0])
    with rig.refuses("WrongPrice"):
        rig.post(result(posted(BOB, DAN, 10, 15, steps=(0, 1)), number=1, last=False))
    post_all(rig, pages[1:])
    assert rig.status == Status.ACCEPTED


def test_of_two_posters_the_first_to_finish_wins(rig, pages):
    for page in pages[:-1]:
        rig.post(page, ANN)
        rig.post(page, BOB)
    assert rig.post(pages[-1], BOB).named("Accepted")[0].arguments["poster"] == BOB
    with rig.refuses("AuctionNotOpen"):
        rig.post(pages[-1], ANN)


def test_page_zero_starts_afresh(rig, pages):
    post_all(rig, pages[:2])
    rig.post(pages[0])
    with rig.refuses("PageOutOfOrder", "page 1"):
        rig.post(pages[2])
    post_all(rig, pages[1:])


def test_a_page_is_not_repeated_or_added_to_anothers_attempt(rig, pages):
    post_all(rig, pages[:2])
    with rig.refuses("PageOutOfOrder", "page 2"):
        rig.post(pages[1])
    with rig.refuses("PageOutOfOrder", "page 0"):
        rig.post(pages[2], STRANGER)


def test_an_attempt_does_not_carry_into_the_next_auction(rig, pages):
    post_all(rig, pages[:2])
    rig.next_auction()
    rig.collect(ORDERS)
    with rig.refuses("PageOutOfOrder", "page 0"):
        rig.post(pages[2])


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ({"rest": [CAT]}, result(posted(ANN, DAN, 100, 17, 14))),
        ({"rest": [CAT]}, result(cuts=[(BOB, EVE)])),
        ({"cuts": [(ANN, DAN)]}, result(posted(BOB, EVE, 100, 17, 14))),
    ],
)
def test_trades_cuts_and_rest_keep_their_order_across_pages(deploy, first, then):
    rig = deploy("trade-reduction")
    bids = {ANN: buy(100, 19), BOB: buy(100, 17), CAT: buy(100, 13)}
    rig.collect(bids | {DAN: sell(100, 11), EVE: sell(100, 14)})
    rig.post(result(**first, last=False))
    with rig.refuses("ProofOutOfOrder"):
        rig.post(then._replace(number=1))
