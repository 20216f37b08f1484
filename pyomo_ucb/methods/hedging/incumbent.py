"""The best decision that progressive hedging has evaluated on every scenario."""

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.inputs.decision import violated_row
from pyomo_ucb.methods.external import no_optimum
from pyomo_ucb.methods.lshaped.cut_model import cut_model
from pyomo_ucb.methods.lshaped.trust_region import scale_of
from pyomo_ucb.methods.recourse.continuous import recourse_costs
from pyomo_ucb.methods.recourse.diagnose import infeasibility, unbounded_recourse
from pyomo_ucb.methods.recourse.nonlinear import nonlinear_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.task import Solution, Task

_MOST_REPAIRS = 8


class Incumbent:
    """Every method is collective."""

    def __init__(self, task: Task, run: Run) -> None:
        self._task, self._run, self._program = task, run, task.program
        self.best: Solution | None = None
        self._seen: set[bytes] = set()
        self._cuts = None if task.program.nonlinear else cut_model(task.program)
        if self._cuts is not None:
            self._cuts.aim_at(task)

    @property
    def objective(self) -> float:
        return np.inf if self.best is None else self.best.objective

    def offer(self, x: Floats) -> bool:
        """Evaluate x or, if it is infeasible, the nearest decision that is not; whether there was one."""
        program, cuts, x = self._program, self._cuts, self._program.first.tidy(x)
        if x.tobytes() in self._seen:
            return False
        self._seen.add(x.tobytes())
        if cuts is None:
            return self._keep(x, nonlinear_costs(program, self._run).at(x))
        for _ in range(_MOST_REPAIRS):
            point = None if violated_row(program.first, x) is not None else cuts.evaluate(x)
            if point is not None:
                if not program.has_integer_recourse():
                    return self._keep(x, point.values)
                gap = max(self._run.options.gap / 20, 1e-9)
                return point.objective < self.objective and self._keep(x, recourse_costs(program, x, gap))
            x = program.comm.broadcast(cuts.master.nearest(x, scale_of(x)) if program.comm.rank == 0 else None)
            if x is None:
                raise infeasibility(program)
        return False

    def _keep(self, x: Floats, costs: Floats) -> bool:
        if costs.max() == np.inf:
            return False
        if costs.min() == -np.inf:
            if self._program.nonlinear:
                raise no_optimum("unbounded", self._run, self._program.name(int(costs.argmin())))
            raise unbounded_recourse(self._program, int(costs.argmin()))
        solution = self._task.solution(x, costs, -np.inf, "ph")
        if solution.objective < self.objective:
            self.best = solution
        return True

    def cut_bound(self) -> float:
        """The best Lagrangian bound that the evaluations' subgradients prove.

        It is finite also where a variable without a bound leaves the multipliers' own bound infinite.
        """
        comm = self._program.comm
        if self._cuts is None:
            return -np.inf
        if comm.rank == 0:
            self._cuts.master.prune(50)
        return comm.broadcast(self._cuts.master.solve().bound if comm.rank == 0 else None)
