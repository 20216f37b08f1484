"""Linear programs whose answers are checked: the point against the rows, and the bound against the duals."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, edited
from pyomo_ucb.backends.linear.engine import Engine, Opener
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.proofs import broken_rows, dual_bound, rounded
from pyomo_ucb.backends.linear.scaling import CostRange, power_of_two
from pyomo_ucb.backends.model import Linear, SolverResult
from pyomo_ucb.errors import SolverError
from pyomo_ucb.tolerances import Tolerances

# What is tried until an answer passes: a feasibility tolerance, and a magnification of the costs.
# The last is for values so large that a tight tolerance is below their rounding.
_ATTEMPTS = ((None, 1.0), (tolerances.FEASIBILITY, 2.0**7), (tolerances.TIGHTEST, 2.0**14), (1e-5, 2.0**-10))
_LARGEST_COST = 2.0**46


class CheckedLP:
    """A live LP that is already well scaled. Its integrality, if any, is ignored."""

    def __init__(self, program: Linear, accuracy: Tolerances, opener: Opener = Highs, strict: bool = False) -> None:
        self.program, self.accuracy = replace(program, integer=None), accuracy
        self._opener = opener
        self._engine: Engine | None = None  # opened at the first solve
        self._unit: float | None = None  # that the engine's costs are in; None if they are out of date
        self._attempt = int(strict)  # the last that was needed: the next solve starts there

    def set_costs(self, columns: Any, costs: Floats) -> None:
        self.program, self._unit = replace(self.program, cost=edited(self.program.cost, columns, costs)), None

    def set_bounds(self, columns: Any, lower: Floats, upper: Floats) -> None:
        self.program = self.program.with_bounds(columns, lower, upper)
        if self._engine:
            self._engine.set_bounds(columns, lower, upper)

    def set_row_bounds(self, rows: Any, lower: Floats, upper: Floats) -> None:
        self.program = self.program.with_sides(rows, lower, upper)
        if self._engine:
            self._engine.set_row_bounds(rows, lower, upper)

    def add_rows(self, matrix: Any, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        self.program = self.program.with_rows(matrix, lower, upper)
        if self._engine:
            self._engine.add_rows(matrix, lower, upper)

    def unchecked(self, search: bool = False) -> SolverResult:
        """The engine's own answer, for a step that proves nothing."""
        return self._run(CostRange.of(self.program.cost).unit(2.0**24), None, search)

    def _run(self, unit: float, tolerance: float | None, search: bool) -> SolverResult:
        if self._engine is None:
            self._engine = self._opener(replace(self.program, cost=self.program.cost / unit, constant=0.0))
        elif unit != self._unit:
            self._engine.set_costs(np.arange(len(self.program.cost)), self.program.cost / unit)
        self._unit = unit
        if tolerance is not None:
            self._engine.tighten(tolerance)
        return self._engine.solve(search).times(unit)

    def solve(self, search: bool = False) -> SolverResult:
        """The best point that passed and the best bound that was proved, which may leave a gap."""
        program, costs = self.program, CostRange.of(self.program.cost)
        best, bound, sizes = SolverResult("optimal"), -np.inf, abs(program.matrix)
        failure = SolverError("The solver gives no point that meets the constraints. Rescale the model.")
        for attempt in range(self._attempt, len(_ATTEMPTS)):
            tolerance, magnification = _ATTEMPTS[attempt]
            unit = max(costs.unit() / magnification, power_of_two(costs.largest / _LARGEST_COST))
            try:
                solved = self._run(unit, tolerance, search)
            except SolverError as error:
                if error.is_final:
                    raise
                failure = error
                continue
            if solved.status == "unbounded":
                return solved
            if solved.status == "infeasible" and best.values is None and self._is_infeasible():
                return solved
            if solved.values is not None:
                values = rounded(program, solved.values)
                if solved.duals is not None:
                    bound = max(bound, dual_bound(program, solved.duals, values, costs.smallest, sizes))
                if not broken_rows(program, values, tolerances.FEASIBILITY, sizes=sizes).any():
                    best = SolverResult("optimal", values, program.value(values), duals=solved.duals)
            if solved.status == "stopped":
                return replace(best, status="stopped", bound=bound)
            if best.values is not None and self._agree(best, bound):
                self._attempt = min(attempt, 1)
                break
        if best.values is None:
            raise failure
        return replace(best, bound=bound)

    def _is_infeasible(self) -> bool:
        """Whether checked duals prove that the rows cannot all hold."""
        program = self.program
        if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
            return True
        elastic = program.elastic()
        for tolerance in (tolerances.VIOLATION, tolerances.TIGHTEST):
            solver = Highs(elastic)
            solver.tighten(tolerance)
            solved = solver.solve()
            if solved.values is None or solved.duals is None:
                continue
            if dual_bound(elastic, solved.duals, solved.values, 1e-3) > tolerances.ROUNDING:
                return True
        return False

    def is_nearly_proved(self, solved: SolverResult) -> bool:
        """Whether the duals bear out the point's value, as far as their own rounding lets them."""
        assert solved.values is not None and solved.duals is not None
        terms = np.abs(solved.duals) @ (abs(self.program.matrix) @ np.abs(solved.values))
        accuracy = self.accuracy.at_least(tolerances.VIOLATION).with_terms(self._size(solved))
        return accuracy.closes(solved.objective, solved.bound + 64 * tolerances.EPSILON * terms)

    def _size(self, solved: SolverResult) -> float:
        """Of the objective's terms, before they cancel."""
        assert solved.values is not None
        return float(np.abs(self.program.cost) @ np.abs(solved.values))

    def _agree(self, solved: SolverResult, bound: float) -> bool:
        accuracy = self.accuracy.with_terms(self._size(solved))
        return accuracy.closes(solved.objective, bound) and not accuracy.contradicts(solved.objective, bound)
