"""The LP at the nodes of the search tree. It draws from the pool only the cuts that its points violate."""

from dataclasses import replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, edited
from pyomo_ucb.backends.linear.checked import CheckedLP
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.proofs import dual_bound
from pyomo_ucb.backends.linear.scaling import power_of_two, row_factors
from pyomo_ucb.backends.linear.solver import EXACT
from pyomo_ucb.backends.model import Linear, SolverResult
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.methods.lshaped.cuts import Groups
from pyomo_ucb.methods.lshaped.integer.tree.pool import CutPool
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.units import Units

_MOST_GROUPS = 16
_MOST_WORST_CASES = 6
_OLD = 12  # solves for which a cut may stay slack
_NEVER_OLD = -(10**9)
_SIZE = 2.0**10  # of the objective, in the unit that the LP holds it in


class Relaxation:
    """Its columns are x, a θ for each group of scenarios and cluster of variables, and an η for the worst case."""

    def __init__(self, task: Task, pool: CutPool, units: Units) -> None:
        self._task, self._pool, self._units, self._first = task, pool, units, task.program.first
        self._members = np.eye(pool.clusters.max() + 1)[:, pool.clusters]
        first, count = self._first, min(len(task.program), max(1, _MOST_GROUPS // len(self._members)))
        self._groups = Groups(replace(task.program, comm=SERIAL), count)
        self._means = self._groups._means.toarray()
        self._x, self._theta = np.arange(len(first), dtype=np.int32), slice(len(first), -1)
        free = np.full(count * len(self._members) + 1, np.inf)
        self._lower, self._upper = np.append(first.lower, -free), np.append(first.upper, free)
        self._cost, self._unit = np.zeros(len(self._lower)), 0.0  # both are set once there are cuts
        self._rows, self._sides = np.empty((0, len(self._cost))), np.empty((0, 2))
        self._ages, self._limits = np.empty(0, dtype=int), 0
        self._kept = np.empty(0, dtype=bool)  # of the first cuts
        self._reduced = np.zeros(len(first))
        self._solver = Highs(self._program(), presolve="off")
        self._solver.tighten(tolerances.FEASIBILITY)
        self._add_rules(first.matrix.toarray(), first.row_lower, first.row_upper)
        self._last = SolverResult("stopped")
        self._bound = -np.inf

    def _program(self, rows: slice | np.ndarray = slice(None)) -> Linear:
        return Linear(self._cost, self._lower, self._upper, self._rows[rows], *self._sides[rows].T.copy())

    def _add(self, rows: Floats, lower: Floats, upper: Floats | float, age: int) -> None:
        self._solver.add_rows(rows, lower, upper)
        self._rows = np.vstack([self._rows, rows])
        self._sides = np.vstack([self._sides, np.column_stack([lower, np.broadcast_to(upper, len(rows))])])
        self._ages = np.append(self._ages, np.full(len(rows), age))

    def _add_rules(self, matrix: Floats, lower: Floats, upper: Floats) -> None:
        """Rows on x alone, which are kept for good."""
        if len(matrix):
            rows, factors = np.zeros((len(matrix), len(self._cost))), row_factors(matrix, self._units.decision)
            rows[:, self._x] = matrix * self._units.decision * factors[:, None]
            self._add(rows, lower * factors, upper * factors, _NEVER_OLD)

    def solve(self, lower: Floats, upper: Floats) -> SolverResult:
        """The LP's point x and its value, within these bounds on x. `bound()` has the proof."""
        pool, scale = self._pool, self._units.decision
        if self._limits < len(pool.limits):
            limits = pool.limits[self._limits :]
            self._add_rules(pool.normals[self._limits :], np.full(len(limits), -np.inf), limits)
            self._limits = len(pool.limits)
        self._prune()
        self._lower[self._x], self._upper[self._x] = lower / scale, upper / scale
        self._solver.set_bounds(self._x, self._lower[self._x], self._upper[self._x])
        solved = self._solver.solve()
        if solved.status == "infeasible" and not self._units.is_usual:
            solved = CheckedLP(self._program(), EXACT).solve()
        self._last = solved
        if solved.values is None or solved.duals is None:
            return SolverResult(solved.status)
        self._ages = np.where((solved.duals == 0) | (self._ages < 0), self._ages + 1, 0)
        objective = solved.objective * self._unit + self._first.constant if self._unit else -np.inf
        return SolverResult(solved.status, np.clip(solved.values[self._x] * scale, lower, upper), objective)

    def _prune(self) -> None:
        old = self._ages >= _OLD
        old[: len(self._kept)] &= ~self._kept
        if np.count_nonzero(old) > 30:
            self._solver.delete_rows(np.flatnonzero(old))
            self._kept = self._kept[~old[: len(self._kept)]]
            self._rows, self._sides, self._ages = self._rows[~old], self._sides[~old], self._ages[~old]

    def bound(self) -> float:
        """What the duals of the last solve prove within its bounds."""
        values, duals = self._last.values, self._last.duals
        if values is None or duals is None or not self._unit:
            self._bound = -np.inf
            return self._bound
        active, least = duals.nonzero()[0], min(1.0, self._units.costs.smallest / self._unit)
        part = self._program(active)
        self._bound = dual_bound(part, duals[active], values, least) * self._unit + self._first.constant
        reduced = (self._cost - duals[active] @ part.matrix)[self._x]
        self._reduced = np.where(np.abs(reduced) > tolerances.LENIENCY, reduced, 0.0) * self._unit
        return self._bound

    def bounds_below(self, cutoff: float, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """Any narrower bounds on the integers, outside which the last `bound()` passes the cutoff."""
        if self._bound == -np.inf:
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            steps = np.floor((cutoff - self._bound) / np.abs(self._reduced) + tolerances.LENIENCY)
            is_narrower = self._first.integer & (steps < upper - lower)
            raised = np.where(is_narrower & (self._reduced < 0) & (upper < np.inf), upper - steps, lower)
            lowered = np.where(is_narrower & (self._reduced > 0) & (lower > -np.inf), lower + steps, upper)
        return (raised, lowered) if is_narrower.any() else None

    def keep_bounded(self) -> None:
        """Where x has infinite bounds, keep the cuts that bound the last solve for good."""
        is_open = np.isinf(self._first.lower).any() or np.isinf(self._first.upper).any()
        if is_open and self._last.duals is not None:
            self._kept = edited(np.zeros(len(self._ages), dtype=bool), np.flatnonzero(self._last.duals), True)

    def separate(self, x: Floats, slack: float) -> bool:
        """Add the pool's cuts at the last point x, if they raise its value by more than `slack`."""
        if self._pool.is_empty:
            return False
        parts, slopes = self._pool.highest(x)
        values = parts.sum(axis=1)
        weights, point = self._task.worst_case(values), self._last.values
        assert point is not None
        is_first = not self._unit
        if is_first:
            self._set_costs(float(np.abs(self._first.cost) @ np.abs(x) + weights @ np.abs(values)))
        elif weights @ values - point[-1] * self._unit <= max(slack, 10 * tolerances.FEASIBILITY * self._unit):
            return False
        rows, lower = self._cuts(x, parts, slopes, weights)
        needed = (rows @ point < lower - tolerances.FEASIBILITY) | is_first
        self._add(rows[needed], lower[needed], np.inf, 0)
        return bool(needed.any())

    def _cuts(self, x: Floats, parts: Floats, slopes: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The rows and lower sides of a cut on η, and of one on each θ that it holds."""
        values, clusters = parts.sum(axis=1), len(self._members)
        floors, residual = self._groups.split(weights)
        residuals = np.zeros((1, len(values))) if residual is None else residual[None]
        if not floors.any():
            residuals = self._with_next_worst(weights, values)
        heights = np.append(self._means @ parts, residuals @ values) / self._unit
        by_cluster = ((self._means @ slopes)[:, None] * self._members).reshape(-1, len(x))
        gradients = np.vstack([by_cluster, residuals @ slopes]) / self._unit
        on_eta = np.tile(np.append(-np.repeat(floors, clusters), 1.0), (len(residuals), 1))
        bounded = np.vstack([np.eye(len(by_cluster), len(by_cluster) + 1), on_eta])
        is_held = np.append(np.repeat(floors > 0, clusters), np.ones(len(residuals), dtype=bool))
        rows = np.hstack([-gradients * self._units.decision, bounded])
        return rows[is_held], (heights - gradients @ x)[is_held]

    def _with_next_worst(self, weights: Floats, values: Floats) -> Floats:
        """Weights on a few scenarios say nothing of the rest. So the heaviest is made cheap, again and again."""
        several, values = [weights], values.copy()
        for _ in range(_MOST_WORST_CASES - 1):
            values[several[-1].argmax()] = values.min()
            several.append(self._task.worst_case(values))
        return np.array(several)

    def _set_costs(self, size: float) -> None:
        """Give the columns their costs, in a unit that suits an objective of this size."""
        self._unit = power_of_two(max(size, self._units.costs.smallest) / _SIZE)
        self._cost[self._x], self._cost[-1] = self._first.cost * self._units.decision / self._unit, 1.0
        self._solver.set_costs(np.arange(len(self._cost)), self._cost)
