"""The extensive form of an integer program, where decomposition does not pay or has stalled."""

from pyomo_ucb import tolerances
from pyomo_ucb.methods.extensive.loop import solve_tightened
from pyomo_ucb.methods.lshaped.integer.linking import is_widely_linked
from pyomo_ucb.methods.lshaped.integer.tree.search import suits_tree
from pyomo_ucb.methods.plan.strategy import LARGEST_FORM, Strategy, is_first_choice
from pyomo_ucb.methods.recourse.reformulation.big_m import is_switched_by_big_m, with_lower_big_ms
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.solvers import decisive_options, is_external
from pyomo_ucb.methods.run.task import Task

# Constraints and variables of recourse for each first-stage variable, from which integers are decomposed.
_FIRST_STAGE_SHARE = 20
_FEW_SCENARIOS = 5
_TINY_FORM, _SMALL_FORM, _MEDIUM_FORM = 500, 20_000, 300_000  # nonzeros


class ExtensiveForIntegers(Strategy):
    method = "extensive"
    is_exact = True

    def applies(self, job: Job) -> str | None:
        if not is_first_choice(job) or not job.task.program.has_integers or job.section.part("lshaped").load():
            return None
        program = job.task.program.linear()
        if len(program) * program.scenario_size < _FIRST_STAGE_SHARE * len(program.first):
            return "The first stage is most of the problem, so there is little to decompose."
        task = with_lower_big_ms(job.task)
        if program.first.integer.any() and _is_too_hard_for_cuts(task):
            return "Decomposition would solve an integer master in each of very many iterations."
        if program.has_integer_recourse:
            return "The problem is small." if len(program) <= 3 or program.nonzeros <= _TINY_FORM else None
        is_linear = all(part.form == "linear" for _, part in task.parts)
        if is_linear and program.nonzeros < _SMALL_FORM and not suits_tree(task):
            return "The problem is small."
        return None

    def run(self, job: Job) -> None:
        solve_tightened(job.part("extensive"))


class ExtensiveAfterStall(Strategy):
    """Cuts need not close the gap on integer recourse, and `auto` gives up on slow ones."""

    method = "extensive"
    is_exact = True

    def applies(self, job: Job) -> str | None:
        if job.tried != ["lshaped"] or job.judge.gap <= tolerances.ATTAINABLE_GAP:
            return None
        program = job.task.program.linear()
        if gives_way(job) or (program.has_integer_recourse and program.nonzeros <= LARGEST_FORM):
            return "Decomposition stalled."
        return None

    def run(self, job: Job) -> None:
        job.run.note(
            f"Decomposition stalled at a gap of {job.judge.gap:.2g}, and the extensive form went on from there."
        )
        solve_tightened(job.part("lshaped extensive"))


def may_reformulate(job: Job) -> bool:
    """Whether this is a linear model with integers, for HiGHS with no options of the user's. Collective."""
    program = job.task.program
    if not (program.is_linear and program.has_integers):
        return False
    return not (is_external(job.run) or decisive_options(job.run, True))


def gives_way(job: Job) -> bool:
    """Whether L-shaped should make way for the extensive form once its cuts are slow. Collective."""
    options, program = job.run.options, job.task.program.linear()
    if options.method != "auto" or not options.fallback:
        return False
    if program.has_integer_recourse and program.nonzeros <= _MEDIUM_FORM:
        return True
    return bool(program.first.integer.any()) and program.nonzeros <= LARGEST_FORM and is_widely_linked(program)


def _is_too_hard_for_cuts(task: Task) -> bool:
    program = task.program.linear()
    if program.nonzeros > LARGEST_FORM or suits_tree(task):
        return False
    return len(program) <= _FEW_SCENARIOS or is_widely_linked(program) or is_switched_by_big_m(program)
