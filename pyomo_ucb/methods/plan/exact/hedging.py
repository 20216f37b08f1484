"""Progressive hedging, which runs only when it is asked for."""

from pyomo_ucb.methods.hedging.loop import solve_hedging
from pyomo_ucb.methods.plan.strategy import Strategy
from pyomo_ucb.methods.run.judge import Job


class ProgressiveHedging(Strategy):
    method = "ph"
    is_exact = True

    def applies(self, job: Job) -> str | None:
        return "It was asked for." if job.run.options.method == "ph" else None

    def run(self, job: Job) -> None:
        solve_hedging(job.part("ph"))
        if job.judge.is_finished:
            return
        program = job.task.program
        has_successor = job.run.options.fallback and program.is_linear and not program.has_integers
        if not has_successor:
            job.run.note(
                f"Progressive hedging stalled at a gap of {job.judge.gap:.2g}. method='extensive' may close it."
            )
