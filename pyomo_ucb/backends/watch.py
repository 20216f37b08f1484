"""Run a solver in a thread of its own, so that the caller can answer limits and signals on time.

No solver stops promptly everywhere: HiGHS has been seen to ignore both its callbacks and its time limit for 16
seconds. One that does not answer is left to wind down alone.
"""

import atexit
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

T = TypeVar("T")

_TICK = 0.02  # seconds between two looks at the clock
_PATIENCE = 0.4  # seconds that a cancelled solver has to answer


class LeftBehind(Exception):
    """The solver was told to stop and is still running. Nothing that it holds may be touched again."""


class _Worker:
    """A thread that is kept between solves, since HiGHS sets itself up anew in each thread."""

    def __init__(self) -> None:
        self.jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = queue.SimpleQueue()
        self.thread = threading.Thread(target=self._serve, name="pyomo_ucb solver", daemon=True)
        self.thread.start()

    def _serve(self) -> None:
        while (job := self.jobs.get()) is not None:
            work, future = job
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)
            del job, work, future  # or they would keep a large model alive


_idle: list[_Worker] = []
_left_behind: list[_Worker] = []


def _worker() -> _Worker:
    try:
        worker = _idle.pop()
    except IndexError:
        return _Worker()
    return worker if worker.thread.is_alive() else _Worker()  # a fork leaves no threads


def watched(work: Callable[[], T], remaining: Callable[[], float], cancel: Callable[[], None]) -> T:
    """`work()`. Once no seconds remain, `cancel` is called until it returns, or until LeftBehind is raised."""
    worker, future = _worker(), Future[T]()
    worker.jobs.put((work, future))
    try:
        while remaining() > 0 and not future.done():
            wait([future], _TICK)
    finally:  # also after a second Ctrl-C
        give_up = time.monotonic() + _PATIENCE
        while not future.done() and time.monotonic() < give_up:
            cancel()
            wait([future], _TICK)
        finished = future.done()
        if not finished:
            worker.jobs.put(None)
        (_idle if finished else _left_behind).append(worker)
    if not finished:
        raise LeftBehind
    return future.result()


def any_left_running() -> bool:
    return any(worker.thread.is_alive() for worker in _left_behind)


@atexit.register
def _wait_for_those_left() -> None:
    """Native code that returns into an interpreter that is shutting down crashes it."""
    for worker in _left_behind:
        worker.thread.join()
