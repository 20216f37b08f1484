"""The sample average of many small programs of one model, as one LP that starts each from the last one's basis."""

from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.recourse.diagnose import joint_program
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.solvers import decisive_options
from pyomo_ucb.program.program import LinearProgram, Program
from pyomo_ucb.program.units import units_of

_MOST_NONZEROS = 30_000  # beyond which decomposition is the faster


def suits_repeating(program: Program, run: Run) -> bool:
    """For a serial program that stands for the others. A user who names a method or a solver gets that one."""
    options = run.options
    if not program.is_linear or options.method != "auto" or options.solver or decisive_options(run):
        return False
    linear = program.linear()
    return not linear.has_integer_recourse and linear.nonzeros <= _MOST_NONZEROS and units_of(program).is_usual


class RepeatedLP:
    """It claims no status. An answer that its duals do not prove is None, and is left to `minimise` and the judge."""

    def __init__(self, example: Program, run: Run) -> None:
        self._accuracy = units_of(example).tolerances(run.options.gap)
        self._solver: CheckedSolver | None = None
        self._matrix: list[np.ndarray] = []  # all that determines the loaded LP's matrix
        self._costs: Floats = np.empty(0)

    def solve(self, program: LinearProgram, fixed: Floats | None = None) -> tuple[Floats, Floats, Floats] | None:
        """The best decision, or the `fixed` one; and each equally likely scenario's total cost and recourse there."""
        first, batch = program.first, program.batch
        if fixed is not None:
            held = replace(first, lower=fixed, upper=fixed, integer=np.zeros(len(first), dtype=bool))
            program = replace(program, first=held, arrays=batch)
        try:
            solved = self._solver_for(program).solve()
        except SolverError as error:
            if error.is_final:
                raise
            return None
        constants = first.constant + batch.constant.dense()[:, 0]
        constant = constants.mean()
        if solved.values is None or not self._accuracy.closes(solved.objective + constant, solved.bound + constant):
            return None
        x, recourse = first.tidy(solved.values[: len(first)]), solved.values[len(first) :].reshape(len(batch), -1)
        direct = (first.cost + batch.first_cost.dense()) @ x + constants
        return x, direct + (batch.cost.dense() * recourse).sum(axis=1), recourse

    def _solver_for(self, program: LinearProgram) -> CheckedSolver:
        """The live LP, edited if its matrix is unchanged, and else a new one. The constant cost is left out."""
        first, batch = program.first, program.batch
        matrix = [first.matrix.indptr, first.matrix.indices, first.matrix.data, batch.t_rows, batch.t_columns]
        matrix += [batch.w_rows, batch.w_columns, np.array([batch.rows, batch.columns])]
        matrix += [each for part in (batch.technology, batch.recourse) for each in (part.base, part.values)]
        if self._solver is None or not all(map(np.array_equal, matrix, self._matrix)):
            linear = replace(joint_program(first, batch), constant=0.0)
            self._solver, self._matrix, self._costs = CheckedSolver(linear, self._accuracy), matrix, linear.cost
            return self._solver

        def joined(name: str) -> Floats:
            return np.concatenate([getattr(first, name), getattr(batch, name).dense().ravel()])

        weights = np.full(len(batch), 1 / len(batch))
        direct = first.cost + batch.first_cost.weighted(weights)
        costs = np.concatenate([direct, batch.cost.dense().ravel() * weights[0]])
        columns = np.arange(len(costs))
        if not np.array_equal(costs, self._costs):
            self._solver.set_costs(columns, costs)
            self._costs = costs
        self._solver.set_bounds(columns, joined("lower"), joined("upper"))
        self._solver.set_row_bounds(np.arange(self._solver.rows), joined("row_lower"), joined("row_upper"))
        return self._solver
