"""What all the batches' searches prove together.

Each is a cut on its scenarios' costs, at every integer decision. The least objective under those cuts
is at least each of their Lagrangian bounds, and may pass the Lagrangian dual's.
"""

from collections import deque

import numpy as np

from pyomo_ucb.arrays import Floats, matrix_of
from pyomo_ucb.backends.model import Affine, Model, SolverResult
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.hedging.bundles import Search
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.solvers import open_model

_MOST_ROUNDS, _MOST_ENTRIES = 30, 500_000  # of the cuts that are kept
_MOST_NODES = 300


class CutBound:
    """Lives on rank 0. The objective's terms, if any, count as one more scenario."""

    def __init__(self, job: Job, unit: float) -> None:
        self._job, self._first, self._unit = job, job.task.program.first, unit
        self._count = len(job.task.program) + bool(job.task.terms)
        self._rounds: list[list[Search]] = []
        self._weights: deque[Floats] = deque(maxlen=1 if job.task.has_fixed_weights else 2 * _MOST_ROUNDS)

    def add(self, searches: list[Search], weights: Floats) -> None:
        """`weights` are any in the task's set."""
        self._weights.append(weights)
        if proofs := [search for search in searches if np.isfinite(search.reply.bound)]:
            kept = int(np.clip(_MOST_ENTRIES // (len(proofs) * len(self._first) + self._count), 1, _MOST_ROUNDS))
            self._rounds = [*self._rounds, proofs][-kept:]

    def solve(self) -> SolverResult:
        """The bound, and a decision that comes near it."""
        job, model, first = self._job, Model(), self._first
        if not self._rounds:
            return SolverResult("unbounded")
        x, costs, worst = first.add_to(model), model.variables("cost", self._count), model.variables("worst_case")
        recourse = costs[: len(job.task.program)]
        model.objective = (first.cost @ x + first.constant) / self._unit + worst + (costs[-1] if job.task.terms else 0)
        model.constrain("worst_case", worst - np.array(self._weights) @ recourse, lower=0.0)
        for searches in self._rounds:
            model.constrain("cut", self._slacks(searches, x, costs), lower=0.0)
        accuracy = job.judge.tolerances.share(0.05).in_units(self._unit)
        try:
            solved = open_model(model, job.run, accuracy, mip_max_nodes=_MOST_NODES).solve(search=True)
        except SolverError as error:
            if error.is_final:
                raise
            return SolverResult("stopped")
        if solved.values is None:
            return SolverResult(
                solved.status, bound=solved.bound * self._unit if solved.status == "stopped" else -np.inf
            )
        self._weights.append(job.task.worst_case(recourse.value(solved.values) * self._unit))
        return SolverResult(solved.status, x.value(solved.values), bound=solved.bound * self._unit)

    def _slacks(self, searches: list[Search], x: Affine, costs: Affine) -> Affine:
        linear = np.array([search.linear for search in searches])
        bounds = np.array([search.reply.bound for search in searches])
        rows = np.repeat(np.arange(len(searches)), [len(search.weights) for search in searches])
        columns = np.concatenate([search.start + np.arange(len(search.weights)) for search in searches])
        weights = np.concatenate([search.weights for search in searches])
        sums = matrix_of(weights, rows, columns, (len(searches), self._count))
        return (linear @ x - bounds) / self._unit + costs.premultiplied(sums)
