"""Solve the extensive form of a coupled task on rank 0, and say why if it has no optimum."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Affine, Linear, SolverResult
from pyomo_ucb.methods.coupled.form import CoupledForm, coupled_form, gathered
from pyomo_ucb.methods.coupled.search import Search, Unsettled
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.solvers import is_external, open_model, why_stopped
from pyomo_ucb.program.batch import Batch
from pyomo_ucb.tolerances import Tolerances

_MOST_REPEATS = 3  # of one solution, after which the cuts evidently change nothing
_FIRST_MARGIN, _MOST_MARGINS = 4, 4  # the solutions that miss a requirement before a margin is tried; and the tries


class _Step(NamedTuple):
    """What one solve gave. The bound is in the task's unit."""

    status: str
    bound: float
    x: Floats | None = None
    outcomes: Outcomes | None = None
    multipliers: Floats | None = None


def solve_extensive(search: Search) -> None:
    """Collective."""
    task = search.task
    batch = gathered(task)
    steps = _steps(search, batch) if task.comm.rank == 0 else iter(())
    while not search.is_finished and (step := task.comm.broadcast(next(steps, None))) is not None:
        status, bound, x, outcomes, multipliers = step
        if status in ("infeasible", "unbounded"):
            raise Unsettled(status)
        search.prove(bound * task.unit)
        if multipliers is not None:
            search.multipliers = multipliers
        if x is not None:
            search.offer_outcomes(x, outcomes)
        if status == "stopped":
            search.stop = why_stopped(search.run)
        search.end_iteration()


def _steps(search: Search, batch: Batch) -> Iterator[_Step]:
    task = search.task
    form = coupled_form(task, batch, is_strengthened=True)
    solver = CuttingSolver(form, search.run, search.tolerances.share(0.5).in_units(task.unit))
    if _suits_cones(search, form):
        smooth = coupled_form(task, batch, ("linear", "conic"))
        if (values := _conic_solution(smooth)) is not None:
            solver.add(form.worst_cases.cuts_at(smooth.worst_cases.points(values)))
            yield _Step("optimal", -np.inf, smooth.x.value(values), smooth.outcomes(values))
    misses = 0
    for solved, is_relaxed in solver.solutions():
        if solved.values is None or is_relaxed:
            yield _Step(solved.status, solved.bound)
            continue
        duals = solved.duals if solved.duals is not None else solver.duals_with_integers_fixed(solved.values)
        multipliers = None if duals is None else np.maximum(-duals[form.marked_rows], 0.0) * task.unit / task.sizes
        outcomes = form.outcomes(solved.values)
        yield _Step(solved.status, solved.bound, form.x.value(solved.values), outcomes, multipliers)
        # Cuts close in from outside, so a run that is stopped would have no decision without an occasional margin.
        misses += not task.is_met(outcomes)
        if misses >= _FIRST_MARGIN and misses.bit_count() == 1 and not task.is_met(outcomes):
            yield from _with_margins(form, solver, outcomes)


def _with_margins(form: CoupledForm, solver: "CuttingSolver", outcomes: Outcomes) -> Iterator[_Step]:
    """A decision that meets the requirements, from solves in which they are tightened by what they were missed by."""
    task, margins = form.task, np.zeros(len(form.task.sizes))
    for _ in range(_MOST_MARGINS):
        margins += 2 * np.maximum(task.shortfalls(outcomes), 0.0) / task.sizes
        if (values := solver.tightened(margins).values) is None:
            return
        if task.is_met(outcomes := form.outcomes(values)):
            yield _Step("optimal", -np.inf, form.x.value(values), outcomes)
            return


def _suits_cones(search: Search, form: CoupledForm) -> bool:
    forms = {each.form for _, each in search.task.relaxed.sets}
    return "conic" in forms and "cuts" not in forms and not form.model.integer.any() and not is_external(search.run)


def _conic_solution(form: CoupledForm) -> Floats | None:
    from pyomo_ucb.backends.cones import solve_conic

    return solve_conic(form.model, search=True).values


class CuttingSolver:
    """Solves a form, and adds the cuts of its worst cases until none is broken. Not collective."""

    def __init__(self, form: CoupledForm, run: Run, accuracy: Tolerances) -> None:
        self._form, self._program = form, form.model.linear()
        self._solver = open_model(form.model, run, accuracy, primal_feasibility_tolerance=tolerances.FEASIBILITY)

    def add(self, cuts: Affine) -> None:
        if not len(cuts):
            return
        rows = cuts.coefficients(self._form.model.size)
        self._solver.add_rows(rows, -cuts.offset)
        self._program = self._program.with_rows(rows, -cuts.offset)

    def solutions(self) -> Iterator[tuple[SolverResult, bool]]:
        """Each solver's answer, and whether its integers were relaxed. The last one breaks no cut."""
        is_relaxed = self._form.worst_cases.needs_cuts and bool(self._form.model.integer.any())
        last, repeats = np.empty(0), 0
        while repeats < _MOST_REPEATS:
            self._solver.relax(is_relaxed)
            solved = self._solver.solve(search=True)
            values = solved.values if solved.status != "unbounded" else self._far_out()
            cuts = self._form.worst_cases.cuts(values) if values is not None else Affine.of(np.empty(0))
            if solved.status != "unbounded" or not len(cuts):
                yield solved, is_relaxed
            if values is None or solved.status == "stopped" or not (len(cuts) or is_relaxed):
                return
            repeats = repeats + 1 if np.array_equal(values, last) else 0
            is_close = is_relaxed and len(last) and self._has_levelled_off(values, last)
            is_relaxed, last = is_relaxed and bool(len(cuts)) and not is_close, values
            self.add(cuts)

    def tightened(self, margins: Floats) -> SolverResult:
        """One solve with these margins on the requirements' rows. Its cuts are kept."""
        rows = np.arange(len(self._program.row_lower))[self._form.marked_rows]
        lower, upper = self._program.row_lower[rows], self._program.row_upper[rows]
        self._solver.set_row_bounds(rows, lower, upper - margins)
        solved = self._solver.solve(search=True)
        self._solver.set_row_bounds(rows, lower, upper)
        if solved.values is not None:
            self.add(self._form.worst_cases.cuts(solved.values))
        return solved

    def _has_levelled_off(self, values: Floats, last: Floats) -> bool:
        now, before = self._program.value(values), self._program.value(last)
        return abs(now - before) <= tolerances.RELAXED_GAP * abs(now)

    def _far_out(self) -> Floats | None:
        """A point far along an unbounded direction, at which cuts may be missing."""
        if not self._form.worst_cases.needs_cuts:
            return None
        program = self._program
        sides = np.abs(np.concatenate([program.row_lower, program.row_upper, program.lower, program.upper]))
        far = tolerances.FAR * sides[np.isfinite(sides)].max(initial=1.0)
        box = replace(program, lower=np.maximum(program.lower, -far), upper=np.minimum(program.upper, far))
        return CheckedSolver(replace(box, integer=None)).suggest().values

    def duals_with_integers_fixed(self, values: Floats) -> Floats | None:
        if not self._form.task.requirements.has_recourse.any():
            return None
        program: Linear = self._program
        fixed = program.with_bounds(program.integer_mask, values[program.integer_mask], values[program.integer_mask])
        return CheckedSolver(replace(fixed, integer=None)).suggest().duals
