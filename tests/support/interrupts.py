"""Ctrl-C at the worst moment: a child exists, and whoever started it does not know yet."""

import signal
import subprocess
from contextlib import contextmanager

import pytest


@contextmanager
def interrupted_on_starting(argument):
    """Yields the list of every child started in the block, and afterwards kills any that is left."""
    children, start = [], subprocess.Popen.__init__

    def start_and_interrupt(process, command, *rest, **options):
        start(process, command, *rest, **options)
        children.append(process)
        if argument in command:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(subprocess.Popen, "__init__", start_and_interrupt)
            yield children
    finally:
        signal.signal(signal.SIGINT, before)
        for child in children:
            child.kill()
