"""Ctrl-C and SIGTERM ask a run to stop with its best decision so far.

SIGTERM is meant for the whole process, so it is passed on when the run has ended. The script's own handler is called.
A script without one gets the result, so that it can save it, and ends at its next solve.
"""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.clock import Clock

_ECHO = 1.0  # seconds within which a launcher may pass one Ctrl-C on again

terminated = threading.Event()  # set once a SIGTERM that would have ended the process has only ended a run


def exit_if_terminated(comm: Comm) -> None:
    """End the process as the shell reports a SIGTERM, if one is owed on any rank. Collective."""
    if any(comm.allgather(terminated.is_set())):
        raise SystemExit(128 + signal.SIGTERM)


@contextmanager
def signals_caught(clock: Clock) -> Iterator[None]:
    """A second Ctrl-C raises KeyboardInterrupt. Only the main thread can catch signals."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: set[int] = set()

    def handle(number: int, frame: FrameType | None) -> None:
        received.add(number)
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
        if signal.SIGTERM in received:
            _pass_on_termination()


def _pass_on_termination() -> None:
    handler = signal.getsignal(signal.SIGTERM)
    if callable(handler):
        handler(signal.SIGTERM, None)
    elif handler == signal.SIG_DFL:
        terminated.set()
