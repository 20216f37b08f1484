"""The distributions on a line that pass a test of fit (Bertsimas, Gupta and Kallus, eq. 7).

Each is a set of masses for the N + 1 intervals that the sorted observations cut the support into. With F the
running sums of the masses and c the intervals' costs, the expected cost is `c[N] + Σ (c[i] - c[i+1])·F[i]`.
"""

from abc import abstractmethod

import numpy as np

from pyomo_ucb.ambiguity.base import WeightSet
from pyomo_ucb.ambiguity.search import tilt_to
from pyomo_ucb.ambiguity.weights.divergence import relative_entropy
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.errors import OptionError

TESTS = ("ks", "kuiper", "cvm", "watson", "ad")


def centres(count: int) -> Floats:
    """The running sums that fit best under every test."""
    return (np.arange(count) + 0.5) / count


def statistic(test: str, sums: Floats) -> Floats:
    """Eq. 7, for each row of sorted distribution-function values."""
    count = sums.shape[-1]
    middle = centres(count).astype(sums.dtype)
    if test == "ad":
        # Summed as a divergence from the best fit, since the printed form cancels to a few digits.
        with np.errstate(divide="ignore"):
            terms = np.log(middle / sums) @ middle + np.log((1 - middle) / (1 - sums)) @ (1 - middle)
        best = centres(count)
        return np.sqrt(np.maximum(2 * terms.astype(float) / count - 1 - 4 * (best @ np.log(best)) / count, 0.0))
    off = sums - middle
    if test in ("ks", "kuiper"):
        above, below = off.max(axis=-1) + 0.5 / count, 0.5 / count - off.min(axis=-1)
        return np.maximum(above, below) if test == "ks" else above + below
    squares = np.einsum("...i,...i", off, off) / count - (off.mean(axis=-1) ** 2 if test == "watson" else 0.0)
    return np.sqrt(np.maximum(squares, 0.0) + 1 / (12 * count**2))


class _FitSet(WeightSet):
    def __init__(self, test: str, count: int, threshold: float) -> None:
        self._test, self._count, self._threshold, self._centres = test, count, threshold, centres(count)
        self._least = float(statistic(test, self._centres))
        if threshold < self._least * (1 - 1e-12):
            raise OptionError(
                f"No distribution passes the {test} test at threshold={threshold:g}: with {count} observations its "
                f"statistic is at least {self._least:.6g}. Raise the threshold, or leave it to `confidence`."
            )
        self._shifts = test in ("kuiper", "watson")  # these ignore a common shift of all the running sums

    def bound(self, model: Model, costs: Affine) -> Affine:
        raised = model.variables("interval_cost", len(costs))  # their surplus is the multiplier of the masses' signs
        model.constrain("interval_cost", raised - costs, lower=0.0)
        if self._shifts:
            model.constrain("shift", raised[0] - raised[-1], 0.0, 0.0)
        return raised[-1] + self._support(model, raised[:-1] - raised[1:])

    @abstractmethod
    def _support(self, model: Model, drops: Affine) -> Affine:
        """The highest `drops·F` over all F that pass, monotone or not."""


class Band(_FitSet):
    """ks and kuiper. The u-quantile may lie in a window of intervals, and takes the dearest."""

    form = "linear"

    def __init__(self, test: str, count: int, threshold: float) -> None:
        super().__init__(test, count, threshold)
        # In v = u + a, a being the slack below the data's distribution function, the windows do not depend on a.
        self._width = max(threshold if self._shifts else 2 * threshold, 1 / count)
        self._width = min(self._width, 2.0)
        steps = np.arange(count + 1) / count
        self._edges = np.unique(np.concatenate([steps, steps + self._width]))
        middle = (self._edges[1:] + self._edges[:-1]) / 2
        self._first = np.clip(np.ceil(count * (middle - self._width)), 0, count).astype(int)
        self._last = np.maximum(np.clip(np.floor(count * middle), 0, count).astype(int), self._first)
        self._levels = np.log2(self._last - self._first + 1).astype(int)
        self._by_level = [np.flatnonzero(self._levels == level) for level in range(self._levels.max() + 1)]

    def _dearest(self, costs: Floats) -> Ints:
        """Each window's argmax, from the argmax of every run of 2^level intervals."""
        best, top, found = np.arange(len(costs)), costs, np.empty(len(self._first), dtype=int)
        for level, windows in enumerate(self._by_level):
            if level:
                half = 1 << (level - 1)
                best = np.where(top[half:] > top[:-half], best[half:], best[:-half])
                top = np.maximum(top[half:], top[:-half])
            left, right = self._first[windows], self._last[windows] + 1 - (1 << level)
            found[windows] = best[np.where(top[right] > top[left], right, left)]
        return found

    def worst_case(self, costs: Floats) -> Floats:
        dearest, edges, below = self._dearest(costs), self._edges, self._width / 2
        if self._shifts:
            area = np.concatenate([[0.0], np.cumsum(np.diff(edges) * (costs[dearest] - costs.min()))])
            slacks = np.concatenate([edges[edges <= self._width], edges[edges >= 1] - 1])
            below = slacks[(np.interp(slacks + 1, edges, area) - np.interp(slacks, edges, area)).argmax()]
        return np.bincount(dearest, np.diff(np.clip(edges, below, below + 1)), len(costs)).astype(float)

    def _support(self, model: Model, drops: Affine) -> Affine:
        size = model.variables("drop_size", len(drops))
        model.constrain("drop_size", Affine.stack([size - drops, size + drops]), lower=0.0)
        return self._centres @ drops + (self._width - 1 / self._count) / 2 * size.sum()


class _Smooth(_FitSet):
    """A test whose worst case tilts the running sums by t times the drops, and then makes them monotone."""

    def __init__(self, test: str, count: int, threshold: float) -> None:
        super().__init__(test, count, threshold)
        self._room = max(threshold**2 - self._least**2, 0.0)
        self._stretch = 1.0  # the last t, over its first guess: the next search starts there
        self.form = "cuts" if count > 2000 else "conic"

    def worst_case(self, costs: Floats) -> Floats:
        sums, spread = self._centres, np.ptp(costs)
        if spread and self._room > 1e-14 * self._threshold**2:
            drops = -np.diff(costs) / spread
            guess = np.sqrt(self._room * self._count) / np.linalg.norm(drops)

            def tilted(t: float) -> tuple[Floats, float]:
                t = min(t, 1e9 * guess)
                self._stretch, point = min(t / guess, 1e3), self._tilted(t * drops)
                return point, max(float(statistic(self._test, point)) ** 2 - self._least**2, 0.0)

            sums = tilt_to(self._room, tilted, guess * self._stretch)
        return np.maximum(np.diff(sums, prepend=0.0, append=1.0), 0.0)

    @abstractmethod
    def _tilted(self, push: Floats) -> Floats:
        """The monotone sums that maximise `push·F` less the test's penalty."""


class Ball(_Smooth):
    """cvm and watson."""

    def _tilted(self, push: Floats) -> Floats:
        from scipy.optimize import brentq, isotonic_regression

        sums = isotonic_regression(self._centres + push).x
        if self._shifts:  # the best shift makes the ends' clipping take up the whole push
            total, running = push.sum(), np.concatenate([[0.0], np.cumsum(sums)])

            def surplus(shift: float) -> float:
                low, high = np.searchsorted(sums, (-shift, 1 - shift))
                over = running[-1] - running[high] + (len(sums) - high) * (shift - 1)
                return float(over + running[low] + low * shift - total)

            sums = sums + brentq(surplus, -2.0, 2.0, xtol=1e-15)
        return np.clip(sums, 0.0, 1.0)

    def _support(self, model: Model, drops: Affine) -> Affine:
        length = model.variables("drop_norm")
        model.cone("drop_norm", "second_order", Affine.stack([length, drops]))
        return self._centres @ drops + np.sqrt(self._count * self._room) * length


class AndersonDarling(_Smooth):
    """Maximises `Σ push·F + m·log F + (1 - m)·log(1 - F)`, m being the centres, by pooling adjacent violators."""

    _recent: Floats | None = None

    def _pooled(self, push: Floats, starts: Ints) -> tuple[Ints, Floats]:
        """Merge the blocks that begin at `starts` until their own optima rise."""
        running = np.concatenate([[0.0], np.cumsum(push)])
        while True:
            stops = np.append(starts[1:], self._count)
            middle, force = (starts + stops) / (2 * self._count), (running[stops] - running[starts]) / (stops - starts)
            # The root in (0, 1) of force·F·(1 - F) + middle - F, mirrored so that nothing cancels.
            near, size = np.where(force > 0, 1 - middle, middle), np.abs(force)
            root = 2 * near / (1 + size + np.sqrt((1 + size) ** 2 - 4 * size * near))
            values = np.where(force > 0, 1 - np.maximum(root, 1e-15), root)
            rises = np.concatenate([[True], values[1:] > values[:-1]])
            if rises.all():
                return starts, np.repeat(values, stops - starts)
            starts = starts[rises]

    def _tilted(self, push: Floats) -> Floats:
        from scipy.optimize import isotonic_regression

        middle, starts = self._centres, None
        sums = middle if self._recent is None else self._recent
        for _ in range(12 if self._count > 200 else 0):  # Newton steps find the blocks; a repeat proves them
            low, high = middle / sums, (1 - middle) / (1 - sums)
            curvature = low / sums + high / (1 - sums)
            blocks = isotonic_regression(sums + (push + low - high) / curvature, weights=curvature).blocks[:-1]
            if starts is not None and np.array_equal(blocks, starts):
                break
            starts, sums = self._pooled(push, blocks)
        else:
            sums = self._pooled(push, np.arange(self._count))[1]
        self._recent = sums
        return sums

    def _support(self, model: Model, drops: Affine) -> Affine:
        multiplier, level = model.variables("price", lower=0.0), model.variables("level", self._count)
        below = relative_entropy(model, multiplier * self._centres, level - drops)
        above = relative_entropy(model, multiplier * (1 - self._centres), level)
        return (level + below + above).sum() + self._count * (self._threshold**2 - 1) / 2 * multiplier


def fit_set(test: str, count: int, threshold: float) -> WeightSet:
    """The masses of the `count + 1` intervals that pass `test`."""
    kind = Band if test in ("ks", "kuiper") else AndersonDarling if test == "ad" else Ball
    return kind(test, count, threshold)
