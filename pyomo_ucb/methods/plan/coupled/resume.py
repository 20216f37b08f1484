"""Take up the best decision and bound that a checkpoint holds of a coupled task."""

from pyomo_ucb.methods.plan.coupled.base import search_of
from pyomo_ucb.methods.plan.strategy import Strategy
from pyomo_ucb.methods.run.judge import Job


class CoupledResume(Strategy):
    method = "checkpoint"

    def applies(self, job: Job) -> str | None:
        return "The checkpoint holds a decision and a bound." if search_of(job).section.load() else None

    def run(self, job: Job) -> None:
        search_of(job).resume()
        if job.judge.is_settled:
            job.tried.append(job.verdict_section.load().get("method", "extensive"))
