"""Worst cases of a cost that is convex along one column, where only a few points of that column matter."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.ambiguity.base import PiecesTerm, WeightSet
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.program.structure.pieces import Pieces


def _costs_at(model: Model, x: Affine, parts: Sequence[Pieces], points: Sequence[Floats]) -> Affine:
    """Variables that are at least each part's cost at each of its points, end to end.

    A point is a row (1, ξ); or (0, d), for the rate at which the cost grows far out along d.
    """
    lines = [np.einsum("nj,kjv->nkv", own, part.pieces) for part, own in zip(parts, points, strict=True)]
    flat = np.vstack([each.reshape(-1, 1 + len(x)) for each in lines])
    counts = np.repeat([len(part) for part in parts], [len(own) for own in points])
    costs = model.variables("cost", len(counts))
    model.constrain("cost", costs[np.repeat(np.arange(len(counts)), counts)] + -flat[:, 1:] @ x, lower=flat[:, 0])
    return costs


class OverPoints(PiecesTerm):
    """The worst case over a set of weights on `points`, which are as for `_costs_at`."""

    def __init__(self, part: Pieces, points: Floats, weights: WeightSet) -> None:
        self._part, self._weights, self.form = part, weights, weights.form
        self._points, slot = np.unique(points, axis=0, return_inverse=True)
        self._slot = slot.ravel()

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        values = self._points @ self._part.at(x).T
        weights = np.bincount(self._slot, self._weights.worst_case(values.max(axis=1)[self._slot]))
        is_active = values.argmax(axis=1) == np.arange(len(self._part))[:, None]
        return self._part.line((is_active * weights) @ self._points, x)

    def bound(self, model: Model, x: Affine) -> Affine:
        return self._weights.bound(model, _costs_at(model, x, [self._part], [self._points])[self._slot])


def transport_bound(
    model: Model,
    x: Affine,
    multiplier: Affine,
    parts: Sequence[Pieces],
    data: Floats,
    probabilities: Floats,
    box: tuple[Floats, Floats],
) -> Affine:
    """The mean cost less `multiplier` times the distance moved, if each entry stays or goes to an end of its column."""
    points, masses, moves, start = [], [], [], 0
    for part in parts:
        values, slot = np.unique(data[:, part.columns[0]], return_inverse=True)
        ends = np.array([box[0][part.columns[0]], box[1][part.columns[0]]])
        is_finite = np.isfinite(ends)
        at_ends = np.column_stack([is_finite, np.where(is_finite, ends, np.sign(ends))])
        points.append(np.vstack([np.column_stack([np.ones(len(values)), values]), at_ends]))
        masses.append(np.bincount(slot, probabilities, len(values) + 2))
        for target, end in enumerate(ends, start + len(values)):
            if np.isfinite(end):
                moves += [(source, target, 1.0, abs(end - value)) for source, value in enumerate(values, start)]
            else:  # the multiplier is at least the cost's slope far out
                moves.append((target, target, 0.0, 1.0))
        start += len(values) + 2
    gains = _costs_at(model, x, parts, points)
    sources, targets, kept, distances = np.array(moves).T
    rows, columns = np.tile(np.arange(len(moves)), 2), np.append(sources, targets).astype(int)
    losses = sp.csr_array((np.append(kept, -np.ones(len(moves))), (rows, columns)), (len(moves), start))
    model.constrain("move", gains.premultiplied(losses) + multiplier * distances, lower=0.0)
    return np.concatenate(masses) @ gains
