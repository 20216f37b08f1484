"""The worst cost over a box, and its range there."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.ambiguity.base import PiecesTerm
from pyomo_ucb.ambiguity.weights.tails import maximum
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Affine, Linear, Model
from pyomo_ucb.program.pieces import Pieces


class BoxMaximum(PiecesTerm):
    """The highest value of a sum of parts over the bounded box from `lower` to `upper`."""

    form = "linear"

    def __init__(self, parts: Sequence[Pieces], lower: Floats, upper: Floats) -> None:
        self._parts, self._lower, self._upper = parts, lower, upper

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        value, gradient = 0.0, np.zeros(len(x))
        for part in self._parts:
            lines = part.at(x)
            corners = np.where(lines[:, 1:] > 0, self._upper[part.columns], self._lower[part.columns])
            moments = np.column_stack([np.ones(len(part)), corners])
            moments[np.arange(len(part)) != (lines * moments).sum(axis=1).argmax()] = 0.0
            more = part.line(moments, x)
            value, gradient = value + more[0], gradient + more[1]
        return value, gradient

    def bound(self, model: Model, x: Affine) -> Affine:
        total = Affine.of(0.0)
        for part in self._parts:
            lines, step = part.expression(x), 1 + len(part.columns)
            values = lines[::step]
            for at, column in enumerate(part.columns, 1):
                best = model.variables("corner", len(part))
                ends = [best - lines[at::step] * end[column] for end in (self._lower, self._upper)]
                model.constrain("corner", Affine.stack(ends), lower=0.0)
                values = values + best
            total = total + maximum(model, values)
        return total


def highest_lines(lines: Floats, lower: Floats, upper: Floats) -> Floats:
    """The highest value over a bounded box of each line, whose intercept and slopes lie along the last axis."""
    slopes = lines[..., 1:]
    return lines[..., 0] + np.maximum(slopes * lower, slopes * upper).sum(axis=-1)


def spread_over(part: Pieces, x: Floats, box: tuple[Floats, Floats]) -> float:
    """The part's highest value on the bounded box less its lowest, which is a proved bound."""
    lines, lower, upper = part.at(x), box[0][part.columns], box[1][part.columns]
    highest = float(highest_lines(lines, lower, upper).max())
    least = float(-highest_lines(-lines, lower, upper).min())  # no lower than any one piece's lowest
    above_each = sp.csr_array(np.column_stack([np.ones(len(lines)), -lines[:, 1:]]))
    bounds = np.append(least, lower), np.append(np.inf, upper)
    lowest = Linear(np.eye(1, lines.shape[1])[0], *bounds, above_each, lines[:, 0], np.full(len(lines), np.inf))
    return max(highest - max(CheckedSolver(lowest).solve().bound, least), 0.0)
