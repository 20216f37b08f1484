"""From the points that progressive hedging passes to decisions for the judge."""

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.lshaped.cut_model import cut_model
from pyomo_ucb.methods.lshaped.trust_region import scale_of
from pyomo_ucb.methods.recourse.diagnose import feasible_decision, infeasibility
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.unbounded import refuse_if_unbounded
from pyomo_ucb.program.units import units_of

_MOST_REPAIRS = 8


class Incumbent:
    """For any model. Every method is collective."""

    def __init__(self, job: Job) -> None:
        self._job, self._seen = job, set[bytes]()

    def offer(self, x: Floats) -> bool:
        """Whether x is new, and gave a feasible decision."""
        x = self._job.task.program.first.tidy(x)
        if x.tobytes() in self._seen:
            return False
        self._seen.add(x.tobytes())
        return self._offer(x)

    def _offer(self, x: Floats) -> bool:
        return self._job.judge.offer(x) is not None

    def begin(self, x: Floats) -> None:
        self.offer(x)

    def bound(self) -> float:
        """What the decisions evaluated so far prove."""
        return -np.inf

    def refuse_if_unbounded(self) -> None:
        """Raise if the problem is, where that can be told."""


class LinearIncumbent(Incumbent):
    """Each evaluation leaves cuts, which repair infeasible decisions and give a bound."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._program = job.task.program.linear()
        self._cuts, self._units = cut_model(self._program), units_of(self._program).decision
        self._cuts.aim_at(job.task)

    def _offer(self, x: Floats) -> bool:
        """Offer x or, if it is infeasible, the nearest decision that is not."""
        program, judge = self._program, self._job.judge
        for _ in range(_MOST_REPAIRS):
            point = self._cuts.evaluate(x) if program.first.broken_row(x, self._units) is None else None
            if point is not None:
                return point.objective >= judge.objective or judge.offer(x) is not None
            nearest = self._cuts.master.nearest(x, scale_of(x, self._units)) if program.comm.rank == 0 else None
            x = program.comm.broadcast(nearest)
            if x is None:
                raise infeasibility(program)
        return False

    def begin(self, x: Floats) -> None:
        if not self.offer(x):
            self.offer(feasible_decision(self._program))

    def bound(self) -> float:
        """It is finite also where a variable without a bound leaves the multipliers' own bound infinite."""
        comm, master = self._program.comm, self._cuts.master
        if comm.rank == 0:
            master.prune(50)
            master.solve()
        return comm.broadcast(master.bound() if comm.rank == 0 else None)

    def refuse_if_unbounded(self) -> None:
        if self._job.judge.best is not None:
            refuse_if_unbounded(self._job, self._job.judge.best.x)
