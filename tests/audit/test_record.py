"""The record's reader, on a real market's record, and seeded fuzzing of all that lies behind it."""

import json
import random
from collections import Counter
from dataclasses import replace

import pytest

from peerwatt.audit.audit import audit_record
from peerwatt.chain import record as record_module
from peerwatt.chain.record import read_record, write_record
from peerwatt.cli.verdict import write_audit
from peerwatt.errors import InputError
from peerwatt.files.clock import Clock
from tests.support.eventful import with_log, with_word

ODD_VALUES = (
    None,
    True,
    -1,
    0,
    1.5,
    2**63,
    2**300,
    "",
    "0x",
    "0xzz",
    "1e9",
    "\ud800",
    "9" * 99,
    [],
    [[]],
    {},
    {"topics": 1},
)


@pytest.fixture
def path(stage, record, tmp_path):
    labels = replace(record.labels, clock=Clock(stage.slot, 10**9, 900), community="Été")
    write_record(tmp_path / "record.json", replace(record, labels=labels))
    return tmp_path / "record.json"


def test_a_record_reads_back_as_written(record, tmp_path):
    rich = replace(record, closing=replace(record.closing, held=2**256 * 10**18 - 1))
    for one in (record, rich):
        write_record(tmp_path / "record.json", one)
        assert read_record(tmp_path / "record.json") == one


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_record_saved_again_by_another_tool_reads_the_same(path, encoding):
    clean, document = read_record(path), json.loads(path.read_text())
    for log in document["logs"]:
        log |= {"data": log["data"].upper(), "removed": False}
    path.write_text(
        json.dumps(document, indent=3, sort_keys=True, ensure_ascii=False), encoding, newline="\r\n"
    )
    assert read_record(path) == clean


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.update(version=2), "record of version 2"),
        (lambda d: d.pop("format"), "is not a Peerwatt record"),
        (lambda d: d["closing"].pop("held"), r"'closing\.held' is missing"),
        (lambda d: d["closing"].update(held=1.5), r"closing\.held: Input should be a valid string"),
        (lambda d: d["closing"].update(event_count=True), "event_count: Input should be a valid integer"),
        (lambda d: d["logs"][4].update(data="0x1"), "log 5: data has half a byte"),
        (lambda d: d["logs"][4].update(topics=["0x1"]), "log 5: a topic must be 0x and 64"),
        (lambda d: d["labels"]["names"].update({min(d["labels"]["names"]).lower(): "x"}), "an address twice"),
    ],
)
def test_a_malformed_record_names_its_fault(path, change, cause):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"record.json: .*{cause}"):
        read_record(path)


@pytest.mark.parametrize(
    "text", ["", "[]", "null", "[" * 100_000, "9" * 10_000, "PK\x03\x04", '{"topics": []}'], ids=len
)
def test_what_is_no_record_is_refused(tmp_path, text):
    (tmp_path / "x.json").write_text(text)
    with pytest.raises(InputError, match=r"x\.json"):
        read_record(tmp_path / "x.json")


def test_a_record_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.json").open("wb") as file:
        file.truncate(record_module.MAX_BYTES + 1)
    with pytest.raises(InputError, match="size limit of 1000 MB"):
        read_record(tmp_path / "huge.json")


def outcome(source, folder=None):
    """A verdict or a clear error. Anything else fails the test."""
    try:
        audit = audit_record(source)
    except InputError:
        return "refused"
    if folder:
        write_audit(audit, folder)
    return "passed" if audit.ok else "failed"


def test_fuzzed_bytes(path):
    clean, chance, outcomes = path.read_bytes(), random.Random(0), Counter()
    for _ in range(250):
        data = bytearray(clean)
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(chance.choice([2_000, len(data)]))
            data[at : at + chance.choice([0, 1, 1, 1, 40])] = [
                chance.choice(b'0123456789abcdef"{[,\\\xff\x00')
            ]
        path.write_bytes(data)
        outcomes[outcome(path)] += 1
    assert outcomes["refused"] > 50 and outcomes["failed"] > 10


def test_fuzzed_values(path, tmp_path):
    document, chance, outcomes = json.loads(path.read_text()), random.Random(0), Counter()

    def leaves(node):
        for key in list(node) if isinstance(node, dict) else range(min(len(node), 2)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from leaves(node[key])

    for node, key in list(leaves(document)):
        kept = node[key]
        for node[key] in (2**63, *chance.sample(ODD_VALUES, 4)):
            path.write_text(json.dumps(document))
            outcomes[outcome(path, tmp_path / "out" if node[key] == 2**63 else None)] += 1
        node[key] = kept
    assert min(outcomes[kind] for kind in ("refused", "failed", "passed")) > 0


def test_fuzzed_events(record, tmp_path):
    chance, outcomes = random.Random(0), Counter()
    for turn in range(400):
        place = chance.choice([1, *[chance.randrange(len(record.logs))] * 9])
        log, other = record.logs[place], chance.choice(record.logs)
        value = chance.choice([0, 1, -1, 2**31 - 1, 2**32 - 1, 2**40 - 1, 2**48 - 1, 2**95, 2**255])
        if chance.random() < 0.6 and len(log.data) > 2:
            log = with_word(log, chance.randrange(len(log.data) // 64), lambda _, value=value: value)
        else:
            topics = list(log.topics)
            topics[chance.randrange(len(topics))] = chance.choice([f"0x{value % 2**256:064x}", *other.topics])
            log = chance.choice([log._replace(topics=tuple(topics)), other._replace(block=log.block)])
        outcomes[outcome(with_log(record, place, log), tmp_path if turn % 60 == 0 else None)] += 1
    assert outcomes["failed"] > 250 and not outcomes["refused"]
