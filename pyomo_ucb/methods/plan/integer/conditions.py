"""The questions that several integer strategies ask before they run. All are collective."""

from pyomo_ucb.methods.lshaped.integer.linking import is_widely_linked
from pyomo_ucb.methods.plan.strategy import LARGEST_FORM, is_first_choice
from pyomo_ucb.methods.recourse.evaluation import subproblem_opener
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.solvers import decisive_options, is_external

MEDIUM_FORM = 300_000  # nonzeros of an extensive form that a solver's search can be expected to finish


def is_integer_linear(job: Job) -> bool:
    return job.task.program.is_linear and job.task.program.has_integers


def may_choose_first(job: Job) -> bool:
    """Whether `auto` has yet to start on an integer program, and no solver, option or checkpoint decides for it."""
    if not (is_first_choice(job) and is_integer_linear(job)) or is_resuming_masters(job):
        return False
    return not (is_external(job.run) or decisive_options(job.run, True))


def is_decomposing(job: Job) -> bool:
    """Whether the L-shaped method was asked for on an integer program, or no other method has taken it."""
    is_open = job.run.options.method in ("auto", "lshaped") and set(job.tried) <= {"lshaped"}
    return is_open and is_integer_linear(job)


def may_search(job: Job) -> bool:
    """Whether the package's own search trees may run. They solve with HiGHS alone."""
    return is_decomposing(job) and not is_resuming_masters(job) and subproblem_opener(job.run) is None


def is_resuming_masters(job: Job) -> bool:
    """Whether a checkpoint's run had come as far as the integer masters."""
    return bool(job.section.part("lshaped").load())


def gives_way(job: Job) -> bool:
    """Whether decomposition should make way for the extensive form once it is slow."""
    options, program = job.run.options, job.task.program.linear()
    if options.method != "auto" or not options.fallback:
        return False
    if program.nonzeros <= MEDIUM_FORM:
        return True
    return bool(program.first.integer.any()) and program.nonzeros <= LARGEST_FORM and is_widely_linked(program)
