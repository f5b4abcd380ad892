"""The venue of `run`: the contracts. Everything that it returns is read back from the chain's events."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from peerwatt.chain.closes import apply_close
from peerwatt.chain.market import Market, Mined
from peerwatt.chain.node import Log, Node
from peerwatt.chain.pools import lines_in, post_pool
from peerwatt.chain.record import Labels, Record, Snapshot
from peerwatt.chain.sandbox import Sandbox, play_account
from peerwatt.chain.structs import trades_among
from peerwatt.chain.timing import Timing
from peerwatt.closing.accounts import draw_up
from peerwatt.closing.sheets import READ, UNREAD, Household, Inputs, share_out
from peerwatt.errors import NodeError, Refused
from peerwatt.files.clock import Clock
from peerwatt.market.book import Book, Offer, Trade, draw_from, rank
from peerwatt.market.orders import Band, Limits, Opening, Order
from peerwatt.market.pool import Line, Share, allocate
from peerwatt.market.units import MONEY_DECIMALS
from peerwatt.simulation.gas import Gas
from peerwatt.simulation.venue import Plan, Settlement

# Where time can be skipped a window costs nothing, so it is long. Elsewhere the run waits through every one.
_SKIPPED_WINDOW_SECONDS = 1200
_REAL_WINDOW_SECONDS = 5
_MEMBERS_PER_REAL_SECOND = 50
_CLOSE_SECONDS = 30 * 86_400


class ChainVenue:
    """Implements `Venue` on a throwaway market. Each member signs with its own key, and one sender relays."""

    def __init__(self, plan: Plan, node: Node) -> None:
        self.gas = Gas()
        self._plan = plan
        self._sandbox = sandbox = Sandbox(node)
        self._keys = {name: play_account(f"member {seat}") for seat, name in enumerate(plan.deposits, 1)}
        self._names = {str(key.address): name for name, key in self._keys.items()}
        address = sandbox.deploy(plan.terms, self._timing(), plan.bands[0]).address
        self.market = market = Market(node, address, self._names)

        limits = {address: plan.limits.get(name, Limits()) for address, name in self._names.items()}
        admitted = market.admit(sandbox.sender, limits).named("Admitted")
        self._seats = {event.arguments["member"]: event.arguments["seat"] for event in admitted}
        sandbox.fund(market, {self._keys[name].address: amount for name, amount in plan.deposits.items()})
        sandbox.fund(
            market, {market.terms.retailer: plan.retailer_deposit, market.terms.sponsor: plan.subsidy}
        )
        self._first_slot = market.timing.first_unopened_slot(node.block().time) + 1
        bands = plan.bands
        changes = {self._first_slot + n: bands[n] for n in range(1, len(bands)) if bands[n] != bands[n - 1]}
        market.set_bands(sandbox.sender, changes)

        self._auction = 0
        self._book = Book((), (), bands[0], bytes(32))
        self._positions: dict[int, dict[str, int]] = {}
        self._unclosed: dict[int, tuple[Band, list[Line]]] = {}
        self._set_up_until = node.block().number
        self._logs: list[Log] = []

    def collect(self, slot: int, round: int, openings: Sequence[Opening]) -> Book:
        market, sender = self.market, self._sandbox.sender
        self._auction = auction = market.timing.auction(self._first_slot + slot, round)
        windows = market.timing.windows(auction)
        keys = [self._keys[opening.order.member] for opening in openings]
        openings = [
            Opening(Order(key.address, order.steps), salt)
            for key, (order, salt) in zip(keys, openings, strict=True)
        ]
        sealed = [
            market.domain.seal(key, auction, opening) for key, opening in zip(keys, openings, strict=True)
        ]

        self._sandbox.wait_until(windows.commit_opens)
        self._note(market.relay_commits(sender, auction, sealed), "commit")
        self._sandbox.wait_until(windows.reveal_opens)
        revealed = [
            event.arguments for event in self._note(market.reveal(sender, auction, openings), "reveal").events
        ]
        self.gas += Gas(orders=len(revealed))

        orders = [Order(reveal["member"], reveal["steps"]) for reveal in revealed]
        draw = draw_from(reveal["salt"] for reveal in revealed)
        self._book = book = rank(orders, market.band(self._first_slot + slot), draw, self._seats)
        return replace(book, bids=tuple(map(self._named, book.bids)), asks=tuple(map(self._named, book.asks)))

    def settle(self, trades: Sequence[Trade]) -> Settlement:
        market, auction = self.market, self._auction
        posted = [
            trade._replace(bid=self._addressed(trade.bid), ask=self._addressed(trade.ask)) for trade in trades
        ]
        self._sandbox.wait_until(market.timing.windows(auction).clear_opens)
        mined = self._note(market.clear(self._sandbox.sender, auction, self._book, posted), "clear")

        offers = *self._book.bids, *self._book.asks
        positions = self._positions.setdefault(market.timing.slot_of(auction), {})
        recorded, transactions = [], []
        for page in mined.named("PagePosted"):
            for trade in trades_among(offers, page.arguments["trades"]):
                recorded.append(trade._replace(bid=self._named(trade.bid), ask=self._named(trade.ask)))
                transactions.append(page.log.transaction)
                positions[trade.buyer] = positions.get(trade.buyer, 0) + trade.wh
                positions[trade.seller] = positions.get(trade.seller, 0) - trade.wh
        return Settlement(auction, recorded, mined.named("Settled")[0].arguments["dividend"], transactions)

    def deliver(self, slot: int, readings: Mapping[str, int]) -> Mapping[str, int]:
        slot += self._first_slot
        positions = self._positions.get(slot, {})
        read = {
            member: readings[self._names[member]]
            for member, wh in positions.items()
            if wh and self._names[member] in readings
        }
        if not (read and self._plan.terms.metered):
            return {}
        self._sandbox.wait_until(self.market.timing.reading_window(slot)[0])
        mined = self._note(
            self.market.deliver(self._sandbox.sender, self._sandbox.meter, slot, read), "deliver"
        )
        positions.update(dict.fromkeys(read, 0))
        return {
            self._names[event.arguments["member"]]: event.arguments["charge"]
            for event in mined.named("Delivered")
        }

    def close_pool(self, slot: int, readings: Mapping[str, int]) -> Sequence[Share]:
        market, sandbox, band = self.market, self._sandbox, self._plan.bands[slot]
        slot += self._first_slot
        positions = self._positions.pop(slot, {})
        addressed = {str(self._keys[name].address): wh for name, wh in readings.items()}
        if market.terms.monthly:
            return self._keep_for_close(slot, band, addressed, positions)
        sandbox.wait_until(market.timing.reading_window(slot)[0])
        mined = self._note(post_pool(market, sandbox.sender, sandbox.meter, slot, addressed), "deliver")

        # The events leave out what follows from the rest: each member's matched energy and fee.
        shares = allocate(lines_in(mined.events, slot), band, market.terms.fee_bps)
        charged = [event.arguments for event in reversed(mined.named("PoolCharged"))]
        found = [charge for page in charged for charge in page["charges"]], sum(p["fees"] for p in charged)
        if found != ([(one.shared_wh, one.charge) for one in shares], sum(one.fee for one in shares)):
            raise Refused("WrongCharge", f"the contract did not charge slot {slot} by the pool's rule")
        return [one._replace(member=self._names[one.member]) for one in shares]

    def close(self) -> Mapping[str, int]:
        self._close_month()
        for slot, positions in self._positions.items():
            unread = [member for member, wh in positions.items() if wh]
            if unread and self._plan.terms.metered:
                self._sandbox.wait_until(self.market.timing.reading_window(slot)[1])
                self._note(self.market.release(self._sandbox.sender, slot, unread), "deliver")
        self._positions.clear()
        accounts = {name: self.market.account(address) for address, name in self._names.items()}
        return {name: account.balance + account.owed for name, account in accounts.items()}

    def record(self) -> Record:
        """The market's whole history so far."""
        market, terms = self.market, self.market.terms
        set_up = market.node.logs(market.address, market.deploy_block, self._set_up_until)
        closing = Snapshot.read(market, [*self._names, *terms.service_accounts.values()])
        logs = [*set_up, *self._logs]
        if len(logs) != closing.event_count:
            raise NodeError(f"the market has {closing.event_count} events, and the run saw {len(logs)}")
        clock = Clock(self._first_slot, self._plan.start, self._plan.slot_seconds)
        return Record(
            market.node.chain_id,
            market.address,
            logs,
            closing,
            Labels(self._names, clock, self._plan.community),
        )

    def _keep_for_close(
        self, slot: int, band: Band, readings: Mapping[str, int], positions: Mapping[str, int]
    ) -> list[Share]:
        """The chain learns no share, but the run ends by holding the balances to these."""
        members = [one for one in self._names if one in readings or one in positions]
        lines = [Line(one, readings.get(one), readings.get(one, 0), positions.get(one, 0)) for one in members]
        self._unclosed[slot] = band, lines
        if len(self._unclosed) * self.market.timing.slot_seconds >= _CLOSE_SECONDS:
            self._close_month()
        shares = allocate(lines, band, self.market.terms.fee_bps)
        return [one._replace(member=self._names[one.member]) for one in shares]

    def _close_month(self) -> None:
        """Proposes and applies a close. A run's readings are net, so its amounts are exactly the pool's."""
        if not self._unclosed:
            return
        sandbox, market, names, slots = self._sandbox, self.market, self._names, self._unclosed
        state = market.latest_close()
        span = range(state.closed_until, max(slots) + 1)
        bands = [slots[slot][0] if slot in slots else market.band(slot) for slot in span]
        inputs = Inputs.blank([Household(name, (address,)) for address, name in names.items()], bands)
        rows = {address: row for row, address in enumerate(names)}
        for slot, (_, lines) in slots.items():
            at = slot - span.start
            for member, reading_wh, counted_wh, traded_wh in lines:
                inputs.metered_wh[rows[member], int(counted_wh < 0), at] = counted_wh
                inputs.traded_wh[rows[member], at] = traded_wh
                inputs.states[rows[member], at] = UNREAD if reading_wh is None else READ
        sheet = share_out(f"run-{state.nonce + 1}", span.start, market.terms.fee_bps, inputs)
        close = draw_up(market, state.nonce + 1, MONEY_DECIMALS, sandbox.meter.key, sheet)
        sandbox.wait_until(market.timing.reading_window(span[-1])[0])
        proposal = close.proposal(market.terms.grid, market.terms.reserve, names)
        mined = market.propose(sandbox.sender, sandbox.meter, proposal) + apply_close(market, sandbox.sender)
        self._note(mined, "deliver")
        self._unclosed = {}

    def _timing(self) -> Timing:
        window = _REAL_WINDOW_SECONDS + len(self._keys) // _MEMBERS_PER_REAL_SECOND
        rounds = self._plan.terms.rounds
        return Timing.in_thirds(
            3 * rounds * (_SKIPPED_WINDOW_SECONDS if self._sandbox.moves_time else window), rounds
        )

    def _note(self, mined: Mined, phase: str) -> Mined:
        """Keeps an action's logs and gas, and stops at an entry that the contract passed over."""
        self._logs += [event.log for event in mined.events]
        largest = max(receipt.gas_used for receipt in mined.receipts)
        self.gas += Gas(**{phase: mined.gas_used}, largest_transaction=largest)
        for event in mined.named("Rejected"):
            raise Refused(
                "Rejected", f"{self._names[event.arguments['member']]}: {event.arguments['reason']}"
            )
        return mined

    def _named(self, offer: Offer) -> Offer:
        return offer._replace(member=self._names[offer.member])

    def _addressed(self, offer: Offer) -> Offer:
        return offer._replace(member=self._keys[offer.member].address)
