"""Project onto a set of weights that is known only by its worst case (Wolfe's minimum-norm-point method)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats

_NEW_VERTICES, _KEPT_VERTICES = 25, 60


class Projection:
    """Every result is a mix of worst cases, and so lies in the set, however rough the projection."""

    def __init__(self, worst_case: Callable[[Floats], Floats], inside: Floats) -> None:
        self._worst_case, self._vertices = worst_case, inside[None]

    def __call__(self, target: Floats) -> Floats:
        vertices, start = self._vertices, self._vertices[0]
        for _ in range(_NEW_VERTICES):
            shares = _nearest_mix(vertices - target)
            vertices = vertices[shares > 0]
            point = shares[shares > 0] @ vertices
            vertex = self._worst_case(target - point)
            if (target - point) @ (vertex - point) <= 1e-3 * ((point - start) ** 2).sum() + 1e-18:
                break
            vertices = np.vstack([vertices, vertex])
        self._vertices = np.vstack([point, vertices[-_KEPT_VERTICES:]])
        return point


def _nearest_mix(points: Floats) -> Floats:
    """The convex combination of the rows that is nearest to 0."""
    from scipy.optimize import nnls

    triangle: Any = np.linalg.qr(points.T, mode="r")
    system = np.vstack([triangle / (np.abs(triangle).max() or 1.0), np.ones(len(points))])
    try:
        shares = nnls(system, np.eye(len(system))[-1], maxiter=50 * len(points))[0]
    except RuntimeError:  # it cycles on some nearly dependent vertices
        shares = np.eye(len(points))[(points**2).sum(axis=1).argmin()]
    return shares / shares.sum()
