"""With one W and one cost vector, any scenario's dual solution bounds every scenario's cost from below."""

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.program.batch import Batch

_MOST_CELLS = 8_000_000  # scenarios times dual solutions
_MOST_DUALS = 8000
_CHUNK = 2**16


def suits_pool(batch: Batch) -> bool:
    bounds = batch.lower, batch.upper, batch.row_lower, batch.row_upper
    return (
        20 <= len(batch) <= _MOST_CELLS // 200
        and not (batch.recourse.varies or batch.cost.varies)
        and all(np.isfinite(part.values).all() for part in bounds)
    )


class DualPool:
    """Keeps the dual solutions that were best most recently. `linked` are the rows that hold x."""

    def __init__(self, batch: Batch, linked: Ints) -> None:
        self._batch, self._linked = batch, linked
        self._features = np.hstack(
            [part.values for part in (batch.row_lower, batch.row_upper, batch.lower, batch.upper)]
        )
        self._moving = np.flatnonzero(np.isin(linked, batch.t_rows[batch.technology.index]))
        self._matrix = batch.take([0]).stacked_recourse()
        self._most = min(_MOST_DUALS, _MOST_CELLS // len(batch))
        self._heights = np.empty((len(batch), 0))  # each dual's bound on each scenario where T x is 0
        self._duals = np.empty((0, len(linked)))
        self._used = np.empty(0, dtype=int)
        self._waiting: list[tuple[int, float, Floats]] = []
        self._clock = 0

    def add(self, scenario: int, value: float, duals: Floats, activity: Floats) -> None:
        """An optimum of one scenario: its value, the duals of all rows, and T x on the linked rows."""
        if len(self._waiting) < self._most:
            terms = duals[self._linked] * activity
            height = value + terms.sum() - tolerances.CARRIED * np.abs(terms).sum()
            self._waiting.append((scenario, height, duals))

    def _absorb(self) -> None:
        batch = self._batch
        scenarios, heights, duals = (np.array(column) for column in zip(*self._waiting, strict=True))
        self._waiting = []
        columns = [
            batch.cost.base[part.index] - duals @ self._matrix[:, part.index] for part in (batch.lower, batch.upper)
        ]
        rows = [duals[:, part.index] for part in (batch.row_lower, batch.row_upper)]
        slopes = np.hstack(
            [np.maximum(rows[0], 0), np.minimum(rows[1], 0), np.maximum(columns[0], 0), np.minimum(columns[1], 0)]
        )
        intercepts = heights - np.einsum("ij,ij->i", slopes, self._features[scenarios])
        fresh = np.array(list({row.tobytes(): at for at, row in enumerate(np.round(duals, 9) + 0.0)}.values()))
        kept = np.sort(np.argsort(-self._used, kind="stable")[: self._most - len(fresh)])
        self._heights = np.hstack([self._heights[:, kept], self._features @ slopes[fresh].T + intercepts[fresh]])
        self._duals = np.vstack([self._duals[kept], duals[fresh][:, self._linked]])
        self._used = np.concatenate([self._used[kept], np.full(len(fresh), self._clock)])

    def estimate(self, activity: Floats) -> tuple[Floats, Floats] | None:
        """The best bound on each scenario, and its duals on the linked rows; None while the pool is empty."""
        if self._waiting:
            self._absorb()
        if not len(self._duals):
            return None
        moving, best = self._moving, np.empty(len(activity), dtype=int)
        shift, step = self._duals @ activity[0], max(1, _CHUNK // len(self._duals))
        for at in range(0, len(activity), step):
            bounds = self._heights[at : at + step] - shift
            if len(moving):
                bounds -= (activity[at : at + step] - activity[0])[:, moving] @ self._duals[:, moving].T
            best[at : at + step] = bounds.argmax(axis=1)
        self._clock += 1
        self._used[best], duals = self._clock, self._duals[best]
        return self._heights[np.arange(len(best)), best] - np.einsum("ij,ij->i", duals, activity), duals
