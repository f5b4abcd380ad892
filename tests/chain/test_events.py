import pytest
from eth_abi import abi
from hypothesis import given
from hypothesis import strategies as st

from peerwatt.chain.builds import market_build, signature_hash
from peerwatt.chain.events import decode
from peerwatt.chain.node import Log
from peerwatt.chain.sandbox import play_account
from peerwatt.chain.structs import PostedTrade, pack_step, unpack_step
from peerwatt.errors import InputError
from peerwatt.market.orders import Side, Step

MEMBER = play_account("member").address
TOPICS = {entry["name"]: f"0x{signature_hash(entry).hex()}" for entry in market_build().entries("event")}
TRADE = PostedTrade(MEMBER, 7, MEMBER, 0, 2**32 - 1, -(2**79), 2**79 - 1)
STEPS = st.builds(
    Step, st.sampled_from(Side), st.integers(0, 2**32 - 1), st.integers(-(2**39), 2**39 - 1), st.booleans()
)


def log(name, types, values):
    indexed = (
        f"0x{abi.encode([kind], [value]).hex()}" for kind, value in (("uint48", 3), ("address", MEMBER))
    )
    return Log(1, 0, "0x00", (TOPICS[name], *indexed), f"0x{abi.encode(types, values).hex()}")


def page():
    return log(
        "PagePosted", ["uint32", "(address,uint8,address,uint8,uint32,int80,int80)[]"], [2, [TRADE] * 2]
    )


def test_a_page_decodes_at_the_edges_of_every_field():
    assert decode(page()).arguments == {"auction": 3, "poster": MEMBER, "index": 2, "trades": (TRADE, TRADE)}


@given(st.lists(STEPS, max_size=8))
def test_steps_survive_packing_and_a_log(steps):
    revealed = log("Revealed", ["bytes32", "uint80[]"], [bytes(32), [pack_step(step) for step in steps]])
    assert decode(revealed).arguments["steps"] == tuple(steps)


@pytest.mark.parametrize("step", [Step(Side.BUY, 2**32, 0), Step(Side.BUY, -1, 0), Step(Side.SELL, 1, 2**39)])
def test_a_step_that_does_not_fit_is_refused_and_not_wrapped(step):
    with pytest.raises(InputError, match="outside the range"):
        pack_step(step)


def test_unknown_flags_are_not_a_step():
    with pytest.raises(ValueError, match="not a step"):
        unpack_step(4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: log._replace(topics=()), "not an event"),
        (lambda log: log._replace(topics=log.topics[:2]), "wrong topics"),
        (lambda log: log._replace(topics=(*log.topics[:2], "0x" + "f" * 64)), "not an address"),
        (lambda log: log._replace(data=log.data + "00"), "malformed list"),
        (lambda log: log._replace(data=log.data[:-64]), "malformed list"),
        (lambda log: log._replace(data="0x01" + log.data[4:]), "does not fit uint32"),
    ],
)
def test_a_malformed_log_is_an_error(change, message):
    with pytest.raises(ValueError, match=message):
        decode(change(page()))
