"""The sample average of many small programs of one model, as one LP that starts each from the last one's basis."""

from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Linear
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.recourse.diagnose import joint_program
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.solvers import decisive_options, is_external
from pyomo_ucb.program.program import LinearProgram, Program
from pyomo_ucb.program.units import units_of

_MOST_NONZEROS = 30_000  # beyond which decomposition is the faster


def suits_repeating(program: Program, run: Run) -> bool:
    """For a serial program that stands for the others."""
    if not program.is_linear or run.options.method != "auto" or is_external(run) or decisive_options(run):
        return False
    return not program.has_integers and program.linear().nonzeros <= _MOST_NONZEROS and units_of(program).is_usual


class RepeatedLP:
    """It claims no status. An answer that its duals do not prove is None, and is left to `minimise` and the judge."""

    def __init__(self, example: Program, run: Run) -> None:
        self._accuracy = units_of(example).tolerances(run.options.gap)
        self._solver: CheckedSolver | None = None
        self._loaded: tuple[int, Linear] | None = None  # how many scenarios, and their LP

    def solve(self, program: LinearProgram, fixed: Floats | None = None) -> tuple[Floats, Floats] | None:
        """The best decision, or the `fixed` one, and each equally likely scenario's whole cost there."""
        first, batch = program.first, program.batch
        if fixed is not None:
            program = replace(program, first=replace(first, lower=fixed, upper=fixed), arrays=batch)
        try:
            solved = self._solver_for(program).solve()
        except SolverError as error:
            if error.is_final:
                raise
            return None
        if solved.values is None or not self._accuracy.closes(solved.objective, solved.bound):
            return None
        x, recourse = first.tidy(solved.values[: len(first)]), solved.values[len(first) :].reshape(len(batch), -1)
        direct = (first.cost + batch.first_cost.dense()) @ x + first.constant + batch.constant.dense()[:, 0]
        return x, direct + (batch.cost.dense() * recourse).sum(axis=1)

    def _solver_for(self, program: LinearProgram) -> CheckedSolver:
        """The live LP, edited where only bounds and sides can differ, and else a new one."""
        first, batch = program.first, program.batch
        parts = batch.technology, batch.recourse, batch.cost, batch.first_cost, batch.constant
        is_editable = not any(part.varies for part in parts)
        if self._solver is None or self._loaded is None or self._loaded[0] != len(batch) or not is_editable:
            self._loaded = len(batch), joint_program(first, batch)
            self._solver = CheckedSolver(self._loaded[1], self._accuracy)
            return self._solver

        def joined(name: str) -> Floats:
            return np.concatenate([getattr(first, name), getattr(batch, name).dense().ravel()])

        linear = self._loaded[1]
        self._solver.set_bounds(np.arange(len(linear.cost)), joined("lower"), joined("upper"))
        self._solver.set_row_bounds(np.arange(len(linear.row_lower)), joined("row_lower"), joined("row_upper"))
        return self._solver
