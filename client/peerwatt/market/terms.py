"""The terms that a market keeps for life, as far as they concern money and matching."""

from dataclasses import dataclass
from enum import IntEnum

from peerwatt.errors import InputError
from peerwatt.market.units import BASIS_POINTS, MAX_MONEY

MAX_ROUNDS = 16
SETTLEMENTS = ("retail", "pool", "monthly")


class Rule(IntEnum):
    """The outcome rules that the contract can prove, numbered as its enum. `OTHER` is any other mechanism."""

    OTHER = 0
    MIDPOINT = 1
    MCAFEE = 2
    TRADE_REDUCTION = 3
    VCG = 4
    AVERAGE = 5
    UNIFORM = 6
    PAY_AS_BID = 7

    @classmethod
    def of(cls, mechanism: str) -> "Rule":
        """The rule of the mechanism with this name."""
        return next((rule for rule in cls if rule.name.lower().replace("_", "-") == mechanism), cls.OTHER)


def check_rounds(rounds: int) -> None:
    if not 1 <= rounds <= MAX_ROUNDS:
        raise InputError(f"a slot has 1 to {MAX_ROUNDS} rounds, not {rounds}")


@dataclass(frozen=True, slots=True)
class Terms:
    """A market's fixed terms.

    `grid`, `retailer` and `sponsor` name the accounts that receive the fee, take the other side of delivery
    charges and pay VCG's deficit. `metered` markets lock collateral and settle against meter readings.

    `settlement` says who takes a forecast's miss. Under "retail" it is the retailer. Under "pool" members'
    misses cancel each other first; such a market is always metered, and has no use for `retailer`. "monthly"
    is like "pool", but readings stay off the chain, and `reserve` advances what a member cannot pay.
    """

    mechanism: str = "midpoint"
    rounds: int = 1
    fee_bps: int = 0
    bond: int = 10**16
    whole_steps: bool = False
    metered: bool = False
    grid: str = "<grid>"
    retailer: str = "<retailer>"
    sponsor: str = "<sponsor>"
    settlement: str = "retail"
    reserve: str = "<reserve>"

    def __post_init__(self) -> None:
        check_rounds(self.rounds)
        if self.settlement not in SETTLEMENTS:
            raise InputError(f"the settlement is monthly, retail or pool, not {self.settlement!r}")
        if self.shared:
            object.__setattr__(self, "metered", True)
        if not 0 <= self.fee_bps <= BASIS_POINTS:
            raise InputError(f"the fee is 0 to {BASIS_POINTS} basis points, not {self.fee_bps}")
        if not 0 <= self.bond <= MAX_MONEY:
            raise InputError("the bond is negative or larger than a market can hold")

    @property
    def pooled(self) -> bool:
        return self.settlement == "pool"

    @property
    def monthly(self) -> bool:
        return self.settlement == "monthly"

    @property
    def shared(self) -> bool:
        """Whether members share energy by their readings, with or without orders."""
        return self.settlement != "retail"

    @property
    def service_accounts(self) -> dict[str, str]:
        """The accounts that are not members, by their role."""
        own = {"retail": {"retailer": self.retailer}, "pool": {}, "monthly": {"reserve": self.reserve}}
        return {"grid": self.grid, **own[self.settlement], "sponsor": self.sponsor}

    @property
    def rule(self) -> Rule:
        return Rule.of(self.mechanism)

    @property
    def proved(self) -> bool:
        """Whether the contract checks the exact outcome, and so lets anyone post it."""
        return self.rule is not Rule.OTHER and not self.whole_steps
