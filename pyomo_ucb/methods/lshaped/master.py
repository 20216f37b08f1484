"""The L-shaped master problem: the first stage, a θ for each group and cluster, and an η for each part."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats, Ints, matrix_of
from pyomo_ucb.backends.linear.engine import Opener
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.proofs import dual_bound
from pyomo_ucb.backends.linear.scaling import Scaling, power_of_two, row_factors
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Affine, Linear, Model, SolverResult
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.methods.lshaped.cuts import FeasibilityCuts, Groups, OptimalityCuts
from pyomo_ucb.methods.run.checkpoint import State
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.batch import FirstStage
from pyomo_ucb.program.units import Units
from pyomo_ucb.tolerances import Tolerances

_MOST_IDLE = 4  # parts of earlier tasks whose cuts are kept
_SIZES = 1.0, 2.0**19, 2.0**10  # the least and the most that the objective may be in the unit, and the aim
_MANY_ENTRIES = 2000
_NEVER_OLD = -(10**9)  # the age of a row that is never deleted


def _doubts(x: Floats) -> Floats:
    """A cut through x is weakened by this times its slopes' sizes. Both are in the master's units.

    At 1e12, where a big-M lets the master go, a cost has no digits below 1e-4, and its cut could pass over the optimum.
    """
    sizes = np.abs(x)
    return np.where(sizes > tolerances.FAR, tolerances.CARRIED * sizes, 0.0)


class _CutLayout:
    """Where the entries of the cuts lie: a row for each group and cluster, with that cluster's variables and its θ."""

    def __init__(self, clusters: Ints, theta: Ints) -> None:
        count = theta.shape[1]
        self._members = matrix_of(np.ones(len(clusters)), np.arange(len(clusters)), clusters, (len(clusters), count))
        self._order = np.argsort(np.concatenate([clusters, np.arange(count)]), kind="stable")
        self._lengths = np.bincount(clusters, minlength=count) + 1
        variables = np.broadcast_to(np.arange(len(clusters)), (len(theta), len(clusters)))
        self._columns = np.concatenate([variables, theta], axis=1)[:, self._order]

    def rows(self, x: Floats, values: Floats, slopes: Floats, needed: Bools) -> tuple[Ints, Ints, Floats, Floats]:
        """The starts, columns, entries and lower sides of the `needed` cuts `θ >= value + slope·(u - x)`."""
        entries = np.concatenate([-slopes, np.ones(values.shape)], axis=1)[:, self._order]
        sides = values - (slopes * x) @ self._members
        # What rounding leaves of 0 would be read as the size of the row, when the master is scaled.
        sides[np.abs(sides) <= 64 * tolerances.EPSILON * np.abs(values)] = 0.0
        if (doubts := _doubts(x)).any():
            sides -= (np.abs(slopes) * doubts) @ self._members
        kept, lengths = np.repeat(needed, self._lengths, axis=1), (needed * self._lengths)[needed]
        return lengths.cumsum() - lengths, self._columns[kept], entries[kept], sides[needed]


class Master:
    """Lives on rank 0. It takes and gives the program's own units, and holds x and the costs in ones near 1."""

    def __init__(self, first: FirstStage, groups: Groups, clusters: Ints, units: Units, opener: Opener | None) -> None:
        self._first, self._groups, self._units = first, groups, units.decision
        self._unit, self._least_cost = units.costs.unit(), units.costs.smallest
        self._first_unit, self._opener = self._unit, opener or Highs
        self._open: Callable[[Linear], Any] = opener or partial(Highs, presolve="off")
        self._x = np.arange(len(first), dtype=np.int32)
        self._active: tuple[bytes, Any] | None = None  # the rows that last proved a bound: in a sweep, they do again
        self._lower, self._upper = first.lower / self._units, first.upper / self._units
        rules = first.linear()
        if not units.is_usual:
            rules = Scaling(row_factors(first.matrix, self._units * ~first.integer), self._units).applied(rules)
        self._cost = rules.cost / self._unit  # of every column
        self._solver = self._opened(replace(rules, cost=self._cost, integer=None))
        self._theta = self._new_columns(groups.count * (clusters.max() + 1)).reshape(groups.count, -1)
        self._eta: dict[Any, int] = {}
        self._shares: dict[Any, float] = {}
        self._constant: set[Any] = set()  # the parts whose one coupling row is in
        self._bounded: set[Any] = set()  # the parts that have had a cut
        self._ages = np.full(len(first.row_lower), _NEVER_OLD)
        self.has_costs = False  # whether every part of the task has a cut, and so a cost
        self._has_pruned = False  # whether cuts were deleted during the present task
        self.needs_group_cuts = False  # whether the last task's deletions may have left a group without a cut
        self._last = SolverResult("stopped")  # the solver's own answer
        self._entries = 0  # in the last cuts
        self._layout = _CutLayout(clusters, self._theta)

    def _opened(self, program: Linear) -> Any:
        solver = self._open(program)
        solver.tighten(tolerances.FEASIBILITY)
        return solver

    def _new_columns(self, count: int) -> Ints:
        self._cost, self._active = np.append(self._cost, np.zeros(count)), None
        free = np.full(len(self._cost) - len(self._x), np.inf)
        self._bounds = np.concatenate([self._lower, -free]), np.concatenate([self._upper, free])  # of every column
        return self._solver.add_columns(count)

    def _program(self) -> Linear:
        """The master as it is held, without any trust region."""
        return self._solver.program().with_bounds(self._x, self._lower, self._upper)

    def fit_unit(self, size: float) -> None:
        """Hold the costs in a unit that suits an objective whose terms have this size."""
        size = max(size, self._least_cost)
        if not _SIZES[0] <= size / self._unit <= _SIZES[1]:
            self._change_unit(power_of_two(size / _SIZES[2]))

    def _change_unit(self, unit: float) -> None:
        factor, self._unit = self._unit / unit, unit
        self._cost[self._x] *= factor
        if self.rows == len(self._first.row_lower):
            self._solver.set_costs(self._x, self._cost[self._x])
            return
        held, width = self._program(), len(self._x)
        rows = np.where(np.diff(held.matrix[:, width:].indptr) > 0, factor, 1.0)
        columns = np.where(np.arange(len(held.cost)) < width, 1.0, 1 / factor)
        self._solver = self._opened(replace(Scaling(rows, columns).applied(held), cost=self._cost.copy()))
        self._last, self._active = SolverResult("stopped"), None

    @property
    def rows(self) -> int:
        return len(self._ages)

    @property
    def is_large(self) -> bool:
        """Whether its last cuts were so many and so dense that a solve takes longer than an estimate."""
        return self._entries > _MANY_ENTRIES

    def aim_at(self, task: Task) -> None:
        """Minimise this task as soon as each of its parts has a cut. The cuts of earlier tasks stay valid."""
        self._shares = {}
        for share, part in task.parts:
            # Most recently used last.
            self._eta[part] = self._eta.pop(part) if part in self._eta else self._free_column(task)
            self._shares[part] = self._shares.get(part, 0.0) + share
        self.needs_group_cuts, self._has_pruned = self._has_pruned, False
        if self.needs_group_cuts:  # a group or part that the last task gave no weight may have lost all its cuts
            self._bounded &= self._constant
        self._set_costs(all(part in self._bounded for part in self._shares) and not self.needs_group_cuts)

    def _free_column(self, task: Task) -> int:
        """A new η or, once many are idle, that of the part that was used longest ago, with its rows deleted."""
        parts = {part for _, part in task.parts}
        idle = [part for part in self._eta if part not in parts]
        if len(idle) < _MOST_IDLE:
            return int(self._new_columns(1)[0])
        column = self._eta.pop(idle[0])
        self._constant.discard(idle[0])
        self._bounded.discard(idle[0])
        self._delete(np.isin(np.arange(self.rows), self._solver.rows_of(column)))
        return column

    def _delete(self, rows: Bools) -> None:
        self._solver.delete_rows(np.flatnonzero(rows))
        self._ages, self._active = self._ages[~rows], None

    def _set_costs(self, has_costs: bool) -> None:
        costs = [self._shares.get(part, 0.0) if has_costs else 0.0 for part in self._eta]
        self._cost[list(self._eta.values())] = costs
        self._solver.set_costs(list(self._eta.values()), np.array(costs))
        self.has_costs = has_costs

    def _add(self, rows: Any, lower: Any = -np.inf, upper: Any = np.inf, age: Any = 0) -> None:
        if rows.shape[0]:
            self._solver.add_rows(rows, lower, upper)
            self._ages = np.concatenate([self._ages, np.broadcast_to(age, rows.shape[0])])

    def add_feasibility_cuts(self, cuts: FeasibilityCuts) -> None:
        rows = cuts.slopes * self._units
        sides = cuts.slopes @ cuts.x - cuts.violations + np.abs(rows) @ _doubts(cuts.x / self._units)
        self._add(rows, upper=sides, age=_NEVER_OLD)

    def add_optimality_cuts(self, cuts: OptimalityCuts, groups_too: bool = True) -> None:
        per_unit = self._units / self._unit
        if groups_too:
            self._add_group_cuts(cuts.x / self._units, cuts.values / self._unit, cuts.slopes * per_unit)
        fresh = [coupling for coupling in cuts.couplings if coupling.part not in self._constant]
        rows = np.zeros((len(fresh), len(self._cost)))
        lower, ages = np.zeros(len(fresh)), np.zeros(len(fresh), int)
        for at, coupling in enumerate(fresh):
            rows[at, self._x] = -coupling.slope * per_unit
            rows[at, self._theta] = -coupling.floors[:, None]
            rows[at, self._eta[coupling.part]] = 1.0
            lower[at] = (coupling.value - coupling.slope @ cuts.x) / self._unit
            if self._groups.is_constant(coupling):
                self._constant.add(coupling.part)
                ages[at] = _NEVER_OLD
        lower -= np.abs(rows[:, self._x]) @ _doubts(cuts.x / self._units)
        self._add(rows, lower, age=ages)
        self._bounded.update(self._shares)
        if not self.has_costs:
            self._set_costs(True)

    def _add_group_cuts(self, x: Floats, values: Floats, slopes: Floats) -> None:
        needed, last = np.ones(values.shape, dtype=bool), self._last.values
        if (
            self.has_costs
            and last is not None
            and (abs(last[self._x] - x) <= tolerances.FEASIBILITY * (1 + abs(x))).all()
        ):
            needed = values > last[self._theta] + tolerances.ROUNDING * np.abs(values) + tolerances.TIGHTEST
        self._solver.add_entries(*self._layout.rows(x, values, slopes, needed))
        self._entries = int(np.count_nonzero(slopes))
        self._ages = np.concatenate([self._ages, np.zeros(np.count_nonzero(needed), dtype=int)])

    def solve(self, centre: Floats | None = None, radius: Any = np.inf) -> SolverResult:
        """Minimise the model, integers relaxed, within `radius` of `centre`. `values` is x; `bound()` has the proof."""
        lower, upper = self._lower, self._upper
        if centre is not None:
            lower = np.maximum(lower, (centre - radius) / self._units)
            upper = np.minimum(upper, (centre + radius) / self._units)
        self._solver.set_bounds(self._x, lower, upper)
        self._last = solved = self._solver.solve()
        if solved.status == "stopped":
            raise StoppedError("The solver stopped at a limit of its own. Raise it in solver_options.")
        if solved.duals is not None:
            self._ages = np.where((solved.duals == 0) | (self._ages < 0), self._ages + 1, 0)
        return self._in_own_units(solved)

    def _in_own_units(self, solved: SolverResult) -> SolverResult:
        x = None if solved.values is None else solved.values[self._x] * self._units
        objective, bound = (each * self._unit + self._first.constant for each in (solved.objective, solved.bound))
        return SolverResult(solved.status, x, objective, bound if self.has_costs else -np.inf)

    def bound(self) -> float:
        """What the duals of the last solve prove of the whole model, whatever box that solve had."""
        values, duals = self._last.values, self._last.duals
        if values is None or duals is None or not self.has_costs:
            return -np.inf
        active = duals.nonzero()[0]
        if self._active is None or self._active[0] != active.tobytes():
            self._active = active.tobytes(), self._solver.rows_at(active)
        part = Linear(self._cost, *self._bounds, *self._active[1])
        least = min(1.0, self._least_cost / self._unit)
        return dual_bound(part, duals[active], values, least) * self._unit + self._first.constant

    def solve_checked(self, accuracy: Tolerances, integer: bool, search: bool = False) -> SolverResult:
        """Minimise the whole model afresh, with every check."""
        is_integer = np.zeros(len(self._cost), dtype=bool)
        is_integer[self._x] = self._first.integer & integer
        program = replace(self._program(), integer=is_integer, constant=self._first.constant / self._unit)
        solved = CheckedSolver(program, accuracy.in_units(self._unit), self._opener).solve(search)
        self._last = SolverResult(solved.status, solved.values)
        shift = program.constant
        return self._in_own_units(replace(solved, objective=solved.objective - shift, bound=solved.bound - shift))

    def nearest(self, x: Floats, scale: Floats) -> Floats | None:
        """The decision nearest to x, in the 1-norm, that no constraint or feasibility cut excludes."""
        held, model, x = self._program(), Model(), x / self._units
        near = model.variables("near", len(x), self._lower, self._upper, self._first.integer)
        distance = model.variables("distance", len(x))
        model.constrain("distance", Affine.stack([distance - near + x, distance + near - x]), lower=0.0)
        plain = held.only_rows(np.flatnonzero(np.diff(held.matrix[:, len(x) :].indptr) == 0))
        model.constrain("feasibility", near.premultiplied(plain.matrix[:, : len(x)]), plain.row_lower, plain.row_upper)
        model.objective = (self._units / scale) @ distance
        values = CheckedSolver(model.linear(), Tolerances(0.01, 0.01)).solve().values
        return None if values is None else self._first.tidy(values[: len(x)] * self._units)

    def prune(self, age: int) -> None:
        """Delete the cuts that have been slack for `age` solves."""
        old = self._ages >= age
        if old.sum() > 20:
            self._delete(old)
            self._has_pruned = True

    def state(self) -> State:
        """The rows that bear on the present task, with its η columns last."""
        program, fixed = self._program(), len(self._first.row_lower)
        kept = [*range(self._x.size + self._theta.size), *(self._eta[part] for part in self._shares)]
        others = np.setdiff1d(np.arange(self._solver.columns), kept)
        rows = fixed + np.flatnonzero(np.diff(program.matrix[fixed:][:, others].indptr) == 0)
        matrix = program.matrix[rows][:, kept]
        return {
            "entries": matrix.data, "columns": matrix.indices, "starts": matrix.indptr, "priced": self.has_costs,
            "lower": program.row_lower[rows], "upper": program.row_upper[rows], "ages": self._ages[rows],
            "unit": self._unit, "clusters": self._theta.shape[1],
        }  # fmt: skip

    def restore(self, state: State) -> None:
        """Add the rows of `state`, which was taken with the same task and groups."""
        self._change_unit(state.get("unit", self._first_unit))  # format 1 never changed it
        kept = np.array([*range(self._x.size + self._theta.size), *(self._eta[part] for part in self._shares)])
        shape = len(state["lower"]), self._solver.columns
        rows = sp.csr_array((state["entries"], kept[state["columns"]], state["starts"]), shape)
        self._add(rows, state["lower"], state["upper"], state["ages"])
        self._set_costs(bool(state["priced"]))
