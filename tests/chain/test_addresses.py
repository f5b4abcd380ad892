import pytest

from peerwatt.chain.addresses import parse_address
from peerwatt.chain.sandbox import play_account
from peerwatt.errors import InputError

ADDRESS = play_account("member").address


def test_one_case_or_the_right_checksum_is_accepted():
    assert parse_address(ADDRESS.lower()) == parse_address(ADDRESS) == ADDRESS


@pytest.mark.parametrize(
    ("text", "message"), [(ADDRESS[:-1], "not an address"), ("0x" + ADDRESS[2:].swapcase(), "wrong checksum")]
)
def test_a_typo_is_caught(text, message):
    with pytest.raises(InputError, match=message):
        parse_address(text)


def test_a_key_given_by_mistake_is_not_repeated():
    key = play_account("member").key.to_0x_hex()
    with pytest.raises(InputError) as caught:
        parse_address(key)
    assert key[2:20] not in str(caught.value)
