"""Progressive hedging and L-shaped for coupled scenarios."""

from pyomo_ucb.methods.coupled.decomposition.hedging import solve_hedging
from pyomo_ucb.methods.coupled.decomposition.lshaped import solve_lshaped
from pyomo_ucb.methods.plan.coupled.base import CoupledStrategy
from pyomo_ucb.methods.run.judge import Job


class CoupledHedging(CoupledStrategy):
    method = "ph"
    solve = staticmethod(solve_hedging)

    def applies(self, job: Job) -> str | None:
        return "It was asked for." if job.run.options.method == "ph" and not job.tried else None


class CoupledLShaped(CoupledStrategy):
    method = "lshaped"
    solve = staticmethod(solve_lshaped)

    def applies(self, job: Job) -> str | None:
        if job.tried == ["ph"] and job.run.options.fallback:
            return "Progressive hedging stalled."
        if job.tried:
            return None
        return "It was asked for." if job.run.options.method == "lshaped" else "The scenarios are solved faster apart."
