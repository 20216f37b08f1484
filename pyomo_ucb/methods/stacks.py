"""Solve a batch's recourse problems with HiGHS, many to an LP, each LP starting from its last basis."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Floats
from ..backends.highs import Highs
from ..backends.model import Linear, Solved
from ..problem.batch import Batch, Varying

_STACK_SIZE = 3000  # rows and columns in one LP: enough to hide the cost of a call
_LIVE_SIZE = 3_000_000  # rows and columns in the LPs that stay loaded; the rest keep only their bases


def stacked_program(batch: Batch, activity: Floats, integer: bool = False, slack: Any = 0.0) -> Linear:
    """The batch's recourse problems side by side. `activity` is T x, a row for each scenario."""
    return Linear(
        batch.cost.dense().ravel(),
        batch.lower.dense().ravel(),
        batch.upper.dense().ravel(),
        batch.stacked_recourse(),
        (batch.row_lower.dense() - activity - slack).ravel(),
        (batch.row_upper.dense() - activity + slack).ravel(),
        batch.integer.dense().ravel() != 0 if integer else None,
    )


def solve_alone(
    scenario: Batch, x: Floats, gap: float, slack: float = 0.0, stop: Callable[[], bool] | None = None
) -> Solved:
    """One scenario's recourse at x, integers included. Its rows are widened by `slack`."""
    program = stacked_program(scenario, scenario.activity(x).dense(), True, slack)
    return Highs(program, mip_rel_gap=gap, mip_abs_gap=gap * 1e-3).solve(stop)


class Stacks:
    """The continuous recourse of a batch. `solve` gives None if some scenario has no optimum."""

    def __init__(self, batch: Batch, poll: Callable[[], None]) -> None:
        self._batch, self._poll = batch, poll
        size = max(1, batch.rows + batch.columns)
        step = max(1, _STACK_SIZE // size)
        self._spans = [slice(at, min(at + step, len(batch))) for at in range(0, len(batch), step)]
        self._live_limit = max(1, _LIVE_SIZE // (step * size))
        self._live: dict[int, Highs] = {}
        self._bases: dict[int, Any] = {}
        self._linked = np.unique(batch.t_rows)

    def solve(self, activity: Varying, slack: Floats | None = None) -> tuple[Floats, Floats] | None:
        """Each scenario's optimal value, and its duals on the rows that hold x."""
        batch, linked = self._batch, self._linked
        values, duals = np.empty(len(batch)), np.empty((len(batch), len(linked)))
        previous = None
        for at, span in enumerate(self._spans):
            self._poll()
            count = span.stop - span.start
            solver = self._loaded(at, activity.dense(span), 0.0 if slack is None else slack[span, None], previous)
            if solver.run() != "optimal":
                return None
            if at not in self._live:
                self._bases[at] = solver.basis()
            if batch.columns == 0:
                values[span], duals[span] = 0.0, 0.0
                continue
            points = solver.values().reshape(count, -1)
            values[span] = np.einsum("ij,ij->i", points, batch.cost.dense(span))
            duals[span] = solver.row_duals().reshape(count, batch.rows)[:, linked]
            previous = solver
        return values, duals

    def _loaded(self, at: int, activity: Floats, slack: Any, neighbour: Highs | None) -> Highs:
        batch, span = self._batch, self._spans[at]
        if at in self._live:
            rows = (self._linked + batch.rows * np.arange(len(activity))[:, None]).ravel()
            lower = (batch.row_lower.dense(span) - activity - slack).ravel()[rows]
            upper = (batch.row_upper.dense(span) - activity + slack).ravel()[rows]
            self._live[at].set_row_bounds(rows, lower, upper)
            return self._live[at]
        solver = Highs(stacked_program(batch.take(span), activity, slack=slack), presolve="off")
        if at in self._bases:
            solver.start_from(self._bases[at])
        elif neighbour is not None and neighbour.rows == solver.rows and neighbour.columns == solver.columns:
            solver.start_from(neighbour.basis())
        if len(self._live) < self._live_limit:
            self._live[at] = solver
        return solver
