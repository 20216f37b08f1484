"""Ctrl-C and SIGTERM ask a run to stop with its best decision so far."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo_ucb.clock import Clock

_ECHO = 1.0  # seconds within which a launcher may pass one Ctrl-C on again


@contextmanager
def signals_caught(clock: Clock) -> Iterator[None]:
    """A second Ctrl-C raises KeyboardInterrupt. Only the main thread can catch signals."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(number: int, frame: Any) -> None:
        clock.interrupt()
        if number == signal.SIGINT and time.monotonic() - clock.signalled_at > _ECHO:
            raise KeyboardInterrupt

    previous = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    previous = {number: handler for number, handler in previous.items() if handler is not None}
    for number in previous:
        signal.signal(number, handle)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
