"""Standard densities, tabulated at many locations and scales so that a likelihood is a sum of table rows."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pyomo_ucb.arrays import Floats

EDGES: Floats = 2 * np.sinh(np.linspace(-3.4, 3.4, 321))
"""The bins of a standardised value: narrow in the centre, and reaching to 30 standard deviations."""

# The first five are also tried on transformed values.
SHAPES = (
    "normal", "slightly heavy-tailed", "heavy-tailed", "light-tailed", "uniform",
    "very heavy-tailed", "triangular", "two-peaked",
    "slightly right-skewed", "right-skewed", "exponential", "right-shouldered",
    "slightly left-skewed", "left-skewed", "mirrored exponential", "left-shouldered",
)  # fmt: skip

_POINTS = 2 * np.sinh(np.linspace(-5, 5, 4001))
_STEPS = np.linspace(-2.6, 2.6, 11)  # of the location and the log of the scale, in standard errors
_LEAST_DENSITY = 1e-7


def _density(shape: str, x: Floats) -> Floats:
    """Up to a factor, at any location and scale."""
    if "left" in shape or "mirrored" in shape:
        return _density(shape.replace("left", "right").removeprefix("mirrored "), -x)

    def student(degrees: float) -> Floats:
        return (1 + x**2 / degrees) ** (-(degrees + 1) / 2)

    def gamma(order: float) -> Floats:
        shifted = np.maximum(x + order, 0.0)
        return shifted ** (order - 1) * np.exp(-shifted)

    def normal(mean: float) -> Floats:
        return np.exp(-((x - mean) ** 2) / 2)

    return {
        "normal": normal(0),
        "slightly heavy-tailed": student(8),
        "heavy-tailed": student(4),
        "very heavy-tailed": student(2.5),
        "light-tailed": ndtr((1 - np.abs(x)) / 0.3),
        "uniform": ndtr((1 - np.abs(x)) / 0.025),
        "triangular": np.maximum(1 - np.abs(x), 0.0),
        "two-peaked": normal(-1.6) + normal(1.6),
        "slightly right-skewed": gamma(10),
        "right-skewed": gamma(3),
        "exponential": ndtr((x + 1) / 0.04) * np.exp(-np.maximum(x + 1, 0.0)),
        "right-shouldered": 0.8 * normal(0) + 0.2 * normal(3.2),
    }[shape]


@cache
def _standard(shape: str) -> tuple[Floats, Floats]:
    """Points and the distribution function at them, for a mean of 0 and a `spread` of 1."""
    mass = _density(shape, _POINTS) * np.gradient(_POINTS)
    mass /= mass.sum()
    below = np.cumsum(mass) - mass / 2
    return (_POINTS - mass @ _POINTS) / (np.sqrt(np.pi) * mass @ ((2 * below - 1) * _POINTS)), below


def spread(ordered: Floats) -> float:
    """Downton's estimate of the standard deviation from sorted values, which an outlier moves little."""
    if len(ordered) < 2:
        return 0.0
    return float(np.sqrt(np.pi) * np.linspace(-1, 1, len(ordered)) @ (ordered - ordered[0]) / len(ordered))


class Table(NamedTuple):
    """Each shape at each pair of a location and a scale. The arrays are bins × shapes × pairs."""

    log_density: Floats
    below: Floats  # the probability below each edge
    locations: Floats
    log_scales: Floats
    log_cell: float  # the area that one pair stands for


def table_for(count: int) -> Table:
    """The table whose locations and scales cover what a standardised sample of this size leaves uncertain."""
    return _table(2 ** round(np.log2(max(count, 4))))


@lru_cache(maxsize=8)
def _table(count: int) -> Table:
    steps = _STEPS / np.sqrt(count)
    locations, log_scales = (grid.ravel() for grid in np.meshgrid(steps, 0.85 * steps))
    standardised = (EDGES[:, None] - locations) / np.exp(log_scales)
    below = np.stack([np.interp(standardised, *_standard(shape)) for shape in SHAPES], axis=1)
    density = np.diff(below, axis=0) / np.diff(EDGES)[:, None, None]
    log_density = np.log(np.maximum(density, _LEAST_DENSITY).astype(np.float32))
    log_cell = float(np.log(0.85 * (steps[1] - steps[0]) ** 2))
    return Table(log_density, below.astype(np.float32), locations, log_scales, log_cell)
