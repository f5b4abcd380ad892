"""Addresses, which are always checksummed strings inside the package."""

import re
from functools import lru_cache

from eth_utils.address import to_checksum_address

from peerwatt.errors import InputError

ZERO_ADDRESS = "0x" + "0" * 40


@lru_cache(maxsize=65_536)
def checksummed(address: str | bytes) -> str:
    """The standard spelling of an address that came from a node or a contract."""
    return str(to_checksum_address(address))


def parse_address(text: str) -> str:
    """An address that a person typed. Mixed case must carry the right checksum, which catches most typos."""
    if not re.fullmatch(r"0x[0-9a-fA-F]{40}", text):
        # A long one may be a private key, pasted by mistake.
        shown = repr(text) if len(text) < 64 else f"a text of {len(text)} characters"
        raise InputError(f"{shown} is not an address: expected 0x and 40 hexadecimal digits")
    address, digits = checksummed(text), text[2:]
    if text != address and digits not in (digits.lower(), digits.upper()):
        raise InputError(f"{text} has a wrong checksum: check it for a typo")
    return address
