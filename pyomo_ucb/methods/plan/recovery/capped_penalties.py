"""A relaxation in which huge penalty costs are capped. It has the same optimum wherever no penalty is paid."""

import contextlib
from dataclasses import dataclass, replace

from pyomo_ucb.errors import UnboundedError
from pyomo_ucb.methods.plan.recovery.retry import needs_retry, retry
from pyomo_ucb.methods.plan.strategy import LARGEST_FORM, Strategy
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.units import units_of, with_capped_penalties


@dataclass(frozen=True)
class CappedPenalties(Strategy):
    cap: float  # times the size of the objective
    method = "relaxation"
    is_recovery = True

    def applies(self, job: Job) -> str | None:
        if not needs_retry(job) or self._capped(job) is None:
            return None
        return "The costs differ too much in size, so the largest penalties are capped."

    def run(self, job: Job) -> None:
        capped = self._capped(job)
        assert capped is not None
        method = "extensive" if capped.nonzeros <= LARGEST_FORM or job.method == "extensive" else "lshaped"
        with contextlib.suppress(UnboundedError):  # the relaxation may be unbounded where the task is not
            retry(job, replace(job.task, program=capped), method)

    def _capped(self, job: Job) -> LinearProgram | None:
        program, best = job.task.program.linear(), job.judge.best
        costs = units_of(program).costs
        if not costs.is_wide:
            return None
        size = max(costs.smallest, best.size if best else 0.0)
        return with_capped_penalties(program, self.cap * size)
