"""Points from a distribution that is fitted to the observations, which reach further out than they do."""

from collections.abc import Sequence

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.fitting.distribution import Distribution, fit_distribution
from pyomo_ucb.program.data.observations import Support

_FEWEST_DRAWS = 320
_DRAWS_AN_OBSERVATION = 4  # so the outermost of stratified draws is exceeded once in 8 samples
_SEED = 1  # not that of `Smoothed`, whose decision suits its own draws


class FittedTails:
    """`draws` are equally likely. `extremes` are each column's lowest and highest plausible value."""

    def __init__(self, data: Floats, support: Support, names: Sequence[str], known: Distribution | None = None) -> None:
        """A distribution that is `known` to be fitted to these data is not fitted again."""
        # A coefficient is often an observation with its sign turned, and skewed distributions are fitted to positives.
        self._signs = np.where((data <= 0).all(axis=0) & (data < 0).any(axis=0) & (known is None), -1.0, 1.0)
        lower, upper = np.sort(np.broadcast_to(support, (2, data.shape[1])) * self._signs, axis=0)
        self._distribution = known or fit_distribution(data * self._signs + 0.0, (lower, upper), names)
        count = _DRAWS_AN_OBSERVATION * len(data)
        outermost = self._draw(count)
        self.extremes = outermost.min(axis=0), outermost.max(axis=0)
        self.draws = outermost if count >= _FEWEST_DRAWS else self._draw(_FEWEST_DRAWS)

    def _draw(self, count: int) -> Floats:
        return self._distribution.draw(count, _SEED) * self._signs + 0.0

    def consistent(self, points: Floats) -> Floats:
        """The points, with each column that follows from others made to agree with them."""
        if not self._distribution.relations or not len(points):
            return points
        return self._distribution.completed(points * self._signs) * self._signs + 0.0
