"""What the two phases of the L-shaped method share: the job, the cuts, and how an iteration ends."""

from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.lshaped.cut_model import CutModel
from pyomo_ucb.methods.run.checkpoint import State
from pyomo_ucb.methods.run.judge import Job


class Search:
    def __init__(self, job: Job, cuts: CutModel, saved: State, is_continued: bool = False) -> None:
        """`saved` is the state in a checkpoint. A search `is_continued` if the job has had a turn with these cuts."""
        self.job, self.judge, self.cuts = job, job.judge, cuts
        self.program = job.task.program.linear()
        self.comm, self.master = self.program.comm, cuts.master
        self.is_resumed = bool(saved) or is_continued
        self._earlier = 0 if is_continued else saved.get("iterations", 0) - self.judge.iterations
        cuts.aim_at(job.task)
        if saved:
            self.master.restore(saved)
            cuts.radius = saved["radius"]
            self.judge.prove(saved["bound"])
            job.run.iterations += saved["iterations"]

    def end_iteration(self, x: Floats, relaxed: bool) -> None:
        """Log it, and save what a later run needs to go on from x. Collective."""
        judge = self.judge
        judge.end_iteration()
        progress = {"bound": judge.bound, "iterations": self._earlier + judge.iterations, "radius": self.cuts.radius}
        shape = {"x": x, "relaxed": relaxed, "groups": self.cuts.groups.count}
        self.job.section.save(lambda: {**self.master.state(), **progress, **shape}, force=judge.stop is not None)
