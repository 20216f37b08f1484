"""When the run in progress must stop. Every long loop and every solver asks here.

Once the time is up or a signal has come, the run has reached its soft deadline: searching ends. A short grace
follows, in which the best decision is evaluated. After that comes the hard deadline, and whatever is still at work
raises StoppedError.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pyomo_ucb.errors import StoppedError

_GRACE_SECONDS = 1.2
_GRACE_SHARE = 0.06  # of the time limit, if that is more


class Clock:
    def __init__(self, time_limit: float | None = None, parent: "Clock | None" = None) -> None:
        """A clock for a part of a run also stops when its `parent` does, and shares its grace."""
        self._parent = parent
        self.began = time.monotonic()
        self.signalled_at = math.inf
        self._limit = math.inf if time_limit is None else time_limit

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    @property
    def interrupted(self) -> bool:
        return self.signalled_at < math.inf if self._parent is None else self._parent.interrupted

    def interrupt(self) -> None:
        self.signalled_at = min(self.signalled_at, time.monotonic())

    def remaining(self, grace: bool = False) -> float:
        """Seconds until the soft deadline; with `grace`, until the hard one."""
        if self._parent is not None:
            own = math.inf if grace else self._limit - self.seconds
            return min(own, self._parent.remaining(grace))
        by_limit, by_signal = self.began + self._limit, self.signalled_at
        if grace:
            by_limit += max(_GRACE_SECONDS, _GRACE_SHARE * self._limit)
            by_signal += _GRACE_SECONDS
        return min(by_limit, by_signal) - time.monotonic()

    def stopped(self) -> StoppedError:
        reason = "interrupted" if self.interrupted else "time_limit"
        return StoppedError(f"Stopped ({reason}) before any decision was evaluated on every scenario. Allow more time.")


_NO_LIMIT = Clock()
_current: ContextVar[Clock] = ContextVar("clock", default=_NO_LIMIT)


def current() -> Clock:
    return _current.get()


def check() -> None:
    """Raise StoppedError if the hard deadline has passed."""
    if current().remaining(grace=True) <= 0:
        raise current().stopped()


@contextmanager
def running(clock: Clock) -> Iterator[None]:
    token = _current.set(clock)
    try:
        yield
    finally:
        _current.reset(token)
