"""An integer program with simple recourse is one small integer program, however many scenarios it has."""

from pyomo_ucb.methods.extensive.loop import solve_compact
from pyomo_ucb.methods.lshaped.integer.relaxed import solve_relaxed, with_relaxed_recourse
from pyomo_ucb.methods.plan.integer.conditions import may_choose_first
from pyomo_ucb.methods.plan.strategy import Strategy
from pyomo_ucb.methods.recourse.reformulation.simple import simple_recourse_of
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.program.program import LinearProgram

_MOST_CONTINUOUS_KINKS = 100_000  # each is a constraint


class SimpleRecourseForm(Strategy):
    method = "extensive"
    is_exact = True

    def applies(self, job: Job) -> str | None:
        if not (may_choose_first(job) and has_compact_form(job.task.program.linear())):
            return None
        return "The recourse is simple, so its cost is a known piecewise-linear function of the decision."

    def run(self, job: Job) -> None:
        solve_compact(job.part("extensive"))


class RelaxedSimpleRecourse(Strategy):
    """Counts of sales or of overtime are often integers by themselves. If not, the exact methods go on from here."""

    method = "relaxation"

    def applies(self, job: Job) -> str | None:
        if not may_choose_first(job) or not job.task.program.linear().has_integer_recourse:
            return None
        if not has_compact_form(with_relaxed_recourse(job.task.program.linear())):
            return None
        return "The recourse is simple once its integers are relaxed, which gives a decision and a bound."

    def run(self, job: Job) -> None:
        solve_relaxed(job.part("simple"), solve_compact)
        if job.judge.is_finished:
            job.tried.append("extensive")


def has_compact_form(program: LinearProgram) -> bool:
    """Collective."""
    simple = simple_recourse_of(program)
    return simple is not None and (~simple.is_integer[simple.kinks.tenders]).sum() <= _MOST_CONTINUOUS_KINKS
