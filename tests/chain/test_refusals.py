import pytest
from eth_abi import abi

from peerwatt.chain.builds import market_build, market_entries, signature_hash, types_of
from peerwatt.chain.refusals import WORDS, explain
from peerwatt.chain.sandbox import play_account

MEMBER = play_account("member").address


@pytest.mark.parametrize("error", market_entries("error"), ids=lambda error: error["name"])
def test_every_error_of_the_market_has_plain_words_that_name_its_members(error):
    types = types_of(error["inputs"])
    data = signature_hash(error)[:4] + abi.encode(
        types, [{"address": MEMBER, "bytes32": bytes(32)}.get(kind, 1) for kind in types]
    )
    refusal = explain(data, {MEMBER: "Ada"})
    assert refusal.rule == error["name"] and refusal.rule in WORDS
    assert refusal.detail.count("Ada") == types.count("address")


def test_a_tokens_own_message_is_passed_on():
    assert "blocked" in explain(bytes.fromhex("08c379a0") + abi.encode(["string"], ["blocked"]), {}).detail


@pytest.mark.parametrize(
    "data", [b"", b"\x01\x02\x03\x04", signature_hash(market_build().entries("error")[0])[:5]]
)
def test_unknown_or_cut_data_is_still_a_refusal(data):
    assert explain(data, {}).rule == "Reverted"
