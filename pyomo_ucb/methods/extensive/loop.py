"""Solve the extensive form, on rank 0. Every rank walks through the steps, since all evaluate decisions.

A part of the objective is written out where it has a compact form that the solver takes. Otherwise its cuts are
generated one at a time (Algorithm 1 of the APUB paper), with integers restored once the cuts are good.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_ucb import clock, tolerances
from pyomo_ucb.ambiguity.base import WeightSet
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.highs import LEAN_SEARCH
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Affine, SolverResult
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.extensive.compact import compact_form
from pyomo_ucb.methods.extensive.form import Form, build_form
from pyomo_ucb.methods.recourse.continuous import recourse_of
from pyomo_ucb.methods.recourse.diagnose import feasible_decision
from pyomo_ucb.methods.recourse.evaluation import scenarios_of
from pyomo_ucb.methods.recourse.nonlinear import unbounded_by
from pyomo_ucb.methods.recourse.reformulation.big_m import has_huge_m
from pyomo_ucb.methods.recourse.reformulation.implied_bounds import with_tighter_relaxation
from pyomo_ucb.methods.recourse.reformulation.simple import simple_recourse_of
from pyomo_ucb.methods.recourse.scenarios import Copies, Scenarios
from pyomo_ucb.methods.recourse.start import sampled_start
from pyomo_ucb.methods.run.checkpoint import State
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.solvers import is_external, open_model, why_stopped
from pyomo_ucb.methods.unbounded import refuse_if_unbounded
from pyomo_ucb.program.batch import FirstStage
from pyomo_ucb.program.structure.implied_bounds import first_stage_switches
from pyomo_ucb.program.units import cost_unit, units_of

_INTERIOR_FROM = 20_000  # rows, from which the interior-point method is the faster on a cold LP
_LONG_FROM = 200_000  # rows and columns, from which a solve may well be stopped before it has any point


@dataclass(frozen=True)
class _Answer:
    """The solver's, in the program's units."""

    status: str
    x: Floats | None
    costs: Floats
    bound: float
    earlier: tuple["_Answer", ...] = ()  # the points that an integer search found on its way

    @staticmethod
    def of(form: Form, solved: SolverResult) -> "_Answer":
        if solved.values is None:
            return _Answer(solved.status, None, np.empty(0), solved.bound * form.unit)
        costs = form.costs.value(solved.values) * form.unit
        earlier = tuple(_Answer.of(form, SolverResult("stopped", values)) for values in solved.earlier)
        return _Answer(solved.status, form.x.value(solved.values), costs, solved.bound * form.unit, earlier)


def solve_extensive(job: Job, last_iteration: float = np.inf, **highs: Any) -> None:
    """It gives up once the judge has counted `last_iteration`. `highs` are settings for HiGHS."""
    task, judge = job.task, job.judge
    scenarios = scenarios_of(task.program, job.run)
    copies = scenarios.gathered(task.has_fixed_weights)
    saved = _resume(job)
    if judge.best is None and len(task.program) * scenarios.size > _LONG_FROM and not scenarios.has_integers:
        judge.offer(next(scenarios.guesses()))
    if judge.best is None and len(task.program) * scenarios.size > _LONG_FROM / 4 and scenarios.has_integers:
        judge.offer(np.zeros(len(task.program.first)))  # a guess would seldom survive its rounding
    if _suits_cones(job, scenarios):
        _by_cones(job, copies)
    if not judge.is_finished:
        build = partial(build_form, task, copies, ("linear",))
        _CutGeneration(job, build, saved, last_iteration, highs).run()


def solve_tightened(job: Job) -> None:
    """The extensive form of an integer program, with lower big-Ms and implied bounds."""
    settings = {} if job.task.program.linear().has_integer_recourse else LEAN_SEARCH
    solve_extensive(replace(job, task=with_tighter_relaxation(job.task)), **settings)


def solve_compact(job: Job) -> None:
    """The compact form of an integer program whose recourse is simple."""
    program = job.task.program.linear()
    simple = simple_recourse_of(program)
    assert simple is not None
    build = partial(compact_form, job.task, simple, first_stage_switches(program))
    saved = _resume(job)
    if not job.judge.is_finished:
        _CutGeneration(job, build, saved, np.inf, LEAN_SEARCH).run()


def _resume(job: Job) -> State:
    """Give the judge what the checkpoint holds."""
    saved = job.section.load()
    if saved:
        job.run.iterations += saved["iterations"]
        job.judge.prove(saved["bound"])
    if len(saved.get("x", ())):
        job.judge.offer(saved["x"])
    return saved


def _suits_cones(job: Job, scenarios: Scenarios) -> bool:
    forms, program = {part.form for _, part in job.task.parts}, job.task.program
    if "cuts" in forms or "conic" not in forms or scenarios.has_integers or not program.is_linear:
        return False
    return units_of(program).is_usual and not is_external(job.run)


def _by_cones(job: Job, copies: Copies) -> None:
    """One conic solve. Cut generation finishes what it leaves."""
    program, judge, answer = job.task.program, job.judge, None
    unit = cost_unit(program)
    if program.comm.rank == 0:
        from pyomo_ucb.backends.cones import solve_conic

        form = build_form(job.task, copies, ("linear", "conic"), unit)
        answer = _Answer.of(form, solve_conic(form.model, search=True))
    answer = program.comm.broadcast(answer)
    # An interior point's bound is taken only beside a decision that bears it out.
    is_evaluated = answer.x is not None and judge.offer(_onto_bounds(program.first, answer.x)) is not None
    if is_evaluated and not judge.tolerances.contradicts(judge.objective, answer.bound):
        judge.prove(answer.bound)
    judge.end_iteration()


def _onto_bounds(first: FirstStage, x: Floats) -> Floats:
    near = tolerances.CONIC * max(1.0, np.abs(x).max())
    return np.where(x - first.lower < near, first.lower, np.where(first.upper - x < near, first.upper, x))


class _CutGeneration:
    """Only rank 0 has `_form` and `_solver`."""

    def __init__(
        self, job: Job, build: Callable[[float], Form], saved: State, last_iteration: float, highs: dict[str, Any]
    ) -> None:
        """`build` makes the form, with its costs in a given unit."""
        self._job, self._last_iteration = job, last_iteration
        self._scenarios = scenarios = scenarios_of(job.task.program, job.run)
        self._first, self._comm = job.task.program.first, job.task.program.comm
        self._takes_start = job.task.program.is_linear and not job.task.program.linear().has_integer_recourse
        self._needs_cuts = any(part.form != "linear" for _, part in job.task.parts)
        self._points: list[Floats] = []  # x and then the costs, wherever cuts were made
        self._earlier = saved.get("iterations", 0)
        self._box: tuple[Floats, Floats] | None = None  # a centre and half-widths, while the cuts bound nothing
        unit = cost_unit(job.task.program)
        if self._comm.rank == 0:
            self._form = build(unit)
            clock.check()
            is_tall = sum(len(rows.body) for rows in self._form.model.rows) > _INTERIOR_FROM
            options = {"solver": "ipm"} if is_tall and not scenarios.has_integers else highs
            accuracy = job.judge.tolerances.share(0.9 if scenarios.has_integers else 0.5).in_units(unit)
            self._solver = open_model(self._form.model, job.run, accuracy, **options)
        for point in saved.get("points", ()):
            self._cut(point[: len(self._first)], point[len(self._first) :])

    def run(self) -> None:
        if self._needs_cuts:
            self._cut(*self._first_point())
        if self._needs_cuts and self._scenarios.has_integers and self._has_useful_relaxation():
            self._iterate(relaxed=True)
        self._iterate(relaxed=False)

    def _has_useful_relaxation(self) -> bool:
        program = self._job.task.program
        if not units_of(program).big_m_rows:
            return True
        return not (program.linear().has_integer_recourse or has_huge_m(program.linear()))

    def _iterate(self, relaxed: bool) -> None:
        """Solve and cut, until the judge has heard enough or the cuts change nothing more."""
        judge, last = self._job.judge, None
        if self._comm.rank == 0:
            self._solver.relax(relaxed)
        while not judge.is_finished and judge.iterations < self._last_iteration:
            answer = self._bounded_answer()
            judge.prove(answer.bound)
            if answer.x is not None and not relaxed:
                judge.offer(answer.x, self._attained(answer))
            if answer.status == "stopped":
                judge.stop = why_stopped(self._job.run)
            elif answer.x is not None and self._needs_cuts:
                self._cut(np.clip(answer.x, self._first.lower, self._first.upper), answer.costs)
                self._cut_earlier(answer)
            self._end_iteration()
            if answer.x is None or not self._needs_cuts or (relaxed and self._is_modelled_well(answer)):
                return
            point = np.concatenate([answer.x, answer.costs])
            if last is not None and np.allclose(point, last, rtol=1e-13, atol=0):
                return
            last = point

    def _cut_earlier(self, answer: _Answer) -> None:
        """The next search is likely to come upon the same points, and one of them may be the best so far."""
        judge = self._job.judge
        for point in () if judge.is_finished else answer.earlier:
            assert point.x is not None
            x = self._first.tidy(point.x)
            self._cut(x, point.costs)
            if self._job.task.evaluate(x, point.costs).objective < judge.objective:
                judge.offer(x)

    def _attained(self, answer: _Answer) -> Floats | None:
        """A nonlinear solver's point is not checked, and where it was stopped need not be feasible."""
        is_checked = self._job.task.program.is_linear or answer.status == "optimal"
        return answer.costs if is_checked and len(answer.costs) else None

    def _is_modelled_well(self, answer: _Answer) -> bool:
        assert answer.x is not None
        objective = self._job.task.evaluate(answer.x, answer.costs).objective
        return self._job.judge.tolerances.at_least(tolerances.RELAXED_GAP).closes(objective, answer.bound)

    def _end_iteration(self) -> None:
        judge = self._job.judge
        judge.end_iteration()
        x = np.empty(0) if judge.best is None else judge.best.x
        state = {"bound": judge.bound, "iterations": self._earlier + judge.iterations, "x": x}
        self._job.section.save(lambda: {**state, "points": np.array(self._points)}, force=judge.stop is not None)

    def _first_point(self) -> tuple[Floats, Floats]:
        """A decision and costs at which to make the first cuts. Any costs give a set a valid one."""
        task, best = self._job.task, self._job.judge.best
        if best is not None:
            return best.x, best.costs
        if not task.program.is_linear:
            return next(self._scenarios.guesses()), np.zeros(len(task.program))
        program = task.program.linear()
        if not task.terms and simple_recourse_of(program) is not None:
            return self._first.tidy(np.zeros(len(self._first))), np.zeros(len(program))
        x = feasible_decision(program) if task.terms else sampled_start(program)
        costs = self._comm.concatenate(recourse_of(program).at(x).values)
        return x, np.where(np.isfinite(costs), costs, 0.0)

    def _cut(self, x: Floats, costs: Floats) -> None:
        self._points.append(np.concatenate([x, costs]))
        tangents = {term: term.at(x) for _, term in self._job.task.terms if term.form != "linear"}
        if self._comm.rank != 0 or not self._form.epigraphs:
            return
        form, rows = self._form, []
        for part, value in form.epigraphs:
            if isinstance(part, WeightSet):
                rows.append(value - part.worst_case(costs) @ form.costs)
            elif tangents[part][0] < np.inf:
                height, slope = tangents[part]
                rows.append(value - (slope @ form.x + (height - slope @ x)) / form.unit)
        body = Affine.stack([np.empty(0), *rows])
        self._solver.add_rows(body.coefficients(form.model.size), -body.offset)

    def _bounded_answer(self) -> _Answer:
        """Where the form is unbounded and the problem is not, the answer in a box, which proves nothing."""
        answer = self._solve()
        if answer.status == "infeasible":
            raise self._scenarios.infeasibility()
        if answer.status != "unbounded":
            return answer
        self._box = self._wider_box()
        return replace(self._solve(self._box), bound=-np.inf)

    def _solve(self, box: tuple[Floats, Floats] | None = None) -> _Answer:
        answer, first = None, self._first
        if self._comm.rank == 0:
            columns = np.arange(len(first))
            if box is not None:
                lower, upper = np.maximum(first.lower, box[0] - box[1]), np.minimum(first.upper, box[0] + box[1])
                self._solver.set_bounds(columns, lower, upper)
            answer = _Answer.of(self._form, self._search())
            if box is not None:
                self._solver.set_bounds(columns, first.lower, first.upper)
        return self._comm.broadcast(answer)

    def _search(self) -> SolverResult:
        """An integer search starts from the best decision, unless completing that takes a search of its own."""
        best = self._job.judge.best
        if best is None or not self._takes_start or not isinstance(self._solver, CheckedSolver):
            return self._solver.solve(search=True)
        return self._solver.solve(search=True, start=best.x)

    def _wider_box(self) -> tuple[Floats, Floats]:
        """Raises if the problem itself is unbounded."""
        job, program = self._job, self._job.task.program
        units = units_of(program).decision
        is_hopeless = not self._needs_cuts or (self._box is not None and (self._box[1] / units).max() > 1e12)
        if not program.is_linear:
            if is_hopeless:
                raise unbounded_by(job.run, "the problem")
            return (self._box[0], 100 * self._box[1]) if self._box else (next(self._scenarios.guesses()), 100 * units)
        if self._box is None:
            x = feasible_decision(program.linear())
            job.judge.offer(x)  # it refuses an unbounded recourse
            refuse_if_unbounded(job, x)
            self._box = x, units * max(1.0, float(np.abs(x / units).max()))
        if is_hopeless:
            raise SolverError(
                "The solver finds the problem unbounded, but no such direction exists. Rescale the model."
            )
        return self._box[0], 4 * self._box[1]
