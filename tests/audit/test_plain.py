import json
import zlib
from collections import Counter, defaultdict

import pytest

from peerwatt.audit.findings import Notice, Topic
from peerwatt.audit.plain import dumps, loads
from peerwatt.audit.state import Output
from peerwatt.chain.node import Node
from peerwatt.chain.structs import Role
from peerwatt.market.orders import Band
from peerwatt.market.statements import Statements

NOTHING = ["scalars", []]


@pytest.mark.parametrize(
    "value",
    [
        [None, True, -(2**300), 0.5, "Zoë", b"\0\xff", range(3, 2**70)],
        [(1, Topic.DEBT, Band(1, 2)), (2, Topic.ADMIN, None)],
        [(number, "ab"[number % 2], list(Topic)[number % 3]) for number in range(20)],
        [(), (), (1,), (1, 2), [()], {2}],
        [(Band(1, 2), [3]), (Band(4, 5), [])],
        {(Role.METER, "ann"): Counter(a=2), 7: defaultdict(list, {1: [2]})},
        Output(notices=[Notice(Topic.DEBT, "owed", 4)]),
    ],
)
def test_data_comes_back_with_its_types(value):
    assert repr(loads(dumps(value))) == repr(value)


def test_what_was_shared_is_shared_again():
    statements = Statements()
    one = statements["ann"]
    first, (second, again), _ = loads(dumps([statements, (statements, one), []]))
    assert first is second and first["ann"] is again and type(first) is Statements


@pytest.mark.parametrize("value", [print, Output().notices.append, defaultdict(lambda: 0), Node({}), Output])
def test_what_is_not_data_is_not_stored(value):
    with pytest.raises(TypeError, match="holds only data"):
        dumps(value)


@pytest.mark.parametrize(
    "stored",
    [
        ["object", "pathlib.PosixPath", None, None, {}],
        ["object", "peerwatt.audit.archive.Path", None, None, {}],
        ["object", "peerwatt.chain.node.Node", None, None, {}],
        ["object", "this.s", None, None, {}],
        ["object", "defaultdict", "os.getcwd", NOTHING, {}],
        ["enum", "peerwatt.audit.index.Index", "a"],
        ["fixed", "peerwatt.audit.archive.open_archive", NOTHING],
        ["fixed", "tuple", ["columns", "peerwatt.audit.index.Index", [["scalars", [1]]]]],
        ["again", 3],
        {"a": 1},
    ],
)
def test_nothing_but_the_audits_own_data_is_read(stored):
    with pytest.raises(ValueError, match=r"not stored data|no known kind"):
        loads(zlib.compress(json.dumps(stored).encode()))
