"""Run a method on a task, recover where its numbers fail, and return the judge's verdict."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ucb.checks import listing
from pyomo_ucb.errors import HiddenViolationError, SolverError, StoppedError, UnboundedError
from pyomo_ucb.methods.choose import pick
from pyomo_ucb.methods.extensive.loop import solve_extensive
from pyomo_ucb.methods.hedging.loop import solve_hedging
from pyomo_ucb.methods.lshaped.early_bound import box_bound, crude_bound
from pyomo_ucb.methods.lshaped.integer.patience import LARGEST_FORM, has_rival_form
from pyomo_ucb.methods.lshaped.loop import solve_lshaped
from pyomo_ucb.methods.recourse.evaluation import judge_of, scenarios_of
from pyomo_ucb.methods.relief import Relief
from pyomo_ucb.methods.run.checkpoint import UNSAVED, Section
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Job, Judge, Solution
from pyomo_ucb.methods.run.solvers import is_external, why_stopped
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.units import units_of, with_capped_penalties

_METHODS: dict[str, Callable[[Job], None]] = {
    "extensive": solve_extensive,
    "lshaped": solve_lshaped,
    "ph": solve_hedging,
}
_ATTAINABLE_GAP = 1e-8  # a smaller one that is left open is no fault
_PENALTY_CAPS = 2.0**10, 2.0**20  # times the size of the objective


def minimise(task: Task, run: Run, groups: int | None = None) -> Solution:
    """Solve the task as the run's options say. `groups` of cuts are for L-shaped. Collective."""
    program = task.program
    scenarios, method = scenarios_of(program, run), pick(task, run)
    finished = run.section("solution")
    job = Job(task, run, judge_of(task, run), run.section(method), minimise)
    judge, before = job.judge, run.iterations
    if _is_recalled(job, finished):
        method = finished.load()["method"]
    else:
        run.progress.heading(f"{method}: {len(program):,} scenarios, {len(program.first):,} first-stage variables")
        if method == "lshaped":
            relief = Relief(job)
            failure = _attempt(partial(solve_lshaped, groups=groups, after_pass=relief.after_pass), job)
            method = "extensive" if relief.has_settled else method
        else:
            failure = _attempt(_METHODS[method], job)
        if failure is None and _is_left_to_extensive(job, method):
            run.note(f"Decomposition stalled at a gap of {judge.gap:.2g}, and the extensive form went on from there.")
            failure = _attempt(solve_extensive, replace(job, section=job.section.part("extensive")))
            method = "extensive" if run.options.method == "auto" else method
        if judge.stop and judge.best is None:
            _attempt(_find_any_decision, job)
        if judge.stop and judge.best is not None and judge.bound == -np.inf:
            _attempt(_find_any_bound, job)
        if _needs_recovery(job, method, failure):
            _recover(job, method, failure)
        elif failure is not None:
            raise failure
    if scenarios.doubt:
        judge.withdraw_bound(
            f"{scenarios.doubt} could not be proved convex, so the optimum may be only local, and no bound is claimed."
        )
    solution = judge.verdict(method, scenarios.second_stage(judge.best.x) if judge.best else None)
    state = {name: getattr(solution, name) for name in ("x", "bound", "gap", "method")}
    finished.save(lambda: {**state, "iterations": run.iterations - before}, force=True)
    return solution


def _is_recalled(job: Job, finished: Section) -> bool:
    """Give the judge what a checkpoint holds of an earlier verdict; whether that settles the task."""
    for start in (finished.start(), job.section.start()):
        if start is not None:
            job.judge.offer(start)
    saved = finished.load()
    if not saved or saved["gap"] > job.judge.tolerances.gap:
        return False
    job.judge.offer(saved["x"])
    job.judge.prove(saved["bound"])
    job.judge.dismiss_contradiction()
    job.run.iterations += saved["iterations"] * job.judge.is_settled
    return job.judge.is_settled


def _attempt(method: Callable[[Job], None], job: Job) -> SolverError | None:
    """Run it. What the judge has heard stands, even if the method is stopped; a numerical failure is returned."""
    try:
        with job.run.comm.guard():
            method(job)
    except SolverError as error:
        if error.is_final and not isinstance(error, StoppedError):
            raise
        job.judge.agree()
        if not isinstance(error, StoppedError):
            return error
        job.judge.stop = job.judge.stop or why_stopped(job.run)
    return None


def _is_left_to_extensive(job: Job, method: str) -> bool:
    """Cuts need not close the gap on integer recourse, and `auto` gives up on slow ones."""
    program = job.task.program
    if method != "lshaped" or job.judge.is_finished or job.judge.gap <= _ATTAINABLE_GAP:
        return False
    if job.run.options.method == "auto" and has_rival_form(program.linear()):
        return True
    return program.linear().has_integer_recourse and program.linear().nonzeros <= LARGEST_FORM


def _find_any_decision(job: Job) -> None:
    scenarios = scenarios_of(job.task.program, job.run)
    if scenarios.has_integers:  # to do nothing is quick to price, and there may be no time for more
        job.judge.offer(np.zeros(len(job.task.program.first)))
    for x in scenarios.guesses():
        if job.judge.offer(x) is not None:
            return


def _find_any_bound(job: Job) -> None:
    task, best = job.task, job.judge.best
    if isinstance(task.program, LinearProgram) and best is not None:
        job.judge.prove(box_bound(task))
        job.judge.prove(crude_bound(task, best.x, best.costs))


def _needs_recovery(job: Job, method: str, failure: SolverError | None) -> bool:
    judge, program = job.judge, job.task.program
    if not isinstance(program, LinearProgram) or judge.stop is not None:
        return False
    if failure is not None or judge.is_contradicted or judge.best is None:
        return True
    # These leave a gap by design, or at the user's own wish.
    is_heuristic = (method == "ph" and program.has_integers) or bool(job.run.options.solver_options)
    return not (judge.is_settled or is_heuristic or judge.gap <= _ATTAINABLE_GAP)


def _recover(job: Job, method: str, failure: SolverError | None) -> None:
    """Try other ways to the same optimum. Each one's decision is priced on the task itself."""
    judge, run = job.judge, job.run
    for task, other in _other_ways(job, method):
        judge.dismiss_contradiction()
        inner = run.built_in(method=other, gap=run.options.gap / 2)
        helper = Job(task, inner, judge_of(task, inner), UNSAVED, minimise)
        try:
            _attempt(_METHODS[other], helper)
        except UnboundedError:
            if task is job.task:
                raise
            continue  # only because its penalties are capped
        helper.judge.dismiss_contradiction()
        _attempt(partial(_hand_over, helper.judge), job)
        if judge.is_settled and is_external(run):
            run.note(f"The solver {run.options.solver!r} could not close the gap, so HiGHS finished the solve.")
        elif judge.is_settled and other != method:
            run.note(f"The numbers were too hard for method={method!r}, so method={other!r} finished the solve.")
        if judge.is_settled or judge.stop is not None:
            return
    if judge.best is None and failure is not None and not isinstance(failure, HiddenViolationError):
        raise failure
    program = job.task.program.linear()
    if program.has_integer_recourse and program.nonzeros > LARGEST_FORM:
        run.note("Decomposition could not close the gap on this integer recourse. method='extensive' may, in time.")
        return
    rows = units_of(program).big_m_rows
    cause = f"the constant in {listing(rows)} is too large" if rows else "the model's numbers differ too much in size"
    run.note(f"The gap could not be closed, as {cause} for a solver's precision.")


def _hand_over(helper: Judge, job: Job) -> None:
    job.judge.prove(helper.bound)
    if helper.best is not None:
        job.judge.offer(helper.best.x)
    job.judge.stop = helper.stop
    job.judge.end_iteration()


def _other_ways(job: Job, method: str) -> Iterator[tuple[Task, str]]:
    """The task, or relaxations of it, each with a method."""
    task, program = job.task, job.task.program.linear()
    is_small = program.nonzeros <= LARGEST_FORM
    costs = units_of(program).costs
    for cap in _PENALTY_CAPS if costs.is_wide else ():
        size = max(costs.smallest, job.judge.best.size if job.judge.best else 0.0)
        if (capped := with_capped_penalties(program, cap * size)) is not None:
            yield replace(task, program=capped), "extensive" if is_small or method == "extensive" else "lshaped"
    if is_small and (method != "extensive" or is_external(job.run)):
        yield task, "extensive"
    if method == "extensive" and not program.has_integer_recourse:
        yield task, "lshaped"
