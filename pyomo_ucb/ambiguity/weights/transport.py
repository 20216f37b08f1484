"""A Wasserstein ball in which mass moves between the observations only."""

import numpy as np

from pyomo_ucb import limits
from pyomo_ucb.ambiguity.base import WeightSet
from pyomo_ucb.ambiguity.search import Response, spend
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.errors import DataError


class SampleTransport(WeightSet):
    def __init__(self, data: Floats, probabilities: Floats, radius: float, norm: float) -> None:
        from scipy.spatial.distance import cdist

        if len(data) > limits.ON_SAMPLE_OBSERVATIONS:
            raise DataError(
                f"Wasserstein(on_sample=True) takes at most {limits.ON_SAMPLE_OBSERVATIONS:,} observations, not "
                f"{len(data):,}. Use on_sample=False, or a shape such as TotalVariation."
            )
        self._distances = cdist(data, data, {1: "cityblock", 2: "euclidean", np.inf: "chebyshev"}[norm])
        self._probabilities, self._radius = probabilities, radius
        self.form = "linear" if len(data) <= 60 else "cuts"

    def worst_case(self, costs: Floats) -> Floats:
        sources, centred = np.arange(len(costs)), costs - costs.min()

        def respond(multiplier: float) -> Response:
            targets = (centred - multiplier * self._distances).argmax(axis=1)
            spent = float(self._probabilities @ self._distances[sources, targets])
            weights = np.bincount(targets, self._probabilities, len(costs))
            return Response(weights, float(weights @ centred), self._radius - spent)

        typical = max(centred.max(), 1e-300) / (self._distances.mean() or 1.0)
        return np.sum([share * each.choice for share, each in spend(respond, 0.0, typical)], axis=0)

    def bound(self, model: Model, costs: Affine) -> Affine:
        multiplier, gain = model.variables("price", lower=0.0), model.variables("gain", len(costs))
        source, target = np.divmod(np.arange(self._distances.size), len(costs))
        model.constrain("move", gain[source] - costs[target] + multiplier * self._distances.ravel(), lower=0.0)
        return self._radius * multiplier + self._probabilities @ gain
