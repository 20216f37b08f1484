"""Solve a task again in another way, after a method's numbers have failed."""

from pyomo_ucb import tolerances
from pyomo_ucb.checks import listing
from pyomo_ucb.methods.extensive.loop import solve_extensive
from pyomo_ucb.methods.lshaped.loop import solve_lshaped
from pyomo_ucb.methods.plan.strategy import LARGEST_FORM, attempt
from pyomo_ucb.methods.recourse.evaluation import judge_of
from pyomo_ucb.methods.run.checkpoint import UNSAVED
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.solvers import decisive_options, is_external
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.units import units_of


def needs_retry(job: Job) -> bool:
    """Whether the methods have ended without an answer, or with a gap that they should have closed. Collective."""
    judge, program = job.judge, job.task.program
    if not program.is_linear or judge.stop is not None or judge.is_settled:
        return False
    if judge.failure is not None or judge.is_contradicted or judge.best is None:
        return True
    is_heuristic = job.run.options.method == "ph" and program.has_integers
    is_left_to_the_user = bool(decisive_options(job.run, program.has_integers))
    return not (is_heuristic or is_left_to_the_user or judge.gap <= tolerances.ATTAINABLE_GAP)


def retry(job: Job, task: Task, method: str) -> None:
    """Solve `task`, which is the job's or a relaxation of it, with HiGHS. The job's judge checks the outcome."""
    judge, run = job.judge, job.run
    judge.dismiss_contradiction()
    inner = run.built_in(method=method, gap=run.options.gap / 2)
    helper = judge_of(task, inner)
    attempt(
        solve_extensive if method == "extensive" else solve_lshaped, Job(task, inner, helper, UNSAVED, job.minimise)
    )
    helper.dismiss_contradiction()

    judge.prove(helper.bound)
    if helper.best is not None:
        judge.offer(helper.best.x)
    judge.stop = helper.stop
    judge.end_iteration()

    if judge.is_settled and is_external(run):
        run.note(f"The solver {run.options.solver!r} could not close the gap, so HiGHS finished the solve.")
    elif judge.is_settled and method != job.method:
        run.note(f"The numbers were too hard for method={job.method!r}, so method={method!r} finished the solve.")


def why_the_gap_is_open(job: Job) -> str:
    """For a task on which every retry has failed. Collective."""
    program = job.task.program.linear()
    if program.has_integer_recourse and (program.nonzeros > LARGEST_FORM or not job.run.options.fallback):
        return "Decomposition could not close the gap on this integer recourse. method='extensive' may, in time."
    names = units_of(program).big_m_rows
    cause = f"the constant in {listing(names)} is too large" if names else "the model's numbers differ too much in size"
    return f"The gap could not be closed, as {cause} for a solver's precision."
