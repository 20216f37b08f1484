"""When the run in progress must stop. Every long loop and every solver asks here.

Once the time is up or a signal has come, the run is *due*: searching ends. A short grace follows, in which the best
decision is priced. After that the run is *overdue*, and whatever is still at work raises StoppedError.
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
    def __init__(self, time_limit: float | None = None, whole: "Clock | None" = None) -> None:
        """A clock for a part of a run is also due when that of the `whole` is, and shares its grace."""
        self._whole = whole
        self.began = time.monotonic()
        self.signalled_at = math.inf
        self._limit = math.inf if time_limit is None else time_limit

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    @property
    def interrupted(self) -> bool:
        return self.signalled_at < math.inf if self._whole is None else self._whole.interrupted

    def interrupt(self) -> None:
        self.signalled_at = min(self.signalled_at, time.monotonic())

    def remaining(self, grace: bool = False) -> float:
        """Seconds until the run is due; with `grace`, until it is overdue."""
        if self._whole is not None:
            own = math.inf if grace else self._limit - self.seconds
            return min(own, self._whole.remaining(grace))
        by_limit, by_signal = self.began + self._limit, self.signalled_at
        if grace:
            by_limit += max(_GRACE_SECONDS, _GRACE_SHARE * self._limit)
            by_signal += _GRACE_SECONDS
        return min(by_limit, by_signal) - time.monotonic()

    def stopped(self) -> StoppedError:
        reason = "interrupted" if self.interrupted else "time_limit"
        return StoppedError(f"Stopped ({reason}) before any decision was priced on every scenario. Allow more time.")


_NO_LIMIT = Clock()
_current: ContextVar[Clock] = ContextVar("clock", default=_NO_LIMIT)


def current() -> Clock:
    return _current.get()


def check() -> None:
    """Raise StoppedError if the run is overdue."""
    if current().remaining(grace=True) <= 0:
        raise current().stopped()


@contextmanager
def running(clock: Clock) -> Iterator[None]:
    token = _current.set(clock)
    try:
        yield
    finally:
        _current.reset(token)
