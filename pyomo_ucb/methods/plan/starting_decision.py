"""Evaluate the decision that the user gave as `start`, so that the result is never worse than it."""

from pyomo_ucb.methods.plan.strategy import Strategy
from pyomo_ucb.methods.run.judge import Job


class StartingDecision(Strategy):
    method = "start"

    def applies(self, job: Job) -> str | None:
        is_given = job.task.start is not None and job.task.start is job.run.start
        return "A starting decision was given." if is_given else None

    def run(self, job: Job) -> None:
        assert job.task.start is not None
        if job.judge.offer(job.task.start) is None:
            job.run.note(
                "The starting decision has no feasible recourse in some scenario, so it is only a first guess."
            )
