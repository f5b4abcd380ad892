"""Of all results for a book, the contract accepts Python's and no other."""

import random
from dataclasses import replace
from functools import cache
from itertools import accumulate

import pytest

from peerwatt.chain.builds import market_build, signature_hash
from peerwatt.chain.node import Reverted
from peerwatt.chain.pages import whole_page
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Band
from tests.support.cast import (
    ADMIN,
    BAND,
    COIN,
    MEMBERS,
    PROVED,
    SPONSOR,
    band,
)
from tests.support.forgeries import forgeries, random_steps
from tests.support.rig import result

BANDS = [BAND, band(-5, 12), Band(-90, -10), Band(0, 5)]
BOOKS = 16
CLEAR = market_build().encode_call("clear", 0, result())[:4]
ERRORS = {signature_hash(entry)[:4] for entry in market_build().entries("error")}


def clear_call(auction, page):
    """What eth-abi would make of it, in a tenth of the time."""
    lists = [word(len(part)) + b"".join(map(words, part)) for part in page[2:]]
    offsets = accumulate(map(len, lists[:2]), initial=5 * 32)
    return CLEAR + b"".join([*map(word, (auction, 64, page.number, page.last, *offsets)), *lists])


@cache
def words(entry):
    return b"".join(map(word, entry))


def word(value):
    return (int(value, 16) if isinstance(value, str) else value).to_bytes(32, signed=True)


def rivals(book, page, terms):
    """Results that are sound in themselves: another rule's, and this rule's with the best step put last."""
    others = [whole_page(book, clear(book, mechanism), terms) for mechanism in PROVED]
    for side in ("bids", "asks"):
        rigged = replace(book, **{side: getattr(book, side)[1:] + getattr(book, side)[:1]})
        others.append(whole_page(rigged, clear(rigged, terms.mechanism), terms))
    return [other for other in others if other.trades != page.trades]


@pytest.mark.parametrize("mechanism", PROVED)
def test_pythons_result_passes_and_any_one_change_is_refused(deploy, mechanism):
    rig, chance = deploy(mechanism, fee_bps=200), random.Random(mechanism)
    rig.fund(SPONSOR, 100 * COIN)
    rig.market.set_bands(rig.by(ADMIN), {rig.slot + 1 + n: BANDS[n % len(BANDS)] for n in range(BOOKS)})
    trades = 0
    for _ in range(BOOKS):
        rig.next_auction()
        slot_band = rig.market.band(rig.slot)
        book = rig.collect({member: random_steps(chance, slot_band) for member in MEMBERS})
        page = rig.honest(book)
        for forged in (*forgeries(page, book), *rivals(book, page, rig.terms)):
            with pytest.raises(Reverted) as revert:
                rig.evm.node.call(rig.market.address, clear_call(rig.auction, forged))
            assert revert.value.data[:4] in ERRORS, forged
        assert clear_call(rig.auction, page) == market_build().encode_call("clear", rig.auction, page)
        assert rig.post(page).named("Settled")
        trades += len(page.trades)
    assert trades >= BOOKS
