"""The extensive form of an integer program, where decomposition does not pay or has stalled."""

from pyomo_ucb import tolerances
from pyomo_ucb.methods.extensive.loop import solve_tightened
from pyomo_ucb.methods.lshaped.integer.linking import is_widely_linked
from pyomo_ucb.methods.lshaped.integer.tree.search import suits_tree
from pyomo_ucb.methods.plan.integer.conditions import MEDIUM_FORM, gives_way, is_decomposing, may_choose_first
from pyomo_ucb.methods.plan.strategy import LARGEST_FORM, Strategy
from pyomo_ucb.methods.recourse.reformulation.big_m import is_switched_by_big_m, with_lower_big_ms
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.units import units_of

_FIRST_STAGE_SHARE = 20  # the size of the recourse for each first-stage variable, from which it is decomposed


class ExtensiveForIntegers(Strategy):
    method = "extensive"
    is_exact = True

    def applies(self, job: Job) -> str | None:
        if not may_choose_first(job):
            return None
        if job.section.part("extensive").load():
            return "The checkpoint holds its state."
        if job.run.winner == "extensive":
            return "It finished an earlier solve of this model, on which decomposition was slow."
        task = with_lower_big_ms(job.task)
        return _why_it_is_small(task) or _why_cuts_are_slow(task)

    def run(self, job: Job) -> None:
        solve_tightened(job.part("extensive"))


class ExtensiveAfterStall(Strategy):
    """Cuts need not close the gap on integer recourse, and `auto` gives up on slow ones."""

    method = "extensive"
    is_exact = True

    def applies(self, job: Job) -> str | None:
        if not (job.tried and is_decomposing(job)) or job.judge.gap <= tolerances.ATTAINABLE_GAP:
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


def _why_it_is_small(task: Task) -> str | None:
    """A solver's search gains less on many copies of an integer recourse than on those of a continuous one."""
    program = task.program.linear()
    if program.has_integer_recourse:
        size, few_scenarios, few_nonzeros = len(program) * program.scenario_size, 3, 500
    else:
        size, few_scenarios, few_nonzeros = program.nonzeros, 10, 2_000 if suits_tree(task) else 5_000
    if size < _FIRST_STAGE_SHARE * len(program.first):
        return "The first stage is most of the problem, so there is little to decompose."
    if len(program) <= few_scenarios and (program.has_integer_recourse or program.nonzeros <= MEDIUM_FORM):
        return "There are too few scenarios for decomposition to pay."
    is_one_search = program.has_integer_recourse or all(part.form == "linear" for _, part in task.parts)
    return "The problem is small." if is_one_search and program.nonzeros <= few_nonzeros else None


def _why_cuts_are_slow(task: Task) -> str | None:
    program = task.program.linear()
    if not program.first.integer.any() or program.nonzeros > LARGEST_FORM or suits_tree(task):
        return None
    has_big_m = bool(units_of(program).big_m_rows) and program.nonzeros <= MEDIUM_FORM
    if len(program) <= 5 or has_big_m or is_widely_linked(program) or is_switched_by_big_m(program):
        return "Decomposition would solve an integer master in each of very many iterations."
    return None
