import os
import sys
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

import pytest
from hypothesis import HealthCheck, settings

from peerwatt.cli import main
from tests.support.nodes import free_port

pytest.register_assert_rewrite("tests.support.rig", "tests.support.soak")

os.environ["PEERWATT_FORECAST_CACHE"] = "off"  # No test or child process may touch the user's cache.

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _no_real_state(tmp_path_factory):
    """Journals and marks of the fixtures that tests share stay out of the user's own folder."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="session", autouse=True)
def _claimed_devnet_ports():
    """Another devnet could otherwise draw the port of a validator that is stopped, or has yet to start."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("peerwatt.devnet.plan.free_ports", lambda count: [free_port() for _ in range(count)])
        yield


@pytest.fixture(autouse=True)
def _own_state():
    """Tests that start from one chain would each take the other's blocks for lost ones."""
    shared = os.environ["XDG_STATE_HOME"]
    os.environ["XDG_STATE_HOME"] = str(Path(shared, uuid4().hex))
    yield
    os.environ["XDG_STATE_HOME"] = shared


class Ran(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def peerwatt(monkeypatch, capsys):
    """Runs the command in this process: `peerwatt("clear", path, "--json")`."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["peerwatt", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return Ran(stopped.value.code or 0, *capsys.readouterr())

    return run
