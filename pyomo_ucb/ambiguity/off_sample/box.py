"""The worst cost over a box."""

from collections.abc import Sequence

import numpy as np

from pyomo_ucb.ambiguity.base import Term
from pyomo_ucb.ambiguity.weights.tails import maximum
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.program.pieces import Pieces


class BoxMaximum(Term):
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
