"""What a member sends to a relay, as JSON. An agent's journal keeps an order in the same form."""

from typing import Annotated, Self

from eth_account.signers.local import LocalAccount
from pydantic import AfterValidator, Field

from peerwatt.chain.addresses import parse_address
from peerwatt.chain.node import from_hex, to_hex
from peerwatt.chain.seals import Domain, SignedCommitment
from peerwatt.files.stored import Document
from peerwatt.market.orders import MAX_STEPS, Opening, Order, Side, Step
from peerwatt.market.units import MAX_WH, format_price, parse_price

COMMITMENTS_PATH = "/v1/commitments"
OPENINGS_PATH = "/v1/openings"
TOTALS_PATH = "/v1/totals"


def _price(text: str) -> str:
    return format_price(parse_price(text))


_Auction = Annotated[int, Field(strict=True, ge=0, lt=2**48, description="slot * rounds + round")]
_Member = Annotated[str, Field(description="The member's address."), AfterValidator(parse_address)]
_WORD, _TWO_WORDS = "^0x[0-9a-fA-F]{64}$", "^0x[0-9a-fA-F]{128}$"


class CommitmentMessage(Document):
    """A signed commitment. Every one has the same fields and sizes, whatever the order."""

    auction: _Auction
    member: _Member
    commitment: Annotated[str, Field(pattern=_WORD, description="The hash of the order and its salt.")]
    signature: Annotated[str, Field(pattern=_TWO_WORDS, description="EIP-712, in EIP-2098's 64 bytes.")]

    @classmethod
    def of(cls, auction: int, signed: SignedCommitment) -> Self:
        member, commitment, signature = signed
        return cls(auction=auction, member=member, commitment=to_hex(commitment), signature=to_hex(signature))

    @property
    def signed(self) -> SignedCommitment:
        return SignedCommitment(self.member, from_hex(self.commitment), from_hex(self.signature))


class StepMessage(Document):
    """One step of a bid curve."""

    side: Side
    wh: Annotated[int, Field(strict=True, ge=1, le=MAX_WH, description="Whole watt-hours.")]
    price: Annotated[
        str, Field(max_length=32, description='The limit per kWh, such as "0.12".'), AfterValidator(_price)
    ]
    whole: Annotated[bool, Field(strict=True, description="Trade in full or not at all.")] = False


class OpeningMessage(Document):
    """An order with its salt. Send it only once a confirmed block shows that commits have closed."""

    auction: _Auction
    member: _Member
    salt: Annotated[str, Field(pattern=_WORD, repr=False, description="The commitment's 32 random bytes.")]
    steps: Annotated[list[StepMessage], Field(min_length=1, max_length=MAX_STEPS)]

    @classmethod
    def of(cls, auction: int, opening: Opening) -> Self:
        (member, steps), salt = opening
        spelled = [
            StepMessage(side=side, wh=wh, price=format_price(price), whole=whole)
            for side, wh, price, whole in steps
        ]
        return cls(auction=auction, member=member, salt=to_hex(salt), steps=spelled)

    @property
    def opening(self) -> Opening:
        steps = tuple(Step(step.side, step.wh, parse_price(step.price), step.whole) for step in self.steps)
        return Opening(Order(self.member, steps), from_hex(self.salt))


class TotalsRequest(Document):
    """A present member's request for the totals of one close of a monthly market."""

    member: _Member
    digest: Annotated[str, Field(pattern=_WORD, description="The close's digest, as on the chain.")]
    signed_at: Annotated[int, Field(strict=True, ge=0, lt=2**40, description="The latest block's Unix time.")]
    signature: Annotated[
        str,
        Field(
            pattern=_TWO_WORDS,
            repr=False,
            description="EIP-712, of TotalsRequest(address member,bytes32 digest,uint40 signedAt).",
        ),
    ]

    @classmethod
    def of(cls, domain: Domain, key: LocalAccount, digest: bytes, now: int) -> Self:
        signature = domain.sign_totals_request(key, digest, now)
        return cls(member=key.address, digest=to_hex(digest), signed_at=now, signature=to_hex(signature))

    @property
    def close(self) -> bytes:
        return from_hex(self.digest)

    def is_signed(self, domain: Domain) -> bool:
        return domain.is_totals_request(self.member, self.close, self.signed_at, from_hex(self.signature))
