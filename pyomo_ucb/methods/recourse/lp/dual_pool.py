"""With one W and one cost vector, any scenario's dual solution bounds every scenario's cost from below."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.program.batch import Batch
from pyomo_ucb.program.hashes.identity import digest

_MOST_CELLS = 8_000_000  # scenarios times dual solutions
_MOST_DUALS = 8000
_CHUNK = 2**16  # cells that are compared at a time, so that they stay in the cache


def suits_pool(batch: Batch) -> bool:
    bounds = batch.lower, batch.upper, batch.row_lower, batch.row_upper
    return (
        20 <= len(batch) <= _MOST_CELLS // 200
        and not (batch.recourse.varies or batch.cost.varies)
        and all(np.isfinite(part.values).all() for part in bounds)
    )


class Bounds(NamedTuple):
    """Dual solutions as lower bounds, `intercept + slopes·(uncertain bounds) - duals·(T x)`, a row for each."""

    intercepts: Floats
    slopes: Floats
    duals: Floats


def share(pools: list["DualPool"], comm: Comm) -> None:
    """Give each pool the solutions that other ranks have found since the last call. Collective."""
    news = comm.allgather([(pool.family, pool.news()) for pool in pools])
    others = [each for rank, of_rank in enumerate(news) if rank != comm.rank for each in of_rank]
    for pool in pools:
        if found := [bounds for family, batches in others if family == pool.family for bounds in batches]:
            pool.keep(Bounds(*map(np.concatenate, zip(*found, strict=True))))


class DualPool:
    """Keeps the dual solutions that were best most recently. `linked` are the constraints that hold x.

    The best one for a scenario is looked for in single precision, which is several times faster, and so with the
    uncertain bounds less their mean. Its bound is then computed in full, and is valid even if it was not the best.
    """

    def __init__(self, batch: Batch, linked: Ints) -> None:
        self._batch, self._linked = batch, linked
        features = np.hstack([part.values for part in (batch.row_lower, batch.row_upper, batch.lower, batch.upper)])
        self._mean = features.mean(axis=0)
        self._features = features - self._mean
        self._moving = np.flatnonzero(np.isin(linked, batch.t_rows[batch.technology.index]))
        self._matrix = batch.take([0]).stacked_recourse()

        self._capacity = capacity = min(_MOST_DUALS, _MOST_CELLS // len(batch))
        self._size = 0  # the slots that are filled
        self._intercepts = np.empty(capacity)
        self._slopes = np.empty((capacity, features.shape[1]))
        self._duals = np.empty((capacity, len(linked)))
        self._deviations = np.empty((len(batch), capacity), dtype=np.float32)  # slopes·features
        self._last_used = np.full(capacity, -1)
        self._waiting: list[tuple[int, float, Floats]] = []
        self._unshared: list[Bounds] = []
        self._clock = 0

    def add(self, scenario: int, value: float, duals: Floats, activity: Floats) -> None:
        """An optimum of one scenario: its value, the duals of all its constraints, and T x on the linked ones."""
        if len(self._waiting) < self._capacity:
            terms = duals[self._linked] * activity
            height = value + terms.sum() - tolerances.CARRIED * np.abs(terms).sum()
            self._waiting.append((scenario, height, duals))

    def news(self) -> list[Bounds]:
        """The solutions that were found here lately, and that other ranks have not been given."""
        self._absorb()
        news, self._unshared = self._unshared, []
        return news

    def _absorb(self) -> None:
        """Keep the distinct solutions among those that are waiting."""
        if not self._waiting:
            return
        scenarios, heights, duals = (np.array(column) for column in zip(*self._waiting, strict=True))
        self._waiting = []
        distinct = list({row.tobytes(): at for at, row in enumerate(np.round(duals, 9) + 0.0)}.values())
        scenarios, heights, duals = scenarios[distinct], heights[distinct], duals[distinct]
        slopes = self._slopes_of(duals)
        intercepts = heights - np.einsum("ij,ij->i", slopes, self._features[scenarios] + self._mean)
        self._unshared = [Bounds(intercepts, slopes, duals[:, self._linked])]
        self.keep(self._unshared[0])

    def keep(self, bounds: Bounds) -> None:
        """Put them in the slots that are free, or were used longest ago."""
        intercepts, slopes, duals = (each[: self._capacity] for each in bounds)
        slots = np.sort(np.argsort(self._last_used, kind="stable")[: len(duals)])
        self._size = max(self._size, slots.max(initial=-1) + 1)
        self._intercepts[slots] = intercepts + slopes @ self._mean
        self._slopes[slots] = slopes
        self._duals[slots] = duals
        self._deviations[:, slots] = self._features.astype(np.float32) @ slopes.T.astype(np.float32)
        self._last_used[slots] = self._clock

    @cached_property
    def family(self) -> str:
        """A hash that is the same for two pools only if one's dual solutions serve the other's scenarios."""
        batch = self._batch
        bounds = batch.row_lower, batch.row_upper, batch.lower, batch.upper
        fixed = [each for part in bounds for each in (part.index, np.delete(part.base, part.index))]
        return digest([self._linked, batch.w_rows, batch.w_columns, batch.recourse.base, batch.cost.base, *fixed])

    def _slopes_of(self, duals: Floats) -> Floats:
        batch = self._batch
        lower_side, upper_side = (duals[:, part.index] for part in (batch.row_lower, batch.row_upper))
        lower, upper = (
            batch.cost.base[part.index] - duals @ self._matrix[:, part.index] for part in (batch.lower, batch.upper)
        )
        return np.hstack([lower_side.clip(min=0), upper_side.clip(max=0), lower.clip(min=0), upper.clip(max=0)])

    def estimate(self, activity: Floats) -> tuple[Floats, Floats]:
        """The best bound on each scenario, and its duals on the linked constraints. The pool must not be empty."""
        self._absorb()
        slots = self._best_slots(activity)
        self._clock += 1
        self._last_used[slots] = self._clock
        heights = self._intercepts[slots] + np.einsum("ij,ij->i", self._slopes[slots], self._features)
        duals = self._duals[slots]
        return heights - np.einsum("ij,ij->i", duals, activity), duals

    def _best_slots(self, activity: Floats) -> Ints:
        size, moving = self._size, self._moving
        levels = self._intercepts[:size] - self._duals[:size] @ activity[0]
        levels = (levels - levels.max()).astype(np.float32)
        slots, step = np.empty(len(activity), dtype=int), max(1, _CHUNK // size)
        for at in range(0, len(activity), step):
            bounds = self._deviations[at : at + step, :size] + levels
            if len(moving):
                bounds -= (activity[at : at + step] - activity[0])[:, moving] @ self._duals[:size, moving].T
            slots[at : at + step] = bounds.argmax(axis=1)
        return slots
