"""L-shaped steps from where progressive hedging stalled. They reuse the cuts of its evaluations."""

from dataclasses import replace

from pyomo_ucb.methods.lshaped.loop import solve_lshaped
from pyomo_ucb.methods.plan.strategy import Strategy
from pyomo_ucb.methods.run.judge import Job


class LShapedAfterHedging(Strategy):
    method = "lshaped"
    is_exact = True

    def applies(self, job: Job) -> str | None:
        program = job.task.program
        if job.tried != ["ph"] or not program.is_linear or program.has_integers:
            return None
        return "Progressive hedging stalled."

    def run(self, job: Job) -> None:
        judge = job.judge
        stalled = f"Progressive hedging stalled at a gap of {judge.gap:.2g}"
        job.run.note(f"{stalled}; L-shaped steps went on from its decision and cuts.")
        task = replace(job.task, start=judge.best.x if judge.best else None)
        solve_lshaped(replace(job.part("ph finish"), task=task))
