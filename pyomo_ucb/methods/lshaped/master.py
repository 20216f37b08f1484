"""The L-shaped master problem: the first stage, a θ for each group and cluster, and an η for each part."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.model import Affine, Model, Solved
from pyomo_ucb.methods.lshaped.cuts import FeasibilityCuts, Groups, OptimalityCuts
from pyomo_ucb.methods.run.checkpoint import State
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.batch import FirstStage

_MOST_IDLE = 4  # parts of earlier tasks whose cuts are kept
_NEVER_OLD = -(10**9)  # the age of a row that is never deleted


class Master:
    """Lives on rank 0. It takes and gives costs as they are, and holds them in `unit`."""

    def __init__(self, first: FirstStage, groups: Groups, clusters: Ints, unit: float) -> None:
        self._first, self._groups, self._unit = first, groups, unit
        self._x = np.arange(len(first))
        self._solver = Highs(replace(first.linear(), cost=first.cost / unit, integer=None), presolve="off")
        self._theta = self._solver.add_columns(groups.count * (clusters.max() + 1)).reshape(groups.count, -1)
        self._eta: dict[Any, int] = {}
        self._shares: dict[Any, float] = {}
        self._constant: set[Any] = set()  # the parts whose one coupling row is in
        self._bounded: set[Any] = set()  # the parts that have had a cut
        self._ages = np.full(len(first.row_lower), _NEVER_OLD)
        self.priced = False  # whether every part of the task has a cut, and so a cost
        self._last: Floats | None = None
        order = np.argsort(clusters, kind="stable")
        self._members = np.split(order, np.flatnonzero(np.diff(clusters[order])) + 1)

    @property
    def rows(self) -> int:
        return len(self._ages)

    def aim_at(self, task: Task) -> None:
        """Minimise this task as soon as each of its parts has a cut. The cuts of earlier tasks stay valid."""
        self._shares = {}
        for share, part in task.parts:
            # Most recently used last.
            self._eta[part] = self._eta.pop(part) if part in self._eta else self._free_column(task)
            self._shares[part] = self._shares.get(part, 0.0) + share
        self._price(all(part in self._bounded for part in self._shares))

    def _free_column(self, task: Task) -> int:
        """A new η or, once many are idle, that of the part that was used longest ago, with its rows deleted."""
        parts = {part for _, part in task.parts}
        idle = [part for part in self._eta if part not in parts]
        if len(idle) < _MOST_IDLE:
            return int(self._solver.add_columns(1)[0])
        column = self._eta.pop(idle[0])
        self._constant.discard(idle[0])
        self._bounded.discard(idle[0])
        self._delete(np.isin(np.arange(self.rows), self._solver.rows_of(column)))
        return column

    def _delete(self, rows: Bools) -> None:
        self._solver.delete_rows(np.flatnonzero(rows))
        self._ages = self._ages[~rows]

    def _price(self, priced: bool) -> None:
        costs = [self._shares.get(part, 0.0) if priced else 0.0 for part in self._eta]
        self._solver.set_costs(list(self._eta.values()), np.array(costs))
        self.priced = priced

    def _add(self, rows: Any, lower: Any = -np.inf, upper: Any = np.inf, age: Any = 0) -> None:
        if rows.shape[0]:
            self._solver.add_rows(rows, lower, upper)
            self._ages = np.concatenate([self._ages, np.broadcast_to(age, rows.shape[0])])

    def add_feasibility_cuts(self, cuts: FeasibilityCuts) -> None:
        self._add(cuts.slopes, upper=cuts.slopes @ cuts.x - cuts.violations, age=_NEVER_OLD)

    def add_optimality_cuts(self, cuts: OptimalityCuts, groups_too: bool = True) -> None:
        if groups_too:
            self._add_group_cuts(cuts.x, cuts.values / self._unit, cuts.slopes / self._unit)
        fresh = [coupling for coupling in cuts.couplings if coupling.part not in self._constant]
        rows, lower, ages = (
            np.zeros((len(fresh), self._solver.columns)),
            np.zeros(len(fresh)),
            np.zeros(len(fresh), int),
        )
        for at, coupling in enumerate(fresh):
            rows[at, self._x] = -coupling.slope / self._unit
            rows[at, self._theta] = -coupling.floors[:, None]
            rows[at, self._eta[coupling.part]] = 1.0
            lower[at] = (coupling.value - coupling.slope @ cuts.x) / self._unit
            if self._groups.is_constant(coupling):
                self._constant.add(coupling.part)
                ages[at] = _NEVER_OLD
        self._add(rows, lower, age=ages)
        self._bounded.update(self._shares)
        if not self.priced:
            self._price(True)

    def _add_group_cuts(self, x: Floats, values: Floats, slopes: Floats) -> None:
        needed = np.ones(values.shape, dtype=bool)
        if self.priced and self._last is not None and (abs(self._last[self._x] - x) <= 1e-9 * (1 + abs(x))).all():
            needed = values > self._last[self._theta] + 1e-11 * np.abs(values) + 1e-10
        data, columns, lengths, lower = [], [], [], []
        for cluster, members in enumerate(self._members):
            at = np.flatnonzero(needed[:, cluster])
            own = slopes[at][:, members]
            data.append(np.column_stack([-own, np.ones(len(at))]).ravel())
            columns.append(np.column_stack([np.tile(members, (len(at), 1)), self._theta[at, cluster]]).ravel())
            lengths.append(np.full(len(at), len(members) + 1))
            lower.append(values[at, cluster] - own @ x[members])
        starts = np.concatenate([[0], np.cumsum(np.concatenate(lengths))])
        self._solver.add_entries(starts[:-1], np.concatenate(columns), np.concatenate(data), np.concatenate(lower))
        self._ages = np.concatenate([self._ages, np.zeros(len(starts) - 1, dtype=int)])

    def solve(
        self, centre: Floats | None = None, radius: Any = np.inf, stop: Callable[[], bool] | None = None
    ) -> Solved:
        """Minimise the model within `radius` of `centre`; `values` is x."""
        first = self._first
        lower, upper = first.lower, first.upper
        if centre is not None:
            lower, upper = np.maximum(lower, centre - radius), np.minimum(upper, centre + radius)
        self._solver.set_bounds(self._x, lower, upper)
        solved = self._solver.solve(stop)
        self._last = solved.values
        if solved.values is None:
            return replace(solved, bound=solved.bound * self._unit + first.constant if self.priced else -np.inf)
        if solved.status == "optimal" and not self._solver.is_integer and self.rows:
            slack = self._solver.basic()[self._solver.columns :]
            self._ages = np.where(slack | (self._ages < 0), self._ages + 1, 0)
        objective, bound = (value * self._unit + first.constant for value in (solved.objective, solved.bound))
        return Solved(solved.status, solved.values[self._x], objective, bound if self.priced else -np.inf)

    def nearest(self, x: Floats, scale: Floats) -> Floats | None:
        """The decision nearest to x, in the 1-norm, that no constraint or feasibility cut excludes."""
        model = Model()
        near, distance = self._first.add_to(model), model.variables("distance", len(x))
        model.constrain("distance", Affine.stack([distance - near + x, distance + near - x]), lower=0.0)
        held = self._solver.program()
        plain = np.flatnonzero(np.diff(held.matrix[:, len(x) :].indptr) == 0)
        cuts = near.premultiplied(held.matrix[plain][:, : len(x)])
        model.constrain("feasibility", cuts, held.row_lower[plain], held.row_upper[plain])
        model.objective = (scale.max() / scale) @ distance
        values = Highs(model.linear(), mip_rel_gap=0.01).solve().values
        return None if values is None else self._first.tidy(values[: len(x)])

    def prune(self, age: int) -> None:
        """Delete the cuts that have been slack for `age` solves."""
        old = self._ages >= age
        if old.sum() > 20:
            self._delete(old)

    def set_integer(self, integer: bool, gap: float = 0.0) -> None:
        self._solver.set_integer(np.flatnonzero(self._first.integer), integer)
        self._solver.set(presolve="on" if integer else "off", mip_rel_gap=0.0, mip_abs_gap=gap / self._unit)

    def state(self) -> State:
        """The rows that bear on the present task, with its η columns last."""
        program, fixed = self._solver.program(), len(self._first.row_lower)
        kept = [*range(self._x.size + self._theta.size), *(self._eta[part] for part in self._shares)]
        others = np.setdiff1d(np.arange(self._solver.columns), kept)
        rows = fixed + np.flatnonzero(np.diff(program.matrix[fixed:][:, others].indptr) == 0)
        matrix = program.matrix[rows][:, kept]
        return {
            "entries": matrix.data, "columns": matrix.indices, "starts": matrix.indptr, "priced": self.priced,
            "lower": program.row_lower[rows], "upper": program.row_upper[rows], "ages": self._ages[rows],
        }  # fmt: skip

    def restore(self, state: State) -> None:
        """Add the rows of `state`, which was taken with the same task and groups."""
        kept = np.array([*range(self._x.size + self._theta.size), *(self._eta[part] for part in self._shares)])
        shape = len(state["lower"]), self._solver.columns
        rows = sp.csr_array((state["entries"], kept[state["columns"]], state["starts"]), shape)
        self._add(rows, state["lower"], state["upper"], state["ages"])
        self._price(bool(state["priced"]))
