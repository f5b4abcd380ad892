import random

import pytest

from peerwatt.chain import logs
from peerwatt.chain.logs import read_logs
from peerwatt.chain.node import Log, Node
from peerwatt.errors import NodeError
from tests.support import proxy as faults
from tests.support.eventful import Stage
from tests.support.nodes import anvil


@pytest.fixture(scope="module")
def chain():
    with anvil() as url:
        stage = Stage(Node.connect([url]))
        stage.trade(stage.slot)
        yield url, stage.market.address, stage.record().logs


@pytest.fixture
def read(chain, monkeypatch):
    monkeypatch.setattr(logs, "PAUSES_SECONDS", (0,) * len(logs.PAUSES_SECONDS))
    url, market, every = chain

    def through(*misbehaviour, first=0, last=every[-1].block):
        with faults.proxy(url, *misbehaviour) as address:
            return read_logs(logs.patiently(lambda: Node.connect([address])), market, first, last)

    return through


@pytest.mark.parametrize("states", [1_000, 0], ids=["with a count", "without"])
@pytest.mark.parametrize(
    "fault",
    [
        faults.capping_ranges(1),
        faults.cutting_lists(1),
        faults.cutting_lists(6),
        faults.refusing(lambda logs, _: len(logs) > 2),
    ],
    ids=["ranges", "cut to one", "cut to six", "results"],
)
def test_every_log_comes_through(chain, read, fault, states):
    assert read(faults.keeping_states(states), fault) == chain[2]


@pytest.mark.parametrize("states", [1_000, 0], ids=["with a count", "without"])
def test_every_log_comes_through_dropped_connections(chain, read, states):
    assert read(faults.keeping_states(states), faults.dropping(0.15, random.Random(0))) == chain[2]


def test_both_ends_are_included(chain, read):
    first, last = chain[2][7].block, chain[2][-6].block
    assert read(first=first, last=last) == [log for log in chain[2] if first <= log.block <= last]
    assert read(first=last, last=first) == read(last=0) == []


def test_a_list_that_falls_short_of_the_contracts_count_is_an_error(read):
    with pytest.raises(NodeError, match="but the market counted"):
        read(faults.cutting_lists(0))


@pytest.mark.parametrize(
    "fault",
    [
        faults.cutting_lists(0),
        faults.failing(["eth_getLogs", "eth_getTransactionReceipt"], faults.Objection("Internal error")),
        faults.failing(["eth_getLogs"], None),
    ],
    ids=["missing", "error", "null"],
)
def test_a_node_that_lacks_the_logs_is_left_for_one_that_has_them(chain, monkeypatch, fault):
    monkeypatch.setattr(logs, "PAUSES_SECONDS", ())
    url, market, every = chain
    asked = []
    with faults.proxy(url, fault) as broken, faults.proxy(url, faults.noting_ranges(asked)) as healthy:
        node = Node.connect([broken, healthy])
        assert read_logs(node, market, 0, every[-1].block) == every
        assert node.logs(market, 0, every[-1].block) == every
    assert len(asked) == 2


def test_an_empty_count_from_a_dropped_state_is_not_taken_for_no_events(chain, read):
    assert read(faults.failing(["eth_call"], "0x")) == chain[2]


def test_pages_never_grow_wide_and_narrow_after_a_large_one():
    spans = []

    class Busy:
        def request(self, *_):
            return None

        def logs(self, _, first, last):
            spans.append(last - first + 1)
            return [Log(block, 0, "", (), "") for block in range(max(first, 200_000), last + 1)]

    pages = list(logs.read_pages(Busy(), "", 0, 240_000))[:-1]
    assert max(spans) == 20_000
    assert sum(len(page.logs) > 8_000 for page in pages) == 1


def test_blocks_that_the_node_does_not_have_are_an_error(read):
    with pytest.raises(NodeError, match="has no block"):
        read(last=10_000)
