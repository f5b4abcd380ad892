"""A deployed market. Members are addresses here, and a long list takes as many transactions as it needs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from eth_account.signers.local import LocalAccount

from peerwatt.chain import pages
from peerwatt.chain.addresses import ZERO_ADDRESS, checksummed, parse_address
from peerwatt.chain.builds import checker_build, market_build, monthly_build, pooled_build, token_build
from peerwatt.chain.contract import Contract
from peerwatt.chain.events import Event, decode
from peerwatt.chain.node import Block, Node, Receipt
from peerwatt.chain.seals import Domain, SignedCommitment, split_signature
from peerwatt.chain.sender import Journal, Sender
from peerwatt.chain.structs import (
    AccountState,
    AuctionState,
    CloseState,
    CloseStatus,
    CloseTerms,
    ContractTerms,
    PoolState,
    PoolStatus,
    PostedTrade,
    Proposal,
    ReadingsPage,
    Role,
    Standing,
    Status,
    pack_step,
)
from peerwatt.errors import InputError, NodeError, Refused
from peerwatt.market.book import Book, Trade
from peerwatt.market.orders import Band, Limits, Opening
from peerwatt.market.units import MAX_PRICE, MONEY_DECIMALS, format_money

_T = TypeVar("_T")
_SEATS_A_CALL = 250


def usual_price_limit(band: Band) -> int:
    """Ten times the larger of the band's prices, in millionths per kWh."""
    return min(10 * max(map(abs, band)), MAX_PRICE)


@dataclass(frozen=True)
class Mined:
    """The transactions of one action, and the market's events in them."""

    receipts: Sequence[Receipt]
    events: Sequence[Event]

    def __add__(self, later: "Mined") -> "Mined":
        return Mined([*self.receipts, *later.receipts], [*self.events, *later.events])

    def named(self, name: str) -> list[Event]:
        return [event for event in self.events if event.name == name]

    @property
    def gas_used(self) -> int:
        return sum(receipt.gas_used for receipt in self.receipts)


class Market:
    """The contract at `address`. Amounts are in 1e-18 of the currency, whatever the token's decimals."""

    def __init__(self, node: Node, address: str, names: Mapping[str, str] | None = None) -> None:
        self.node = node
        self.address = parse_address(address)
        self.contract = Contract(node, self.address, market_build(), names)
        try:
            self.contract_terms = ContractTerms.decode(self.contract.view("terms"))
        except (Refused, NodeError) as error:
            if type(error) not in (Refused, NodeError):
                raise
            raise InputError(f"there is no Peerwatt market at {address} on chain {node.chain_id}") from error
        if self.contract_terms.terms.pooled:
            self.contract.build = pooled_build()
        elif self.contract_terms.terms.monthly:
            self.contract.build = monthly_build()
            self.contract_terms = self.contract_terms.with_reserve(self.close_terms.reserve)
        self.terms, self.timing = self.contract_terms.terms, self.contract_terms.timing
        self.token = Contract(node, self.contract_terms.token, token_build(), names)
        self.domain = Domain(node.chain_id, self.address)

    @classmethod
    def deploy(
        cls,
        sender: Sender,
        contract_terms: ContractTerms,
        band: Band,
        *,
        admin: str | None = None,
        clearer: str = ZERO_ADDRESS,
        meter: str = ZERO_ADDRESS,
        journal: Journal | None = None,
        checker_journal: Journal | None = None,
        price_limit: int | None = None,
        first_slot: int | None = None,
        notice_seconds: int = 0,
    ) -> "Market":
        """Deploys a market whose every slot starts with `band`. The admin is the sender unless named.

        A pooled or monthly market takes two transactions: the first, under `checker_journal`, deploys its
        library. Its bands can never go beyond `price_limit`, which defaults to `usual_price_limit(band)`.
        A monthly market's first close begins with `first_slot`, or with the present slot if that is earlier.
        """
        build, terms = market_build(), contract_terms.terms
        arguments: list[object] = [admin or sender.address, contract_terms.encode(), band, clearer, meter]
        if terms.shared:
            limit = usual_price_limit(band) if price_limit is None else price_limit
            library = Contract.deploy(sender, checker_build(), journal=checker_journal).address
            build = (monthly_build() if terms.monthly else pooled_build()).linked(library)
            present = sender.node.block().time // contract_terms.timing.slot_seconds
            first = present if first_slot is None else min(first_slot, present)
            arguments.append(
                CloseTerms(terms.reserve, first, notice_seconds, limit) if terms.monthly else limit
            )
        return cls(sender.node, Contract.deploy(sender, build, *arguments, journal=journal).address)

    # What the contract holds

    @property
    def deploy_block(self) -> int:
        return int(self.contract.view("deployBlock"))

    def first_block(self) -> Block:
        """The block of the deployment. Its hash tells apart chains that share an id and addresses."""
        return self.node.block(self.deploy_block)

    def admin(self, block: int | None = None) -> str:
        return checksummed(self.contract.view("owner", block=block))

    def account(self, address: str, block: int | None = None) -> AccountState:
        return AccountState.decode(self.contract.view("accountOf", address, block=block))

    def auction(self, auction: int, block: int | None = None) -> AuctionState:
        status, commits, reveals, steps, draw = self.contract.view("auctionOf", auction, block=block)
        return AuctionState(Status(status), commits, reveals, steps, draw)

    def band(self, slot: int) -> Band:
        return Band(*self.contract.view("bandOf", slot))

    def position(self, slot: int, member: str) -> int:
        """The member's net purchase in Wh that awaits a reading."""
        return int(self.contract.view("positionOf", slot, member))

    def pool(self, slot: int, block: int | None = None) -> PoolState:
        status, *rest = self.contract.view("poolOf", slot, block=block)
        return PoolState(PoolStatus(status), *rest)

    def standings(self, slot: int, after_seat: int = 0) -> list[Standing]:
        """Every seat of a pooled market after `after_seat`, and whether it belonged or traded in the slot."""
        found: list[Standing] = []
        while True:
            first = after_seat + len(found) + 1
            seats = self.contract.view("seatsOf", slot, first - 1, _SEATS_A_CALL)
            found += [
                Standing(seat, checksummed(member), *rest)
                for seat, (member, *rest) in enumerate(seats, first)
            ]
            if len(seats) < _SEATS_A_CALL:
                return found

    @cached_property
    def close_terms(self) -> CloseTerms:
        reserve, *rest = self.contract.view("closeTerms")
        return CloseTerms(checksummed(reserve), *rest)

    def latest_close(self, block: int | None = None) -> CloseState:
        state = CloseState(*self.contract.view("latestClose", block=block))
        return state._replace(status=CloseStatus(state.status), meter=checksummed(state.meter))

    def recovery_of(self, member: str) -> str | None:
        """The address that may withdraw for the member. A retail market has none."""
        recovery = self.contract.view("recoveryOf", member) if self.terms.shared else ZERO_ADDRESS
        return None if recovery == ZERO_ADDRESS else checksummed(recovery)

    def has_role(self, role: Role, account: str, slot: int) -> bool:
        return bool(self.contract.view("hasRole", role, account, slot))

    @cached_property
    def scale(self) -> int:
        """The amount that one unit of the token is worth."""
        return int(10 ** (MONEY_DECIMALS - self.token.view("decimals")))

    def tokens(self, amount: int) -> int:
        """An amount in the token's own units."""
        if amount < 0 or amount % self.scale:
            step = format_money(self.scale)
            raise InputError(
                f"the token moves in positive multiples of {step}, so not {format_money(amount)}"
            )
        return amount // self.scale

    # The admin's actions

    def admit(self, sender: Sender, members: Mapping[str, Limits]) -> Mined:
        entries = [(member, *limits) for member, limits in members.items()]
        parts = self._fit(entries, pages.POOLED_ADMISSION_GAS if self.terms.pooled else pages.ADMISSION_GAS)
        return self._mined(self.contract.send(sender, "admit", part) for part in parts)

    def set_bands(self, sender: Sender, changes: Mapping[int, Band]) -> Mined:
        """Each band holds from its slot until the next. Old bands are dropped from the first slot on."""
        parts = self._fit(sorted(changes.items()), pages.BAND_GAS)
        return self._mined(self.contract.send(sender, "setBands", part) for part in parts)

    # Funds

    def approve(self, sender: Sender, tokens: int) -> None:
        """Lets the market take so many of the sender's tokens, unless it already may."""
        allowance = self.token.view("allowance", sender.address, self.address)
        if allowance < tokens:
            if allowance:
                self.token.send(sender, "approve", self.address, 0)  # Some tokens insist on it.
            self.token.send(sender, "approve", self.address, tokens)

    def deposit(self, sender: Sender, account: str, amount: int, journal: Journal | None = None) -> Mined:
        """Pays the sender's tokens into `account`, with the approval that this needs."""
        tokens = self.tokens(amount)
        if journal is None or journal.load() is None:
            self.approve(sender, tokens)
        return self.send(sender, "deposit", account, tokens, journal=journal)

    def withdraw(self, sender: Sender, amount: int, receiver: str, journal: Journal | None = None) -> Mined:
        return self.send(sender, "withdraw", self.tokens(amount), self._receiver(receiver), journal=journal)

    def set_recovery(self, sender: Sender, recovery: str | None) -> Mined:
        """Names the address that may withdraw the sender's free balance, or with None names none."""
        self._require_recovery()
        return self.send(sender, "setRecovery", recovery or ZERO_ADDRESS)

    def recover(
        self, sender: Sender, member: str, amount: int, receiver: str, journal: Journal | None = None
    ) -> Mined:
        """Withdraws for a member whose recovery address is the sender."""
        self._require_recovery()
        arguments = member, self.tokens(amount), self._receiver(receiver)
        return self.send(sender, "recover", *arguments, journal=journal)

    # An auction

    def commit(self, sender: Sender, auction: int, opening: Opening) -> Mined:
        """Seals the sender's own order."""
        return self.send(sender, "commit", auction, self.domain.commitment(auction, opening))

    def relay_commits(self, sender: Sender, auction: int, commitments: Iterable[SignedCommitment]) -> Mined:
        entries = [(member, sealed, *split_signature(signature)) for member, sealed, signature in commitments]
        parts = self._fit(entries, pages.COMMIT_GAS)
        return self._mined(self.contract.send(sender, "relayCommits", auction, part) for part in parts)

    def reveal(self, sender: Sender, auction: int, openings: Iterable[Opening]) -> Mined:
        """Opens sealed orders. They are public once sent, even in vain: wait until commits close."""
        parts = (
            [(order.member, salt, [pack_step(step) for step in order.steps]) for order, salt in part]
            for part in self._fit(openings, pages.reveal_gas)
        )
        return self._mined(self.contract.send(sender, "reveal", auction, part) for part in parts)

    def clear(self, sender: Sender, auction: int, book: Book, trades: Sequence[Trade]) -> Mined:
        """Posts a result with its proof, and settles it."""
        whole = pages.whole_page(book, trades, self.terms)
        parts = pages.split(whole, self.terms, self.node.gas_cap)
        receipts = [self.contract.send(sender, "clear", auction, page) for page in parts]
        if len(parts[-1].trades) < len(trades):
            receipts += self.settle(sender, auction, whole.trades).receipts
        return self._mined(receipts)

    def settle(self, sender: Sender, auction: int, accepted: Sequence[PostedTrade]) -> Mined:
        """Applies whatever is left of an accepted result, given all of its trades."""
        digests, left = pages.digests(accepted), self.contract.view("unsettledDigest")
        if left not in digests:
            raise Refused("NotTheAcceptedTrades", f"these are not the accepted trades of auction {auction}")
        runs = self._fit(range(digests.index(left)), pages.trade_gas(self.terms))
        return self._mined(
            self.contract.send(sender, "settle", auction, digests[run[0]], [accepted[index] for index in run])
            for run in reversed(runs)
        )

    # Delivery

    def deliver(self, sender: Sender, meter: LocalAccount, slot: int, readings: Mapping[str, int]) -> Mined:
        """Posts net readings in Wh, imports positive, under the meter's signature."""
        receipts = []
        for part in map(dict, self._fit(readings.items(), pages.READING_GAS)):
            signature = split_signature(self.domain.sign_readings(meter, slot, part))
            receipts.append(
                self.contract.send(sender, "deliver", slot, [*part], [*part.values()], *signature)
            )
        return self._mined(receipts)

    def release(self, sender: Sender, slot: int, members: Iterable[str]) -> Mined:
        parts = self._fit(members, pages.READING_GAS)
        return self._mined(self.contract.send(sender, "release", slot, part) for part in parts)

    def post_readings(
        self, sender: Sender, slot: int, page: ReadingsPage, meter: LocalAccount | None
    ) -> Mined:
        """Enters one page into a pool. From the deadline on it needs no `meter`. See `chain.pools`."""
        signature = self.domain.sign_page(meter, slot, page) if meter else bytes(64)
        return self.send(sender, "postReadings", slot, page.encode(), *split_signature(signature))

    # A monthly market

    def propose(self, sender: Sender, meter: LocalAccount, proposal: Proposal) -> Mined:
        """Proposes a close under the meter's signature. See `chain.closes` for what follows."""
        signature = split_signature(self.domain.sign_close(meter, proposal))
        return self.send(sender, "propose", proposal.encode(), *signature)

    def book(self, sender: Sender, payments: Iterable[tuple[str, int, bytes]]) -> Mined:
        """Books bank payments, each a member, an amount and an id. One that is booked already is left out."""
        new = [payment for payment in payments if not self.contract.view("isBooked", payment[2])]
        parts = self._fit(new, pages.BOOKING_GAS)
        return self._mined(self.contract.send(sender, "book", part) for part in parts)

    def amend_bands(self, sender: Sender, changes: Mapping[int, Band], end_slot: int) -> Mined:
        """Announces prices for slots whose commits have opened. Each holds until the next, or `end_slot`."""
        parts = self._fit(sorted(changes.items()), pages.AMENDMENT_GAS)
        ends = [*(part[0][0] for part in parts[1:]), end_slot]
        return self._mined(
            self.contract.send(sender, "amendBands", end, part) for end, part in zip(ends, parts, strict=True)
        )

    def send(
        self, sender: Sender, function: str, *arguments: object, journal: Journal | None = None
    ) -> Mined:
        """Any function of the contract by name, such as `remove`, `appoint`, `expire` or `collectDebt`."""
        return self._mined([self.contract.send(sender, function, *arguments, journal=journal)])

    def _receiver(self, receiver: str) -> str:
        if receiver == self.token.address:
            raise InputError("tokens withdrawn to the token's own address would be lost")
        return receiver

    def _require_recovery(self) -> None:
        if not self.terms.shared:
            raise InputError("only a pooled market has recovery addresses, or a monthly one")

    def _fit(self, entries: Iterable[_T], gas: int | Callable[[_T], int]) -> list[list[_T]]:
        return list(pages.batches(entries, gas if callable(gas) else lambda _: gas, self.node.gas_cap))

    def _mined(self, receipts: Iterable[Receipt]) -> Mined:
        mined = list(receipts)
        return Mined(mined, [decode(log) for receipt in mined for log in receipt.logs.get(self.address, ())])
