"""An external solver in the place of HiGHS: a program as a live Pyomo model, to which only changes are pushed."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

from pyomo_ucb import clock, tolerances
from pyomo_ucb.arrays import Floats, Ints, edited
from pyomo_ucb.backends.external.export import finite, new_variables, write_model
from pyomo_ucb.backends.external.live import LiveModel
from pyomo_ucb.backends.external.solver import NamedSolver
from pyomo_ucb.backends.external.vertex import is_proved, optimal_vertex
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.model import Linear, Model, SolverResult
from pyomo_ucb.tolerances import Tolerances

_AT_ONCE = 2_000  # rows that are written between two looks at the clock


class ExternalEngine:
    """An `Engine`. With `model`, of which `program` is the linear part, it also holds what only Pyomo can."""

    def __init__(self, program: Linear, solver: NamedSolver, model: Model | None = None) -> None:
        self._solver, self._is_linear = solver, model is None
        self._program = replace(program, matrix=sp.csr_array(program.matrix))
        self._settings: dict[str, Any] = {}
        self._tolerance: float | None = None
        self._live = live = LiveModel(solver)  # its rows may lag behind the program's until the next solve
        if model is None:
            live.variables = new_variables(live.model, "v", program.lower, program.upper, program.integer_mask)
        else:
            bare = model.copy()
            bare.rows = []
            live.variables = write_model(live.model, bare)
        self.is_integer = bool(program.integer_mask.any())
        if self._is_linear and not self.is_integer and solver.dialect.has_duals:
            live.model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    @property
    def columns(self) -> int:
        return len(self._program.cost)

    @property
    def rows(self) -> int:
        return len(self._program.row_lower)

    def program(self) -> Linear:
        return self._program

    def aim_for(self, tolerances: Tolerances) -> None:
        self._settings |= self._solver.dialect.gap_options(tolerances)

    def tighten(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._settings |= self._solver.dialect.feasibility_options(tolerance)

    def relax(self, relaxed: bool) -> None:
        for at in np.flatnonzero(self._program.integer_mask):
            variable = self._live.variables[at]
            variable.domain = pyo.Reals if relaxed else pyo.Integers
            self._live.push("update_var", variable)

    def set_costs(self, columns: Any, costs: Floats) -> None:
        self._program = replace(self._program, cost=edited(self._program.cost, columns, costs))

    def set_bounds(self, columns: Any, lower: Floats, upper: Floats) -> None:
        old = self._program
        self._program = new = old.with_bounds(columns, lower, upper)
        for at in np.flatnonzero((new.lower != old.lower) | (new.upper != old.upper)):
            variable = self._live.variables[at]
            variable.bounds = finite(new.lower[at]), finite(new.upper[at])
            self._live.push("update_var", variable)

    def set_row_bounds(self, rows: Any, lower: Floats, upper: Floats) -> None:
        old = self._program
        self._program = new = old.with_sides(rows, lower, upper)
        changed = np.flatnonzero((new.row_lower != old.row_lower) | (new.row_upper != old.row_upper))
        self._live.move_sides(changed[changed < len(self._live.rows)], new)

    def add_columns(self, count: int) -> Ints:
        """Add free columns of no cost; returns their indices."""
        old, free, zeros = self._program, np.full(count, np.inf), np.zeros(count)
        self._program = replace(
            old,
            cost=np.append(old.cost, zeros),
            lower=np.append(old.lower, -free),
            upper=np.append(old.upper, free),
            integer=np.append(old.integer_mask, np.zeros(count, dtype=bool)),
            matrix=sp.hstack([old.matrix, sp.csr_array((self.rows, count))], format="csr"),
        )
        for variable in new_variables(self._live.model, "v", -free, free, zeros):
            self._live.variables.append(variable)
            self._live.push("add_var", variable)
        return np.arange(self.columns - count, self.columns)

    def add_rows(self, matrix: Any, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        matrix = sp.csr_array(matrix)
        matrix.resize((matrix.shape[0], self.columns))
        self._program = self._program.with_rows(matrix, lower, upper)

    def add_entries(self, starts: Any, columns: Any, values: Floats, lower: Any, upper: Any = np.inf) -> None:
        matrix = sp.csr_array((values, columns, [*starts, len(values)]), (len(starts), self.columns))
        self.add_rows(matrix, lower, upper)

    def delete_rows(self, rows: Any) -> None:
        self._live.delete_rows(at for at in rows if at < len(self._live.rows))
        self._program = self._program.only_rows(np.setdiff1d(np.arange(self.rows), rows))

    def rows_of(self, column: int) -> Ints:
        return self._program.matrix[:, [column]].nonzero()[0]

    def rows_at(self, rows: Ints) -> tuple[Any, Floats, Floats]:
        part = self._program.only_rows(rows)
        return part.matrix, part.row_lower, part.row_upper

    def solve(self, search: bool = False) -> SolverResult:
        live, program = self._live, self._program
        if _is_plainly_infeasible(program):
            return SolverResult("infeasible")
        if not self._write_rows(search):
            return SolverResult("stopped")
        if self._is_linear and not any(live.rows):  # bounds alone, which not every interface can write
            return Highs(program).solve(search)
        live.set_objective(program)
        solved = self._solver.run(live.interface, live.model, self._settings, search)
        if solved.values is None:
            return solved
        values = np.array([pyo.value(each, exception=False) for each in live.variables], dtype=float)
        values = np.clip(np.nan_to_num(values, nan=0.0), program.lower, program.upper)
        if not self._is_linear or self.is_integer:
            return replace(solved, values=values)
        return self._with_proof(SolverResult(solved.status, values, solved.objective, duals=live.duals()), search)

    def suggest(self) -> SolverResult:
        return self.solve(search=True)

    def _write_rows(self, search: bool) -> bool:
        """Bring the Pyomo model up to date; whether there was time for that."""
        for start in range(len(self._live.rows), self.rows, _AT_ONCE):
            if search and clock.current().remaining() <= 0:
                return False
            clock.check()
            self._live.add_rows(self._program.only_rows(slice(start, start + _AT_ONCE)))
        return True

    def _with_proof(self, solved: SolverResult, search: bool) -> SolverResult:
        """An LP's answer, with duals that are good enough to prove it."""
        assert solved.values is not None
        is_complete = self._solver.dialect.is_exact and solved.duals is not None
        if solved.status != "optimal" or is_complete or is_proved(self._program, solved):
            return solved
        self._solver.note(
            f"The answers of {self._solver.name!r} lack the duals or the digits to prove a bound, so HiGHS completed "
            "them, starting from its points."
        )
        return optimal_vertex(self._program, solved.values, self._tolerance, search)


def _is_plainly_infeasible(program: Linear) -> bool:
    """Whether two bounds cross, or a row without variables is broken. Solvers take these for errors."""
    is_empty = abs(program.matrix).sum(axis=1) == 0
    misses_zero = np.maximum(program.row_lower, -program.row_upper) > tolerances.FEASIBILITY
    crossings = np.concatenate([program.lower - program.upper, program.row_lower - program.row_upper])
    return bool((is_empty & misses_zero).any() or (crossings > tolerances.FEASIBILITY).any())
