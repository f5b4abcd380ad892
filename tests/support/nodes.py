"""Real nodes for tests and benchmarks, each on a free loopback port."""

import atexit
import socket
import subprocess
import time
from collections import deque
from contextlib import contextmanager, suppress
from itertools import cycle, islice
from pathlib import Path

from peerwatt.chain.node import Node, Unreachable
from peerwatt.devnet.plan import is_free

NODE_MODULES = Path(__file__).resolve().parents[2] / "node_modules"
START = 1_781_078_400
"""2026-06-10 08:00 UTC. With the day's own date, a run could cross the end of a month."""
_PORTS = range(10_000, 20_000)
"""Below a devnet's ports, and those that the system gives to any program that asks."""
_MOST_CLAIMS = 64
_ports, _claims = cycle(_PORTS), deque()
atexit.register(lambda: [claim.close() for claim in _claims])


def free_port():
    """A port that no other test takes, though its server starts late, restarts or never runs.

    The UDP port of the same number is held as the claim to it, which other workers and runs can see.
    """
    if len(_claims) == _MOST_CLAIMS:
        _claims.popleft().close()
    claim = socket.socket(type=socket.SOCK_DGRAM)
    for port in filter(is_free, islice(_ports, len(_PORTS))):
        with suppress(OSError):
            claim.bind(("127.0.0.1", port))
            _claims.append(claim)
            return port
    raise RuntimeError("no port is free")


@contextmanager
def anvil(*flags):
    """Runs anvil and yields its URL. Its clock starts at `START`, unless `--timestamp` is given."""
    # The binary itself and not npm's wrapper script, so that ending this process ends the node.
    binary = next(NODE_MODULES.glob("@foundry-rs/anvil-*/bin/anvil*"), None)
    if binary is None:
        raise RuntimeError("anvil is not installed: run scripts/test once")
    port, flags = free_port(), flags if "--timestamp" in flags else ("--timestamp", START, *flags)
    command = [binary, "--host", "127.0.0.1", "--port", str(port), "--quiet", *map(str, flags)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            yield _once_answering(f"http://127.0.0.1:{port}", process)
        finally:
            process.kill()


def _once_answering(url, process):
    for _ in range(600):
        try:
            Node.connect([url])
        except Unreachable:
            if process.poll() is not None:
                break
            time.sleep(0.05)
        else:
            return url
    raise RuntimeError("anvil did not start")
