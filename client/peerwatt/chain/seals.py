"""Commitments, and the EIP-712 signatures that let anyone carry them to the contract."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from eth_account.signers.local import LocalAccount
from eth_keys.datatypes import Signature
from eth_keys.exceptions import BadSignature
from eth_typing import Hash32
from eth_utils.exceptions import ValidationError

from peerwatt.chain.builds import keccak
from peerwatt.chain.structs import Proposal, ReadingsPage, pack_step
from peerwatt.errors import InputError
from peerwatt.market.orders import Opening

_DOMAIN = keccak(b"EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)")
_COMMIT = keccak(b"Commit(uint48 auction,address member,bytes32 commitment)")
_READINGS = keccak(b"Readings(uint40 slot,address[] members,int32[] meteredWh)")
_POOL = keccak(b"PoolReadings(uint40 slot,uint32 afterSeat,bool last,address[] members,int32[] meteredWh)")
_CLOSE = keccak(b"Close(uint32 nonce,uint40 fromSlot,uint40 endSlot,bytes32 digest,uint256[] entries)")
_TOTALS = keccak(b"TotalsRequest(address member,bytes32 digest,uint40 signedAt)")
_CURVE_ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141


class SignedCommitment(NamedTuple):
    """A member's commitment with its 64-byte (EIP-2098) signature."""

    member: str
    commitment: bytes
    signature: bytes


@dataclass(frozen=True)
class Domain:
    """One market on one chain. Nothing sealed or signed for it is valid anywhere else."""

    chain_id: int
    market: str

    @cached_property
    def separator(self) -> bytes:
        return _hash(_DOMAIN, keccak(b"Peerwatt"), keccak(b"1"), self.chain_id, self.market)

    def commitment(self, auction: int, opening: Opening) -> bytes:
        """`keccak256(abi.encode(separator, auction, member, steps, salt))`, written out for speed."""
        (member, steps), salt = opening
        if len(salt) != 32:
            raise InputError("a salt is 32 bytes long")
        steps_offset = 5 * 32
        head = auction.to_bytes(32) + int(member, 16).to_bytes(32) + steps_offset.to_bytes(32) + salt
        tail = b"".join([pack_step(step).to_bytes(32) for step in steps])
        return keccak(self.separator + head + len(steps).to_bytes(32) + tail)

    def seal(self, account: LocalAccount, auction: int, opening: Opening) -> SignedCommitment:
        """The signed commitment to `opening`, whose member is `account`."""
        return self.sign_commitment(account, auction, self.commitment(auction, opening))

    def sign_commitment(self, account: LocalAccount, auction: int, commitment: bytes) -> SignedCommitment:
        signature = _sign(account, self._digest(_COMMIT, auction, account.address, commitment))
        return SignedCommitment(account.address, commitment, signature)

    def is_signed(self, auction: int, entry: SignedCommitment) -> bool:
        """Whether the contract would take the signature as the member's."""
        if len(entry.commitment) != 32:
            return False
        digest = self._digest(_COMMIT, auction, entry.member, entry.commitment)
        return _signer(digest, entry.signature) == entry.member

    def sign_readings(self, meter: LocalAccount, slot: int, readings: Mapping[str, int]) -> bytes:
        """The meter's 64-byte signature of these net readings, in this order."""
        return _sign(meter, self._digest(_READINGS, slot, _hash(*readings), _hash(*readings.values())))

    def sign_page(self, meter: LocalAccount, slot: int, page: ReadingsPage) -> bytes:
        """The meter's 64-byte signature of one page of a pool."""
        after_seat, last, members, metered_wh = page.encode()
        return _sign(meter, self._digest(_POOL, slot, after_seat, last, _hash(*members), _hash(*metered_wh)))

    def sign_close(self, meter: LocalAccount, proposal: Proposal) -> bytes:
        """The meter's 64-byte signature of a proposed close."""
        nonce, from_slot, end_slot, digest, entries = proposal.encode()
        entries_hash = _hash(*(entry.to_bytes(32) for entry in entries))
        return _sign(meter, self._digest(_CLOSE, nonce, from_slot, end_slot, digest, entries_hash))

    def sign_totals_request(self, member: LocalAccount, digest: bytes, signed_at: int) -> bytes:
        """A member's proof to an operator that it asks for a close's totals. No contract takes it."""
        return _sign(member, self._digest(_TOTALS, member.address, digest, signed_at))

    def is_totals_request(self, member: str, digest: bytes, signed_at: int, signature: bytes) -> bool:
        return _signer(self._digest(_TOTALS, member, digest, signed_at), signature) == member

    def _digest(self, *fields: bytes | int | str) -> bytes:
        return keccak(b"\x19\x01" + self.separator + _hash(*fields))


def split_signature(signature: bytes) -> Sequence[bytes]:
    """The contract's `r` and `vs`."""
    return signature[:32], signature[32:]


def _hash(*fields: bytes | int | str) -> bytes:
    """The hash of the fields as 32-byte words. A string is an address."""
    return keccak(b"".join([_word(field) for field in fields]))


def _word(field: bytes | int | str) -> bytes:
    if isinstance(field, bytes):
        return field
    return (int(field, 16) if isinstance(field, str) else field).to_bytes(32, signed=True)


def _signer(digest: bytes, signature: bytes) -> str | None:
    """The address that signed, or None if the contract would refuse the signature."""
    if len(signature) != 64:
        return None
    r, (v, s) = int.from_bytes(signature[:32]), divmod(int.from_bytes(signature[32:]), 2**255)
    try:
        key = Signature(vrs=(v, r, s)).recover_public_key_from_msg_hash(digest)
    except (BadSignature, ValidationError):
        return None
    return key.to_checksum_address() if s <= _CURVE_ORDER // 2 else None


def _sign(account: LocalAccount, digest: bytes) -> bytes:
    signed = account.unsafe_sign_hash(Hash32(digest))
    return int(signed.r).to_bytes(32) + int((signed.v - 27) << 255 | signed.s).to_bytes(32)
