"""The worst cost over a box, and its range there."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.ambiguity.base import PiecesTerm
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Affine, Linear, Model
from pyomo_ucb.program.structure.pieces import Pieces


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
        parts, width = self._parts, 1 + len(x)
        intercepts = np.vstack([part.pieces[:, 0] for part in parts])  # a row for each piece of each part
        slopes = np.vstack([part.pieces[:, 1:].reshape(-1, width) for part in parts])  # and for each of its columns
        columns = np.concatenate([np.tile(part.columns, len(part)) for part in parts])
        part_of = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        starts = np.append(0, np.cumsum([len(part.columns) for part in parts for _ in part.pieces]))
        corners, highest = model.variables("corner", len(slopes)), model.variables("maximum", len(parts))
        for end in (self._lower, self._upper):
            at_end = slopes * end[columns, None]
            model.constrain("corner", corners + -at_end[:, 1:] @ x, lower=at_end[:, 0])
        by_piece = sp.csr_array((np.ones(len(slopes)), np.arange(len(slopes)), starts))
        values = corners.premultiplied(by_piece) + intercepts[:, 1:] @ x
        model.constrain("maximum", highest[part_of] - values, lower=intercepts[:, 0])
        return highest.sum()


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
