"""An integer program with simple recourse is one small integer program, however many scenarios it has."""

from pyomo_ucb.methods.extensive.loop import solve_compact
from pyomo_ucb.methods.plan.exact.integer_form import may_reformulate
from pyomo_ucb.methods.plan.strategy import Strategy, is_first_choice
from pyomo_ucb.methods.recourse.reformulation.simple import simple_recourse_of
from pyomo_ucb.methods.run.judge import Job

_MOST_CONTINUOUS_KINKS = 100_000  # each is a constraint


class SimpleRecourseForm(Strategy):
    method = "extensive"
    is_exact = True

    def applies(self, job: Job) -> str | None:
        if not (is_first_choice(job) and may_reformulate(job)) or job.section.part("lshaped").load():
            return None
        simple = simple_recourse_of(job.task.program.linear())
        if simple is None or (~simple.is_integer[simple.kinks.tenders]).sum() > _MOST_CONTINUOUS_KINKS:
            return None
        return "The recourse is simple, so its cost is a known piecewise-linear function of the decision."

    def run(self, job: Job) -> None:
        solve_compact(job.part("extensive"))
