"""Taking a close from the folder's files to the members' balances. Each step can be run again after a crash.

The chain says how far a close has come, and a proposal's books are on disk before it is sent.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from peerwatt.actions.drafts import Draft, Drafter
from peerwatt.chain.addresses import checksummed
from peerwatt.chain.builds import keccak
from peerwatt.chain.closes import PostedClose, Stage, apply_close, most_lacking, read_closes, stage
from peerwatt.chain.market import Market
from peerwatt.chain.node import RpcError
from peerwatt.chain.sender import Sender
from peerwatt.closing.accounts import Close
from peerwatt.closing.books import Books
from peerwatt.community.folder import CommunityFolder
from peerwatt.errors import InputError, Refused
from peerwatt.files.clock import Clock
from peerwatt.services.keeper import finish_settlement
from peerwatt.services.meter.downloads import Downloads
from peerwatt.services.meter.survey import Problem


class Treasurer:
    """`sender` gives the folder's key for a role, and is asked only for the keys that a step needs.

    With a `clock`, the files and the register are a replay's. It must start at a whole multiple of its slot.
    """

    def __init__(
        self,
        folder: CommunityFolder,
        market: Market,
        downloads: Downloads,
        sender: Callable[[str], Sender],
        clock: Clock | None = None,
    ) -> None:
        if not market.terms.monthly:
            raise InputError("only a monthly market has closes: `init --settlement monthly` makes one")
        self.books = Books(folder.books)
        self._folder, self._market, self._downloads, self._sender = folder, market, downloads, sender
        self._clock = clock
        self.refresh()

    def refresh(self) -> None:
        self.state = self._market.latest_close()
        self.posted = read_closes(self._market)

    @property
    def stage(self) -> Stage:
        return stage(self._market, self.state, self._market.node.block().time)

    def has_come(self, time: int) -> bool:
        """Whether the chain has reached this time. One that seals only on demand is made to show it."""
        node = self._market.node
        if node.block().time < time:
            with suppress(RpcError, TypeError, KeyError):
                if int(node.request("eth_getBlockByNumber", "pending", False)["timestamp"], 16) >= time:
                    self._sender("meter").send(self._sender("meter").address)
        return node.block().time >= time

    def draft(self, label: str, end_slot: int) -> Draft:
        """The next proposal. It sends nothing and writes no books."""
        slots = range(self.state.closed_until, end_slot)
        return self._draft(label, slots, self.posted, self._market.node.block().number)

    def books_of(self, posted: PostedClose, label: str) -> Close | None:
        """A proposal's books. Ones that are lost are made again, if the files still give the same digest."""
        proposal = posted.proposal
        if (close := self.books.find(proposal.digest)) is None:
            slots = range(proposal.from_slot, proposal.end_slot)
            draft = self._draft(label, slots, self.posted[: proposal.nonce - 1], posted.block)
            if draft.close.digest != proposal.digest:
                return None
            self.books.save(close := draft.close, draft.sheets)
        return close if close.gives(proposal, self._market.terms) else None

    def outdated(self) -> tuple[list[str], list[Problem]]:
        """Whose amounts in the latest proposal the next close would correct, and what is newly wrong."""
        earlier = [*self.posted[:-1], replace(self.posted[-1], status="applied")]
        block = self._market.node.block().number
        return Drafter(self._folder, self._market, self._scanned, earlier, block, self._clock).corrected()

    def propose(self, draft: Draft) -> None:
        meter = self._sender("meter")
        self.books.save(draft.close, draft.sheets)
        finish_settlement(self._market, meter)
        self._market.propose(meter, meter.account, draft.proposal)
        self.refresh()

    def cancel(self) -> None:
        self._market.send(self._sender("admin"), "cancel", self.state.nonce)
        self.refresh()

    def advance(self) -> None:
        """Lets the latest proposal take what it may lack from the reserve. Call it only after `books_of`.

        A community's own token is minted for that. Of any other, the reserve must already hold enough.
        """
        market, reserve = self._market, self._market.terms.reserve
        lacking = most_lacking(market, self.state, self.posted[-1].proposal.entries)
        if (short := lacking - market.account(reserve).balance) > 0 and self._may_mint():
            short += -short % market.scale
            if (unminted := market.tokens(short) - market.token.view("balanceOf", reserve)) > 0:
                market.token.send(self._sender("admin"), "mint", reserve, unminted)
            market.deposit(self._sender("reserve"), reserve, short)
        if lacking > self.state.allowance:
            market.send(self._sender("reserve"), "allowAdvance", self.state.nonce, lacking)

    def apply(self) -> None:
        try:
            apply_close(self._market, self._sender("meter"))
        except Refused as refusal:
            if refusal.rule != "ReserveShort":
                raise
            advice = "Pay in with `peerwatt deposit AMOUNT --for reserve`, and run this again"
            raise Refused(refusal.rule, f"{refusal.detail}. {advice}") from None
        self.refresh()

    def _may_mint(self) -> bool:
        try:
            minter = checksummed(self._market.token.view("owner"))
        except Refused:
            return False
        return minter == self._folder.service_addresses().get("admin") and self._folder.has_own_token()

    @cached_property
    def _scanned(self) -> Downloads:
        self._downloads.scan()
        return self._downloads

    def _draft(self, label: str, slots: range, earlier: Sequence[PostedClose], block: int) -> Draft:
        secret = keccak(b"Peerwatt salts" + self._sender("meter").account.key)
        drafter = Drafter(self._folder, self._market, self._scanned, earlier, block, self._clock)
        return drafter.draft(secret, label, slots)
