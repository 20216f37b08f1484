"""Stronger cuts for binaries that switch a capacity on.

An LP values a closed capacity at its best use, as if all of it could be used so. But once the other rows' duals are
fixed, a row that holds one binary is a continuous knapsack, which is solved here with that binary off and on. The cut
joins the two values. This is what Wentges (1996) does for facility location, found here from the matrix.
"""

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, Ints, matrix_of
from pyomo_ucb.program.batch import Batch, FirstStage

_CHUNK = 2**17  # cells that are held at a time


class SwitchedRows:
    """Rows of the recourse that each hold one first-stage variable, a binary, and that share no column."""

    def __init__(self, batch: Batch, first: FirstStage) -> None:
        self._batch = batch
        is_binary = first.integer & (first.lower >= 0) & (first.upper <= 1)
        is_alone = np.bincount(batch.t_rows, minlength=batch.rows)[batch.t_rows] == 1
        lengths = np.bincount(batch.w_rows, minlength=batch.rows)
        candidates = np.flatnonzero(is_alone & is_binary[batch.t_columns] & (lengths[batch.t_rows] > 2))
        by_row = np.split(np.argsort(batch.w_rows, kind="stable"), np.cumsum(lengths)[:-1])
        is_taken, chosen = np.zeros(batch.columns, dtype=bool), []
        for at in candidates[np.argsort(-lengths[batch.t_rows[candidates]], kind="stable")]:
            columns = batch.w_columns[by_row[batch.t_rows[at]]]
            if not is_taken[columns].any():
                is_taken[columns] = True
                chosen.append(at)
        self._switches = np.array(chosen, dtype=int)  # each row's entry of T
        self._rows = batch.t_rows[self._switches]
        self._entries: Ints = np.full((len(chosen), lengths[self._rows].max(initial=0)), -1)  # of W; -1 pads a row
        for entries, row in zip(self._entries, self._rows, strict=True):
            entries[: lengths[row]] = by_row[row]
        self._sum_columns = _summing(batch.w_columns, batch.columns)
        self._sum_technology = _summing(batch.t_columns, len(first))
        self._sum_switches = _summing(batch.t_columns[self._switches], len(first))

    def __len__(self) -> int:
        return len(self._rows)

    def cuts(self, x: Floats, values: Floats, duals: Floats) -> tuple[Floats, Floats]:
        """From the LPs' values and duals at x, the values there and the slopes of cuts that hold at binary points."""
        values, slopes = values.copy(), self._batch.first_cost.dense()
        step = max(1, _CHUNK // max(len(self._batch.w_rows), self._entries.size, 1))
        for start in range(0, len(values), step):
            span = slice(start, start + step)
            part = self._batch.take(span)
            slopes[span] -= (duals[span, part.t_rows] * part.technology.dense()) @ self._sum_technology
            if len(self):
                when_off, when_on = self._gains(part, duals[span])
                tilts = (when_on - when_off) @ self._sum_switches
                values[span] += when_off.sum(axis=1) + tilts @ x
                slopes[span] += tilts
        return values, slopes

    def _gains(self, part: Batch, duals: Floats) -> list[Floats]:
        """What each row's best dual adds to the bound, with its binary off and on."""
        matrix, own = part.recourse.dense(), duals[:, self._rows, None]
        reduced = part.cost.dense() - (duals[:, part.w_rows] * matrix) @ self._sum_columns
        columns, sizes = part.w_columns[self._entries], np.where(self._entries >= 0, matrix[:, self._entries], 0.0)
        is_held, divisors = sizes != 0, np.where(sizes != 0, sizes, 1.0)
        # Each item is a term of the row, with its range and its cost rate. The last is minus the row's own activity.
        ends = [np.where(is_held, divisors * bounds.dense()[:, columns], 0.0) for bounds in (part.lower, part.upper)]
        least = np.concatenate([np.minimum(*ends), -part.row_upper.dense()[:, self._rows, None]], axis=2)
        most = np.concatenate([np.maximum(*ends), -part.row_lower.dense()[:, self._rows, None]], axis=2)
        rates = np.concatenate([reduced[:, columns] / divisors + own, np.zeros(own.shape)], axis=2)
        knapsacks = _Knapsacks(least, most, rates)
        totals = np.zeros(own.shape), -part.technology.dense()[:, self._switches, None]
        return [knapsacks.gain(total, own) for total in totals]


class _Knapsacks:
    """Minimise `rates·v` over `least <= v <= most` with a given sum of v, along the last axis."""

    def __init__(self, least: Floats, most: Floats, rates: Floats) -> None:
        order = rates.argsort(axis=2)
        self._least, self._most, self._rates = (np.take_along_axis(each, order, 2) for each in (least, most, rates))
        with np.errstate(invalid="ignore"):
            self._filled = self._most.cumsum(axis=2)  # the sum, with the items so far at their most
            self._filled[:, :, :-1] += self._least[:, :, :0:-1].cumsum(axis=2)[:, :, ::-1]

    def gain(self, total: Floats, dual: Floats) -> Floats:
        """By how much the best dual's bound passes this one's."""
        marginal = (self._filled >= total).argmax(axis=2, keepdims=True)
        with np.errstate(invalid="ignore"):
            gains = self._bound(total, np.take_along_axis(self._rates, marginal, 2)) - self._bound(total, dual)
        return np.where(np.isfinite(gains), np.maximum(gains, 0.0), 0.0)

    def _bound(self, total: Floats, dual: Floats) -> Floats:
        reduced = self._rates - dual
        cheapest = np.where(reduced > 0, self._least, self._most)
        is_noise = np.isinf(cheapest) & (np.abs(reduced) <= tolerances.ROUNDING * np.abs(dual))
        return (dual * total)[:, :, 0] + (reduced * np.where(is_noise, 0.0, cheapest)).sum(axis=2)


def _summing(places: Ints, count: int) -> Floats:
    """The matrix that adds each entry of a row vector to its place."""
    return matrix_of(np.ones(len(places)), np.arange(len(places)), places, (len(places), count))
