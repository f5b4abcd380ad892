import os
import signal

import pytest

from peerwatt.demo.crew import Failed, crew_in
from tests.support.interrupts import interrupted_on_starting


def test_a_process_that_ends_by_itself_fails_the_run_with_its_last_words(tmp_path):
    with pytest.raises(Failed, match=r"meter ended with code 2: .*does not exist"), crew_in(tmp_path) as crew:
        crew.start("meter", "operator", "--deployment", tmp_path / "none.json", "--keystore", "key.json")
        crew.processes["meter"].wait()
        crew.check()


def test_an_interrupt_while_a_process_starts_does_not_leave_it_behind(tmp_path):
    with interrupted_on_starting("--help") as children:
        with pytest.raises(KeyboardInterrupt), crew_in(tmp_path) as crew:
            crew.start("help", "--help")
        (child,) = children
        assert child.returncode is not None


def test_only_a_process_that_was_killed_from_outside_is_started_again(tmp_path):
    os.mkfifo(pipe := tmp_path / "orders.csv")  # Nobody writes to it, so its readers never end by themselves.
    with crew_in(tmp_path) as crew:
        for name in ("lost", "dismissed"):
            crew.start(name, "clear", pipe)
        crew.dismiss("dismissed", signal.SIGKILL)
        lost = crew.processes["lost"]
        lost.kill()
        assert [process.wait() for process in crew.processes.values()] == [-signal.SIGKILL] * 2
        assert crew.revive() == ["lost"] and crew.processes["lost"] is not lost
        assert crew.processes["lost"].args == lost.args
