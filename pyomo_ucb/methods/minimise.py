"""Run the solve plan on a task, and return the judge's verdict."""

from dataclasses import replace

from pyomo_ucb.errors import HiddenViolationError
from pyomo_ucb.methods.coupled.search import Search
from pyomo_ucb.methods.coupled.verdict import coupled_verdict
from pyomo_ucb.methods.plan.order import COUPLED_PLAN, plan_for
from pyomo_ucb.methods.plan.recovery.retry import needs_retry, why_the_gap_is_open
from pyomo_ucb.methods.plan.strategy import Strategy, attempt
from pyomo_ucb.methods.recourse.evaluation import judge_of, scenarios_of
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Job, Solution
from pyomo_ucb.methods.run.task import Task


def minimise(task: Task, run: Run, groups: int | None = None) -> Solution:
    """Solve the task as the run's options say. `groups` of cuts are for L-shaped. Collective."""
    if run.start is not None and task.start is None:
        task = replace(task, start=run.start)
    sole_program = None if task.terms else task.program
    verdict_section, section = run.section("solution", sole_program), run.section("", sole_program)
    judge = Search(task, run) if task.program.marks else judge_of(task, run)
    job = Job(task, run, judge, section, minimise, groups, verdict_section)
    earlier_iterations = run.iterations
    is_halted = False  # by a limit, a contradiction or a numerical failure

    for strategy in COUPLED_PLAN if task.program.marks else plan_for(run.options):
        may_run = strategy.is_recovery or not is_halted
        if may_run and (reason := strategy.applies(job)):
            _run_stage(strategy, reason, job)
            if judge.is_settled:
                break
            is_halted = judge.is_finished or judge.failure is not None

    solution = replace(_verdict(job), task=task)
    if judge.is_settled and len(set(job.tried)) > 1:
        run.winner = job.tried[-1]
    state = {name: getattr(solution, name) for name in ("x", "bound", "gap", "method")}
    verdict_section.save(lambda: {**state, "iterations": run.iterations - earlier_iterations}, force=True)
    return solution


def _run_stage(strategy: Strategy, reason: str, job: Job) -> None:
    run, judge, program = job.run, job.judge, job.task.program
    size = f"{len(program):,} scenarios, {len(program.first):,} first-stage variables"
    run.progress.heading(f"{strategy.method}: {size}. {reason}")
    began = run.seconds
    attempt(strategy.run, job)
    if strategy.is_exact:
        job.tried.append(strategy.method)
    run.record_stage(strategy.method, reason, run.seconds - began, judge.objective, judge.reported_bound)


def _verdict(job: Job) -> Solution:
    """The judge's verdict, with a note on any gap that is left; or the failure, where nothing made up for it."""
    judge, program = job.judge, job.task.program
    if isinstance(judge, Search):
        return coupled_verdict(judge, job.method)
    if judge.failure is not None and not judge.is_settled and not _is_made_up_for(job):
        raise judge.failure
    if needs_retry(job):
        job.run.note(why_the_gap_is_open(job))
    scenarios = scenarios_of(program, job.run)
    if scenarios.doubt:
        judge.withdraw_bound(
            f"{scenarios.doubt} could not be proved convex, so the optimum may be only local, and no bound is claimed."
        )
    return judge.verdict(job.method, scenarios.second_stage(judge.best.x) if judge.best else None)


def _is_made_up_for(job: Job) -> bool:
    """Whether the verdict says more than the failure does: it has a decision, or a better account of why not."""
    judge = job.judge
    if not (job.run.options.fallback and job.task.program.is_linear):
        return False
    return judge.best is not None or judge.stop is not None or isinstance(judge.failure, HiddenViolationError)
