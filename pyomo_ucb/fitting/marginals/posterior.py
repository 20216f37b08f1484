"""Bayesian inference on one sample, over families that are each a power transformation and a standard shape.

The location and the scale are integrated out on a grid, so the prediction allows for their error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.fitting.marginals.curve import LEVELS, Curve
from pyomo_ucb.fitting.marginals.shapes import EDGES, SHAPES, spread, table_for
from pyomo_ucb.fitting.pooling import log_sum, normalised

# For each power: its name, its prior weight, and that of each shape in the order of SHAPES.
_PLAIN = (10, 2.5, 2.5, 1.5, 3, 1, 1, 0.5, 1, 0.7, 0.7, 0.4, 0.8, 0.5, 0.3, 0.3)
_TRANSFORMED = (10, 1.2, 0.6, 0.6, 0.2)
_POWERS = {
    1.0: ("", 1.0, _PLAIN),
    2 / 3: ("on a 2/3-power scale", 0.5, _TRANSFORMED),
    1 / 3: ("on a cube-root scale", 1.0, _TRANSFORMED),
    0.0: ("on a log scale", 1.0, _TRANSFORMED),
    -1 / 3: ("on an inverse cube-root scale", 0.12, _TRANSFORMED),
}
FAMILIES = [f"{SHAPES[at]} {name}".strip() for name, _, shapes in _POWERS.values() for at in range(len(shapes))]
PRIOR: Floats = normalised(np.log([weight * shape for _, weight, shapes in _POWERS.values() for shape in shapes]))

_REACH = 3.0  # how far the prediction may pass an extreme value, in that value's distances from the mean


@dataclass(frozen=True)
class Sample:
    """Sorted values strictly between two bounds, not all equal.

    Where `at_least` is not NaN, the value is a guess at a censored one, of which only that limit is known.
    """

    values: Floats
    at_least: Floats
    lower: float
    upper: float

    def __len__(self) -> int:
        return len(self.values)

    def part(self, span: slice) -> "Sample":
        return Sample(self.values[span], self.at_least[span], self.lower, self.upper)

    def transformed(self, x: Floats, power: float) -> Floats:
        """Box and Cox's power of the distance from each finite bound. With two, it is Tukey's folded power."""
        if power == 1:
            return x
        total = np.zeros(len(x))
        for sign, distance in self._distances(x):
            total += sign * (np.log(distance) if power == 0 else distance**power / power)
        return total

    def log_slope(self, x: Floats, power: float) -> Floats:
        if power == 1:
            return np.zeros(len(x))
        return np.log(sum(distance ** (power - 1) for _, distance in self._distances(x)))

    def _distances(self, x: Floats) -> list[tuple[int, Floats]]:
        ends = (1, self.lower), (-1, self.upper)
        least = 1e-12 * (self.values[-1] - self.values[0])
        return [(sign, np.maximum(sign * (x - end), least)) for sign, end in ends if np.isfinite(end)]

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.lower) or np.isfinite(self.upper))


class Prediction(NamedTuple):
    """The distribution of the next value, and the variances of the estimates of its mean and its log spread."""

    curve: Curve
    mean_variance: float
    spread_variance: float


class _OnePower:
    """The likelihood of each shape, location and scale, for the values under one transformation."""

    def __init__(self, sample: Sample, power: float, shapes: int) -> None:
        self._sample, self._power, self._shapes = sample, power, shapes
        transformed, is_exact = sample.transformed(sample.values, power), np.isnan(sample.at_least)
        self._centre, self._scale = transformed.mean(), max(spread(transformed), 1e-300)
        self.table = table = table_for(int(is_exact.sum()))
        bins, counts = self._binned(transformed[is_exact])
        likelihood = np.einsum("b,bsp->sp", counts, table.log_density[bins, :shapes]).astype(float)
        if not is_exact.all():
            bins, counts = self._binned(sample.transformed(sample.at_least[~is_exact], power))
            above = 1 - (table.below[bins, :shapes] + table.below[bins + 1, :shapes]) / 2
            likelihood += np.einsum("b,bsp->sp", counts, np.log(np.maximum(above, 1e-7)))
        totals = log_sum(likelihood)
        self.weights = np.exp(likelihood - totals[:, None])  # of each location and scale, given the shape
        # The prior is flat in the log of the scale, and in the location as measured in the values' own units.
        slopes = sample.log_slope(sample.values, power) - np.log(self._scale)
        self.evidence = totals + table.log_cell + slopes[is_exact].sum() - slopes.mean()

    def _binned(self, transformed: Floats) -> tuple[Floats, Floats]:
        counts = np.bincount(np.searchsorted(EDGES[1:-1], (transformed - self._centre) / self._scale))
        bins = np.flatnonzero(counts)
        return bins, counts[bins].astype(np.float32)

    def below(self, x: Floats, shares: Floats) -> Floats:
        """The predictive distribution function, with these shares for the shapes."""
        weights = (shares[:, None] * self.weights).astype(np.float32).ravel()
        at_edges = self.table.below[:, : self._shapes].reshape(len(EDGES), -1) @ weights
        return np.interp((self._sample.transformed(x, self._power) - self._centre) / self._scale, EDGES, at_edges)


class Posterior:
    """`evidence` is the log marginal likelihood of each of `FAMILIES`."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        powers = list(_POWERS) if sample.is_bounded else [1.0]
        self._fits = [_OnePower(sample, power, len(_POWERS[power][2])) for power in powers]
        found = np.concatenate([fit.evidence for fit in self._fits])
        self.evidence: Floats = np.r_[found, np.full(len(PRIOR) - len(found), -np.inf)]

    @property
    def total_evidence(self) -> float:
        possible = np.isfinite(self.evidence)
        return float(log_sum(self.evidence + np.log(PRIOR / PRIOR[possible].sum())))

    def prediction(self, shares: Floats) -> Prediction:
        """The average of the families' predictions, with these shares."""
        points, table = self._points(), self._fits[0].table
        below, weights, start = np.zeros(len(points)), np.zeros(len(table.locations)), 0
        for fit in self._fits:
            own = shares[start : start + len(fit.evidence)]
            start += len(own)
            if own.sum() > 1e-3:
                below += fit.below(points, own)
                weights += own @ fit.weights
        below = np.maximum.accumulate(below)
        curve = Curve(np.interp(below[0] + LEVELS * (below[-1] - below[0]), below, points))
        weights /= weights.sum()

        def variance(grid: Floats) -> float:
            return float(weights @ (grid - weights @ grid) ** 2 + grid.var() / 100)

        return Prediction(curve, variance(table.locations) * curve.spread**2, variance(table.log_scales))

    def _points(self) -> Floats:
        """Where the distribution function is computed: densely among the values, and near the ends."""
        sample, values = self.sample, self.sample.values
        mean, scale = values.mean(), spread(values)
        low = max(sample.lower, values[0] - _REACH * max(mean - values[0], scale))
        high = min(sample.upper, values[-1] + _REACH * max(values[-1] - mean, scale))
        central = mean + scale * np.sinh(np.linspace(*np.arcsinh((np.array([low, high]) - mean) / scale), 200))
        near = np.geomspace(1e-4, 1, 30)
        ends = low + (mean - low) * near, high - (high - mean) * near
        return np.sort(np.concatenate([central[1:-1], *ends]))
