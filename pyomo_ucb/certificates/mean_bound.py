"""An upper confidence bound on a mean, from a sample and the highest value that it may have missed."""

import math

import numpy as np
from scipy.special import ndtr

from pyomo_ucb.arrays import Floats

_MOST_VALUES = 400  # beyond which all but the extremes are merged into groups
_EXTREMES = 50


def mean_bound(values: Floats, unseen: float, confidence: float, inflation: float = 1.0) -> float:
    """Gaffke's bound, in which the highest value that may have been missed is at least as high as those seen."""
    return dirichlet_quantile(values, max(unseen, values.max()), confidence, inflation)


def dirichlet_quantile(values: Floats, unseen: float, confidence: float, inflation: float = 1.0) -> float:
    """The `confidence` quantile of the mean of the values and `unseen`, under uniform random weights.

    `inflation` is how many dependent values are worth one independent one. The weights are gamma variables over
    their sum, so the quantile follows from a saddlepoint approximation, with no random draws.
    """
    values, shapes = _grouped(values)
    values, shapes = np.append(values, unseen), np.append(shapes / inflation, 1.0)
    low, spread = values.min(), np.ptp(values)
    if spread == 0:
        return float(low)
    values = (values - low) / spread
    left, right = 0.0, 1.0
    level, tilt = float(shapes @ values / shapes.sum()), 0.0
    step = float(np.sqrt(shapes @ (values - level) ** 2)) / shapes.sum()
    level = min(max(level + step * (2 * confidence - 1) * 1.8 + 0.01 * step, level / 2), (1 + level) / 2)
    for _ in range(60):
        chance, density, tilt = _chance_below(values - level, shapes, tilt)
        left, right = (level, right) if chance < confidence else (left, level)
        newton = level + (confidence - chance) / max(density, 1e-300)
        if abs(chance - confidence) < 1e-9 * (1 - confidence) or right - left < 1e-12:
            break
        level = newton if left < newton < right else (left + right) / 2
    return float(low + spread * level)


def _grouped(values: Floats) -> tuple[Floats, Floats]:
    """Few enough values, each with how many of the given ones it stands for."""
    if len(values) <= _MOST_VALUES:
        return values, np.ones(len(values))
    count, edge = len(values), np.arange(_EXTREMES)
    # Narrow groups in the tails, where neighbours differ most.
    inner = _EXTREMES + (count - 2 * _EXTREMES) * (1 - np.cos(np.linspace(0, np.pi, _MOST_VALUES - 2 * _EXTREMES))) / 2
    starts = np.unique(np.concatenate([edge, inner.astype(int), count - 1 - edge]))
    sizes = np.diff(starts, append=count).astype(float)
    return np.add.reduceat(np.sort(values), starts) / sizes, sizes


def _chance_below(offsets: Floats, shapes: Floats, tilt: float) -> tuple[float, float, float]:
    """P(Σ gamma(shape)·offset <= 0) by Lugannani and Rice; about its rate of change in a shift; the saddlepoint."""
    left, right = 1 / offsets.min(), 1 / offsets.max()
    tilt = tilt if left < tilt < right else 0.0
    for _ in range(100):
        tilted = offsets / (1 - tilt * offsets)
        slope, curvature = float(shapes @ tilted), float(shapes @ tilted**2)
        if abs(slope) < 1e-11 * math.sqrt(curvature):
            break
        left, right = (tilt, right) if slope < 0 else (left, tilt)
        newton = tilt - slope / curvature
        tilt = newton if left < newton < right else (left + right) / 2
    root = math.copysign(math.sqrt(max(2 * float(shapes @ np.log1p(-tilt * offsets)), 0.0)), tilt)
    normal = math.exp(-(root**2) / 2) / math.sqrt(2 * math.pi)
    if abs(root) < 1e-4:  # at the mean, the correction is a sixth of the skewness
        correction = float(shapes @ tilted**3) / (3 * curvature**1.5)
    else:
        correction = 1 / root - 1 / (tilt * math.sqrt(curvature))
    return float(ndtr(root)) + normal * correction, normal * float(shapes.sum()) / math.sqrt(curvature), tilt
