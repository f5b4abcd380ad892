"""What the long-running processes share: their loop, their log and their way of stopping."""

import logging
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from peerwatt.chain.sealing import Domain
from peerwatt.errors import PeerwattError
from peerwatt.live.signals import handling

log = logging.getLogger(__name__)

_REPEAT_SECONDS = 60


class Stop:
    """Counts SIGINT and SIGTERM. The first asks the loop to finish, and the second interrupts it."""

    def __init__(self) -> None:
        self.asked = False

    def __call__(self, *_: object) -> None:
        if self.asked:
            raise KeyboardInterrupt
        self.asked = True


@contextmanager
def stopping() -> Iterator[Stop]:
    stop = Stop()
    with handling((signal.SIGINT, signal.SIGTERM), stop):
        yield stop


def run(step: Callable[[], object], poll_seconds: float, is_done: Callable[[bool], bool] = bool) -> None:
    """Repeats `step` until `is_done`, which is told whether a signal has asked the process to stop."""
    with stopping() as stop:
        while not is_done(stop.asked):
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
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)


class _Lines(logging.Formatter):
    converter = staticmethod(time.gmtime)

    def formatMessage(self, record: logging.LogRecord) -> str:
        """Text from a file, a node or a relay can neither forge a line nor steer a terminal."""
        return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in super().formatMessage(record))


class _Repeats(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self._shown: dict[str, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        now, message = time.monotonic(), record.getMessage()
        self._shown = {text: at for text, at in self._shown.items() if now - at < _REPEAT_SECONDS}
        return self._shown.setdefault(message, now) == now
