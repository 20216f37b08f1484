"""The sample problem with marked constraints imposed on some scenarios only; and whether they hold at a decision."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats, Ints, dense_if_small, matrix_of
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Affine, Model, SolverResult
from pyomo_ucb.errors import ModelError
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.methods.recourse.diagnose import joint_program
from pyomo_ucb.methods.recourse.integer import batch_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.solvers import opener_of
from pyomo_ucb.program.batch import Batch
from pyomo_ucb.program.constraints.uncertain_constraints import UncertainConstraints
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.units import cost_unit, scaled_batch, units_of


def holds(marked: UncertainConstraints, batch: Batch, decisions: Floats) -> Bools:
    """Decisions × scenarios: whether some recourse meets the marked constraints."""
    part = marked.feasibility(batch)
    if marked.recourse:
        recourse = Recourse.of(marked.program, part)
        return np.array([batch_costs(recourse, x) < np.inf for x in decisions]).reshape(len(decisions), len(batch))
    lines, points = marked.sides.lines(batch), np.column_stack([np.ones(len(decisions)), decisions])
    sizes = np.abs(np.where(np.isfinite(lines), lines, 0.0))
    # Integers are exact, and so earn no slack: a big-M must not widen the tolerance of its own row.
    first, units = marked.program.first, marked.units
    inexact = np.where(first.integer, 0.0, np.abs(decisions) + units)
    slack = tolerances.VIOLATION * (sizes[:, :, 1:] @ inexact.T) + tolerances.ROUNDING * (sizes @ np.abs(points.T))
    return (lines[:, :, 1:] @ decisions.T + lines[:, :, :1] <= slack).all(axis=1).T


def lifted(marked: UncertainConstraints, batch: Batch, x: Floats, everywhere: bool) -> Batch:
    """The scenarios without the marked constraints where those fail at x, or `everywhere`."""
    if marked.recourse and not everywhere:
        return marked.lifted(batch, ~holds(marked, batch, x[None])[0])
    return batch.select(np.delete(np.arange(batch.rows), marked.rows))


def lifted_costs(marked: UncertainConstraints, x: Floats, everywhere: bool) -> Floats:
    """The total costs of all the program's scenarios, `lifted`. Collective."""
    program = marked.program
    mine = batch_costs(Recourse.of(program, lifted(marked, program.batch, x, everywhere)), x)
    return program.comm.concatenate(mine) + program.first.cost @ x + program.first.constant


@dataclass(frozen=True)
class Base:
    """The sample problem without the marked constraints, as a model, with those rows' bodies and sides."""

    model: Model
    x: Affine
    bodies: (
        Affine  # scenario by scenario, each with one entry for each of `UncertainConstraints.sides`: g, to be at most 0
    )

    @staticmethod
    def of(program: LinearProgram, marked: UncertainConstraints) -> "Base":
        model, first, batch = Model(), program.first, program.batch
        x = first.add_to(model)
        costs = batch.select(marked.others).add_to(model, x)
        model.objective = (first.cost @ x + first.constant + program.probabilities @ costs) / cost_unit(program)
        sides = marked.sides
        rows = (sides.rows + batch.rows * np.arange(len(batch))[:, None]).ravel()
        matrix = sp.hstack([batch.stacked_technology(), batch.stacked_recourse()], format="csr")[rows]
        return Base(model, x, Affine(matrix) * np.tile(sides.signs, len(batch)) + sides.lines(batch)[:, :, 0].ravel())


class Imposed:
    """A live program that gets a scenario's marked constraints only once they are violated. The program is serial."""

    def __init__(self, program: LinearProgram, marked: UncertainConstraints, run: Run) -> None:
        self._program, units = program, units_of(program)
        batch = scaled_batch(program)
        self._rows = batch.select(marked.rows)
        joint = joint_program(program.first, batch.select(marked.others), program.probabilities)
        self._fixed, self._width = joint.matrix.shape
        self._recourse = self._rows.stacked_recourse() if marked.recourse else None
        self._lower, self._upper = self._rows.row_lower.dense(), self._rows.row_upper.dense()
        like = None if units.is_usual else joint.with_rows(*self._marked_rows(np.arange(min(len(batch), 50))))
        tolerance = {"primal_feasibility_tolerance": tolerances.FEASIBILITY}
        opener = opener_of(run, presolve="on" if joint.integer_mask.any() else "off", **tolerance)
        joint = replace(joint, matrix=dense_if_small(joint.matrix))
        self._solver = CheckedSolver(joint, units.tolerances(run.options.gap).share(0.5), opener, like)
        self._duals: Floats | None = None
        self._loaded: Ints = np.empty(0, dtype=int)
        self._on: Bools = np.zeros(len(batch), dtype=bool)
        self._last: SolverResult | None = None
        self._excess: Floats = np.zeros(len(batch))

    def _marked_rows(self, scenarios: Ints) -> tuple[Any, Floats, Floats]:
        batch, each = self._rows, self._rows.rows
        if self._recourse is None:
            rows = (batch.t_rows + each * np.arange(len(scenarios))[:, None]).ravel()
            entries, columns = batch.technology.dense(scenarios).ravel(), np.tile(batch.t_columns, len(scenarios))
            matrix = matrix_of(entries, rows, columns, (each * len(scenarios), self._width))
        else:
            own = self._recourse[(each * scenarios[:, None] + np.arange(each)).ravel()]
            matrix = sp.hstack([batch.take(scenarios).stacked_technology(), own], format="csr")
        return matrix, self._lower[scenarios].ravel(), self._upper[scenarios].ravel()

    def _load(self, scenarios: Ints) -> None:
        self._solver.add_rows(*self._marked_rows(scenarios))
        self._loaded = np.concatenate([self._loaded, scenarios])
        self._on[scenarios] = True

    def _switch(self, imposed: Bools) -> None:
        changed = np.flatnonzero(self._on[self._loaded] != imposed[self._loaded])
        scenarios, each = self._loaded[changed], self._rows.rows
        self._on[scenarios] = on = imposed[scenarios]
        lower, upper = (
            np.where(on[:, None], self._lower[scenarios], -np.inf),
            np.where(on[:, None], self._upper[scenarios], np.inf),
        )
        self._solver.set_row_bounds(
            (self._fixed + each * changed[:, None] + np.arange(each)).ravel(), lower.ravel(), upper.ravel()
        )

    def solve(self, imposed: Bools) -> SolverResult:
        """The optimum with the marked constraints of these scenarios; `values` is x."""
        last, width = self._last, len(self._program.first)
        if (
            last is not None
            and not (self._on & ~imposed).any()
            and not (imposed & ~self._on & (self._excess > 0)).any()
        ):
            return last
        self._switch(imposed)
        self._last = None
        while True:
            waiting = imposed & ~self._on
            solved = self._solver.solve(search=self._solver.is_integer)
            if solved.status == "unbounded" and waiting.any():
                self._load(np.flatnonzero(waiting)[: max(4 * width, int(self._on.sum()))])
                continue
            if solved.values is None:
                return solved
            x = self._program.first.tidy(solved.values[:width])
            activity = self._rows.activity(x).dense()
            if self._recourse is not None:
                activity += (self._recourse @ solved.values[width:]).reshape(activity.shape)
            excess = np.maximum(activity - self._upper, self._lower - activity)
            self._excess = (excess - tolerances.FEASIBILITY - tolerances.ROUNDING * np.abs(activity)).max(axis=1)
            violated = np.flatnonzero(waiting & (self._excess > 0))
            if not len(violated):
                answer, self._duals = SolverResult(solved.status, x, solved.objective, solved.bound), solved.duals
                self._last = answer if solved.status == "optimal" else None
                return answer
            most = len(violated) if self._recourse is not None else max(2 * width, 10)
            self._load(violated[np.argsort(-self._excess[violated], kind="stable")[:most]])

    def binding(self) -> Ints:
        """The scenarios that hold the last optimum back; with integers, the nearest to it. Costliest first."""
        if self._duals is None:
            candidates = np.flatnonzero(self._on)
            return candidates[np.argsort(-self._excess[candidates], kind="stable")[: len(self._program.first)]]
        duals = np.abs(self._duals[self._fixed :]).reshape(len(self._loaded), self._rows.rows).sum(axis=1)
        order = np.argsort(-duals, kind="stable")
        return self._loaded[order[duals[order] > tolerances.ROUNDING * duals.max(initial=0)]]


def with_switches(program: LinearProgram, marked: UncertainConstraints, most: int) -> tuple[Base, Affine]:
    """The model in which up to `most` scenarios may violate the marked constraints, and their binary switches.

    Each big-M is the highest value of its row within the variables' bounds, given or implied.
    """
    base, count = Base.of(program, marked), len(program)
    lower, upper = _implied_bounds(program, base.model)
    matrix = base.bodies.coefficients(base.model.size)
    ends = np.where(matrix.data > 0, upper[matrix.indices], lower[matrix.indices])
    for at in np.flatnonzero(np.isinf(ends) & (matrix.data != 0)):
        column = matrix.indices[at]
        names = program.first.names + program.batch.column_names * (1 + column // max(1, program.batch.columns))
        side = (np.searchsorted(matrix.indptr, at, "right") - 1) % len(marked.sides.rows)
        raise ModelError(
            f"To let {program.batch.row_names[marked.sides.rows[side]]} be violated in some observations, "
            f"{names[column]} needs {'an upper' if matrix.data[at] > 0 else 'a lower'} bound. Give it one."
        )
    reach = sp.csr_array(
        (matrix.data * np.where(matrix.data != 0, ends, 0.0), matrix.indices, matrix.indptr), matrix.shape
    )
    big = np.maximum(reach.sum(axis=1) + base.bodies.offset, 0.0)
    switches = base.model.variables("discarded", count, 0.0, 1.0, True)
    base.model.constrain(
        "chance", base.bodies - switches[np.repeat(np.arange(count), len(marked.sides.rows))] * big, upper=0.0
    )
    base.model.constrain("discarded", switches.sum(), upper=most)
    return base, switches


def _implied_bounds(program: LinearProgram, model: Model) -> tuple[Floats, Floats]:
    """The model's bounds, with an infinite one of x replaced by what the first stage's rows imply."""
    first, bounds = program.first, (model.lower.copy(), model.upper.copy())
    solver: Any = CheckedSolver(replace(first.linear(), integer=None)) if len(first.row_names) else None
    for sign, ends in zip((1.0, -1.0), bounds, strict=True):
        for at in np.flatnonzero(np.isinf(ends[: len(first)])).tolist() if solver else ():
            solver.set_costs(np.arange(len(first)), sign * np.eye(1, len(first), at)[0])
            ends[at] = sign * solver.solve().bound
    return bounds


class Switched:
    """`with_switches`, solved for one allowance after another."""

    def __init__(self, program: LinearProgram, marked: UncertainConstraints, run: Run, **options: Any) -> None:
        self._unit = cost_unit(program)
        self._base, self._switches = with_switches(program, marked, 0)
        accuracy = units_of(program).tolerances(run.options.gap).share(0.5).in_units(self._unit)
        opener = opener_of(run, mip_feasibility_tolerance=tolerances.FEASIBILITY, **options)
        self._solver = CheckedSolver(self._base.model.linear(), accuracy, opener)

    def solve(self, most: int) -> tuple[Bools | None, SolverResult]:
        """The scenarios to impose, if any choice was found."""
        self._solver.set_row_bounds([self._solver.rows - 1], np.array([-np.inf]), np.array([float(most)]))
        solved = self._solver.solve(search=True)
        kept = None if solved.values is None else self._switches.value(solved.values) < 0.5
        return kept, replace(solved, bound=solved.bound * self._unit)
