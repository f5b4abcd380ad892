"""What every long-running process needs: its key, the chain's time, a loop, a log and a way to stop."""

import logging
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import FrameType
from typing import NamedTuple

from eth_account.signers.local import LocalAccount

from peerwatt.chain.deployment import Deployment
from peerwatt.chain.market import Market
from peerwatt.chain.node import Block, Node
from peerwatt.chain.seals import Domain
from peerwatt.chain.sender import Patience, Sender
from peerwatt.chain.timing import Timing
from peerwatt.errors import PeerwattError

log = logging.getLogger(__name__)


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
    """Whether an account with no coin may be able to send a transaction, as on some private networks.

    A node can also have a minimum gas price, which shows only when it refuses a transaction.
    """
    base_fee = node.block().base_fee
    return not (node.number("eth_gasPrice") if base_fee is None else base_fee)


class Process(NamedTuple):
    """`state` is the folder for what must survive a crash."""

    deployment: Deployment
    market: Market
    sender: Sender
    watch: Watch
    state: Path

    @classmethod
    def of(cls, deployment: Deployment, market: Market, account: LocalAccount, state: Path) -> "Process":
        pace = Pace.of(market.timing)
        watch = Watch(market.node, deployment.confirmations, pace, fresh_seconds=min(pace.poll_seconds, 0.2))
        return cls(deployment, market, Sender(market.node, account, pace.patience), watch, state)


_REPEAT_SECONDS = 60


def run(step: Callable[[], object], poll_seconds: float, is_done: Callable[[bool], bool] = bool) -> None:
    """Repeats `step` until `is_done`, which is told whether a signal has asked the process to stop.

    The first SIGINT or SIGTERM asks, and the second interrupts.
    """
    is_asked = False

    def ask(*_: object) -> None:
        nonlocal is_asked
        if is_asked:
            raise KeyboardInterrupt
        is_asked = True

    with handling((signal.SIGINT, signal.SIGTERM), ask):
        while not is_done(is_asked):
            with surviving("following the chain"):
                step()
            time.sleep(poll_seconds)


@contextmanager
def surviving(task: str) -> Iterator[None]:
    """Logs a deliberate error and carries on. The next step reads the chain and tries again."""
    try:
        yield
    except PeerwattError as error:
        log.warning("%s: %s", task, error)


def state_path(folder: Path, kind: str, domain: Domain, address: str, suffix: str) -> Path:
    """A file of one key in one market, so that a folder can serve several of each."""
    return folder / f"{kind}-{domain.chain_id}-{domain.market[2:10]}-{address[2:10]}{suffix}".lower()


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    """One line an event, stamped in UTC. A warning that repeats is shown once a minute."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Lines("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ"))
    handler.addFilter(_Repeats())
    logger = logging.getLogger("peerwatt")
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _Lines(logging.Formatter):
    converter = staticmethod(time.gmtime)

    def formatMessage(self, record: logging.LogRecord) -> str:
        """Text from a file, a node or a relay can neither forge a line nor steer a terminal."""
        return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in super().formatMessage(record))


class _Repeats(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self._shown: dict[str, float] = {}
        self._lock = threading.Lock()  # A filter runs outside its handler's lock.

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        now, message = time.monotonic(), record.getMessage()
        with self._lock:
            self._shown = {text: at for text, at in self._shown.items() if now - at < _REPEAT_SECONDS}
            return self._shown.setdefault(message, now) == now


ENDING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def handling(numbers: Iterable[int], handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Delays signals until the block ends, so that a child process is always recorded once it has started."""
    # Handlers are used because a child would inherit a signal mask. Signals reach only the main thread.
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [number for number in ENDING if is_main and signal.getsignal(number) != signal.SIG_IGN]
    held: list[int] = []
    try:
        with handling(numbers, lambda number, _: held.append(number)):
            yield
    finally:
        for number in held:
            signal.raise_signal(number)
