import pytest

from peerwatt.errors import Refused
from peerwatt.market.book import draw_from
from tests.support.cast import (
    ANN,
    DAN,
    EVE,
    FUNDS,
    MEMBERS,
    buy,
    cost,
    crowd,
    sell,
)


def test_two_identical_sellers_each_win_half_of_a_thousand_ties(deploy):
    rig, wins = deploy(members=[ANN, DAN, EVE]), 0
    for _ in range(1000):
        book = rig.collect({ANN: buy(1, 18), DAN: sell(1, 12), EVE: sell(1, 12)})
        # The contract takes one result only, so this also shows that its draw is Python's.
        rig.post(rig.honest(book))
        wins += book.asks[0].member == DAN
        rig.next_auction()
    assert rig.balance(DAN) == FUNDS + cost(wins, 15)
    assert 450 <= wins <= 550


def test_the_contract_ranks_a_crowd_of_equals_as_python_does(deploy):
    members = crowd(40)
    rig = deploy(members=members)
    book = rig.collect({member: [buy(1, 11), sell(1, 19), buy(1, 11)] for member in members})
    page = rig.honest(book)
    for at in range(len(book.bids) - 1):
        rest = [*page.rest[:at], page.rest[at + 1], page.rest[at]]
        with pytest.raises(Refused, match=f"WrongTie.*{page.rest[at].member}"):
            rig.post(page._replace(rest=rest))
    assert rig.post(page).named("Settled")


def test_the_order_of_reveals_does_not_change_the_draw(rig):
    openings = rig.commit(dict.fromkeys(MEMBERS, buy(1, 15)))
    for batches in ([openings], [openings[4:], openings[3::-1]]):
        with rig.evm.undone():
            for batch in batches:
                rig.reveal(*batch)
            assert rig.market.auction(rig.auction).draw == draw_from(opening.salt for opening in openings)
