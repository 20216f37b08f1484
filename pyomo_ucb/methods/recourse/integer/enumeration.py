"""A recourse whose independent blocks are so small that all their integer points can be enumerated.

The list is then tested on all scenarios at once, with no solver.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.program.batch import Batch
from pyomo_ucb.program.structure.blocks import independent_blocks

_MOST_POINTS = 4096  # of one block
_MOST_COLUMNS, _MOST_ROWS = 64, 64  # of one block
_MOST_BLOCKS = 200
_CHUNK = 2**20  # cells that are held at a time


@dataclass(frozen=True)
class Table:
    """What each point of a block costs in each scenario, and the tender that it needs on each side that holds x."""

    costs: Floats  # scenarios × points; +inf where the scenario rules the point out, whatever x is
    needs: Floats  # sides × scenarios × points

    def cheapest(self, tender: Floats) -> Floats:
        """Each scenario's least cost, given the tender on each side: one number, or one for each scenario."""
        return self._fitting(slice(None), tender).min(axis=1)

    def needs_of_cheapest(self, scenarios: Ints, tender: Floats) -> Floats:
        """Sides × scenarios."""
        return self.needs[:, scenarios, self._fitting(scenarios, tender).argmin(axis=1)]

    def _fitting(self, scenarios: slice | Ints, tender: Floats) -> Floats:
        limits = tender[:, None, None] if tender.ndim == 1 else tender[:, :, None]
        return np.where((self.needs[:, scenarios] <= limits).all(axis=0), self.costs[scenarios], np.inf)


@dataclass(frozen=True)
class EnumeratedBlock:
    """Side i is a finite side of row `rows[i]`, on which the tender is `signs[i]·(T x)`."""

    batch: Batch
    points: Floats
    rows: Ints
    signs: Floats

    @staticmethod
    def of(batch: Batch) -> "EnumeratedBlock | None":
        points = _integer_points(batch)
        if points is None:
            return None
        linked = np.unique(batch.t_rows)
        below = linked[np.isfinite(batch.row_lower.select(linked).dense()).any(axis=0)]
        above = linked[np.isfinite(batch.row_upper.select(linked).dense()).any(axis=0)]
        return EnumeratedBlock(
            batch, points, np.concatenate([below, above]), np.repeat([1.0, -1.0], [len(below), len(above)])
        )

    def table(self, scenarios: slice = slice(None)) -> Table:
        batch, points, slack = self.batch.take(scenarios), self.points, tolerances.FEASIBILITY
        activity = (batch.stacked_recourse() @ np.tile(points.T, (len(batch), 1))).reshape(len(batch), -1, len(points))
        short, over = batch.row_lower.dense()[:, :, None] - activity, activity - batch.row_upper.dense()[:, :, None]
        own = np.setdiff1d(np.arange(batch.rows), self.rows)
        is_out = (np.maximum(short[:, own], over[:, own]) > slack).any(axis=1)
        for bounds, sign in ((batch.lower, 1.0), (batch.upper, -1.0)):
            is_out |= (sign * (bounds.values[:, None, :] - points[:, bounds.index]) > slack).any(axis=2)
        needs = np.where(self.signs[:, None] > 0, short[:, self.rows], over[:, self.rows])
        costs = np.where(is_out, np.inf, batch.cost.dense() @ points.T)
        return Table(costs, np.ascontiguousarray(needs.transpose(1, 0, 2)))

    def costs(self, x: Floats, allowed: float) -> Floats:
        """Each scenario's cost at x. Where no point fits, the rows that hold x are widened by `allowed`."""
        batch = self.batch
        tender = (batch.activity(x).select(self.rows).dense() * self.signs).T
        tender += tolerances.FEASIBILITY + 4 * tolerances.EPSILON * np.abs(tender)
        step = max(1, _CHUNK // (len(self.points) * (batch.rows + batch.columns)))
        costs = np.empty(len(batch))
        for start in range(0, len(batch), step):
            span = slice(start, start + step)
            table = self.table(span)
            strict = table.cheapest(tender[:, span])
            costs[span] = np.where(strict < np.inf, strict, table.cheapest(tender[:, span] + allowed))
        return costs


def enumerated_blocks(batch: Batch) -> list[EnumeratedBlock] | None:
    """None unless every recourse variable is a bounded integer, and every block has few points."""
    if not len(batch) or batch.integer.varies or not batch.integer.base.all():
        return None
    parts, blocks = independent_blocks(batch), []
    if len(parts) > _MOST_BLOCKS or any(len(rows) > _MOST_ROWS or len(each) > _MOST_COLUMNS for rows, each in parts):
        return None
    for rows, columns in parts:
        block = EnumeratedBlock.of(batch.select(rows, columns))
        if block is None:
            return None
        blocks.append(block)
    return blocks


def _integer_points(batch: Batch) -> Floats | None:
    """Those within the bounds that the rows without x or uncertain entries allow; None if too many, or none."""
    slack = tolerances.FEASIBILITY
    lower, upper = np.ceil(batch.lower.dense().min(axis=0) - slack), np.floor(batch.upper.dense().max(axis=0) + slack)
    if not np.isfinite([lower, upper]).all() or (upper - lower >= _MOST_POINTS).any():
        return None
    certain = np.setdiff1d(np.arange(batch.rows), np.append(batch.t_rows, batch.w_rows[batch.recourse.index]))
    matrix = batch.take([0]).stacked_recourse().toarray()[certain]
    least, most = batch.row_lower.dense().min(axis=0)[certain], batch.row_upper.dense().max(axis=0)[certain]
    lowest, highest = np.minimum(matrix * lower, matrix * upper), np.maximum(matrix * lower, matrix * upper)
    points = np.empty((1, 0))
    for column in range(batch.columns):
        values, rest = np.arange(lower[column], upper[column] + 1), slice(column + 1, None)
        if len(points) * len(values) > 8 * _MOST_POINTS:
            return None
        points = np.column_stack([np.repeat(points, len(values), axis=0), np.tile(values, len(points))])
        so_far = points @ matrix[:, : column + 1].T
        can_reach = so_far + highest[:, rest].sum(axis=1) >= least - slack
        can_stay = so_far + lowest[:, rest].sum(axis=1) <= most + slack
        points = points[(can_reach & can_stay).all(axis=1)]
    return points if 0 < len(points) <= _MOST_POINTS else None
