"""Solve large recourse problems that share their matrix, one after another in one HiGHS object.

To give HiGHS a stored basis costs no more than to keep an object for each scenario, which is slow to set up.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.methods.recourse.lp.dual_pool import DualPool, suits_pool
from pyomo_ucb.methods.recourse.lp.stacks import ALONE_FROM, MOST_VIOLATION, WARM, Inexact, stacked_program
from pyomo_ucb.program.batch import FIELDS, Batch, Varying

_NEIGHBOURS = 1000  # of the scenarios solved last, among which the most similar is looked for


def is_large(batch: Batch) -> bool:
    return batch.rows + batch.columns > ALONE_FROM and batch.columns > 0 and not batch.recourse.varies


class LargeScenarios:
    """`solve` and `estimate` give None if some scenario has no optimum."""

    def __init__(self, batch: Batch, poll: Callable[[], None]) -> None:
        self._batch, self._poll = batch, poll
        self._linked = np.unique(batch.t_rows)
        varying_sides = np.union1d(batch.row_lower.index, batch.row_upper.index)
        self._rows = np.union1d(self._linked, varying_sides).astype(np.int32)  # whose sides are ever changed
        self._columns = np.union1d(batch.lower.index, batch.upper.index).astype(np.int32)
        self.restart()

    def restart(self) -> None:
        batch = self._batch
        self._solver = Highs(stacked_program(batch.take([0]), 0.0), presolve="off", **WARM)
        self._solver.tighten(tolerances.FEASIBILITY)
        self.pool = DualPool(batch, self._linked) if suits_pool(batch) else None
        self._bases: list[Any] = []
        # Each scenario's last optimum, and T x on the linked constraints at the time.
        self._values = np.zeros(len(batch))
        self._duals = np.zeros((len(batch), len(self._linked)))
        self._solved_at = np.full((len(batch), len(self._linked)), np.nan)

    def solve(self, activity: Varying) -> tuple[Floats, Floats] | None:
        """Each scenario's optimal value, and its duals on the constraints that hold x."""
        if not self._solve_some(activity, slice(None)):
            return None
        return self._values.copy(), self._duals.copy()

    def estimate(self, activity: Varying, sample: slice) -> tuple[Floats, Floats] | None:
        """As `solve`, but where there is a pool, only its lower bounds once the `sample` has been solved."""
        if self.pool is None or len(self._bases) < len(self._batch):
            return self.solve(activity)
        if not self._solve_some(activity, sample):
            return None
        return self.pool.estimate(activity.select(self._linked).dense())

    def _solve_some(self, activity: Varying, sample: slice) -> bool:
        scenarios = np.arange(len(self._batch))[sample]
        linked = activity.select(self._linked).dense(scenarios)
        is_new = (linked != self._solved_at[scenarios]).any(axis=1) | (scenarios >= len(self._bases))
        scenarios, linked = scenarios[is_new], linked[is_new]
        if not len(scenarios):
            return True
        part, solver = self._batch.take(scenarios), self._solver
        shift = activity.select(self._rows).dense(scenarios)
        row_lower, row_upper = (sides.select(self._rows).dense() - shift for sides in (part.row_lower, part.row_upper))
        lower, upper = (bounds.select(self._columns).dense() for bounds in (part.lower, part.upper))

        for at, scenario in enumerate(scenarios.tolist()):
            self._poll()
            solver.set_row_bounds(self._rows, row_lower[at], row_upper[at])
            if len(self._columns):
                solver.set_bounds(self._columns, lower[at], upper[at])
            if part.cost.varies:
                solver.set_costs(part.cost.index, part.cost.values[at])
            if scenario < len(self._bases):
                solver.start_from(self._bases[scenario])
            elif scenario:
                solver.start_from(self._bases[self._nearest(scenario)])
            if solver.run() != "optimal":
                return False
            if solver.infeasibility() > MOST_VIOLATION:
                raise Inexact
            self._keep(scenario, linked[at])
        return True

    def _keep(self, scenario: int, activity: Floats) -> None:
        value, duals = self._solver.objective_and_duals()
        self._bases[scenario : scenario + 1] = [self._solver.basis()]  # the first pass appends, in order
        self._values[scenario], self._duals[scenario], self._solved_at[scenario] = value, duals[self._linked], activity
        if self.pool is not None:
            self.pool.add(scenario, value, duals, activity)

    @cached_property
    def _features(self) -> tuple[Floats, Floats]:
        """Whatever varies, a row for each scenario; and the rows' squared lengths."""
        parts = [getattr(self._batch, name).values for name in FIELDS if name != "constant"]
        features = np.ascontiguousarray(np.nan_to_num(np.hstack(parts)[:, :200], posinf=0.0, neginf=0.0))
        features -= features.mean(axis=0)
        return features, (features**2).sum(axis=1)

    def _nearest(self, scenario: int) -> int:
        """Of the scenarios before this one, one that is like it, so that its basis is a good start."""
        first, (features, squares) = max(0, scenario - _NEIGHBOURS), self._features
        return first + int((squares[first:scenario] - 2 * (features[first:scenario] @ features[scenario])).argmin())
