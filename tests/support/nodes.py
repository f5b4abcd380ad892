"""Real nodes for tests and benchmarks, each on a free loopback port."""

import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from peerwatt.chain.node import Node, Unreachable

NODE_MODULES = Path(__file__).resolve().parents[2] / "node_modules"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def anvil(*flags):
    """Runs anvil and yields its URL."""
    # The binary itself and not npm's wrapper script, so that ending this process ends the node.
    binary = next(NODE_MODULES.glob("@foundry-rs/anvil-*/bin/anvil*"), None)
    if binary is None:
        raise RuntimeError("anvil is not installed: run scripts/test once")
    port = free_port()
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
