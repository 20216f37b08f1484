"""Bayesian inference on one sample, over families that are each a power transformation and a standard shape.

The location and the scale are integrated out on a grid, so the prediction allows for their error.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.fitting.marginals.curve import LEVELS, Curve
from pyomo_ucb.fitting.marginals.shapes import EDGES, SHAPES, spread, table_for
from pyomo_ucb.fitting.pooling import log_sum, normalised


class _Scale(NamedTuple):
    """A transformation, its prior weight, and that of each shape on it in the order of SHAPES."""

    name: str
    power: float
    weight: float
    shapes: tuple[float, ...] = (10, 1.2, 0.6, 0.6, 0.2)
    margin: float = 0.0  # if not 0, it starts from a threshold just below the values, or if negative just above


_SCALES = (
    _Scale("", 1, 1.0, (10, 2.5, 2.5, 1.5, 3, 1, 1, 0.5, 1, 0.7, 0.7, 0.4, 0.8, 0.5, 0.3, 0.3)),
    _Scale("on a shifted log scale", 0, 0.04, (10,), 0.25),
    _Scale("on a shifted log scale", 0, 0.02, (10,), 0.07),
    _Scale("on a mirrored log scale", 0, 0.02, (10,), -0.2),
    _Scale("on a 2/3-power scale", 2 / 3, 0.5),
    _Scale("on a cube-root scale", 1 / 3, 1.0),
    _Scale("on a log scale", 0, 1.0),
    _Scale("on an inverse cube-root scale", -1 / 3, 0.12),
)
_WITHOUT_BOUNDS = 4  # the first so many need no bound to start from
FAMILIES = [f"{SHAPES[at]} {scale.name}".strip() for scale in _SCALES for at in range(len(scale.shapes))]
PRIOR: Floats = normalised(np.log([scale.weight * shape for scale in _SCALES for shape in scale.shapes]))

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
    step: float = 0.0  # to which they had been rounded

    def __len__(self) -> int:
        return len(self.values)

    def part(self, span: slice) -> "Sample":
        return replace(self, values=self.values[span], at_least=self.at_least[span])

    @property
    def is_never_negative(self) -> bool:
        return self.lower + self.step / 2 >= 0

    @property
    def is_censored(self) -> bool:
        return not np.isnan(self.at_least).all()

    def imputed(self, curve: Curve) -> "Sample":
        """With each censored value guessed as a quantile of the curve beyond its limit."""
        censored, values = np.flatnonzero(~np.isnan(self.at_least)), self.values.copy()
        limits = self.at_least[censored]
        places, reached = (np.arange(len(censored)) + 0.5) / len(censored), curve.level_of(limits)
        places = np.random.default_rng(0).permutation(places)
        values[censored] = np.maximum(curve.at(reached + places * (1 - reached)), limits)
        order = np.argsort(values, kind="stable")
        return replace(self, values=values[order], at_least=self.at_least[order])

    def with_threshold(self, margin: float) -> "Sample":
        """With one bound only, beyond the lowest value by this share of its distance from the median."""
        extreme = self.values[0 if margin > 0 else -1]
        distance = max(abs(self.values[len(self) // 2] - extreme), 0.1 * spread(self.values))
        threshold = extreme - margin * distance * (30 / len(self)) ** 0.4
        return (
            replace(self, lower=threshold, upper=np.inf)
            if margin > 0
            else replace(self, lower=-np.inf, upper=threshold)
        )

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


class _OnScale:
    """The likelihood of each shape, location and scale, for the values under one transformation."""

    def __init__(self, sample: Sample, scale: _Scale) -> None:
        sample = sample.with_threshold(scale.margin) if scale.margin else sample
        power, shapes = scale.power, len(scale.shapes)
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

    def _binned(self, transformed: Floats) -> tuple[Ints, Floats]:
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
        self._fits = [
            _OnScale(sample, scale) for scale in (_SCALES if sample.is_bounded else _SCALES[:_WITHOUT_BOUNDS])
        ]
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
        # What lies beyond a bound is put at it. What lies beyond the reach is left out.
        low, high = self._ends()
        first, last = (
            0 if low == self.sample.lower else below[0],
            weights.sum() if high == self.sample.upper else below[-1],
        )
        curve = Curve(np.interp(first + LEVELS * (last - first), below, points))
        weights /= weights.sum()

        def variance(grid: Floats) -> float:
            return float(weights @ (grid - weights @ grid) ** 2 + grid.var() / 100)

        return Prediction(curve, variance(table.locations) * curve.spread**2, variance(table.log_scales))

    def _ends(self) -> tuple[float, float]:
        sample, values = self.sample, self.sample.values
        mean, scale = values.mean(), spread(values)
        low = max(sample.lower, values[0] - _REACH * max(mean - values[0], scale))
        high = min(sample.upper, values[-1] + _REACH * max(values[-1] - mean, scale))
        return low, high

    def _points(self) -> Floats:
        """Where the distribution function is computed: densely among the values, and near the ends."""
        mean, scale = self.sample.values.mean(), spread(self.sample.values)
        low, high = self._ends()
        first, last = np.arcsinh((np.array([low, high]) - mean) / scale)
        central = mean + scale * np.sinh(np.linspace(first, last, 200))
        near = np.geomspace(1e-4, 1, 30)
        ends = low + (mean - low) * near, high - (high - mean) * near
        return np.sort(np.concatenate([central[1:-1], *ends]))
