"""A Wasserstein ball in which each observation may move only to a few given points."""

import numpy as np

from pyomo_ucb.ambiguity.base import WeightSet
from pyomo_ucb.ambiguity.search import Response, spend
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.model import Affine, Model


class Moves(WeightSet):
    """Move k takes mass from observation `origins[k]` to scenario `targets[k]`, over `distances[k]`.

    Each observation has a move of distance 0. The scenarios in `directions` stand for far ends of an unbounded
    support: such a scenario's cost is a rate, and its weight is the distance that is spent on going there.
    """

    form = "linear"

    def __init__(
        self, probabilities: Floats, radius: float, origins: Ints, targets: Ints, distances: Floats, directions: Ints
    ) -> None:
        self._probabilities, self._radius, self._directions = probabilities, radius, directions
        self._origins, self._targets, self._distances = origins, targets, distances

    def worst_case(self, costs: Floats) -> Floats:
        return self.with_multiplier(costs)[0]

    def with_multiplier(self, costs: Floats) -> tuple[Floats, float]:
        """The worst weights, and the multiplier of the radius: what one more unit of distance would add."""
        reached = costs[self._targets] - costs[self._targets].min()
        least = max(0.0, costs[self._directions].max(initial=0.0))

        def respond(multiplier: float) -> Response:
            order = np.lexsort((self._distances, multiplier * self._distances - reached, self._origins))
            best = order[np.searchsorted(self._origins[order], np.arange(len(self._probabilities)))]
            weights = np.bincount(self._targets[best], self._probabilities, len(costs))
            spent = float(self._probabilities @ self._distances[best])
            return Response(weights, float(self._probabilities @ reached[best]), self._radius - spent)

        mix = spend(respond, least, reached.max() / (self._distances.mean() or 1.0))
        weights = np.sum([share * each.choice for share, each in mix], axis=0)
        if len(mix) == 2:
            (_, far), (_, near) = mix
            return weights, (far.value - near.value) / (near.left - far.left)
        if least > 0:
            weights[self._directions[costs[self._directions].argmax()]] += mix[0][1].left
        return weights, least

    def bound(self, model: Model, costs: Affine) -> Affine:
        multiplier = model.variables("multiplier", lower=0.0)
        gains = model.variables("gain", len(self._probabilities))
        model.constrain("move", gains[self._origins] - costs[self._targets] + multiplier * self._distances, lower=0.0)
        if len(self._directions):
            model.constrain("direction", multiplier - costs[self._directions], lower=0.0)
        return self._radius * multiplier + self._probabilities @ gains
