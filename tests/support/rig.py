"""A deployed market with funded members, and short ways to take it through an auction or a close."""

import random
from contextlib import contextmanager, suppress
from functools import cache

import pytest

from peerwatt.chain import pages
from peerwatt.chain.builds import market_build, token_build
from peerwatt.chain.closes import latest_proposal
from peerwatt.chain.contract import Contract
from peerwatt.chain.events import decode
from peerwatt.chain.market import Market, Mined
from peerwatt.chain.pools import finish_pool, post_pool
from peerwatt.chain.structs import (
    CloseStatus,
    CloseTerms,
    ContractTerms,
    PoolStatus,
    PostedTrade,
    Proposal,
    ReadingsPage,
    pack_entry,
)
from peerwatt.chain.timing import Timing
from peerwatt.errors import Refused
from peerwatt.market.book import draw_from, rank
from peerwatt.market.closes import Entry
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Limits, Opening, Order, Step
from peerwatt.market.terms import Terms
from tests.support import cast
from tests.support.cast import ADMIN, CLEARER, GRID, KEYS, METER, RELAY, RESERVE, RETAILER, SERVICES, SPONSOR
from tests.support.evm import Puppet


def posted(buyer, seller, wh, cents, seller_cents=None, *, steps=(0, 0)):
    """A trade as the contract takes it."""
    rates = cast.rate(cents), cast.rate(cents if seller_cents is None else seller_cents)
    return PostedTrade(buyer, steps[0], seller, steps[1], wh, *rates)


def result(*trades, cuts=(), rest=(), number=0, last=True):
    """A page whose cuts and rest name members' first steps."""
    cuts = [pages.Cut(buyer, 0, seller, 0) for buyer, seller in cuts]
    return pages.Page(number, last, trades, cuts, [pages.StepId(member, 0) for member in rest])


def paginate(page, size):
    """The same result with `size` entries a page."""
    entries = [*page.trades, *page.cuts, *page.rest]
    parts = [entries[start : start + size] for start in range(0, len(entries), size)] or [[]]
    kinds = (PostedTrade, pages.Cut, pages.StepId)
    return [
        pages.Page(
            number, number == len(parts) - 1, *([e for e in part if type(e) is kind] for kind in kinds)
        )
        for number, part in enumerate(parts)
    ]


def reasons(mined):
    """The member and the reason of each entry that a batch passed over."""
    return [(event.arguments["member"], event.arguments["reason"]) for event in mined.named("Rejected")]


def charges(mined):
    """A pool's charges in order of seats. Its pages are charged from the last to the first."""
    return [charge for event in reversed(mined.named("PoolCharged")) for charge in event.arguments["charges"]]


class Rig:
    """`auction` is the auction at hand. A new rig stands at the first second of its commit window.

    Orders are given as `{member: step}` or `{member: [steps]}`. A monthly market's first close begins
    `past_slots` before the present one. Other keywords are the market's `Terms`.
    """

    def __init__(
        self,
        evm,
        mechanism="midpoint",
        *,
        members=cast.MEMBERS,
        funds=cast.FUNDS,
        band=cast.BAND,
        decimals=18,
        token=None,
        timing=None,
        price_limit=2**39,
        notice=7 * cast.DAY,
        past_slots=0,
        **terms,
    ):
        self.evm = evm
        services = {"grid": GRID, "retailer": RETAILER, "sponsor": SPONSOR, "reserve": RESERVE}
        self.terms = Terms(mechanism, **services | terms)
        self.services = (*SERVICES, RESERVE) if self.terms.monthly else SERVICES
        self.timing = timing or Timing.in_thirds(3600, self.terms.rounds)
        self.chance = random.Random(0)
        self.seats = {}

        admin = self.by(ADMIN)
        self.token = token or Contract.deploy(admin, token_build(), ADMIN, decimals)
        contract_terms = ContractTerms(self.token.address, self.terms, self.timing)
        build, limits = evm.build, []
        if self.terms.shared:
            build = evm.monthly_build if self.terms.monthly else evm.pooled_build
            build = build.linked(Contract.deploy(admin, evm.checker_build).address)
            close_terms = CloseTerms(RESERVE, self.present - past_slots, notice, price_limit)
            limits = [close_terms if self.terms.monthly else price_limit]
        deployed = Contract.deploy(
            admin, build, ADMIN, contract_terms.encode(), band, CLEARER, METER, *limits
        )
        self.market = Market(evm.node, deployed.address)
        self.view = self.market.contract.view
        self.token.send(admin, "mint", ADMIN, 2**128)
        self.token.send(admin, "approve", self.market.address, 2**256 - 1)
        self.admit(*members)
        for member in members if funds else ():
            self.fund(member, funds)
        self.auction = self.timing.auction(self.timing.first_unopened_slot(evm.now))
        evm.skip_to(self.windows.commit_opens)

    # Looking

    @property
    def slot(self):
        return self.timing.slot_of(self.auction)

    @property
    def present(self):
        """The slot that is being delivered."""
        return self.evm.now // self.timing.slot_seconds

    @property
    def windows(self):
        return self.timing.windows(self.auction)

    @property
    def status(self):
        return self.market.auction(self.auction).status

    def balance(self, account):
        return self.market.account(account).balance

    def locked(self, account):
        state = self.market.account(account)
        return state.balance - state.free

    def owed(self, account):
        return self.market.account(account).owed

    def collateral(self, account):
        return self.market.account(account).collateral

    def accounts(self):
        return {account: self.market.account(account) for account in (*self.seats, *self.services)}

    def held(self):
        return self.token.view("balanceOf", self.market.address) * self.market.scale

    def events(self):
        node = self.evm.node
        return [decode(log) for log in node.logs(self.market.address, 0, node.block().number)]

    # Acting

    def by(self, address):
        return Puppet(self.evm.node, address)

    def send(self, sender, function, *arguments):
        return self.market.send(self.by(sender), function, *arguments)

    def admit(self, *members, limits=None):
        self.market.admit(self.by(ADMIN), dict.fromkeys(members, limits or Limits()))
        for member in members:
            self.seats.setdefault(member, len(self.seats) + 1)

    def fund(self, account, amount):
        return self.send(ADMIN, "deposit", account, self.market.tokens(amount))

    def withdraw(self, account, amount):
        return self.market.withdraw(self.by(account), amount, account)

    def next_auction(self):
        self.auction = max(self.auction, self.timing.auction_at(self.evm.now)) + 1
        self.evm.skip_to(self.windows.commit_opens)

    def opening(self, member, steps):
        steps = (steps,) if isinstance(steps, Step) else tuple(steps)
        return Opening(Order(member, steps), self.chance.randbytes(32))

    def seal(self, opening):
        return self.market.domain.seal(KEYS[opening.order.member], self.auction, opening)

    def relay(self, *commitments):
        return self.market.relay_commits(self.by(RELAY), self.auction, commitments)

    def commit(self, orders):
        """Seals the orders, and returns their openings."""
        openings = [self.opening(member, steps) for member, steps in orders.items()]
        assert not reasons(self.relay(*map(self.seal, openings)))
        return openings

    def reveal(self, *openings):
        self.evm.skip_to(max(self.windows.reveal_opens, self.evm.now))
        return self.market.reveal(self.by(RELAY), self.auction, openings)

    def collect(self, orders, silent=()):
        """Seals and reveals the orders, and returns Python's book. The `silent` commit and never reveal."""
        openings = self.commit(orders | dict.fromkeys(silent, ()))[: len(orders)]
        assert not reasons(self.reveal(*openings))
        self.evm.skip_to(self.windows.clear_opens)
        draw = draw_from(opening.salt for opening in openings)
        return rank([opening.order for opening in openings], self.market.band(self.slot), draw, self.seats)

    def honest(self, book):
        """Python's result for the book, as one page."""
        return pages.whole_page(book, clear(book, self.terms.mechanism), self.terms)

    def post(self, page, poster=CLEARER):
        return self.send(poster, "clear", self.auction, page)

    def trade(self, orders, silent=()):
        """A whole honest auction."""
        book = self.collect(orders, silent)
        return self.market.clear(self.by(CLEARER), self.auction, book, clear(book, self.terms.mechanism))

    def deliver(self, readings, slot=None, meter=METER):
        slot = slot or self.slot
        self.evm.skip_to(max(self.timing.reading_window(slot)[0], self.evm.now))
        return self.market.deliver(self.by(RELAY), KEYS[meter], slot, readings)

    def end_slot(self, slot=None):
        self.evm.skip_to(max(self.timing.reading_window(slot or self.slot)[0], self.evm.now))

    def pass_deadline(self, slot=None):
        self.evm.skip_to(max(self.timing.reading_window(slot or self.slot)[1], self.evm.now))

    def pool(self, readings, slot=None, page_size=None):
        """A whole honest pool."""
        self.end_slot(slot)
        return post_pool(self.market, self.by(RELAY), KEYS[METER], slot or self.slot, readings, page_size)

    def post_page(self, readings, *, after=0, last=True, slot=None, meter=METER):
        page = ReadingsPage(after, last, readings)
        return self.market.post_readings(self.by(RELAY), slot or self.slot, page, KEYS.get(meter))

    def proposal(self, amounts, **changes):
        """The next close, up to the present slot. Whoever is not in `amounts` has zero."""
        state = self.market.latest_close()
        entries = tuple(Entry(account, amounts.get(account, 0)) for account in (GRID, RESERVE, *self.seats))
        return Proposal(state.nonce + 1, state.closed_until, self.present, b"d" * 32, entries)._replace(
            **changes
        )

    def propose(self, amounts, meter=METER, **changes):
        proposal = self.proposal(amounts, **changes)
        self.market.propose(self.by(RELAY), KEYS[meter], proposal)
        return proposal

    def pass_notice(self):
        self.evm.skip_to(max(self.market.latest_close().notice_ends, self.evm.now))

    def advance(self, amount):
        """Gives the reserve `amount`, and lets the latest proposal take it."""
        self.fund(RESERVE, amount)
        self.send(RESERVE, "allowAdvance", self.market.latest_close().nonce, amount)

    def apply_page(self, proposal=None):
        proposal = proposal or latest_proposal(self.market, self.market.latest_close())
        return self.send(cast.STRANGER, "applyClose", [*map(pack_entry, proposal.entries)])

    def apply_pages(self):
        """Unlike the client, it fails at a page that gets no further, so that no test hangs."""
        mined = Mined([], [])
        while (state := self.market.latest_close()).status is not CloseStatus.NONE:
            mined += self.apply_page(latest_proposal(self.market, state))
            assert mined.events[-1].arguments["step"] > state.step
        return mined

    def close(self, amounts, advance=0, **changes):
        """A whole close, with its notice."""
        self.propose(amounts, **changes)
        if advance:
            self.advance(advance)
        self.pass_notice()
        return self.apply_pages()

    # Checking

    @contextmanager
    def refuses(self, rule, *named):
        """The block is refused under `rule`, with each of `named` in the message, and no account changes."""
        before = self._raw_state()
        with pytest.raises(Refused) as refusal:
            yield
        assert refusal.value.rule == rule
        assert all(str(name) in refusal.value.detail for name in named), refusal.value.detail
        assert self._raw_state() == before

    def _raw_state(self):
        call, market = self.evm.node.call, self.market.address
        accounts = [call(market, _account_call(account)) for account in (*self.seats, *self.services)]
        return self.held(), accounts, self.terms.monthly and self.market.latest_close()

    def wind_up(self):
        """Gets everyone's money out, knowing only the events, and checks what is left.

        No role helps, except that the reserve advances the debts of a close that is already final.
        """
        events, stranger = self.events(), self.by(cast.STRANGER)
        assert self.view("eventCount") == len(events)
        latest = self.view("latestAuction")
        if any(self.view("unsettledDigest")):
            self.market.settle(stranger, latest, accepted_trades(events))
        self.evm.skip_to(max(self.timing.reading_window(self.timing.slot_of(latest))[1], self.evm.now))

        members = [*dict.fromkeys(e.arguments["member"] for e in events if e.name == "Admitted")]
        auctions = [event.arguments["auction"] for event in events if event.name == "Accepted"]
        if self.terms.pooled:
            begun = {event.arguments["slot"] for event in events if event.name == "PoolPage"}
            for slot in sorted({*map(self.timing.slot_of, auctions), *begun}):
                self.pass_deadline(slot)
                finish_pool(self.market, stranger, slot, self.evm.now)
                assert self.market.pool(slot).status in (PoolStatus.NONE, PoolStatus.CLOSED)
        elif self.terms.monthly:
            self._end_closes(members, [*map(self.timing.slot_of, auctions)])
        elif self.terms.metered:
            for slot in set(map(self.timing.slot_of, auctions)):
                self.market.release(stranger, slot, members)
            for member in members if self.view("totalDebt") else ():
                with suppress(Refused):
                    self.send(cast.STRANGER, "collectDebt", member)

        dust = 0
        for account in (*members, *self.services):
            state = self.market.account(account)
            assert (state.free, state.collateral) == (state.balance, 0)
            dust += state.balance % self.market.scale
            if tokens := state.balance // self.market.scale:
                self.send(account, "withdraw", tokens, account)
        assert self.held() == dust + self.view("undistributed")

    def _end_closes(self, members, traded_slots):
        state = self.market.latest_close()
        if state.status is CloseStatus.APPLYING:
            self.advance(state.credits - state.credits % self.market.scale + self.market.scale)
            self.apply_pages()
        for member in filter(self.collateral, members):
            self.send(cast.STRANGER, "release", member, traded_slots[0], traded_slots[-1] + 1)
        for account in (GRID, *members):
            if self.owed(account) and self.balance(account):
                self.send(cast.STRANGER, "collectDebt", account)


@cache
def _account_call(account):
    return market_build().encode_call("accountOf", account)


def accepted_trades(events):
    """The trades of the last accepted result, found as `PagePosted` says."""
    attempts, accepted = {}, []
    for name, arguments, _ in events:
        if name == "PagePosted":
            earlier = attempts[arguments["poster"]] if arguments["index"] else []
            attempts[arguments["poster"]] = [*earlier, *arguments["trades"]]
        elif name == "Accepted":
            accepted = attempts[arguments["poster"]]
    return accepted
