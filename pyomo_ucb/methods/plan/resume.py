"""Take up what a checkpoint holds of an earlier run's verdict. An unfinished method reads its own state."""

from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.plan.strategy import Strategy
from pyomo_ucb.methods.run.checkpoint import State
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.options import METHODS


class Resume(Strategy):
    method = "checkpoint"

    def applies(self, job: Job) -> str | None:
        if job.run.store is None:
            return None
        if _settled_verdict(job):
            return "The checkpoint holds a finished solve."
        if _starting_points(job):
            return "The checkpoint holds a decision to start from."
        return None

    def run(self, job: Job) -> None:
        judge = job.judge
        for x in _starting_points(job):
            judge.offer(x)
        saved = _settled_verdict(job)
        if not saved:
            return
        judge.offer(saved["x"])
        judge.prove(saved["bound"])
        judge.dismiss_contradiction()
        if judge.is_settled:
            job.run.iterations += saved["iterations"]
            job.tried.append(saved["method"])


def _settled_verdict(job: Job) -> State:
    """The saved verdict, if its gap is small enough for this run."""
    saved = job.verdict_section.load()
    return saved if saved and saved["gap"] <= job.judge.tolerances.gap else {}


def _starting_points(job: Job) -> list[Floats]:
    """The decisions that are all that can be kept of an older format's state."""
    sections = [job.verdict_section, *map(job.section.part, METHODS)]
    return [x for section in sections if (x := section.start()) is not None]
