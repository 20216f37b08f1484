"""Cuts that treat the cost and each g as separate convex functions of the decision.

Each is minimised over the recourse by itself, which relaxes the task. The relaxation is exact where the cheapest
recourse also has the lowest g, as when shortages cost money. The requirements then cost no more than one more
objective each, and the recourse keeps its independent blocks.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.ambiguity.base import WeightSet
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.model import Affine
from pyomo_ucb.methods.coupled.decomposition.master import Cuts, CutSource
from pyomo_ucb.methods.coupled.search import CoupledTask
from pyomo_ucb.methods.lshaped.cut_model import group_count
from pyomo_ucb.methods.lshaped.cuts import Groups, feasibility_cuts
from pyomo_ucb.methods.recourse.continuous import Costs, Recourse, recourse_of
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.batch import Batch, Varying
from pyomo_ucb.program.structure.blocks import component_labels


class NotAligned(Exception):
    """The cheapest recourse does not have the lowest g."""


@dataclass
class _Function:
    """The cost or one g: a value in each scenario, and the master's variables that model it."""

    recourse: Recourse
    columns: Ints  # of x, on which it depends
    sets: tuple[tuple[float, WeightSet], ...]
    unit: float
    theta: Ints  # groups × clusters
    eta: Ints  # for each set


class SeparateCuts(CutSource):
    def __init__(self, task: CoupledTask) -> None:
        super().__init__(task)
        relaxed, self.boxed = task.marked.relaxed, len(task.first)
        self._groups = Groups(relaxed, group_count(relaxed))
        self._functions: list[_Function] = []
        cost = self._add(recourse_of(relaxed), np.arange(len(task.first)), task.relaxed.sets, task.unit)
        self.model.objective = self.first_cost + cost
        shortfalls = []
        for requirement, risk, size in zip(task.requirements, task.risks, task.sizes, strict=True):
            sets = ((1.0, risk),) if requirement.kind == "cvar" else task.relaxed.sets
            shortfalls.append(self._add(*self._least_excess(requirement.side), sets, size) + requirement.margin / size)
        self.model.constrain("marked", Affine.stack(shortfalls), upper=0.0)

    def _add(self, recourse: Recourse, columns: Ints, sets: tuple[tuple[float, WeightSet], ...], unit: float) -> Affine:
        """Returns the function's worst case."""
        model, start = self.model, self.model.size
        model.variables("group", self._groups.count * (recourse.clusters.max() + 1))
        theta, start = np.arange(start, model.size).reshape(self._groups.count, -1), model.size
        eta = model.variables("worst_case", len(sets))
        self._functions.append(_Function(recourse, columns, sets, unit, theta, np.arange(start, model.size)))
        return np.array([share for share, _ in sets]) @ eta

    def _least_excess(self, side: int) -> tuple[Recourse, Ints]:
        """An evaluator of the least g that the recourse allows, and the first-stage variables that it takes."""
        marked, blocks = self.task.marked, _blocks(self.task)
        batch = _with_objective(self.task, np.eye(len(marked.sizes))[side], cost=0.0)
        reached = np.isin(blocks, blocks[batch.rows + _columns_in(self.task, side)])
        part = batch.select(np.flatnonzero(reached[: batch.rows]), np.flatnonzero(reached[batch.rows :]))
        direct = marked.batch.t_columns[marked.batch.t_rows == marked.requirements.rows[side]]
        columns = np.unique(np.concatenate([part.t_columns, direct, [0] * (not len(part.t_columns))])).astype(int)
        part = replace(
            part, t_columns=np.searchsorted(columns, part.t_columns), first_cost=part.first_cost.select(columns)
        )
        first = marked.first
        own = {name: getattr(first, name)[columns] for name in ("cost", "lower", "upper", "integer")}
        first = replace(first, names=tuple(first.names[at] for at in columns), matrix=first.matrix[:, columns], **own)
        clusters = np.unique(self._functions[0].recourse.clusters[columns], return_inverse=True)[1]
        return Recourse(part, first, marked.units[columns], clusters, marked.comm.poll), columns

    def start(self, x: Floats) -> tuple[Floats, Outcomes | None, Cuts]:
        values = np.append(x / self.task.marked.units, np.zeros(self.model.size - len(x)))
        outcomes, cuts = self.evaluate(values)
        return values, outcomes, cuts

    def evaluate(self, values: Floats) -> tuple[Outcomes | None, Cuts]:
        task, x, width = self.task, self.decision(values), self.model.size
        costs = [self._functions[0].recourse.at(x, complete=False)]
        if any(task.comm.allgather(bool(costs[0].violations.any()))):
            return None, ruled_out(task, x, costs[0], width)
        costs += [each.recourse.at(x[each.columns], allowed=tolerances.LENIENCY) for each in self._functions[1:]]
        table = task.comm.concatenate(np.column_stack([each.values for each in costs]))
        if not np.isfinite(table).all():
            raise NotAligned
        entries: list[tuple[Ints, Ints, Floats]] = []
        lower: list[Floats] = []
        for function, own, column in zip(self._functions, costs, table.T, strict=True):
            self._cut(function, x[function.columns], own, np.ascontiguousarray(column), entries, lower)
        rows, columns, numbers = (np.concatenate(part) for part in zip(*entries, strict=True))
        return task.outcomes(x, table[:, 0], table[:, 1:]), Cuts.of(
            rows, columns, numbers, np.concatenate(lower), width
        )

    def _cut(
        self,
        function: _Function,
        x: Floats,
        costs: Costs,
        values: Floats,
        entries: list[tuple[Ints, Ints, Floats]],
        lower: list[Floats],
    ) -> None:
        """Append the function's cuts at x: one for each group and cluster, and one for each set."""
        cuts = self._groups.optimality_cuts(Task(self.task.marked.relaxed, function.sets), x, costs, values)
        per_unit, clusters = self.task.marked.units[function.columns] / function.unit, function.recourse.clusters
        rows = sum(map(len, lower)) + np.arange(function.theta.size).reshape(function.theta.shape)
        entries.append((rows.ravel(), function.theta.ravel(), np.ones(rows.size)))
        entries.append(
            (rows[:, clusters].ravel(), np.tile(function.columns, len(rows)), -(cuts.slopes * per_unit).ravel())
        )
        at_x = (cuts.slopes * x) @ (clusters[:, None] == np.arange(function.theta.shape[1]))
        lower.append((cuts.values - at_x).ravel() / function.unit)
        for coupling, eta in zip(cuts.couplings, function.eta, strict=True):
            columns = np.concatenate([[eta], function.theta.ravel(), function.columns])
            numbers = np.concatenate(
                [[1.0], -np.repeat(coupling.floors, function.theta.shape[1]), -coupling.slope * per_unit]
            )
            entries.append((np.full(len(columns), sum(map(len, lower))), columns, numbers))
            lower.append(np.array([(coupling.value - coupling.slope @ x) / function.unit]))

    @cached_property
    def _weights(self) -> Floats:
        """Of each g beside the cost, so that all are of about one size."""
        return np.sqrt(self.task.marked.least_rates * self.task.marked.most_rates)

    @cached_property
    def _together(self) -> Recourse:
        return Recourse.of(self.task.marked.relaxed, _with_objective(self.task, self._weights, cost=1.0))

    def can_attain(self, x: Floats, outcomes: Outcomes) -> bool:
        """The least of a sum is the sum of the leasts only if one recourse minimises them all."""
        task = self.task
        if not task.requirements.has_recourse.any():
            return True
        least = task.comm.concatenate(self._together.at(x, allowed=tolerances.LENIENCY).values)
        apart = outcomes.costs - task.first.cost @ x - task.first.constant + outcomes.excess @ self._weights
        sizes = np.abs(outcomes.costs) + (np.abs(outcomes.excess) + task.marked.sizes) @ self._weights
        return bool((least - apart <= tolerances.FEASIBILITY * sizes).all())


def ruled_out(task: CoupledTask, x: Floats, costs: Costs, width: int) -> Cuts:
    """The feasibility cuts at a decision for which some scenario has no recourse at all. Collective."""
    cuts = feasibility_cuts(task.marked.relaxed, x, costs)
    matrix = sp.csr_array(-cuts.slopes * task.marked.units)
    matrix.resize(len(cuts.violations), width)
    return Cuts(matrix, cuts.violations - cuts.slopes @ x)


def largest_block(task: CoupledTask) -> int:
    """The most rows and columns in an independent block of the recourse."""
    return int(np.bincount(_blocks(task)).max(initial=0))


def _blocks(task: CoupledTask) -> Ints:
    """The independent block of each ordinary row, and then of each recourse variable."""
    batch = task.marked.relaxed.batch
    return task.marked.relaxed.cache.get(
        "block labels", lambda: component_labels(batch.rows + batch.columns, batch.w_rows, batch.rows + batch.w_columns)
    )


def _columns_in(task: CoupledTask, side: int) -> Ints:
    batch = task.marked.batch
    return batch.w_columns[batch.w_rows == task.requirements.rows[side]]


def _with_objective(task: CoupledTask, weights: Floats, cost: float) -> Batch:
    """This rank's scenarios without their marked rows, with the objective `cost·Q + weights·g`."""
    batch, requirements, plain = task.marked.batch, task.requirements, task.marked.relaxed.batch
    on_rows = np.bincount(requirements.rows, weights * requirements.signs, batch.rows).astype(float)
    used = np.flatnonzero(weights)
    offsets = (
        -task.bounds[task.program.owned.start : task.program.owned.stop, used] @ (weights * requirements.signs)[used]
    )
    constant = cost * plain.constant.dense() + offsets[:, None]
    return replace(
        plain,
        cost=_summed(plain.cost, cost, batch.recourse, on_rows[batch.w_rows], batch.w_columns),
        first_cost=_summed(plain.first_cost, cost, batch.technology, on_rows[batch.t_rows], batch.t_columns),
        constant=Varying(np.zeros(1), np.zeros(1, dtype=int), constant),
    )


def _summed(own: Varying, share: float, entries: Varying, weights: Floats, columns: Ints) -> Varying:
    """`share` of a vector, plus a matrix's weighted entries, each at its column."""
    length, varies = len(own.base), entries.mask()
    moving = np.flatnonzero(weights[entries.index])
    index = np.union1d(own.index if share else [], columns[entries.index[moving]]).astype(int)
    base = np.bincount(columns, weights * np.where(varies, 0.0, entries.base), length)
    values = share * own.select(index).dense() + base[index]
    for at in moving:
        entry = entries.index[at]
        values[:, np.searchsorted(index, columns[entry])] += weights[entry] * entries.values[:, at]
    return Varying(share * own.base + base, index, values)
