"""Signals mean the same from the recorder's first moment to its last."""

import asyncio
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def hold() -> None:
    """Keeps them pending until `handled`. Importing takes a second, in which a SIGHUP would end the process."""
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)


@contextmanager
def handled(stop: Callable[[], None], hang_up: Callable[[], None]) -> Iterator[None]:
    loop = asyncio.get_running_loop()
    for number in _SIGNALS:
        loop.add_signal_handler(number, hang_up if number == signal.SIGHUP else stop)
    were_held = signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
    try:
        yield
    finally:
        for number in _SIGNALS:
            loop.remove_signal_handler(number)
            if number in were_held:
                signal.signal(number, signal.SIG_IGN)


def leave_within(seconds: float) -> None:
    """Exits with 0 even if a thread is stuck. Python would wait for a name lookup that no server answers."""
    timer = threading.Timer(seconds, os._exit, [0])
    timer.daemon = True
    timer.start()
