"""The part of a checkpoint that every search tree has: the best decision, the bound and the count."""

from collections.abc import Callable

import numpy as np

from pyomo_ucb.methods.run.checkpoint import State
from pyomo_ucb.methods.run.judge import Job


class SavedSearch:
    """Making one gives the judge what an earlier run had found. Collective."""

    def __init__(self, job: Job, name: str) -> None:
        self._judge, self._section = job.judge, job.section.part(name)
        self.saved = saved = self._section.load()
        self._earlier = saved.get("iterations", 0) - job.judge.iterations
        if saved:
            job.run.iterations += saved["iterations"]
            job.judge.prove(saved["bound"])
        if len(saved.get("x", ())):
            job.judge.offer(saved["x"])

    def end_iteration(self, bound: float, more: Callable[[], State] = dict) -> None:
        """`bound` is +inf where the search has found nothing feasible, which is left to another to confirm."""
        judge = self._judge
        if (bound := min(bound, judge.objective)) < np.inf:
            judge.prove(bound)
        judge.end_iteration()
        x = np.empty(0) if judge.best is None else judge.best.x
        progress = {"bound": judge.bound, "iterations": self._earlier + judge.iterations, "x": x}
        self._section.save(lambda: {**more(), **progress}, force=judge.stop is not None)
