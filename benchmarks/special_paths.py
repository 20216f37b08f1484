"""What the special paths of the L-shaped method earn: each solve runs with one, and then without it."""

import math
import runpy
from contextlib import ExitStack
from unittest.mock import patch

import pyomo_ucb as ucb
from pyomo_ucb.methods.lshaped import descent, first_point

from .formulations import value
from .harness import SHARED, agree, faster, timed
from .standard import instance


def interior_start():
    problem = runpy.run_path(str(SHARED / "cases" / "storage.py"))["problem"](48, 200)
    ours, found = timed(lambda: value(problem, method="lshaped"))
    with patch.object(first_point, "approach", lambda *_: None):
        theirs, expected = timed(lambda: value(problem, method="lshaped"))
    agree(found, expected)
    faster("The interior-point start, storage, 48 hours, 200 samples", ours, "cuts alone", theirs)


def early_bound():
    def seconds_to_a_bound():
        history = ucb.solve(instance("20term", 1000), progress=False).history
        return next(seconds for _, seconds, _, bound, _ in history if math.isfinite(bound))

    ours = seconds_to_a_bound()
    with ExitStack() as stack:
        for name in ("crude_bound", "probed_bound"):
            stack.enter_context(patch.object(descent, name, lambda *_: -math.inf))
        theirs = seconds_to_a_bound()
    faster("The first finite bound, 20term, 1,000 samples", ours, "cuts alone", theirs)


GROUPS = {each.__name__: each for each in (interior_start, early_bound)}
