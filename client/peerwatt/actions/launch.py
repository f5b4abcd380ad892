"""Deploying a market from its settings, once."""

from collections.abc import Callable
from dataclasses import asdict
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Self

from eth_account.signers.local import LocalAccount
from pydantic import AwareDatetime, Field, StrictBool, model_validator

from peerwatt.chain.addresses import ZERO_ADDRESS
from peerwatt.chain.builds import token_build
from peerwatt.chain.contract import Contract
from peerwatt.chain.deployment import (
    DEFAULT_CONFIRMATIONS,
    Address,
    ChainId,
    Confirmations,
    Deployment,
    connect_node,
    read_deployment,
    write_deployment,
)
from peerwatt.chain.journal import FileJournal
from peerwatt.chain.market import Market, usual_price_limit
from peerwatt.chain.sender import NotMined, Patience, Sender
from peerwatt.chain.structs import ContractTerms
from peerwatt.chain.timing import Timing
from peerwatt.errors import InputError, NodeError, Refused
from peerwatt.files.output import exclusively
from peerwatt.files.settings import read_toml
from peerwatt.files.stored import Document, validated
from peerwatt.market.mechanisms import find_mechanism
from peerwatt.market.orders import Band
from peerwatt.market.terms import Terms
from peerwatt.market.units import MONEY_DECIMALS, parse_money, parse_price

_Seconds = Annotated[int, Field(strict=True, ge=1, lt=2**32)]
_Whole = Annotated[int, Field(strict=True)]
_NOTICE_SECONDS, _MOST_SECONDS = 7 * 86_400, 92 * 86_400
_MONTHLY_KEYS = ("reserve", "start", "notice_seconds")
_Number = Annotated[Decimal, Field(max_digits=40)]
_DEVELOPMENT_CHAINS = (1337, 31337)
"""geth --dev and anvil seal a block only for a transaction, so a second confirmation would never come."""


class MarketSettings(Document):
    """The keys of a market's TOML file. Prices are currency per kWh, and the bond is currency.

    Without a `token`, a test token is deployed for the admin to mint. The admin defaults to the deployer, and
    the service accounts and a sharing market's meter to the admin. A monthly market needs a `reserve`.
    Windows default to thirds of a round.
    """

    rpc: tuple[str, ...] = ()
    chain_id: ChainId | None = None
    confirmations: Confirmations = DEFAULT_CONFIRMATIONS
    token: Address | None = None

    settlement: str = "retail"
    mechanism: str = "midpoint"
    whole_steps: StrictBool = False
    fee_bps: _Whole = 0
    bond: _Number = Decimal("0.01")
    export_price: _Number
    import_price: _Number
    price_limit: _Number | None = None
    """How far from zero a sharing market's prices can ever be set. By default ten times the higher one."""

    slot_seconds: _Seconds
    rounds: _Whole = 1
    commit_seconds: _Seconds | None = None
    reveal_seconds: _Seconds | None = None
    reading_seconds: _Seconds | None = None

    admin: Address | None = None
    grid: Address | None = None
    retailer: Address | None = None
    sponsor: Address | None = None
    clearer: Address | None = None
    meter: Address | None = None
    """Naming a meter makes the market settle against readings, for life. Any but a retail one always does."""

    reserve: Address | None = None
    start: AwareDatetime | None = None
    """Where a monthly market's first close begins. By default, at its deployment."""
    notice_seconds: Annotated[int, Field(strict=True, ge=0, le=_MOST_SECONDS)] = _NOTICE_SECONDS

    @model_validator(mode="after")
    def _check(self) -> Self:
        if ZERO_ADDRESS in self.model_dump().values():
            raise InputError("the zero address cannot be used: leave the key out instead")
        if self.band.export_price > self.band.import_price:
            raise InputError("export_price is above import_price")
        terms = self.contract_terms(ZERO_ADDRESS, ZERO_ADDRESS).terms
        find_mechanism(self.mechanism)
        if terms.shared and self.retailer:
            raise InputError("a pooled market has no retailer, nor has a monthly one: leave that key out")
        if self.price_limit is not None and not terms.shared:
            raise InputError("only a pooled market has a price_limit, or a monthly one: leave that key out")
        if not terms.monthly and (given := self.model_fields_set.intersection(_MONTHLY_KEYS)):
            raise InputError(f"only a monthly market has a {min(given)}: leave that key out")
        if terms.monthly and self.reserve in (None, self.grid, self.sponsor):
            raise InputError(
                "a monthly market needs a reserve, with another address than the grid and the sponsor"
            )
        if self.limit < max(map(abs, self.band)):
            raise InputError("export_price and import_price must lie within price_limit")
        if not terms.proved and self.clearer is None:
            raise InputError("the contract cannot prove this mechanism's results, so it needs a clearer")
        return self

    @property
    def band(self) -> Band:
        return Band(parse_price(f"{self.export_price:f}"), parse_price(f"{self.import_price:f}"))

    @property
    def limit(self) -> int:
        """The price limit, in millionths per kWh."""
        return (
            usual_price_limit(self.band) if self.price_limit is None else parse_price(f"{self.price_limit:f}")
        )

    def contract_terms(self, token: str, admin: str) -> ContractTerms:
        terms = Terms(
            self.mechanism,
            self.rounds,
            self.fee_bps,
            parse_money(f"{self.bond:f}"),
            self.whole_steps,
            metered=self.meter is not None,
            grid=self.grid or admin,
            retailer=self.retailer or admin,
            sponsor=self.sponsor or admin,
            settlement=self.settlement,
            **({"reserve": self.reserve} if self.reserve else {}),
        )
        third = self.slot_seconds // self.rounds // 3
        windows = (self.commit_seconds or third, self.reveal_seconds or third)
        reading_seconds = self.reading_seconds or (_MOST_SECONDS if terms.monthly else 2 * self.slot_seconds)
        return ContractTerms(token, terms, Timing(self.slot_seconds, self.rounds, *windows, reading_seconds))


def read_market_settings(path: Path) -> MarketSettings:
    return validated(MarketSettings, read_toml(path), path)


def connect_and_deploy(
    settings: MarketSettings, key: Callable[[], LocalAccount], path: Path, *, on_devnet: bool
) -> Deployment:
    """The node comes before the key, so that nobody types a password in vain."""
    node = connect_node(settings.rpc, settings.chain_id)
    on_demand = node.chain_id in _DEVELOPMENT_CHAINS and not on_devnet
    if node.is_local or (on_demand and "confirmations" not in settings.model_fields_set):
        settings = settings.model_copy(update={"confirmations": 1})
    try:
        return deploy(settings, Sender(node, key(), Patience(settings.confirmations)), path)
    except NotMined as error:
        raise NotMined(f"{error}. Run the same command again: it finishes this deployment") from error


def deploy(settings: MarketSettings, sender: Sender, path: Path) -> Deployment:
    """Deploys the market and writes its deployment file.

    A call after an interrupted one finishes that one. A call after a finished one sends nothing.
    """
    node = sender.node
    if settings.chain_id not in (None, node.chain_id):
        raise NodeError(f"wrong chain id: the node serves chain {node.chain_id}, not {settings.chain_id}")
    admin = settings.admin or sender.address
    purpose = {"chain id": str(node.chain_id), "deployer": sender.address, "admin": admin}
    with exclusively(path):
        if path.exists():
            deployment = _existing(settings, sender, path)
        else:
            token = settings.token
            if token is None:
                journal = FileJournal(_journal(path, "token"), purpose)
                token = Contract.deploy(sender, token_build(), admin, MONEY_DECIMALS, journal=journal).address
            _check_token(sender, token)
            market = _deploy_market(settings, sender, token, path, purpose)
            deployment = Deployment(
                chain_id=node.chain_id,
                market=market.address,
                token=token,
                deploy_block=market.deploy_block,
                rpc=settings.rpc,
                confirmations=settings.confirmations,
            )
            write_deployment(path, deployment)
        for step in ("token", "library", "market"):
            _journal(path, step).unlink(missing_ok=True)
    return deployment


def _journal(path: Path, step: str) -> Path:
    return path.with_name(f"{path.name}.{step}.journal")


def _check_token(sender: Sender, token: str) -> None:
    if not sender.node.code(token):
        raise InputError(f"there is no token at {token} on chain {sender.node.chain_id}")
    try:
        Contract(sender.node, token, token_build()).view("decimals")
    except Refused:
        raise InputError(f"the contract at {token} is not an ERC-20 token: it has no decimals()") from None


def _deploy_market(
    settings: MarketSettings, sender: Sender, token: str, path: Path, purpose: dict[str, str]
) -> Market:
    admin = purpose["admin"]
    on_chain = settings.model_dump(exclude={"rpc", "chain_id", "confirmations", "admin"})
    if settings.settlement == "retail":
        del on_chain["settlement"], on_chain["price_limit"]  # As in the first release's journals.
    if settings.settlement != "monthly":
        on_chain = {key: value for key, value in on_chain.items() if key not in _MONTHLY_KEYS}
    journal = FileJournal(
        _journal(path, "market"), purpose | {key: str(value) for key, value in on_chain.items()}
    )
    contract_terms = settings.contract_terms(token, admin)
    clearer = settings.clearer or ZERO_ADDRESS
    meter = settings.meter or (admin if contract_terms.terms.shared else ZERO_ADDRESS)
    return Market.deploy(
        sender,
        contract_terms,
        settings.band,
        admin=admin,
        clearer=clearer,
        meter=meter,
        journal=journal,
        checker_journal=FileJournal(_journal(path, "library"), purpose),
        price_limit=settings.limit,
        first_slot=-(-int(settings.start.timestamp()) // settings.slot_seconds) if settings.start else None,
        notice_seconds=settings.notice_seconds,
    )


def _existing(settings: MarketSettings, sender: Sender, path: Path) -> Deployment:
    deployment, advice = read_deployment(path), "To deploy a new market, name another deployment file"
    if deployment.chain_id != sender.node.chain_id or not sender.node.code(deployment.market):
        raise InputError(f"holds a market that this node's chain does not have. {advice}", path)
    found = Market(sender.node, deployment.market).contract_terms
    wanted = settings.contract_terms(settings.token or deployment.token, settings.admin or sender.address)
    old, new = (
        {"token": each.token, **asdict(each.terms), **asdict(each.timing)} for each in (found, wanted)
    )
    if changed := [key for key in old if old[key] != new[key]]:
        raise InputError(f"holds a market that differs in {', '.join(changed)}, for life. {advice}", path)
    return deployment
