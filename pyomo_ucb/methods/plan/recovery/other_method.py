"""The task itself by another method, whose numbers may fail in other places."""

from pyomo_ucb.methods.plan.recovery.retry import needs_retry, retry
from pyomo_ucb.methods.plan.strategy import LARGEST_FORM, Strategy
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.solvers import is_external


class OtherMethod(Strategy):
    is_recovery = True

    def __init__(self, method: str) -> None:
        self.method = method

    def applies(self, job: Job) -> str | None:
        if not needs_retry(job):
            return None
        program = job.task.program.linear()
        if self.method == "extensive":
            is_new = job.method != "extensive" or is_external(job.run)
            is_worth_trying = is_new and program.nonzeros <= LARGEST_FORM
        else:
            is_worth_trying = job.method == "extensive" and not program.has_integer_recourse
        return f"The numbers were too hard for method={job.method!r}." if is_worth_trying else None

    def run(self, job: Job) -> None:
        retry(job, job.task, self.method)
