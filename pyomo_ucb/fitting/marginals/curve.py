"""A distribution on the line, held as its quantiles at fixed levels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from pyomo_ucb.arrays import Floats

LEVELS: Floats = ndtr(np.linspace(-3.7, 3.7, 149))
_MASSES = np.diff(np.r_[0, (LEVELS[1:] + LEVELS[:-1]) / 2, 1])


@dataclass(frozen=True, eq=False)
class Curve:
    """`quantiles` are at `LEVELS`. They are all equal for a single value."""

    quantiles: Floats

    @staticmethod
    def point(value: float) -> "Curve":
        return Curve(np.full(len(LEVELS), value))

    @cached_property
    def mean(self) -> float:
        return float(_MASSES @ self.quantiles)

    @cached_property
    def spread(self) -> float:
        """As `shapes.spread` is for a sample."""
        return float(np.sqrt(np.pi) * _MASSES @ ((2 * LEVELS - 1) * (self.quantiles - self.mean)))

    @cached_property
    def skewness(self) -> float:
        """Hosking's L-skewness."""
        third = _MASSES @ ((6 * LEVELS**2 - 6 * LEVELS + 1) * (self.quantiles - self.mean))
        return float(np.sqrt(np.pi) * third / self.spread) if self.spread > 0 else 0.0

    def at(self, levels: Floats) -> Floats:
        return np.interp(levels, LEVELS, self.quantiles)

    def level_of(self, values: Floats) -> Floats:
        return np.interp(values, self.quantiles, LEVELS)

    def moved(self, mean: float, spread: float, lower: float, upper: float) -> "Curve":
        """The same shape with about this mean and spread. Quantiles near a bound move less, and stay inside it."""
        curve = self
        for _ in range(3):
            values, ratio = curve.quantiles, spread / curve.spread if curve.spread > 0 else 1.0
            shift = mean - curve.mean + (ratio - 1) * (values - curve.mean)
            space = np.maximum(np.where(shift < 0, values - lower, upper - values), 1e-300)
            with np.errstate(over="ignore"):
                share = np.clip(np.abs(shift) / space, 1e-9, 1e9)
            curve = Curve(np.sort(values + shift * np.tanh(share) / share))
        return curve

    def misfit(self, ordered: Floats) -> float:
        """The Cramér-von Mises statistic of sorted values."""
        count = len(ordered)
        return float(((self.level_of(ordered) - (np.arange(count) + 0.5) / count) ** 2).sum() + 1 / (12 * count))

    def toward(self, ordered: Floats, share: float) -> "Curve":
        """Moved this share of the way to the quantiles of sorted values."""
        levels = (np.arange(len(ordered)) + 0.5) / len(ordered)
        return Curve(np.sort(self.quantiles + share * np.interp(LEVELS, levels, ordered - self.at(levels))))
