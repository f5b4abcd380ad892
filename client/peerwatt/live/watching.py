"""Chain time, and the pace at which a long-running process follows it."""

import threading
import time
from dataclasses import dataclass
from typing import NamedTuple

from peerwatt.chain.node import Block, Node
from peerwatt.chain.sender import Patience
from peerwatt.chain.timing import Timing


@dataclass(frozen=True)
class Pace:
    """How long to wait for anything, in a market whose shortest window lasts `window_seconds`."""

    window_seconds: int

    @classmethod
    def of(cls, timing: Timing) -> "Pace":
        clear_seconds = timing.round_seconds - timing.commit_seconds - timing.reveal_seconds
        return cls(min(timing.commit_seconds, timing.reveal_seconds, clear_seconds))

    @property
    def poll_seconds(self) -> float:
        return min(max(self.window_seconds / 40, 0.1), 2)

    @property
    def request_seconds(self) -> float:
        """The wait for a relay. One that hangs must leave time to try the next."""
        return min(max(self.window_seconds / 4, 2), 10)

    @property
    def sending_seconds(self) -> float:
        """The wait for a transaction, after which the process looks again at what is most urgent."""
        return min(max(self.window_seconds / 4, 4), 60)

    @property
    def patience(self) -> Patience:
        """One confirmation is enough: each process reads the chain again, and repeats what was undone."""
        return Patience(
            resend_seconds=max(self.sending_seconds / 3, 3),
            give_up_seconds=self.sending_seconds,
            poll_seconds=self.poll_seconds,
        )


class Moment(NamedTuple):
    """The latest block, and the latest that is deep enough to be relied on."""

    head: Block
    confirmed: Block


class Watch:
    """Reads the chain's time, for any number of threads. A look is reused for `fresh_seconds`."""

    def __init__(self, node: Node, confirmations: int, pace: Pace, *, fresh_seconds: float = 0) -> None:
        self.pace = pace
        self._node, self._confirmations, self._fresh_seconds = node, confirmations, fresh_seconds
        self._lock = threading.Lock()
        self.last: Moment | None = None
        self._newest = -1
        self._looked_at = self._advanced_at = time.monotonic()

    @property
    def idle_seconds(self) -> float:
        """How long ago a new block was last seen."""
        return time.monotonic() - self._advanced_at

    def look(self) -> Moment:
        with self._lock:
            if self.last is None or time.monotonic() - self._looked_at >= self._fresh_seconds:
                self.last, self._looked_at = self._read(), time.monotonic()
            return self.last

    def _read(self) -> Moment:
        head = self._node.block()
        if head.number > self._newest:
            self._newest, self._advanced_at = head.number, time.monotonic()
        if self.last and self.last.head == head:
            return self.last
        number = max(head.number - self._confirmations + 1, 0)
        return Moment(head, head if number == head.number else self._node.block(number))


def is_gas_free(node: Node) -> bool:
    """Whether an account with no coin can send a transaction, as on some private networks."""
    base_fee = node.block().base_fee
    return not (node.number("eth_gasPrice") if base_fee is None else base_fee)
