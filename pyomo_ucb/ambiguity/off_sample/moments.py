"""The worst expected cost over all distributions whose mean and covariance are given, or bounded."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.ambiguity.base import PiecesTerm
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.errors import SolverError
from pyomo_ucb.program.structure.pieces import Pieces


def covariance_root(covariance: Floats) -> Floats:
    """A matrix R of full column rank with `R @ R.T == covariance`."""
    scale = np.sqrt(np.diag(covariance))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > 1e-13 * max(values.max(), 1e-300)
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])


class MomentSet(PiecesTerm):
    """The distributions of ξ = mean + root·u on `box`, with ‖E u‖ at most `drift` and E uuᵀ at most the identity.

    The cost is convex, so without a box the worst case has all the spread that it may. With no drift either, this
    is also the set of a known mean and covariance.
    """

    form = "conic"

    def __init__(
        self, cost: Pieces, mean: Floats, root: Floats, drift: float = 0.0, box: tuple[Floats, Floats] | None = None
    ) -> None:
        change = np.block([[np.ones((1, 1)), mean[None]], [np.zeros((root.shape[1], 1)), root.T]])
        self._cost = Pieces(np.arange(root.shape[1]), (), change @ cost.pieces, cost.rays)
        self._size, self._drift = 1 + root.shape[1], drift
        self._column, self._row = np.tril_indices(self._size)  # of the upper triangle, column by column
        self._faces = np.empty((0, self._size)) if box is None else _faces(mean, root, box)
        self._is_plain = self._size == 1 or not (drift or len(self._faces))

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        lines = self._cost.at(x)
        moments = np.zeros_like(lines)
        if self._is_plain and (len(lines) == 1 or self._size == 1):
            moments[lines[:, 0].argmax(), 0] = 1.0
        elif self._is_plain and len(lines) == 2:  # Scarf's bound
            difference = lines[1] - lines[0]
            moments[:, 0] = 0.5
            moments += np.outer([-0.5, 0.5], difference / (np.linalg.norm(difference) or 1.0))
        else:
            moments = self._worst_moments(lines)
        return self._cost.line(moments, x)

    @cached_property
    def _primal(self) -> tuple[Any, Affine]:
        """A semidefinite matrix of the moments of (1, u) for each piece; and the first row of each."""
        from pyomo_ucb.backends.cones import ConicForm

        model, count, entries = Model(), len(self._cost), len(self._row)
        moments = model.variables("moments", count * entries)
        _semidefinite(model, "moments", [moments[at::entries] for at in range(entries)])
        first_rows = moments[np.flatnonzero(np.tile(self._row == 0, count))]
        total = moments.premultiplied(sp.hstack([sp.eye_array(entries)] * count))
        drifts = (self._row == 0) & (self._column > 0) & (self._drift > 0)
        identity = (self._row == self._column).astype(float)[~drifts]
        model.constrain("total", total[~drifts], identity, identity)
        if self._drift:
            model.cone("drift", "second_order", Affine.stack([self._drift, total[drifts]]))
        if len(self._faces):
            model.constrain("support", first_rows.premultiplied(sp.kron(sp.eye_array(count), self._faces)), lower=0.0)
        return ConicForm.of(model), first_rows

    def _worst_moments(self, lines: Floats) -> Floats:
        from pyomo_ucb.backends.cones import solve_conic

        known = 1 if self._drift else self._size  # how many of the moments of (1, u) are the same all over the set
        gains = lines.copy()
        gains[:, :known] -= lines[lines[:, 0].argmax(), :known]
        program, first_rows = self._primal
        program = replace(program, cost=first_rows.matrix.T @ (-gains / (np.abs(gains).max() or 1.0)).ravel())
        solved = solve_conic(program, tolerance=tolerances.TIGHTEST)
        if solved.status != "optimal":
            solved = solve_conic(program)
        if solved.status != "optimal" or solved.values is None:
            raise SolverError("Clarabel could not find the worst distribution with these moments. Rescale the data.")
        moments = first_rows.value(solved.values).reshape(lines.shape)
        moments[moments[:, 0].argmax(), :known] += np.eye(1, known)[0] - moments[:, :known].sum(axis=0)
        return moments

    def bound(self, model: Model, x: Affine) -> Affine:
        lines, size, count = self._cost.expression(x), self._size, len(self._cost)
        if self._is_plain and count == 1:
            return lines[0]
        if self._is_plain and count == 2:
            length = model.variables("spread")
            model.cone("spread", "second_order", Affine.stack([length, lines[size:] - lines[:size]]))
            return (lines[0] + lines[size] + length) / 2
        if len(self._faces):
            multipliers = model.variables("support_price", count * len(self._faces), lower=0.0)
            lines = lines + multipliers.premultiplied(sp.kron(sp.eye_array(count), self._faces.T))
        above = model.variables("quadratic", len(self._row))  # a quadratic in u that lies above every piece
        entries = [
            above[at] - lines[column::size] * (0.0 if row else 0.5 if column else 1.0)
            for at, (row, column) in enumerate(zip(self._row, self._column, strict=True))
        ]
        _semidefinite(model, "quadratic", entries)
        value = above[self._row == self._column].sum()
        if self._is_plain or not self._drift:
            return value
        slope = model.variables("slope")
        model.cone("slope", "second_order", Affine.stack([slope, 2 * above[(self._row == 0) & (self._column > 0)]]))
        return value + self._drift * slope


def _faces(mean: Floats, root: Floats, box: tuple[Floats, Floats]) -> Floats:
    """A unit row w for each finite side of the box, which holds where `w·(1, u)` is not negative."""
    faces = np.vstack([np.column_stack([mean - box[0], root]), np.column_stack([box[1] - mean, -root])])
    faces = faces[np.isfinite(faces[:, 0]) & faces[:, 1:].any(axis=1)]
    return faces / np.linalg.norm(faces, axis=1, keepdims=True)


def _semidefinite(model: Model, name: str, entries: list[Affine]) -> None:
    """Matrices by their upper triangles. Those of order two become second-order cones, which Pyomo can hold."""
    if len(entries) == 3:
        top, corner, bottom = entries
        model.each_in_cone(name, "second_order", [top + bottom, top - bottom, 2 * corner])
    else:
        model.each_in_cone(name, "semidefinite", entries)
