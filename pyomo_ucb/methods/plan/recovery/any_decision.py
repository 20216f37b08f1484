"""A feasible decision for a run that was stopped before its method had one."""

import numpy as np

from pyomo_ucb.methods.plan.strategy import Strategy
from pyomo_ucb.methods.recourse.evaluation import scenarios_of
from pyomo_ucb.methods.run.judge import Job


class AnyDecision(Strategy):
    method = "guess"
    is_recovery = True

    def applies(self, job: Job) -> str | None:
        is_needed = job.judge.stop is not None and job.judge.best is None
        return "The run was stopped before it had a feasible decision." if is_needed else None

    def run(self, job: Job) -> None:
        scenarios = scenarios_of(job.task.program, job.run)
        if scenarios.has_integers:  # to do nothing is quick to evaluate, and there may be no time for more
            job.judge.offer(np.zeros(len(job.task.program.first)))
        for x in scenarios.guesses():
            if job.judge.offer(x) is not None:
                return
