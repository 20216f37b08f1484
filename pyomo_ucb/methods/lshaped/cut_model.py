"""What the decisions evaluated so far say of a program: every evaluation adds its cuts to rank 0's master."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.engine import Opener
from pyomo_ucb.methods.lshaped.cuts import Coupling, Groups, OptimalityCuts, feasibility_cuts
from pyomo_ucb.methods.lshaped.master import Master
from pyomo_ucb.methods.recourse.continuous import Costs, recourse_of
from pyomo_ucb.methods.recourse.diagnose import unbounded_recourse
from pyomo_ucb.methods.recourse.lp.dual_pool import share
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.structure.blocks import first_stage_clusters
from pyomo_ucb.program.units import units_of

_MOST_GROUPS = 200
_MOST_ESTIMATED_GROUPS = 50  # where estimates are cheap, and so the master is solved many times between two passes


@dataclass(frozen=True)
class Point:
    """A decision that is feasible for every scenario."""

    x: Floats
    costs: Costs  # this rank's, from below
    values: Floats  # all ranks', from above
    objective: float
    size: float  # of the objective's terms, before they cancel


@once_a_program
def group_count(program: LinearProgram) -> int:
    """More groups mean fewer iterations and a larger master: many only where subproblems are dear. Collective."""
    most = min(len(program), _MOST_GROUPS)
    if program.has_integer_recourse:
        return most
    clusters = first_stage_clusters(program).max() + 1
    if len(program) * clusters <= 64:
        return most
    count = int(np.clip(min(4 * len(program.first), len(program) * program.scenario_size / 300) / clusters, 1, most))
    if count > _MOST_ESTIMATED_GROUPS and any(program.comm.allgather(recourse_of(program).can_estimate)):
        count = _MOST_ESTIMATED_GROUPS
    return count if count == 1 else count // 2 * 2  # an even number also serves the halves of the sample


class CutModel:
    """Integers in the recourse are relaxed here. Every method is collective."""

    def __init__(self, program: LinearProgram, groups: int, opener: Opener | None) -> None:
        self._program, self._comm, self.recourse = program, program.comm, recourse_of(program, opener)
        self._as_one = program.has_integer_recourse
        clusters = self.recourse.clusters * (not self._as_one)
        self.groups = Groups(program, groups)
        self.master = Master(program.first, self.groups, clusters, units_of(program), opener)
        self.can_estimate = any(self._comm.allgather(self.recourse.can_estimate))
        self.has_cut_off = False  # whether some scenario has ruled a decision out
        self.latest: Point | None = None  # the best point of the last task, from which the next one starts
        self.samples = 0  # how many estimates have solved some scenarios
        self.iterations = 0  # that the last task took
        self.radius = 0.3 if program.scenario_size < 400 else 0.1  # a long step costs more pivots in large LPs

    def aim_at(self, task: Task) -> None:
        self._task, self._least = task, np.inf
        self.master.aim_at(task)

    def cut(self, x: Floats, costs: Costs, groups_too: bool = True) -> Point | None:
        """Give the master what `costs` says of x; None if x is infeasible."""
        values = self._comm.concatenate(costs.values)
        if not np.isfinite(values).all():
            if not (values == np.inf).any():
                raise unbounded_recourse(self._program, int(values.argmin()))
            self.has_cut_off = True
            infeasible = feasibility_cuts(self._program, x, costs)
            if self._comm.rank == 0:
                self.master.add_feasibility_cuts(infeasible)
            return None
        cuts, point = self.groups.optimality_cuts(self._task, x, costs, values), self._point(x, costs, values)
        if self._comm.rank == 0:
            if point.objective < self._least:
                self._least = point.objective
                self.master.fit_unit(point.size)
            self.master.add_optimality_cuts(cuts, groups_too)
        return point

    def add_planes(self, x: Floats, planes: list[tuple[float, Floats]]) -> None:
        """Give the master a height at x and a slope for each of the task's sets, if there are any."""
        if planes and self._comm.rank == 0:
            floors, sets = np.zeros(self.groups.count), self._task.sets
            couplings = [Coupling(part, floors, *plane) for (_, part), plane in zip(sets, planes, strict=True)]
            self.master.add_optimality_cuts(OptimalityCuts(x, np.empty(0), np.empty(0), couplings), groups_too=False)

    def _point(self, x: Floats, costs: Costs, values: Floats) -> Point:
        evaluated = self._task.evaluate(x, values)
        return Point(x, costs, values, evaluated.objective, evaluated.size)

    def revisit(self, point: Point) -> Point | None:
        """An earlier task's last point, under this task. The master gets only the cuts that it lacks."""
        has_costs, needs_group_cuts = self._comm.broadcast((self.master.has_costs, self.master.needs_group_cuts))
        if has_costs:
            return self._point(point.x, point.costs, point.values)
        return self.cut(point.x, point.costs, groups_too=needs_group_cuts)

    def evaluate(self, x: Floats, estimate: slice | None = None) -> Point | None:
        costs = self.recourse.at(x, complete=False, estimate=estimate)
        if self.can_estimate and self._comm.size > 1 and estimate != slice(0):
            share(self.recourse.pools, self._comm)
        return self.cut(x, replace(costs, parts=costs.values[:, None]) if self._as_one else costs)


def cut_model(program: LinearProgram, groups: int | None = None, opener: Opener | None = None) -> CutModel:
    """The program's one model with this many groups; by default as many as suit it."""
    count = groups or group_count(program)
    return program.cache.get(("cuts", count, opener), lambda: CutModel(program, count, opener))
