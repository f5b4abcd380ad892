from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise

import pytest

from peerwatt.audit.audit import audit_record
from peerwatt.chain.record import Labels
from peerwatt.errors import InputError
from peerwatt.files.clock import Clock


def test_periods_chain_and_their_movements_add_up(stage, record):
    whole = audit_record(record)
    edges = [datetime.fromtimestamp(1800 * n, UTC) for n in range(2 * stage.slot - 6, 2 * stage.slot + 16)]
    balances, movements, trades = dict.fromkeys(stage.at, 0), [], 0
    for start, end in pairwise([None, *edges, None]):
        audit = audit_record(record, start=start, end=end)
        assert (audit.ok, audit.trades) == (True, whole.trades)
        for statement in audit.history.statements:
            own = [one for one in audit.movements if one.member == statement.member]
            assert statement.opening_balance == balances[statement.member]
            balances[statement.member] += sum(one.amount for one in own)
            assert statement.closing_balance == balances[statement.member]
            traded = [trade for auction in audit.history.auctions for trade in auction.trades]
            assert statement.bought_wh == sum(one.wh for one in traded if one.buyer == statement.member)
            assert statement.sold_wh == sum(one.wh for one in traded if one.seller == statement.member)
        movements += audit.movements
        trades += len(traded)
    assert balances == {name: record.closing.balances[address] for name, address in stage.at.items()}
    assert Counter(movements) == Counter(whole.movements) and trades == whole.trades


def test_each_movement_is_in_the_transaction_that_it_names(stage, record, node):
    movements = audit_record(record).movements
    assert len({one.kind for one in movements}) == 9
    moved = Counter()
    for one in movements:
        moved[one.member, one.block, one.transaction] += one.amount
    for (member, block, transaction), amount in moved.items():
        before, after = (stage.market.account(stage.at[member], at).balance for at in (block - 1, block))
        assert (node.receipt(transaction).block, after - before) == (block, amount)


def test_one_member_by_name_or_address(stage, record):
    whole = audit_record(record)
    for member in ("bob", stage.at["bob"].lower()):
        audit = audit_record(record, member=member)
        assert audit.history.statements == [whole.history.statements[1]]
        assert audit.movements == [one for one in whole.movements if one.member == "bob"]
        assert {trade.buyer for auction in audit.history.auctions for trade in auction.trades} == {"bob"}
    with pytest.raises(InputError, match="no member is named 'zed'"):
        audit_record(record, member="zed")
    with pytest.raises(InputError, match="never been a member"):
        audit_record(record, member=stage.market.terms.grid)


def test_labels_never_merge_two_accounts(stage, record):
    ann, bob, cy, di, ed = stage.at.values()
    names = {ann: "=x", bob: "'=x\u200b ", cy: ed, di: f"=x ({ann})"}
    audit = audit_record(replace(record, labels=Labels(names)))
    shown = [statement.member for statement in audit.history.statements]
    assert all(address in name for name, address in zip(shown, stage.at.values(), strict=True))
    assert len(set(shown)) == 5 and shown[-1] == ed
    with pytest.raises(InputError, match="2 accounts are named 'twin'"):
        audit_record(replace(record, labels=Labels({ann: "twin", bob: "twin"})), member="twin")


def test_a_replays_clock_dates_the_history_and_leaves_the_verdict_alone(stage, record):
    audit = audit_record(replace(record, labels=Labels(clock=Clock(stage.slot, 86_400, 900))))
    assert audit.ok and [auction.start - 86_400 for auction in audit.history.auctions] == [0, 1800, 2700]


def test_a_period_needs_a_zone_and_a_length(record):
    moment = datetime(2024, 1, 1, tzinfo=UTC)
    with pytest.raises(InputError, match="time zone"):
        audit_record(record, start=moment.replace(tzinfo=None))
    with pytest.raises(InputError, match="period is empty"):
        audit_record(record, start=moment, end=moment)
