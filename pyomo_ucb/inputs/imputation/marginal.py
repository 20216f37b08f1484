"""The distribution of one entry: Kaplan and Meier's estimate where there are data, and a fitted tail beyond them."""

from fractions import Fraction

import numpy as np
from scipy.special import gammaincc, log_ndtr, ndtri

from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.inputs.imputation.tobit import fit_tobit

_GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples fill the unit interval evenly
_SMALL_TAIL = 0.05  # of the observations: if fewer are censored past the largest exact value, the tail is not tested
_MISFIT = 1.1  # by which the fitted hazard may exceed the true one
_LOW_SHARE = 0.2  # of the exact values: the lowest count only as low, since their sizes say little of the upper tail


class Marginal:
    """Maps an entry's values to standard normal scores, and back.

    A Tobit regression removes the effect of the features. The distribution of its residuals is estimated by Kaplan and
    Meier's method, as Buckley and James (1979) do. Past the largest exact residual it follows the Tobit model's tail.

    Attributes:
        scores: each observation's score. It is a lower bound where the value is censored, and -inf where it is missing.
        tail_p_value: small if the data contradict the fitted tail, by showing that the true one is heavier.
    """

    def __init__(
        self, values: Floats, censored: Bools, design: Floats, weights: Floats, quantile: float | None = None
    ) -> None:
        present = ~np.isnan(values)
        self._design, self._step = design, _step(values[present])
        self._is_count = self._step is not None
        if self._step is not None:
            values = np.round(values / float(self._step))
        self._exact = np.unique(values[present & ~censored])
        self._has_tail = bool(censored.any())
        self._least = np.where(censored, values + self._is_known_to_exceed(values[censored]), -np.inf)
        if self._exact[0] >= 0:
            present &= self._least != 0  # a period without any stock says nothing of its demand

        smooth, sides = self._continuous(np.where(censored, self._least, values)[present], censored[present])
        low = np.quantile(smooth[sides == 0], _LOW_SHARE)
        is_low = (smooth < low) & (sides <= 0)
        fitted = np.where(is_low, low, smooth), np.where(is_low, -1.0, sides)
        self._tobit = fit_tobit(*fitted, design[present], weights[present], quantile)
        residuals = self._tobit.residuals(smooth, design[present])
        self._residuals, self._scores = _kaplan_meier(residuals, censored[present], weights[present])
        self.tail_p_value = _tail_p_value(residuals, censored[present])
        distinct, places = np.unique(self._residuals, return_inverse=True)
        mean_scores = np.bincount(places, self._scores) / np.bincount(places)
        self.scores = np.full(len(values), -np.inf)
        self.scores[present] = _extended(residuals, distinct, mean_scores)

    def _is_known_to_exceed(self, limits: Floats) -> bool:
        """Whether the stock was always the same count, and periods that sold exactly that many are not flagged."""
        return bool(self._is_count and len(limits) and np.ptp(limits) == 0 and limits[0] == self._exact[-1] > 0)

    def _continuous(self, values: Floats, censored: Bools) -> tuple[Floats, Floats]:
        """The values to be fitted, and the side on which each is censored.

        A count k is spread over the interval from k to k + 1. A zero among positive values says only that the value is
        below them, so that many zeros do not distort the tail.
        """
        positive = self._exact[self._exact > 0]
        has_zeros = values.min() == 0 and len(positive) > 0
        self._zero_up_to = (1.0 if self._is_count else positive[0] / 2) if has_zeros else -np.inf
        is_zero = (values == 0) & has_zeros
        if self._is_count:
            values = values + np.where(censored, 0, np.arange(1, len(values) + 1) * _GOLDEN % 1)
        sides = np.where(censored, 1.0, np.where(is_zero, -1.0, 0.0))
        return np.where(is_zero, self._zero_up_to, values), sides

    def values(self, scores: Floats, where: Bools) -> Floats:
        """The values that have these scores, in the observations that `where` selects."""
        residuals = _extended(scores, self._scores, self._residuals)
        values = self._tobit.values(residuals, self._design[where])
        values[values <= self._zero_up_to * (1 + 1e-9)] = 0.0
        if self._is_count:
            values = np.floor(values)
        # A missing value becomes one that was observed, which the model is sure to accept.
        nearest = self._exact[np.searchsorted((self._exact[1:] + self._exact[:-1]) / 2, values)]
        least = self._least[where]
        is_kept = np.isfinite(least) | (self._has_tail & (values > self._exact[-1]))
        values = np.where(is_kept, np.maximum(values, least), nearest)
        return values if self._step is None else values * self._step.numerator / self._step.denominator


def _step(values: Floats) -> Fraction | None:
    """The unit that the values count, such as 1, packs of 6 or half kilos; None if they are continuous."""
    distinct = np.unique(values)
    for denominator in (1, 10, 100):
        numerators = np.round(distinct * denominator)
        if np.abs(numerators).max() < 2**53 and (numerators / denominator == distinct).all():
            is_evident = len(distinct) > 3  # a few values share a factor by chance
            return Fraction(int(np.gcd.reduce(numerators.astype(np.int64))) if is_evident else 1, denominator)
    return None


def _kaplan_meier(residuals: Floats, censored: Bools, weights: Floats) -> tuple[Floats, Floats]:
    """The exact residuals in order, and the normal score at the middle of each one's step in the survival function."""
    order = np.lexsort((censored, residuals))
    is_exact, weights = ~censored[order], weights[order]
    at_risk = np.cumsum(weights[::-1])[::-1]
    after = np.cumprod(1 - weights[is_exact] / at_risk[is_exact])
    before = np.r_[1.0, after[:-1]]
    return residuals[order][is_exact], -ndtri((before + after) / 2)


def _tail_p_value(residuals: Floats, censored: Bools) -> float:
    """Test whether the largest exact residuals are too few for the many periods that are censored above them.

    That happens where demand has a second mode above the stock. Under the fit, the cumulative hazard that passes
    between the last k exact residuals has a gamma distribution.
    """
    exact = np.sort(residuals[~censored])
    if np.mean(censored & (residuals >= exact[-1])) < _SMALL_TAIL:
        return 1.0
    count = min(max(len(exact) // 10, 5), len(exact) - 1)
    hazards = np.maximum(log_ndtr(-exact[-count - 1]) - log_ndtr(-residuals), 0)
    return float(gammaincc(count + 1, hazards.sum() / _MISFIT))


def _extended(points: Floats, knots: Floats, values: Floats) -> Floats:
    """Linear interpolation, which goes on with a slope of 1 beyond the knots."""
    return np.interp(points, knots, values) + points - np.clip(points, knots[0], knots[-1])
