"""Every scenario's cost Q(x) at a decision, with subgradients or, where it is infeasible, feasibility cuts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ucb import clock, tolerances
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.linear.big_m import BIG
from pyomo_ucb.backends.linear.engine import Opener
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.scaling import CostRange
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.recourse.lp.block import BUNCH_FROM, Block, is_bunched
from pyomo_ucb.methods.recourse.lp.dual_pool import DualPool
from pyomo_ucb.program.batch import Batch, FirstStage, Varying
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import LinearProgram, Program
from pyomo_ucb.program.structure.blocks import first_stage_clusters, independent_blocks
from pyomo_ucb.program.units import scaled, typical, units_of

_BUNCH_ONCE_FROM = 200  # scenarios, where they are evaluated at one decision only


@dataclass(frozen=True)
class Costs:
    """Q(x) for a batch: +inf where the recourse is infeasible, -inf where it is unbounded.

    Where Q is finite, `Q(u) >= Q(x) + slopes·(u - x)` for all u. Where it is +inf, every feasible u has
    `violations + slopes·(u - x) <= 0`.
    """

    parts: Floats  # a column for each cluster of first-stage variables; they sum to Q
    slopes: Floats
    violations: Floats

    @cached_property
    def values(self) -> Floats:
        return self.parts.sum(axis=1) if self.parts.shape[1] > 1 else self.parts[:, 0]


class Recourse:
    """The recourse problems of one batch, with integers relaxed. It keeps bases between decisions.

    `clusters` labels the first-stage variables so that no independent block of the recourse holds two labels.
    `units` are their typical sizes, and `opener` is the user's own solver, if any.
    """

    def __init__(
        self,
        batch: Batch,
        first: FirstStage,
        units: Floats,
        clusters: Ints | None = None,
        poll: Callable[[], None] = clock.check,
        opener: Opener | None = None,
        is_for_once: bool = False,
    ) -> None:
        self._bunch_from = _BUNCH_ONCE_FROM if is_for_once else BUNCH_FROM
        self.batch, self.column_units = scaled(batch, first, units)
        self.poll = poll
        self.clusters = np.zeros(batch.first_columns, dtype=int) if clusters is None else clusters
        self.costs = CostRange.of(typical(self.batch.cost))
        self._unit = self.costs.unit()
        has_big_m = np.abs(typical(self.batch.recourse)).max(initial=0) > 8 * BIG
        self._checked = opener or (Highs if self.costs.is_wide or has_big_m else None)
        self._hopeless = _crossed(self.batch.lower, self.batch.upper)
        self._hopeless |= _crossed(self.batch.row_lower, self.batch.row_upper)
        self._hopeful = np.flatnonzero(~self._hopeless) if self._hopeless.any() else slice(None)
        self._last: tuple[bytes, Costs] | None = None
        self.has_failed = False  # whether some scenario has ever had no optimum
        self.last_integer_costs: tuple[Any, tuple[Floats, Floats]] | None = None  # what `integer_costs` last found

    @staticmethod
    def of(program: Program, batch: Batch) -> "Recourse":
        """For scenarios that share the program's first stage. Collective."""
        return Recourse(batch, program.first, units_of(program).decision, poll=program.comm.poll)

    @cached_property
    def _blocks(self) -> list[Block]:
        batch = self.batch.take(self._hopeful)
        if not len(batch):
            return []
        if self._unit != 1:
            batch = replace(batch, cost=batch.cost.mapped(lambda costs: costs / self._unit))
        blocks = []
        rest: dict[int, list[tuple[Ints, Ints]]] = {}
        for rows, columns in independent_blocks(batch):
            held = batch.t_columns[np.isin(batch.t_rows, rows)]
            cluster = int(self.clusters[held[0]]) if len(held) else 0
            if not self._checked and len(batch) >= self._bunch_from and is_bunched(part := batch.select(rows, columns)):
                blocks.append(Block(part, cluster, self.poll, None, bunch=True))
            else:
                rest.setdefault(cluster, []).append((rows, columns))
        for cluster, parts in rest.items():
            rows, columns = (np.sort(np.concatenate(side)) for side in zip(*parts, strict=True))
            blocks.append(Block(batch.select(rows, columns), cluster, self.poll, self._checked))
        return blocks

    def restart(self) -> None:
        """Forget every basis, so that what follows does not depend on what went before."""
        self._last = None
        for block in self._blocks:
            block.restart()

    @property
    def can_estimate(self) -> bool:
        """Whether an estimate is much cheaper than the costs themselves."""
        return bool(self.pools)

    @property
    def pools(self) -> list[DualPool]:
        return [block.pool for block in self._blocks if block.pool is not None]

    @property
    def has_few_bases(self) -> bool:
        """Whether a few bases serve all scenarios throughout the recourse, so that a pass costs next to nothing."""
        return all(block.has_few_bases for block in self._blocks)

    def at(
        self, x: Floats, complete: bool = True, estimate: slice | None = None, allowed: float = tolerances.VIOLATION
    ) -> Costs:
        """Unless `complete`, one infeasible scenario makes the costs of the feasible ones NaN.

        An `estimate` solves only that slice of the large scenarios, and takes pooled duals for the rest. Its cuts are
        valid but may lie below the costs, and it may miss an infeasibility. A scenario whose scaled constraints are
        broken by no more than `allowed` in all counts as feasible.
        """
        if self._last is not None and self._last[0] == x.tobytes():
            return self._last[1]
        count = len(self.batch) - int(self._hopeless.sum())
        parts, slopes = np.zeros((count, self.clusters.max() + 1)), np.zeros((count, len(x)))
        failed = []
        for block in self._blocks:
            if (solved := block.solve(x, estimate)) is None:
                failed.append(block)
            else:
                parts[:, block.cluster] += solved[0]
                slopes[:, slice(None) if len(block.columns) == len(x) else block.columns] += solved[1]
        violations, cuts = np.zeros(count), slopes
        if failed:
            self.has_failed = True
            violations, cuts = self._finish(failed, x, parts, slopes, complete, allowed)
        costs = self._with_direct_costs(x, parts, slopes, violations)
        if failed:
            costs.parts[violations > 0], costs.slopes[violations > 0] = np.inf, cuts[violations > 0]
        if count < len(self.batch):
            return self._with_hopeless(costs)
        self._last = None if estimate is not None or violations.any() else (x.tobytes(), costs)
        return costs

    def _finish(
        self, failed: list[Block], x: Floats, parts: Floats, slopes: Floats, complete: bool, allowed: float
    ) -> tuple[Floats, Floats]:
        """Each scenario's worst violation in the failed blocks, and its cut. Adds the costs of those that have none."""
        violations, cuts, roundings = np.zeros(len(parts)), np.zeros_like(slopes), []
        for block in failed:
            elastic = block.elastic.solve(x)
            if elastic is None:
                raise SolverError("HiGHS could not measure a recourse problem's infeasibility. Rescale the model.")
            roundings.append(np.maximum(elastic[0], 0.0))
            worse = np.flatnonzero(elastic[0] > np.maximum(violations, allowed))
            violations[worse], cuts[worse] = elastic[0][worse], 0.0
            cuts[np.ix_(worse, block.columns)] = elastic[1][worse]
        feasible = np.flatnonzero(violations == 0)
        if not complete and violations.any():
            parts[:] = np.nan
        elif len(feasible):
            for block, rounding in zip(failed, roundings, strict=True):
                values, more = block.solve_some(x, feasible, rounding[feasible])
                parts[feasible, block.cluster] += values
                slopes[np.ix_(feasible, block.columns)] += more
        return violations, cuts

    def _with_direct_costs(self, x: Floats, parts: Floats, slopes: Floats, violations: Floats) -> Costs:
        """Back in the program's units, and with the costs that need no recourse."""
        batch = self.batch
        if self._unit != 1:
            parts, slopes = parts * self._unit, slopes * self._unit
        parts[:, 0] += batch.constant.dense(self._hopeful)[:, 0]
        if batch.first_cost.varies or batch.first_cost.base.any():
            direct = batch.first_cost.dense(self._hopeful)
            slopes += direct
            parts += direct @ (x[:, None] * (self.clusters[:, None] == np.arange(parts.shape[1])))
        return Costs(parts, slopes, violations)

    def _with_hopeless(self, costs: Costs) -> Costs:
        count, own = len(self.batch), self._hopeful
        parts, slopes = np.full((count, costs.parts.shape[1]), np.inf), np.zeros((count, costs.slopes.shape[1]))
        violations = np.ones(count)
        parts[own], slopes[own], violations[own] = costs.parts, costs.slopes, costs.violations
        return Costs(parts, slopes, violations)


def _crossed(lower: Varying, upper: Varying) -> np.ndarray:
    """The scenarios with a lower bound above its upper bound."""
    at = np.flatnonzero(lower.mask() | upper.mask() | (lower.base > upper.base))
    return np.asarray((lower.select(at).dense() > upper.select(at).dense() + tolerances.FEASIBILITY).any(axis=1))


def recourse_of(program: LinearProgram, opener: Opener | None = None) -> Recourse:
    """The program's one evaluator for this rank's scenarios. Collective at the first call."""
    return _recourse_of(program, opener)


@once_a_program
def _recourse_of(program: LinearProgram, opener: Opener | None) -> Recourse:
    units, clusters = units_of(program).decision, first_stage_clusters(program)
    return Recourse(program.batch, program.first, units, clusters, program.comm.poll, opener)


def restarted(program: LinearProgram) -> LinearProgram:
    """The whole program on this rank with no bases or cuts, and so the same whatever the ranks. Collective."""
    if program.comm.size > 1:
        return program.serial()
    fresh = replace(program)
    recourse_of(program).restart()
    fresh.cache.borrow(program.cache, (_recourse_of, (None,)), (units_of, ()), (first_stage_clusters, ()))
    return fresh
