"""Solve many small recourse problems with one matrix W by testing known optimal bases on all of them at once.

With the row activities s, the recourse is `min c·v, [W -I] v = 0, lower <= v <= upper`. Its bounds and costs
are linear in a scenario's features f = (1, the shared T x, whatever varies), and so, for one basis, are the
solution, the duals, and the margins that are all non-negative where the basis is optimal.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.methods.recourse.lp.stacks import Inexact, stacked_program
from pyomo_ucb.program.batch import Batch, Varying

_MOST_ROWS, _MOST_COLUMNS = 60, 200
_CHUNK = 2**15  # scenarios tested at a time
_SLAB = 2**16  # margins computed at a time


@dataclass
class _Basis:
    margins: Floats  # each of these is a matrix that multiplies the features
    duals: Floats
    costs: Floats
    point: Floats
    hits: int = 0


class TooManyBases(Exception):
    """Scenarios seldom share a basis, so that testing costs more than it saves."""


def suits_bunching(batch: Batch) -> bool:
    bounds = batch.lower, batch.upper, batch.row_lower, batch.row_upper
    return (
        0 < batch.rows <= _MOST_ROWS
        and 0 < batch.columns <= _MOST_COLUMNS
        and not batch.recourse.varies
        and all(np.isfinite(part.values).all() for part in bounds)
    )


class Bunching:
    """The same job as `Stacks`, for a batch that `suits_bunching`."""

    def __init__(self, batch: Batch, poll: Callable[[], None]) -> None:
        self._batch, self._poll = batch, poll
        rows, columns = batch.rows, batch.columns
        self._linked = np.unique(batch.t_rows)
        self._matrix = np.hstack([batch.take([0]).stacked_recourse().toarray(), -np.eye(rows)])
        moving = np.unique(batch.t_rows[batch.technology.index])
        parts = batch.lower, batch.row_lower, batch.upper, batch.row_upper, batch.cost
        self._shared = 1 + rows
        width = self._shared + len(moving) + sum(len(part.index) for part in parts)
        self._lower, self._upper, self._cost = np.zeros((3, columns + rows, width))
        targets = self._lower[:columns], self._lower[columns:], self._upper[:columns], self._upper[columns:]
        at = self._shared + len(moving)
        for part, target in zip(parts, (*targets, self._cost[:columns]), strict=True):
            target[:, 0] = np.where(part.mask(), 0.0, part.base)
            target[part.index, at + np.arange(len(part.index))] = 1.0
            at += len(part.index)
        for side in (self._lower, self._upper):
            side[columns + np.arange(rows), 1 + np.arange(rows)] = -1.0
            side[columns + moving, 1 + moving] = 0.0
            side[columns + moving, self._shared + np.arange(len(moving))] = -1.0
        self._has_lower, self._has_upper = np.isfinite(self._lower[:, 0]), np.isfinite(self._upper[:, 0])
        self._lower[~self._has_lower] = self._upper[~self._has_upper] = 0.0
        blocks = [np.zeros((len(batch), len(moving))), *(part.values for part in parts)]
        self._features = np.ascontiguousarray(np.hstack(blocks).T)
        self._moving = len(moving)
        self._solver = Highs(stacked_program(batch.take([0]), np.zeros((1, rows))), presolve="off")
        self._solver.tighten(tolerances.FEASIBILITY)
        self._bases: list[_Basis] = []

    def restart(self) -> None:
        self._bases = []
        self._solver.forget_basis()

    def solve(self, activity: Varying) -> tuple[Floats, Floats] | None:
        count = len(self._batch)
        self._features[: self._moving] = activity.values.T
        shared = np.concatenate([[1.0], activity.base])
        self._bases.sort(key=lambda basis: -basis.hits)
        self._bases = [basis for at, basis in enumerate(self._bases) if basis.hits or at < 60]
        for basis in self._bases:
            basis.hits = 0
        budget = len(self._bases) + 25 + count // 25
        values, duals = np.empty(count), np.empty((count, len(self._linked)))
        for start in range(0, count, _CHUNK):
            self._poll()
            span = slice(start, start + _CHUNK)
            features = self._features[:, span]
            owner = np.full(features.shape[1], -1)
            left = self._assign(shared, features, owner, np.arange(len(owner)), 0)
            while len(left):
                if len(self._bases) > budget:
                    raise TooManyBases
                found = self._optimal_basis(np.concatenate([shared, features[:, left[0]]]))
                if found is None:
                    return None
                self._bases.append(found)
                owner[left[0]] = len(self._bases) - 1
                left = self._assign(shared, features, owner, left[1:], len(self._bases) - 1)
            self._fill(shared, features, owner, values[span], duals[span])
        return values, duals

    def _assign(self, shared: Floats, features: Floats, owner: Ints, left: Ints, first: int) -> Ints:
        """Give each scenario in `left` a basis, from `first` on, that is optimal for it; returns the others."""
        own = features if len(left) == features.shape[1] else features[:, left]
        while len(left) and first < len(self._bases):
            slab = self._bases[first : first + max(1, _SLAB // (len(left) * len(self._bases[first].margins)))]
            starts = np.cumsum([0] + [len(basis.margins) for basis in slab[:-1]])
            margins = np.concatenate([basis.margins for basis in slab])
            offset = margins[:, : self._shared] @ shared
            holds = (
                margins[:, self._shared :] @ own
                >= (-offset - tolerances.FEASIBILITY * (1 + 1e-3 * abs(offset)))[:, None]
            )
            if len(slab) == 1:
                found = holds.all(axis=0)
                owner[left[found]] = first
            else:
                optimal = np.logical_and.reduceat(holds, starts, axis=0)
                found = optimal.any(axis=0)
                owner[left[found]] = first + optimal[:, found].argmax(axis=0)
            if found.any():
                stay = np.flatnonzero(~found)
                left, own = left[stay], own.take(stay, axis=1)
            first += len(slab)
        return left

    def _fill(self, shared: Floats, features: Floats, owner: Ints, values: Floats, duals: Floats) -> None:
        hits = np.bincount(owner, minlength=len(self._bases))
        for basis, more in zip(self._bases, hits.tolist(), strict=True):
            basis.hits += more
        if not self._batch.cost.varies:  # a basis then has one dual vector, and a value that is linear
            used = np.flatnonzero(hits)
            slot = np.cumsum(hits > 0)[owner] - 1
            lines = np.array([self._bases[at].costs[:, 0] @ self._bases[at].point for at in used])
            values[:] = (lines[:, : self._shared] @ shared)[slot]
            for slopes, feature in zip(lines[:, self._shared :].T, features, strict=True):
                values += slopes[slot] * feature
            duals[:] = np.array([self._bases[at].duals[:, 0] for at in used]).take(slot, axis=0)
            return
        for at in np.flatnonzero(hits):
            basis, members = self._bases[at], np.flatnonzero(owner == at)
            inputs = np.vstack([np.repeat(shared[:, None], len(members), axis=1), features[:, members]])
            values[members] = np.einsum("ij,ij->j", basis.costs @ inputs, basis.point @ inputs)
            duals[members] = (basis.duals @ inputs).T

    def _optimal_basis(self, features: Floats) -> _Basis | None:
        columns, solver = self._batch.columns, self._solver
        lower = np.where(self._has_lower, self._lower @ features, -np.inf)
        upper = np.where(self._has_upper, self._upper @ features, np.inf)
        solver.set_bounds(np.arange(columns), lower[:columns], upper[:columns])
        solver.set_row_bounds(np.arange(self._batch.rows), lower[columns:], upper[columns:])
        solver.set_costs(np.arange(columns), self._cost[:columns] @ features)
        if solver.run() != "optimal":
            return None
        y = solver.values()
        solution = np.concatenate([y, self._matrix[:, :columns] @ y])
        try:
            basic = solver.basic()
            inverse = np.linalg.inv(self._matrix[:, basic])
        except (np.linalg.LinAlgError, LookupError):
            raise TooManyBases from None
        duals = inverse.T @ self._cost[basic]
        reduced = self._cost - self._matrix.T @ duals
        now = reduced @ features
        nearer_upper = np.where(abs(now) > tolerances.FEASIBILITY, now < 0, upper - solution < solution - lower)
        at_upper = ~basic & self._has_upper & (nearer_upper | ~self._has_lower)
        at_lower = ~basic & self._has_lower & ~at_upper
        movable = ~basic & (lower < upper)
        wrong_way = np.where(at_upper, now, np.where(at_lower, -now, abs(now)))
        if (wrong_way[movable] > 10 * tolerances.FEASIBILITY).any():  # these duals would prove nothing
            raise Inexact
        point = np.where(at_upper[:, None], self._upper, np.where(at_lower[:, None], self._lower, 0.0))
        point[basic] = -inverse @ (self._matrix @ point)
        margins = [(point - self._lower)[basic & self._has_lower], (self._upper - point)[basic & self._has_upper]]
        if self._batch.cost.varies:
            movable = ~basic & ~(self._has_lower & self._has_upper & (self._lower == self._upper).all(axis=1))
            margins += [reduced[movable & ~at_upper], -reduced[movable & ~at_lower]]
        stacked = np.vstack([*margins, np.zeros(len(features))])
        needed = stacked[:, 1:].any(axis=1) | (stacked[:, 0] < 0)
        needed[-1] |= not needed.any()
        return _Basis(stacked[needed], duals[self._linked], self._cost[:columns], point[:columns])
