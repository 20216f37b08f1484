"""The worst expected cost over all distributions with a given mean and covariance."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.ambiguity.base import Term
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.errors import SolverError
from pyomo_ucb.program.pieces import Pieces


def covariance_root(covariance: Floats) -> Floats:
    """A matrix R of full column rank with `R @ R.T == covariance`."""
    scale = np.sqrt(np.diag(covariance))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > 1e-13 * max(values.max(), 1e-300)
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])


class KnownMoments(Term):
    """Works in the coordinates u with ξ = mean + root·u, in which the second moments of (1, u) are the identity."""

    form = "conic"

    def __init__(self, cost: Pieces, mean: Floats, root: Floats) -> None:
        change = np.block([[np.ones((1, 1)), mean[None]], [np.zeros((root.shape[1], 1)), root.T]])
        self._cost = Pieces(np.arange(root.shape[1]), (), change @ cost.pieces, cost.rays)
        self._size = 1 + root.shape[1]
        self._column, self._row = np.tril_indices(self._size)  # of the upper triangle, column by column

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        lines = self._cost.at(x)
        moments = np.zeros_like(lines)
        if len(lines) == 1 or self._size == 1:
            moments[lines[:, 0].argmax(), 0] = 1.0
        elif len(lines) == 2:  # Scarf's bound
            difference = lines[1] - lines[0]
            moments[:, 0] = 0.5
            moments += np.outer([-0.5, 0.5], difference / (np.linalg.norm(difference) or 1.0))
        else:
            moments = self._worst_moments(lines - lines[lines[:, 0].argmax()])
        return self._cost.line(moments, x)

    @cached_property
    def _primal(self) -> tuple[Model, Affine]:
        """A matrix of moments for each piece, all semidefinite, that sum to the identity."""
        model, count, entries = Model(), len(self._cost), len(self._row)
        moments = model.variables("moments", count * entries)
        model.each_in_cone("moments", "semidefinite", [moments[at::entries] for at in range(entries)])
        identity = (self._row == self._column).astype(float)
        model.constrain("total", moments.premultiplied(sp.hstack([sp.eye_array(entries)] * count)), identity, identity)
        return model, moments[np.flatnonzero(np.tile(self._row == 0, count))]

    def _worst_moments(self, lines: Floats) -> Floats:
        from pyomo_ucb.backends.cones import solve_conic

        model, first_rows = self._primal
        model.objective = (-lines / (np.abs(lines).max() or 1.0)).ravel() @ first_rows
        solved = solve_conic(model, tolerance=tolerances.TIGHTEST)
        if solved.status != "optimal":
            solved = solve_conic(model)
        if solved.status != "optimal" or solved.values is None:
            raise SolverError("Clarabel could not find the worst distribution with these moments. Rescale the data.")
        moments = first_rows.value(solved.values).reshape(lines.shape)
        moments[moments[:, 0].argmax()] += np.eye(1, self._size)[0] - moments.sum(axis=0)
        return moments

    def bound(self, model: Model, x: Affine) -> Affine:
        lines, size = self._cost.expression(x), self._size
        if len(self._cost) == 1:
            return lines[0]
        if len(self._cost) == 2:
            length = model.variables("spread")
            model.cone("spread", "second_order", Affine.stack([length, lines[size:] - lines[:size]]))
            return (lines[0] + lines[size] + length) / 2
        above = model.variables("quadratic", len(self._row))  # a quadratic in u that lies above every piece
        entries = [
            above[at] - lines[column::size] * (0.0 if row else 0.5 if column else 1.0)
            for at, (row, column) in enumerate(zip(self._row, self._column, strict=True))
        ]
        model.each_in_cone("quadratic", "semidefinite", entries)
        return above[self._row == self._column].sum()
