"""Cuts that see the recourse's integers, whatever the first stage (Zou, Ahmed and Sun, 2019).

For any slopes, the least of `Q_n(x) - slopes·x` over the whole first stage is a cut's height, and one integer program
finds it. The first slopes are the relaxation's. Later ones are those under which the points found so far promise the
highest cut at the decision, within a box around the best slopes so far.
"""

from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Linear
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.recourse.continuous import Costs
from pyomo_ucb.methods.recourse.diagnose import joint_program
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.batch import Batch, FirstStage
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.units import units_of
from pyomo_ucb.tolerances import Tolerances

_MOST_KEPT = 60  # cuts, and points, of one scenario
_RELUCTANCE = 0.01  # of a step in the slopes, beside what it could gain


class LagrangianCuts:
    """For this rank's scenarios."""

    def __init__(self, program: LinearProgram) -> None:
        self._program, self._units = program, units_of(program).decision
        self._scenarios = [_Scenario(program.first, program.batch.take([at])) for at in range(len(program.batch))]

    def at(self, x: Floats, relaxed: Costs, attained: Floats, accuracy: Tolerances, run: Run) -> Costs:
        """Cuts no lower than the `relaxed` ones. `attained` are the costs at x, which are +inf where unknown."""
        values, slopes = relaxed.values.copy(), relaxed.slopes.copy()
        for at, scenario in enumerate(self._scenarios):
            self._program.comm.poll()
            scenario.keep_cut(values[at] - slopes[at] @ x, slopes[at])
            if not run.expired():
                scenario.improve(x, attained[at], self._units, accuracy)
            values[at], slopes[at] = scenario.highest(x)
        return Costs(values[:, None], slopes, np.zeros(len(values)))


class _Scenario:
    """Its cuts and its points each hold a number and then a vector: a height and slopes, or a cost and a decision."""

    def __init__(self, first: FirstStage, batch: Batch) -> None:
        self._first, self._batch = replace(first, cost=np.zeros(len(first)), constant=0.0), batch
        self._cuts, self._points = np.empty((0, 1 + len(first))), np.empty((0, 1 + len(first)))
        self._has_searched = False

    def keep_cut(self, height: float, slopes: Floats) -> None:
        self._cuts = np.vstack([self._cuts[-_MOST_KEPT:], np.append(height, slopes)])

    def _keep_point(self, cost: float, x: Floats) -> None:
        self._points = np.vstack([self._points[-_MOST_KEPT:], np.append(cost, x)])

    def highest(self, x: Floats) -> tuple[float, Floats]:
        values = self._cuts[:, 0] + self._cuts[:, 1:] @ x
        at = len(values) - 1 - values[::-1].argmax()
        return values[at], self._cuts[at, 1:]

    def improve(self, x: Floats, attained: float, units: Floats, accuracy: Tolerances) -> None:
        value, slopes = self.highest(x)
        if attained < np.inf:
            self._keep_point(attained, x)
        shortfall = min(attained - value, 10 * (abs(value) + accuracy.floor))
        if shortfall <= accuracy.slack(value):
            return
        try:
            if self._has_searched and len(self._points):
                promise, slopes = self._promising(x, value, slopes, shortfall, units)
                if promise <= accuracy.slack(value):
                    return
            self._search(slopes, accuracy)
        except SolverError as error:  # the relaxed cut stands
            if error.is_final:
                raise

    def _promising(self, x: Floats, value: float, slopes: Floats, unit: float, units: Floats) -> tuple[float, Floats]:
        """How much higher at x a cut could be and still pass under all the points; and that cut's slopes."""
        steps = self._points[:, 1:] - x
        scale = np.maximum(np.abs(steps).max(axis=0), units)
        headroom = np.maximum(self._points[:, 0] - value - steps @ slopes, 0.0) / unit
        # The columns are the rise at x, and then how far each slope goes up and goes down.
        matrix, width = np.column_stack([np.ones(len(steps)), steps / scale, -steps / scale]), 2 * len(x)
        cost = np.append(-1.0, np.full(width, _RELUCTANCE))
        program = Linear(cost, np.zeros(1 + width), np.ones(1 + width), matrix, np.full(len(steps), -np.inf), headroom)
        best = CheckedSolver(program, Tolerances(1e-3, 1.0)).suggest().values
        if best is None:
            return 0.0, slopes
        up, down = best[1:].reshape(2, -1)
        return best[0] * unit, slopes + (up - down) * unit / scale

    def _search(self, slopes: Floats, accuracy: Tolerances) -> None:
        joint = joint_program(self._first, self._batch)
        tilted = replace(joint, cost=joint.cost - np.pad(slopes, (0, self._batch.columns)))
        solved, self._has_searched = CheckedSolver(tilted, accuracy).solve(search=True), True
        if np.isfinite(solved.bound):
            self.keep_cut(solved.bound, slopes)
        if solved.values is not None:
            self._keep_point(joint.value(solved.values), solved.values[: len(slopes)])
