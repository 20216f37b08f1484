"""The iteration log and the progress bar, both on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

_QUIET_FOR = 5.0  # seconds after which a run counts as long
_BETWEEN_LINES = 10.0  # seconds, where there is no bar


class Iteration(NamedTuple):
    """What a `progress` function is given after each iteration. Its figures are in the model's own sense.

    Attributes:
        number: The iteration's number, counted from 1.
        seconds: The time since the call began.
        objective: The best objective so far. It is infinite until there is a feasible decision.
        bound: The best proved bound so far.
        gap: The relative distance between the two.
    """

    number: int
    seconds: float
    objective: float
    bound: float
    gap: float


class Progress:
    """`mode` is True (always show), False (never), None (once the run is long), or a function of an Iteration."""

    def __init__(self, mode: Any, began: float) -> None:
        self.sense = 1
        self._mode, self._began = mode, began
        self._heading: list[str] = []
        self._last = -1.0

    def heading(self, text: str) -> None:
        """Announce a stage: at once if the log is on show, and otherwise just before its first line."""
        self._heading = [text, f"{'iteration':>9} {'objective':>16} {'bound':>16} {'gap':>9} {'seconds':>8}"]
        if self._mode is True or (self._mode is None and time.monotonic() - self._began > _QUIET_FOR):
            print(self._heading.pop(0), file=sys.stderr, flush=True)

    def iteration(self, step: Iteration) -> None:
        if callable(self._mode):
            self._mode(step)
        elif self._mode or (self._mode is None and step.seconds > max(_QUIET_FOR, self._last + 1)):
            line = f"{step.number:9d} {step.objective:16.9g} {step.bound:16.9g} {step.gap:9.2e} {step.seconds:8.1f}"
            print(*self._heading, line, sep="\n", file=sys.stderr, flush=True)
            self._heading, self._last = [], step.seconds

    @contextmanager
    def bar(self, label: str, total: int, done: int = 0) -> Iterator[Callable[[int], object]]:
        """Yields a function that advances the bar."""
        if self._mode is False or callable(self._mode):
            yield lambda steps: None
            return
        delay = 0.0 if self._mode else max(0.01, _QUIET_FOR - (time.monotonic() - self._began))
        if not _is_on_screen():
            yield _Tally(label, total, done, delay).advance
            return
        from tqdm import tqdm

        with tqdm(desc=label, total=total, initial=done, delay=delay, mininterval=0.2, file=sys.stderr) as bar:
            yield bar.update


def _is_on_screen() -> bool:
    """A terminal or a notebook, where a line can be drawn over."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


class _Tally:
    """What a file gets in place of a bar: a plain line now and then, after `delay` seconds."""

    def __init__(self, label: str, total: int, done: int, delay: float) -> None:
        self._label, self._total, self._done = label, total, done
        self._began = time.monotonic()
        self._first = self._next = self._began + delay

    def advance(self, steps: int) -> None:
        self._done += steps
        now = time.monotonic()
        if steps and now >= (self._first if self._done == self._total else self._next):
            line = f"{self._label}: {self._done:,} of {self._total:,} after {now - self._began:.0f} s"
            print(line, file=sys.stderr, flush=True)
            self._next = now + _BETWEEN_LINES
