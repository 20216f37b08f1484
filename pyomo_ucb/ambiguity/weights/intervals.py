"""Weights on points of a line, from masses on the intervals between them, for a cost that is convex along it."""

from dataclasses import dataclass

import numpy as np

from pyomo_ucb.ambiguity.base import WeightSet
from pyomo_ucb.ambiguity.search import Response, spend
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.model import Affine, Model


@dataclass(frozen=True)
class MomentTest:
    """The mean of |ξ| lies between `least` and `most`."""

    least: float
    most: float


class IntervalEnds(WeightSet):
    """An interval costs as much as the dearest of its ends, and of 0 if a moment test bends there.

    The scenarios are the observations, then `points`, then `directions`. A direction's cost is the slope far
    out on an unbounded side, and its weight is the mean of |ξ| that vanishing mass carries there.
    """

    def __init__(
        self, masses: WeightSet, values: Floats, lower: float, upper: float, moment: MomentTest | None
    ) -> None:
        self._masses, self._moment, self.form = masses, moment, masses.form
        bends = [0.0] if moment and lower < 0 < upper else []
        self.points = np.array([end for end in (lower, upper) if np.isfinite(end)] + bends)
        self.directions = np.sign([end for end in (lower, upper) if np.isinf(end)])
        order, count = np.argsort(values, kind="stable"), len(values)
        first = count if np.isfinite(lower) else order[0]
        last = count + np.isfinite(lower) if np.isfinite(upper) else order[-1]
        left, right = np.concatenate([[first], order]), np.concatenate([order, [last]])
        self._ends: list[Ints] = [left, right]
        self._finite = count + len(self.points)
        if bends:
            self._ends.append(left.copy())
            self._ends[-1][np.searchsorted(values[order], 0.0)] = self._finite - 1
        self._sizes = np.abs(np.concatenate([values, self.points]))

    def _weights(self, costs: Floats) -> Floats:
        dearest = self._ends[0]
        for ends in self._ends[1:]:
            dearest = np.where(costs[ends] > costs[dearest], ends, dearest)
        return np.bincount(dearest, self._masses.worst_case(costs[dearest]), len(costs)).astype(float)

    def worst_case(self, costs: Floats) -> Floats:
        moment = self._moment
        if moment is None:
            return self._weights(costs)
        near, slopes = costs[: self._finite] - costs[: self._finite].min(), costs[self._finite :]

        def respond(multiplier: float) -> Response:
            weights = self._weights(near - multiplier * self._sizes)
            size = float(weights @ self._sizes)
            target = (
                np.clip(size, moment.least, moment.most)
                if multiplier == 0
                else moment.most
                if multiplier > 0
                else moment.least
            )
            return Response(weights, float(weights @ near), target - size)

        typical = abs(slopes.max()) + near.max() / (np.ptp(self._sizes) or 1.0) + 1e-12
        mix = spend(respond, float(slopes.max()), slopes.max() + 2 * typical)
        far = np.zeros(len(slopes))
        far[slopes.argmax()] = mix[0][1].left if len(mix) == 1 else 0.0
        return np.concatenate([sum(share * each.choice for share, each in mix), far])

    def bound(self, model: Model, costs: Affine) -> Affine:
        near, total = costs[: self._finite], Affine.of(0.0)
        if self._moment is not None:
            up, down = model.variables("moment_price", lower=0.0), model.variables("moment_price", lower=0.0)
            model.constrain("far_slope", up - down - costs[self._finite :], lower=0.0)
            near, total = near - (up - down) * self._sizes, self._moment.most * up - self._moment.least * down
        dearest = model.variables("dearest_end", len(self._ends[0]))
        model.constrain("dearest_end", Affine.stack([dearest - near[ends] for ends in self._ends]), lower=0.0)
        return total + self._masses.bound(model, dearest)
