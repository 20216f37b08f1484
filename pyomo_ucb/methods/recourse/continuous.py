"""Every scenario's cost Q(x) at a decision, with subgradients or, where it is infeasible, feasibility cuts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_ucb.arrays import Floats, Ints, matrix_of
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.recourse.bunching import Bunching, TooManyBases, suits_bunching
from pyomo_ucb.methods.recourse.stacks import Stacks, solve_alone, stacked_program
from pyomo_ucb.methods.run.task import unit_for
from pyomo_ucb.program.batch import Batch, Varying
from pyomo_ucb.program.blocks import first_stage_clusters, independent_blocks, scaled, with_elastic_rows
from pyomo_ucb.program.program import Program

_BUNCH_FROM = 64  # scenarios
_FEASIBLE = 1e-6  # total violation of a scenario's scaled rows that counts as rounding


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


class _Block:
    """An independent part of the recourse, with the solver that suits it."""

    def __init__(self, batch: Batch, cluster: int, bunch: bool, poll: Callable[[], None]) -> None:
        self.batch, self.cluster, self._poll = batch, cluster, poll
        self._solver: Bunching | Stacks = Bunching(batch, poll) if bunch else Stacks(batch, poll)
        linked, rows = np.unique(batch.t_rows, return_inverse=True)
        self.columns, columns = np.unique(batch.t_columns, return_inverse=True)
        entries, width = batch.technology, len(self.columns)
        count = len(entries.index)
        self._technology = matrix_of(np.where(entries.mask(), 0.0, entries.base), rows, columns, (len(linked), width))
        self._varying_rows = rows[entries.index]
        self._gather = matrix_of(np.ones(count), np.arange(count), columns[entries.index], (count, width))

    @property
    def has_pool(self) -> bool:
        return isinstance(self._solver, Stacks) and self._solver.pool is not None

    def solve(self, x: Floats, estimate: bool = False) -> tuple[Floats, Floats] | None:
        """Values, and slopes in `columns`; None unless every scenario has an optimum."""
        activity = self.batch.activity(x)
        try:
            solved = (self._solver.estimate if estimate and isinstance(self._solver, Stacks) else self._solver.solve)(
                activity
            )
        except TooManyBases:
            self._solver = Stacks(self.batch, self._poll)
            solved = self._solver.solve(activity)
        return None if solved is None else (solved[0], self._slopes(solved[1]))

    def _slopes(self, duals: Floats) -> Floats:
        entries = self.batch.technology
        slopes = -(duals @ self._technology)
        if entries.varies:
            slopes -= (duals[:, self._varying_rows] * entries.values) @ self._gather
        return slopes

    @cached_property
    def elastic(self) -> "_Block":
        """Phase one: the least total violation of the rows. It always has an optimum."""
        batch = with_elastic_rows(self.batch)
        return _Block(batch, 0, len(batch) >= _BUNCH_FROM and suits_bunching(batch), self._poll)

    def solve_some(self, x: Floats, scenarios: Ints, slack: Floats) -> tuple[Floats, Floats]:
        """These scenarios, which are feasible once their rows are widened by `slack`."""
        block = _Block(self.batch.take(scenarios), 0, False, self._poll)
        solved = Stacks(block.batch, self._poll, slack).solve(block.batch.activity(x))
        if solved is not None:
            return solved[0], block._slopes(solved[1])
        if len(scenarios) > 1:
            halves = np.array_split(np.arange(len(scenarios)), 2)
            values, slopes = zip(*(self.solve_some(x, scenarios[at], slack[at]) for at in halves), strict=True)
            return np.concatenate(values), np.concatenate(slopes)
        status = Highs(stacked_program(block.batch, block.batch.activity(x).dense(), slack=slack[0])).run()
        if status == "unbounded":
            return np.array([-np.inf]), np.zeros((1, len(self.columns)))
        if slack[0] < _FEASIBLE:
            return self.solve_some(x, scenarios, np.array([_FEASIBLE]))
        raise SolverError("HiGHS finds a recourse problem both feasible and infeasible. Rescale the model.")


class Recourse:
    """The recourse problems of one batch, with integers relaxed. It keeps bases between decisions.

    `clusters` labels the first-stage variables so that no independent block of the recourse holds two labels.
    """

    def __init__(self, batch: Batch, clusters: Ints | None = None, poll: Callable[[], None] = lambda: None) -> None:
        self.batch, self.poll = batch, poll
        self.clusters = np.zeros(batch.first_columns, dtype=int) if clusters is None else clusters
        self._unit = unit_for(max(np.abs(part).max(initial=0) for part in (batch.cost.base, batch.cost.values)))
        self._hopeless = _crossed(batch.lower, batch.upper) | _crossed(batch.row_lower, batch.row_upper)
        self._hopeful = np.flatnonzero(~self._hopeless) if self._hopeless.any() else slice(None)
        self._blocks = self._split(scaled(batch.take(self._hopeful), self._unit), poll)

    def _split(self, batch: Batch, poll: Callable[[], None]) -> list[_Block]:
        if not len(batch):
            return []
        blocks = []
        rest: dict[int, list[tuple[Ints, Ints]]] = {}
        for rows, columns in independent_blocks(batch):
            held = batch.t_columns[np.isin(batch.t_rows, rows)]
            cluster = int(self.clusters[held[0]]) if len(held) else 0
            if len(batch) >= _BUNCH_FROM and suits_bunching(part := batch.select(rows, columns)):
                blocks.append(_Block(part, cluster, True, poll))
            else:
                rest.setdefault(cluster, []).append((rows, columns))
        for cluster, parts in rest.items():
            rows, columns = (np.sort(np.concatenate(side)) for side in zip(*parts, strict=True))
            blocks.append(_Block(batch.select(rows, columns), cluster, False, poll))
        return blocks

    @property
    def can_estimate(self) -> bool:
        """Whether an estimate is much cheaper than the costs themselves."""
        return any(block.has_pool for block in self._blocks)

    def at(self, x: Floats, complete: bool = True, estimate: bool = False) -> Costs:
        """Unless `complete`, one infeasible scenario makes the costs of the feasible ones NaN.

        An `estimate` gives valid cuts that may lie below the costs, and may miss an infeasibility.
        """
        batch, count = self.batch, len(self.batch)
        own = np.arange(count)[self._hopeful]
        parts, slopes = np.zeros((len(own), self.clusters.max() + 1)), np.zeros((len(own), len(x)))
        violations, cuts = np.zeros(len(own)), np.zeros((0, 0))
        failed = []
        for block in self._blocks:
            solved = block.solve(x, estimate)
            if solved is None:
                elastic = block.elastic.solve(x)
                if elastic is None:
                    raise SolverError("HiGHS could not measure a recourse problem's infeasibility. Rescale the model.")
                failed.append((block, elastic[0]))
                cuts = cuts if cuts.size else np.zeros_like(slopes)
                worse = np.flatnonzero(elastic[0] > np.maximum(violations, _FEASIBLE))
                violations[worse], cuts[worse] = elastic[0][worse], 0.0
                cuts[np.ix_(worse, block.columns)] = elastic[1][worse]
            else:
                parts[:, block.cluster] += solved[0]
                slopes[:, slice(None) if len(block.columns) == len(x) else block.columns] += solved[1]
        feasible = np.flatnonzero(violations == 0) if failed else own
        for block, rounding in failed:
            if not complete and len(feasible) < len(own):
                parts[:] = np.nan
            elif len(feasible):
                values, more = block.solve_some(x, feasible, np.maximum(rounding[feasible], 0.0))
                parts[feasible, block.cluster] += values
                slopes[np.ix_(feasible, block.columns)] += more
        if self._unit != 1:
            parts, slopes = parts * self._unit, slopes * self._unit
        parts[:, 0] += batch.constant.dense(self._hopeful)[:, 0]
        if batch.first_cost.varies or batch.first_cost.base.any():
            direct = batch.first_cost.dense(self._hopeful)
            slopes += direct
            parts += direct @ (x[:, None] * (self.clusters[:, None] == np.arange(parts.shape[1])))
        if failed:
            parts[violations > 0], slopes[violations > 0] = np.inf, cuts[violations > 0]
        if len(own) == count:
            return Costs(parts, slopes, violations)
        whole = Costs(np.full((count, parts.shape[1]), np.inf), np.zeros((count, len(x))), np.ones(count))
        whole.parts[own], whole.slopes[own], whole.violations[own] = parts, slopes, violations
        return whole


def _crossed(lower: Varying, upper: Varying) -> np.ndarray:
    """The scenarios with a lower bound above its upper bound."""
    at = np.flatnonzero(lower.mask() | upper.mask() | (lower.base > upper.base))
    return np.asarray((lower.select(at).dense() > upper.select(at).dense() + 1e-9).any(axis=1))


def recourse_of(program: Program) -> Recourse:
    """The program's one evaluator for this rank's scenarios. Collective at the first call."""
    return program.memo("recourse", lambda: Recourse(program.batch, first_stage_clusters(program), program.comm.poll))


def integer_costs(
    batch: Batch,
    x: Floats,
    gap: float = 1e-9,
    stop: Callable[[], bool] | None = None,
    poll: Callable[[], None] = lambda: None,
) -> tuple[Floats, Floats]:
    """Q(x) with integer recourse, from above and from below."""
    direct = batch.constant.dense()[:, 0] + batch.first_cost.dense() @ x
    upper, lower = np.full(len(batch), np.inf), np.full(len(batch), -np.inf)
    for at in range(len(batch)):
        poll()
        if stop is not None and stop():
            break
        solved = solve_alone(batch.take([at]), x, gap, stop=stop)
        if solved.status == "infeasible":
            lower[at] = np.inf
        else:
            upper[at], lower[at] = -np.inf if solved.status == "unbounded" else solved.objective, solved.bound
    return upper + direct, lower + direct


def batch_costs(recourse: Recourse, x: Floats, gap: float = 1e-9) -> Floats:
    """Q(x) of the evaluator's scenarios; nothing is relaxed."""
    if recourse.batch.integer_columns().any():
        return integer_costs(recourse.batch, x, gap, poll=recourse.poll)[0]
    return recourse.at(x).values


def recourse_costs(program: Program, x: Floats, gap: float = 1e-9) -> Floats:
    """Q(x) of all scenarios, on every rank; nothing is relaxed. Collective."""
    return program.comm.concatenate(batch_costs(recourse_of(program), x, gap))


def second_stage(scenario: Batch, x: Floats, name: str) -> dict[str, float]:
    """One scenario's optimal recourse at x, by name."""
    batch = scaled(scenario, unit_for(float(np.abs(scenario.cost.dense()).max(initial=0))))
    for slack in (0.0, 2 * _FEASIBLE):
        solved = solve_alone(batch, x, 1e-9, slack)
        if solved.values is not None:
            values = np.where(batch.integer.dense()[0] != 0, np.round(solved.values), solved.values) + 0.0
            return dict(zip(batch.column_names, values.tolist(), strict=True))
    raise SolverError(f"At this decision, the recourse of {name} is {solved.status}.")
