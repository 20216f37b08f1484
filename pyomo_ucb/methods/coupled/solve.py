"""The solve plan for a task with constraints across scenarios, and its verdict."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import OptionError, SolverError, StoppedError
from pyomo_ucb.methods.coupled.decomposition.hedging import solve_hedging
from pyomo_ucb.methods.coupled.decomposition.lshaped import solve_lshaped
from pyomo_ucb.methods.coupled.extensive import solve_extensive
from pyomo_ucb.methods.coupled.multipliers import PolicySearch, dual_policy
from pyomo_ucb.methods.coupled.search import Search, Unsettled
from pyomo_ucb.methods.coupled.unmet import unbounded, why_unmet
from pyomo_ucb.methods.recourse.marked.levels import levels_of
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.methods.recourse.marked.policy import in_line
from pyomo_ucb.methods.recourse.marked.traded import TradedRecourse
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.solvers import decisive_options, is_external, why_stopped
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.marks import refuse_marks
from pyomo_ucb.program.program import without_cache
from pyomo_ucb.service import Policy

_SMALL_FORM = 5_000  # nonzeros, up to which the extensive form is the faster
_NOTABLE = 0.01  # of the costs' size: a difference between the policy's cost and the solution's that gets a note

_METHODS: dict[str, Callable[[Search], None]] = {
    "extensive": solve_extensive,
    "lshaped": solve_lshaped,
    "ph": solve_hedging,
}


def minimise_coupled(task: Task, run: Run, cheapest_policy: bool = False) -> Solution:
    """Solve the task under its program's marks, each with its own worst case over the task's sets. Collective.

    Where the recourse is indifferent, the policy takes the lower g, unless the `cheapest_policy` is asked for.
    """
    if task.terms:
        refuse_marks(task.program.marks, "A worst case that moves the observations")
    search = Search(replace(task, start=run.start if task.start is None else task.start), run)
    method = "extensive" if run.options.method == "auto" else run.options.method
    if search.resume():
        run.record_stage("checkpoint", "The checkpoint holds a decision.", 0.0, search.judge.objective, -np.inf)
    for method, reason in _plan(search):
        if not search.judge.is_finished:
            _run_stage(search, method, reason)
        if search.judge.is_finished:
            break
    if search.judge.failure is not None and search.best is None:
        raise search.judge.failure
    solution = _verdict(search, method if run.options.method == "auto" else run.options.method, cheapest_policy)
    return replace(solution, task=task)


def _plan(search: Search) -> Iterator[tuple[str, str]]:
    """The methods in turn, each with its reason."""
    options, relaxed = search.run.options, search.task.marked.relaxed
    obstacle = _why_not_decomposed(search)
    if options.method == "extensive":
        yield "extensive", "It was asked for."
    elif obstacle and options.method != "auto":
        if not options.fallback:
            raise OptionError(f"method={options.method!r} cannot solve this problem. {obstacle} Use 'extensive'.")
        search.run.note(f"{obstacle} So the extensive form took the place of method={options.method!r}.")
        yield "extensive", obstacle
    elif options.method == "auto" and (reason := obstacle or _why_extensive(search)):
        yield "extensive", reason
    else:
        if options.method == "ph":
            yield "ph", "It was asked for."
        if options.method != "ph" or options.fallback:
            reasons = {"lshaped": "It was asked for.", "ph": "Progressive hedging stalled."}
            yield "lshaped", reasons.get(options.method, f"{len(relaxed):,} scenarios are solved faster apart.")
        if options.fallback:
            yield "extensive", "Decomposition left a gap."


def _why_not_decomposed(search: Search) -> str | None:
    task = search.task
    if chances := task.requirements.places("chance"):
        names = listing(task.requirements[at].label for at in chances)
        return f"The chance constraint {names} needs a binary variable for each scenario."
    if task.marked.relaxed.has_integer_recourse:
        return "An integer recourse cannot be decomposed under constraints across scenarios."
    return None


def _why_extensive(search: Search) -> str | None:
    run, relaxed = search.run, search.task.marked.relaxed
    if is_external(run) or decisive_options(run, relaxed.has_integers):
        return "The solver, or its options, are meant for one run on the whole problem."
    if relaxed.nonzeros < _SMALL_FORM and all(each.form == "linear" for _, each in search.task.relaxed.sets):
        return "The problem is small."
    return None


def _run_stage(search: Search, method: str, reason: str) -> None:
    run, judge, program = search.run, search.judge, search.task.program
    size = f"{len(program):,} scenarios, {len(program.first):,} first-stage variables"
    run.progress.heading(f"{method}: {size}. {reason}")
    began = run.seconds
    try:
        with run.comm.guard():
            _METHODS[method](search)
    except Unsettled as doubt:
        if error := why_unmet(search):
            raise error from None
        if str(doubt) == "unbounded" and (method == "extensive" or not run.options.fallback):
            raise unbounded(search) from None
        judge.failure = SolverError("The solver found the problem infeasible, yet it is feasible. Rescale the model.")
    except StoppedError:
        judge.agree()
        judge.stop = judge.stop or why_stopped(run)
    except SolverError as error:
        if error.is_final:
            raise
        judge.agree()
        judge.failure = judge.failure or error
    run.record_stage(method, reason, run.seconds - began, judge.objective, judge.reported_bound)


def _verdict(search: Search, method: str, cheapest_policy: bool) -> Solution:
    task = search.task
    solution = search.judge.verdict(method)
    assert search.best is not None
    policy, outcomes = _policy(search, search.best.x, search.best.outcomes, cheapest_policy)
    levels = levels_of(task.program, outcomes.table(), task.program.probabilities)
    recourse = _recourse_of(search, solution.x, outcomes)
    solution = replace(solution, costs=outcomes.costs, excess=outcomes.excess, recourse=recourse)
    return replace(solution, service_levels=tuple(levels), policy=policy)


def _policy(search: Search, x: Floats, outcomes: Outcomes, cheapest: bool) -> tuple[Policy, Outcomes]:
    """The policy; and the outcomes to report, which are the policy's own where those are optimal too."""
    task, judge = search.task, search.judge
    plain = dual_policy(task, outcomes, search.multipliers)
    if search.is_aligned:
        return plain, outcomes
    probabilities = task.program.probabilities
    cost, size = probabilities @ outcomes.costs, probabilities @ np.abs(outcomes.costs)
    try:
        with task.comm.guard():
            finder = PolicySearch(task, x, outcomes, search.multipliers)
            policy, followed = finder.best(cost + tolerances.RELAXED_GAP * size if cheapest else np.inf)
    except StoppedError:
        search.run.note("Time ran out before the multipliers were checked: on new observations they may fall short.")
        return plain, outcomes
    if task.is_met(followed) and task.evaluate(x, followed).objective <= judge.objective + tolerances.VIOLATION * size:
        return policy, followed
    if probabilities @ followed.costs > cost + _NOTABLE * size and task.relaxed.has_fixed_weights:
        search.run.note(
            "At its multipliers, the recourse is indifferent between cost and service. This solution serves just "
            "enough, whereas evaluate takes the better service each time, and so finds a worse objective."
        )
    return policy, outcomes


def _recourse_of(search: Search, x: Floats, outcomes: Outcomes) -> Callable[[int], dict[str, float]]:
    """A function, not collective, from a scenario to the recourse that has its outcomes."""
    program, marked = without_cache(search.task.program), search.task.marked.for_one_scenario()

    def recourse(scenario: int) -> dict[str, float]:
        own = program.single(scenario)
        values = TradedRecourse(marked, in_line(marked, own), x, {}).within(outcomes.excess[[scenario]])[0]
        return dict(zip(own.column_names, (values + 0.0).tolist(), strict=False))

    return recourse
