"""The mean of the worst share of bootstrap means: APUB's set of weights (Liu and Hu, eq. 7)."""

import numpy as np

from pyomo_ucb import clock, limits
from pyomo_ucb.ambiguity.base import WeightSet
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.errors import OptionError

_CHUNK = 2**16  # counts that are drawn or widened at a time: they stay in the processor's cache
_AS_FLOATS = 8_000_000  # up to this many counts are held as floats, and more as bytes


def draw_counts(observations: int, resamples: int, seed: int) -> Ints:
    """How often each resample, a row, holds each observation."""
    if observations * resamples > limits.RESAMPLE_CELLS:
        raise OptionError(
            f"{resamples:,} resamples of {observations:,} observations are past the limit of "
            f"{limits.RESAMPLE_CELLS:,} counts. Use at most {limits.RESAMPLE_CELLS // observations:,} resamples."
        )
    random = np.random.default_rng(seed)
    counts = np.empty((resamples, observations), dtype=np.uint8)  # a count of 256 has a chance below 1/256!
    step = max(1, _CHUNK // observations)
    for start in range(0, resamples, step):
        clock.check()
        rows = min(step, resamples - start)
        draws = random.integers(observations, size=(rows, observations))
        draws += observations * np.arange(rows)[:, None]
        counts[start : start + rows] = np.bincount(draws.ravel(), minlength=draws.size).reshape(rows, -1)
    return counts


class BootstrapTail(WeightSet):
    """Averages of the worst `1 - confidence` share of the rows of `counts`, each divided by N."""

    def __init__(self, counts: Ints, confidence: float) -> None:
        self.resamples, self.observations = counts.shape
        self._counts = counts.astype(float) if counts.size <= _AS_FLOATS else counts
        self._tail = (1 - confidence) * self.resamples
        self.form = "linear" if counts.size <= 20_000 else "cuts"  # the LP of eq. 13 is dense

    def at_level(self, confidence: float) -> "BootstrapTail":
        """The set for another confidence, on the same resamples and in the same memory."""
        other = BootstrapTail(self._counts[:0], confidence)
        other.__dict__.update(self.__dict__, _tail=(1 - confidence) * self.resamples, _remembered=None)
        return other

    def means(self, costs: Floats) -> Floats:
        """Each resample's mean cost."""
        centre = costs.mean()
        centred = (costs - centre) / self.observations
        if self._counts.dtype == float:
            return centre + self._counts @ centred
        step = max(1, _CHUNK // self.observations)
        parts = [self._counts[at : at + step] @ centred for at in range(0, self.resamples, step)]
        return centre + np.concatenate(parts)

    def worst_case(self, costs: Floats) -> Floats:
        worst = np.argsort(-self.means(costs), kind="stable")[: max(1, int(np.ceil(self._tail)))]
        full = self._counts[worst[:-1]].sum(axis=0, dtype=float)
        boundary = (self._tail - (len(worst) - 1)) * self._counts[worst[-1]].astype(float)
        return (full + boundary) / (self._tail * self.observations)

    def bound(self, model: Model, costs: Affine) -> Affine:
        level = model.variables("value_at_risk")
        excess = model.variables("excess", self.resamples, lower=0.0)
        model.constrain("resample", excess + level - (self._counts / self.observations) @ costs, lower=0.0)
        return level + excess.sum() / self._tail
