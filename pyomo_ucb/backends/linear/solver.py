"""The solver that the methods use: any linear or integer program, in any units, with a checked answer."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.big_m import big_entries
from pyomo_ucb.backends.linear.branching import Branching
from pyomo_ucb.backends.linear.checked import CheckedLP
from pyomo_ucb.backends.linear.engine import Opener
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.scaling import CostRange, Outline, Scaling, equilibrate, row_factors
from pyomo_ucb.backends.model import Linear, SolverResult
from pyomo_ucb.tolerances import Tolerances

EXACT = Tolerances(tolerances.EVALUATION_GAP, 1e-100)  # relative, however small the objective is


class CheckedSolver:
    """A live program, which is edited and answers in its own units.

    An answer's `values` meet the rows with their integers rounded. Its `bound` comes from checked duals or from the
    solver's search, and may leave a gap where the numbers allow no better.
    """

    def __init__(
        self, program: Linear, accuracy: Tolerances = EXACT, opener: Opener = Highs, like: Linear | None = None
    ) -> None:
        """`like` is the program with a sample of the rows that will be added, to choose the units by."""
        self._opener, self._integer_mask = opener, program.integer_mask
        self.is_integer = bool(program.integer_mask.any())
        scaling = equilibrate(Outline.of(like or program))
        self._scaled = scaling is not None
        self._rows = scaling.rows[: len(program.row_lower)] if scaling else np.ones(len(program.row_lower))
        self._units = scaling.columns if scaling else np.ones(len(program.cost))
        if self._scaled:
            program = Scaling(self._rows, self._units).applied(program)
        self._relaxation = CheckedLP(program, accuracy, opener)

    @property
    def rows(self) -> int:
        return len(self._rows)

    def relax(self, relaxed: bool) -> None:
        """Ignore the integrality, or heed it again."""
        self.is_integer = bool(self._integer_mask.any()) and not relaxed

    def set_costs(self, columns: Any, costs: Floats) -> None:
        self._relaxation.set_costs(columns, costs * self._units[columns])

    def set_bounds(self, columns: Any, lower: Floats, upper: Floats) -> None:
        self._relaxation.set_bounds(columns, lower / self._units[columns], upper / self._units[columns])

    def set_row_bounds(self, rows: Any, lower: Floats, upper: Floats) -> None:
        self._relaxation.set_row_bounds(rows, lower * self._rows[rows], upper * self._rows[rows])

    def add_rows(self, matrix: Any, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        """`matrix` is dense, or sparse by rows."""
        factors = row_factors(matrix, self._units * ~self._integer_mask)
        if self._scaled or (factors != 1).any():
            matrix = Scaling(factors, self._units).matrix(matrix)
        self._rows = np.concatenate([self._rows, factors])
        self._relaxation.add_rows(matrix, lower * factors, upper * factors)

    def solve(self, search: bool = False, start: Floats | None = None) -> SolverResult:
        """`start` is a guess at the first variables of an integer program."""
        relaxation = self._relaxation
        if not self.is_integer:
            return self._unscaled(relaxation.solve(search))
        program = replace(relaxation.program, integer=self._integer_mask, start=start)
        strict = self._scaled and CostRange.of(sp.csr_array(program.matrix).data).is_wide
        return self._unscaled(Branching(program, relaxation.accuracy, self._opener, search, strict).solve())

    def suggest(self) -> SolverResult:
        """A search whose answer only steers: it need not be checked, and has no bound."""
        if not self.is_integer:
            return self._unscaled(self._relaxation.unchecked(search=True))
        program = replace(self._relaxation.program, integer=self._integer_mask)
        if len(big_entries(program)[0]):
            return self.solve(search=True)
        unit = CostRange.of(program.cost).unit(2.0**24)
        engine = self._opener(program.in_units(unit))
        engine.aim_for(self._relaxation.accuracy.in_units(unit))
        return self._unscaled(replace(engine.solve(search=True).times(unit), bound=-np.inf))

    def _unscaled(self, solved: SolverResult) -> SolverResult:
        values = None if solved.values is None else solved.values * self._units
        duals = None if solved.duals is None else solved.duals * self._rows
        return replace(solved, values=values, duals=duals, earlier=tuple(each * self._units for each in solved.earlier))
