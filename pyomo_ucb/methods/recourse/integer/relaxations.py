"""The scenarios' LP relaxations, with their points and all their duals."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.model import Linear, SolverResult
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.recourse.lp.stacks import stacked_program
from pyomo_ucb.program.batch import Batch

_STACK_SIZE = 1000  # rows and columns in one LP
_LIVE_SIZE = 2_000_000  # rows and columns in the LPs that stay loaded
_ALLOWANCE = 10 * tolerances.FEASIBILITY  # by which an answer may miss a bound


class Relaxations:
    """A few scenarios to an LP. Integer decisions lie far apart, so the simplex method keeps its safeguards."""

    def __init__(self, batch: Batch, unit: float, poll: Callable[[], None]) -> None:
        """The costs are divided by `unit` for the solver."""
        self._batch, self._unit, self._poll = batch, unit, poll
        size = batch.rows + batch.columns
        self._step = max(1, _STACK_SIZE // size)
        self._most_live = _LIVE_SIZE // (self._step * size)
        self._live: dict[int, tuple[Linear, Highs]] = {}

    def at(self, x: Floats) -> Iterator[tuple[slice, Linear, SolverResult]]:
        """Each LP's scenarios, program and answer. The answer has no point unless an optimum met the tolerances."""
        activity, before = self._batch.activity(x), None
        for start in range(0, len(self._batch), self._step):
            self._poll()
            span = slice(start, start + self._step)
            program, solver = self._live.get(start) or self._loaded(span, before)
            shift = activity.dense(span).ravel()
            program = replace(program, row_lower=program.row_lower - shift, row_upper=program.row_upper - shift)
            yield span, program, self._solve(solver, program)
            before = solver

    def _loaded(self, span: slice, before: Highs | None) -> tuple[Linear, Highs]:
        program = stacked_program(self._batch.take(span), 0.0, integer=True).with_integer_bounds()
        solver = Highs(replace(program.in_units(self._unit), integer=None), presolve="off")
        solver.tighten(tolerances.FEASIBILITY)
        if before is not None and before.columns == solver.columns:
            solver.start_from(before.basis())
        if len(self._live) < self._most_live:
            self._live[span.start] = program, solver
        return program, solver

    def _solve(self, solver: Highs, program: Linear) -> SolverResult:
        try:
            solver.set_row_bounds(np.arange(len(program.row_lower)), program.row_lower, program.row_upper)
            solved = solver.solve()
        except SolverError as error:
            if error.is_final:
                raise
            return SolverResult("stopped")
        is_exact = solved.status == "optimal" and solver.infeasibility() <= _ALLOWANCE
        return solved.times(self._unit) if is_exact else SolverResult(solved.status)
