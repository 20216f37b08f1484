"""How far beyond its sample each column may reach, and observations that are stretched that far.

The constants were chosen on other distributions, ratios and sizes than those of the published grid.
"""

from functools import cached_property

import numpy as np

from pyomo_ucb.arrays import Floats, Ints

_MOST_IN_TAIL = 30  # values, whose mean excess measures a tail; at most half the sample
_EXCESSES, _PER_SKEW, _MOST_SKEW = 1.8, 6.0, 0.22  # the reach in mean excesses, and its rise with the L-skewness
_LUCK = 0.3  # how much of an extreme's own surprise is taken off its reach
_LEAST = 0.15  # of the extreme's distance from the mean
_SAMPLE = 2000  # observations, from which the skewness is taken


def _reach(data: Floats, mean: Floats) -> Floats:
    """For each column, how far above its highest value the observation not yet seen is put."""
    count = len(data)
    tail = min(max(count // 2, 1), _MOST_IN_TAIL)
    top = np.sort(np.partition(data, count - tail - 1, axis=0)[-tail - 1 :], axis=0)
    excess = top[1:].mean(axis=0) - top[0]
    skew = np.clip(_skewness(data[:: -(-count // _SAMPLE)]), 0.0, _MOST_SKEW)
    reach = excess * (_EXCESSES + _PER_SKEW * skew) * min(1.0, 30 / count) ** 0.1
    expected_top = top[0] + excess * (1 / np.arange(1, tail + 1)).sum()  # were the tail exponential
    return np.maximum(reach - _LUCK * (top[-1] - expected_top), _LEAST * (top[-1] - mean))


def _skewness(data: Floats) -> Floats:
    """Hosking's L-skewness, which one extreme value moves little."""
    ordered, place = np.sort(data, axis=0) - data.mean(axis=0), np.linspace(0, 1, len(data))
    scale = (2 * place - 1) @ ordered
    return np.divide((6 * place**2 - 6 * place + 1) @ ordered, scale, out=np.zeros(len(scale)), where=scale > 0)


class Tails:
    """Of at least two observations, within the support from `lower` to `upper`.

    A column keeps the character that all its values have: their sign, if it `keeps_signs`; being an integer; being 0
    or 1. So does the table: a linear relation among its columns stays true.
    """

    def __init__(self, data: Floats, lower: Floats, upper: Floats, keeps_signs: bool = True) -> None:
        self._data, self._mean = data, data.mean(axis=0)
        self._low, self._high = data.min(axis=0), data.max(axis=0)
        self._up, self._down = _reach(data, self._mean), _reach(-data, -self._mean)
        self._is_integer = (data == np.round(data)).all(axis=0) & (self._low < self._high)
        self.never_negative = keeps_signs & (self._low >= 0) & (lower == -np.inf)
        self.never_positive = keeps_signs & (self._high <= 0) & (upper == np.inf)
        self.yes_or_no = self._is_integer & (self._low == 0) & (self._high == 1) & (upper == np.inf)
        self._lower = np.minimum(np.where(self.never_negative, 0.0, lower), self._low)
        self._upper = np.maximum(np.where(self.yes_or_no, 1.0, np.where(self.never_positive, 0.0, upper)), self._high)

    def extreme_rows(self, most: int) -> Ints:
        """Observations that hold some column's highest or lowest value; the furthest-reaching columns first."""
        order = np.argsort(-np.concatenate([self._up, self._down]), kind="stable")
        rows = np.concatenate([self._data.argmax(axis=0), self._data.argmin(axis=0)])[order]
        return np.array(list(dict.fromkeys(rows.tolist()))[:most], dtype=int)

    def stretched(self, rows: Ints, times: float = 1.0) -> Floats:
        """These observations, with each extreme moved `times` its reach outward, and values near the mean hardly."""
        values = self._data[rows]
        is_high = values > self._mean
        highest, lowest = self._high + times * self._up, self._low - times * self._down
        # A quantity that has never been 0 may come near it, but something may be divided by it.
        with np.errstate(all="ignore"):
            lowest = np.where((self._lower == 0) & (self._low > 0), self._low * np.exp(lowest / self._low - 1), lowest)
            toward_zero = self._high * np.exp(highest / self._high - 1)
            highest = np.where((self._upper == 0) & (self._high < 0), toward_zero, highest)
        extreme = np.where(is_high, self._high, self._low)
        distance = extreme - self._mean
        outward = np.divide(values - self._mean, distance, out=np.zeros(values.shape), where=distance != 0)
        moves = (np.where(is_high, highest, lowest) - extreme) * outward**2
        if self._basis is not None:
            return self._within_relations(values, moves)
        moved = np.where(self._is_integer, values + np.trunc(moves + 0.7 * np.sign(moves)), values + moves)
        is_positive = self._is_integer & (self._lower == 0) & (self._low > 0)
        return np.clip(moved, np.where(is_positive, 1.0, self._lower), self._upper)

    def admissible(self, points: Floats) -> Floats:
        """The points within the support, and with the integer columns rounded at random, so that no mean moves."""
        rounded = np.floor(points + np.random.default_rng(0).random(points.shape))
        return np.clip(np.where(self._is_integer, rounded, points), self._lower, self._upper)

    def at_the_ends(self, rows: Ints) -> Floats:
        """These observations with each value at the support's end on its side, where one other than 0 is stated."""
        values = self._data[rows]
        ends = np.where(values > self._mean, self._upper, self._lower)
        is_stated = np.isfinite(ends) & (ends != 0) & (self._low < self._high)
        if not is_stated.any() or self._basis is not None:
            return values[:0]
        return np.where(is_stated, ends, values)

    @cached_property
    def _basis(self) -> Floats | None:
        """The directions in which the data vary, if the columns have a relation beyond being multiples of another."""
        sample, width = self._data[:_SAMPLE], self._high - self._low
        varied = width > 0
        if not 2 < varied.sum() < len(sample) - 1:
            return None
        centred = (sample - sample.mean(axis=0))[:, varied] / width[varied]
        products = centred.T @ centred
        sizes, directions = np.linalg.eigh(products)
        kept = sizes > 1e-12 * sizes.max()
        lengths = np.sqrt(np.maximum(np.diag(products), 1e-300))
        is_multiple = np.triu(np.abs(products) > (1 - 1e-10) * np.outer(lengths, lengths), 1).any(axis=0)
        if kept.sum() >= (~is_multiple).sum():
            return None
        basis = np.zeros((len(width), kept.sum()))
        basis[varied] = directions[:, kept]
        return basis

    def _within_relations(self, values: Floats, moves: Floats) -> Floats:
        """Each observation moved only along the sample's own directions, and only as far as the support allows."""
        assert self._basis is not None
        width = np.where(self._high > self._low, self._high - self._low, 1.0)
        moves = (moves / width) @ self._basis @ self._basis.T * width
        slack = np.where(moves > 0, self._upper, self._lower) - values
        shares = np.divide(slack, moves, out=np.ones(moves.shape), where=np.abs(moves) > 1e-12 * width)
        return values + moves * np.clip(0.99 * shares.min(axis=1, keepdims=True), 0.0, 1.0)
