"""An outside solver in the place of HiGHS: a program as a live Pyomo model, to which only changes are pushed."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_ucb.arrays import Floats, Ints, edited
from pyomo_ucb.backends.model import Affine, Linear, Model, Solved
from pyomo_ucb.backends.outside.export import expressions, finite, new_variables, relation_of, write_model
from pyomo_ucb.backends.outside.solver import NamedSolver
from pyomo_ucb.tolerances import Tolerances


class OutsideEngine:
    """An `Engine`. With `model`, of which `program` is the linear part, it also holds what only Pyomo can."""

    def __init__(self, program: Linear, solver: NamedSolver, model: Model | None = None) -> None:
        self._solver, self._interface, self._is_linear = solver, solver.open(), model is None
        self._settings: dict[str, Any] = {}
        self._program, self._model = program.only_rows(slice(0)), pyo.ConcreteModel()
        self._is_live = False  # whether a persistent interface holds the model
        self._model.rows, self._rows = pyo.ConstraintList(), list[Any]()
        if model is None:
            self._variables = new_variables(self._model, "v", program.lower, program.upper, program.whole)
        else:
            bare = model.copy()
            bare.rows = []
            self._variables = write_model(self._model, bare)
        self._model.objective = pyo.Objective(expr=0.0)
        self.is_integer = bool(program.whole.any())
        if self._is_linear and not self.is_integer:
            self._model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        self.add_rows(program.matrix, program.row_lower, program.row_upper)

    @property
    def columns(self) -> int:
        return len(self._variables)

    def program(self) -> Linear:
        return self._program

    def aim_for(self, tolerances: Tolerances) -> None:
        self._settings |= self._solver.dialect.gap_options(tolerances)

    def tighten(self, tolerance: float) -> None:
        self._settings |= self._solver.dialect.feasibility_options(tolerance)

    def relax(self, relaxed: bool) -> None:
        for at in np.flatnonzero(self._program.whole):
            self._variables[at].domain = pyo.Reals if relaxed else pyo.Integers
            self._push("update_var", self._variables[at])

    def _push(self, method: str, component: Any) -> None:
        if self._is_live and component is not None:
            with self._solver.refusals():
                getattr(self._interface, method)(component)

    def set_costs(self, columns: Any, costs: Floats) -> None:
        self._program = replace(self._program, cost=edited(self._program.cost, columns, costs))

    def set_bounds(self, columns: Any, lower: Floats, upper: Floats) -> None:
        old = self._program
        self._program = new = old.with_bounds(columns, lower, upper)
        for at in np.flatnonzero((new.lower != old.lower) | (new.upper != old.upper)):
            self._variables[at].bounds = finite(new.lower[at]), finite(new.upper[at])
            self._push("update_var", self._variables[at])

    def set_row_bounds(self, rows: Any, lower: Floats, upper: Floats) -> None:
        old = self._program
        self._program = new = old.with_sides(rows, lower, upper)
        changed = np.flatnonzero((new.row_lower != old.row_lower) | (new.row_upper != old.row_upper))
        for at, row in zip(changed, self._written(new.only_rows(changed)), strict=True):
            self._erase(self._rows[at])
            self._rows[at] = row

    def add_columns(self, count: int) -> Ints:
        """Add free columns of no cost; returns their indices."""
        old, free, zeros = self._program, np.full(count, np.inf), np.zeros(count)
        self._program = replace(
            old,
            cost=np.append(old.cost, zeros),
            lower=np.append(old.lower, -free),
            upper=np.append(old.upper, free),
            integer=None,
            matrix=sp.hstack([old.matrix, sp.csr_array((len(self._rows), count))], format="csr"),
        )
        for variable in new_variables(self._model, "v", -free, free, zeros):
            self._variables.append(variable)
            self._push("add_var", variable)
        return np.arange(self.columns - count, self.columns)

    def add_rows(self, matrix: Any, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        matrix = sp.csr_array(matrix)
        matrix.resize((matrix.shape[0], self.columns))
        self._program = self._program.with_rows(matrix, lower, upper)
        self._rows += self._written(self._program.only_rows(slice(len(self._rows), None)))

    def add_entries(self, starts: Any, columns: Any, values: Floats, lower: Any) -> None:
        self.add_rows(sp.csr_array((values, columns, [*starts, len(values)]), (len(starts), self.columns)), lower)

    def delete_rows(self, rows: Any) -> None:
        kept = np.setdiff1d(np.arange(len(self._rows)), rows)
        for at in rows:
            self._erase(self._rows[at])
        self._program, self._rows = self._program.only_rows(kept), [self._rows[at] for at in kept]

    def rows_of(self, column: int) -> Ints:
        return self._program.matrix[:, [column]].nonzero()[0]

    def rows_at(self, rows: Ints) -> tuple[Any, Floats, Floats]:
        part = self._program.only_rows(rows)
        return part.matrix, part.row_lower, part.row_upper

    def _written(self, part: Linear) -> list[Any]:
        """A new constraint for each row; None for one that says nothing."""
        bodies, written = expressions(Affine(part.matrix), self._variables), []
        for body, low, high in zip(bodies, part.row_lower, part.row_upper, strict=True):
            relation = relation_of(body, low, high, self._variables[0])
            written.append(None if relation is None else self._model.rows.add(relation))
            self._push("add_constraint", written[-1])
        return written

    def _erase(self, row: Any) -> None:
        if row is not None:
            self._push("remove_constraint", row)
            del self._model.rows[row.index()]

    def solve(self, search: bool = False) -> Solved:
        model, program = self._model, self._program
        model.objective.expr = expressions(Affine(program.cost[None], program.constant), self._variables)[0]
        self._push("set_objective", model.objective)
        if isinstance(self._interface, PersistentSolver) and not self._is_live:
            self._is_live = True
            self._push("set_instance", model)
        solved = self._solver.run(self._interface, model, self._settings, search)
        if solved.values is None:
            return solved
        values = np.array([pyo.value(each, exception=False) for each in self._variables], dtype=float)
        solved = replace(solved, values=np.nan_to_num(values, nan=0.0))
        if not self._is_linear or self.is_integer:
            return solved
        duals = np.array([0.0 if row is None else model.dual.get(row, 0.0) for row in self._rows])
        return replace(solved, bound=-np.inf, duals=duals)

    def suggest(self) -> Solved:
        return self.solve(search=True)
