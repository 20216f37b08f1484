"""One step of a run, with a share of its time and perhaps a wider gap."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from pyomo_ucb.clock import Clock, running
from pyomo_ucb.methods.run.context import Run


@contextmanager
def portion(run: Run, share: float, gap: float = 0.0) -> Iterator[None]:
    """Inside it, the run stops after this `share` of the time that is left, and at no narrower a gap than `gap`."""
    if share == 1 and gap <= run.options.gap:
        yield
        return
    parent, options = run.clock, run.options
    clock = Clock(parent.seconds + share * max(parent.remaining(), 0.0), parent)
    clock.began = parent.began  # the log goes on counting from there
    run.clock, run.options = clock, replace(options, gap=max(gap, options.gap))
    try:
        with running(clock):
            yield
    finally:
        run.clock, run.options = parent, options
