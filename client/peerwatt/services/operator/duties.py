"""The operator's loop. Its duties come in order of urgency, and one that sends anything ends the step."""

import logging
import time
from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, generate_latest

from peerwatt.chain.market import Market
from peerwatt.chain.sender import Sender
from peerwatt.chain.structs import Role
from peerwatt.errors import NodeError, PeerwattError
from peerwatt.market.mechanisms import find_mechanism
from peerwatt.services.keeper import STANDBY_SHARE, Keeper
from peerwatt.services.operator.batches import Batcher
from peerwatt.services.operator.follower import Follower
from peerwatt.services.operator.store import Store
from peerwatt.services.runtime import Moment, Watch, is_gas_free

log = logging.getLogger(__name__)


class Metrics:
    """What the operator tells Prometheus."""

    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, description: str, label: str) -> Counter:
            return Counter(name, description, [label], namespace="peerwatt", registry=registry)

        def gauge(name: str, description: str) -> Gauge:
            return Gauge(name, description, namespace="peerwatt", registry=registry)

        self.stored = counter("messages_stored", "New commitments and openings taken in.", "kind")
        self.posted = counter("messages_posted", "Commitments and openings that the contract took.", "kind")
        self.declined = counter("requests_declined", "Requests that were not served.", "error")
        self.actions = counter("actions", "Times that it cleared, settled, expired or released.", "action")
        self.failures = counter("failures", "Duties that failed, to be tried again.", "duty")
        self.block = gauge("block_number", "The latest block seen.")
        self.block_time = gauge("block_time_seconds", "The Unix time of the latest block seen.")
        self.coin = gauge("gas_balance_wei", "The operator's coin for gas.")

    def text(self) -> bytes:
        return generate_latest(self._registry)


class Operator:
    """A `standby` relays like any other, but gives another operator time to clear, expire and release."""

    def __init__(self, market: Market, sender: Sender, watch: Watch, store: Store, *, standby: bool) -> None:
        self.market, self.watch, self.store, self.metrics = market, watch, store, Metrics()
        self._sender, self._share = sender, STANDBY_SHARE if standby else 0
        self._batcher = Batcher(market, sender, store)
        self._keeper = Keeper(market, sender, self._share)
        self._follower = Follower(market, sender, store)
        self._seen: Moment | None = None
        self._failed_at: dict[str, Moment] = {}
        self._stepped_at = time.monotonic()
        self._has_gas = True

    def check(self) -> None:
        """Raises `InputError` for a mechanism that it cannot compute, and warns if it may not post it."""
        market, address = self.market, self._sender.address
        slot = market.timing.first_unopened_slot(self.watch.look().head.time)
        if market.terms.proved or market.has_role(Role.CLEARER, address, slot):
            find_mechanism(market.terms.mechanism)
        else:
            log.warning("%s is not an appointed clearer, so it will relay and not clear", address)
        self._count_coin()

    def step(self) -> None:
        self._stepped_at, moment = time.monotonic(), self.watch.look()
        self.metrics.block.set(moment.head.number)
        self.metrics.block_time.set(moment.head.time)
        is_new, self._seen = moment != self._seen, moment
        # A settlement comes first, since the contract takes no commitment until it is done.
        if (is_new and self._try("keeping", self._keep, moment)) or self._try("posting", self._post, moment):
            return
        if is_new or self._follower.is_behind(moment):
            self._try("following", self._follow, moment)

    def problems(self) -> list[str]:
        """Why the operator cannot do its work. No text from the node is passed on, since anyone may ask."""
        window = self.watch.pace.window_seconds
        try:
            self.watch.look()
        except NodeError:
            return ["no node answers"]
        checks = {
            f"no new block in {window} s": self.watch.idle_seconds > window,
            f"the loop has been busy for over {2 * window} s": time.monotonic() - self._stepped_at
            > 2 * window,
            "no coin for gas": not self._has_gas,
        }
        return [problem for problem, holds in checks.items() if holds]

    def _try(self, duty: str, action: Callable[[Moment], bool], moment: Moment) -> bool:
        """A duty that fails waits for the next block, and does not hold up the others."""
        if self._failed_at.get(duty) == moment:
            return False
        try:
            return action(moment)
        except PeerwattError as error:
            self._failed_at[duty] = moment
            self.metrics.failures.labels(duty).inc()
            log.warning("%s: %s", duty, error)
            return False

    def _post(self, moment: Moment) -> bool:
        if batch := self._batcher.post(moment):
            kind, mined = batch
            self.metrics.posted.labels(kind).inc(len(mined.named("Committed") + mined.named("Revealed")))
        return batch is not None

    def _keep(self, moment: Moment) -> bool:
        if action := self._keeper.tend(moment):
            self.metrics.actions.labels(action).inc()
        return action is not None

    def _follow(self, moment: Moment) -> bool:
        self._count_coin()
        self._follower.follow(moment)
        if released := self._follower.release(moment, self._share):
            self.metrics.actions.labels("release").inc()
        return released

    def _count_coin(self) -> None:
        wei = self.market.node.coin(self._sender.address)
        self.metrics.coin.set(wei)
        self._has_gas = wei > 0 or is_gas_free(self.market.node)
        if not self._has_gas:
            log.warning("%s has none of the chain's coin for gas", self._sender.address)
