"""A weak but valid bound for a run that was stopped before its method had one."""

import numpy as np

from pyomo_ucb.methods.lshaped.early_bound import box_bound, crude_bound
from pyomo_ucb.methods.plan.strategy import Strategy
from pyomo_ucb.methods.run.judge import Job


class AnyBound(Strategy):
    method = "relaxation"
    is_recovery = True

    def applies(self, job: Job) -> str | None:
        judge = job.judge
        if judge.stop is None or judge.best is None or judge.bound > -np.inf or not job.task.program.is_linear:
            return None
        return "The run was stopped before it had a bound."

    def run(self, job: Job) -> None:
        best = job.judge.best
        assert best is not None
        job.judge.prove(box_bound(job.task))
        job.judge.prove(crude_bound(job.task, best.x, best.costs))
