"""Turning signals into a flag, so that none can cut short a write or the restoring of a loop."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# SIGTSTP is Ctrl-Z, which would suspend the test with the relay on one side.
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGBREAK")


@contextmanager
def caught_signals() -> Iterator[list[str]]:
    """A list that gains the name of each signal that arrives inside the block."""
    caught: list[str] = []
    names = _NAMES if threading.current_thread() is threading.main_thread() else ()
    previous = {
        number: signal.signal(number, lambda number, _: caught.append(signal.Signals(number).name))
        for name in names
        if (number := getattr(signal, name, None))
    }
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
