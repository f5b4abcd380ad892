"""The client begins a close of several pages only if it can be finished."""

import pytest

from peerwatt.chain.closes import apply_close
from peerwatt.chain.structs import CloseStatus
from peerwatt.errors import NodeError
from tests.support.cast import COIN, RESERVE, STRANGER, crowd


def test_a_large_close_waits_for_its_allowance_its_funds_and_room_in_a_block(deploy):
    seller, *buyers = members = crowd(150)
    rig = deploy(settlement="monthly", members=members, funds=0, past_slots=1)
    market, sender = rig.market, rig.by(STRANGER)
    rig.propose(dict.fromkeys(buyers, COIN) | {seller: -149 * COIN})
    rig.pass_notice()
    with rig.refuses("AdvanceNotAllowed", "149"):
        apply_close(market, sender)
    rig.send(RESERVE, "allowAdvance", 1, 149 * COIN)
    with rig.refuses("ReserveShort", "149"):
        apply_close(market, sender)
    rig.fund(RESERVE, 149 * COIN)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(NodeError, match="whose blocks take"):
        patch.setattr(market.node, "gas_cap", 8_000_000)
        apply_close(market, sender)
    assert market.latest_close().status is CloseStatus.PROPOSED
    assert len(apply_close(market, sender).receipts) > 1 and rig.balance(seller) == 149 * COIN
