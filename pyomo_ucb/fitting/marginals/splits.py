"""Whether a sample is two clusters, such as ordinary values and a few failures, and where they part."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.fitting.marginals.posterior import Posterior, Sample
from pyomo_ucb.fitting.marginals.shapes import spread
from pyomo_ucb.fitting.pooling import log_sum, normalised

FEWEST_TO_SPLIT = 12
FEWEST_FOR_SHAPE = 6  # a smaller cluster is taken to be normal
_UNSEEN = 0.3  # the probability that a second cluster has no member in the sample


class Split(NamedTuple):
    """The first `cut` of the sorted values are one cluster. `log_odds` is the Bayes factor against there being one."""

    cut: int
    log_odds: float


def best_split(whole: Posterior) -> Split:
    sample = whole.sample
    count = len(sample)
    if count < FEWEST_TO_SPLIT:
        return Split(0, -np.inf)
    cut = _likeliest_cut(sample)
    small, large = sorted((sample.part(slice(cut)), sample.part(slice(cut, None))), key=len)
    if spread(large.values) == 0:
        return Split(0, -np.inf)
    evidence = Posterior(large).total_evidence + _small_evidence(small, spread(large.values))
    evidence += betaln(len(small) + 0.5, len(large) + 1) - betaln(0.5, 1) - np.log(np.ptp(sample.values))
    return Split(cut, float(evidence - whole.total_evidence))


def _small_evidence(small: Sample, scale: float) -> float:
    """For a flat prior on its location. `scale` is that of the larger cluster."""
    if len(small) >= FEWEST_FOR_SHAPE and spread(small.values) > 0:
        ratio = np.log(spread(small.values) / scale) - 0.2
        return Posterior(small).total_evidence - ratio**2 / (2 * 0.7**2) - np.log(0.7 * np.sqrt(2 * np.pi))
    count, scales = len(small), scale * np.array([0.4, 0.7, 1.0, 1.5, 2.5, 4.0])
    logs = -(count - 1) * np.log(np.sqrt(2 * np.pi) * scales) - count * small.values.var() / (2 * scales**2)
    return float(log_sum(logs) - np.log(len(scales) * np.sqrt(count)))


def _likeliest_cut(sample: Sample) -> int:
    """Under two normal distributions, on a scale that suits skewed values too."""
    is_one_sided = np.isfinite(sample.lower) != np.isfinite(sample.upper)
    values = sample.transformed(sample.values, 0.5 if is_one_sided else 1.0)
    values = (values - values.mean()) / np.ptp(values)
    count, sizes = len(values), np.arange(1, len(values))

    def squares(ordered: Floats) -> Floats:
        return np.maximum(np.cumsum(ordered**2)[:-1] - np.cumsum(ordered)[:-1] ** 2 / sizes, 0)

    sides = (sizes, squares(values)), (count - sizes, squares(values[::-1])[::-1])
    common = (sides[0][1] + sides[1][1]) / count + 1e-12
    fit = sum(size * (np.log(size) - np.log((own + 6 * common) / (size + 5)) / 2) for size, own in sides)
    return int(np.argmax(fit)) + 1


def accepted(splits: list[Split]) -> Bools:
    """Which of a group's columns are split. The share of them that have two clusters is unknown, and most often 0."""
    shares, prior = np.array([0.0, 0.15, 0.6, 0.98])[:, None], np.array([0.7, 0.1, 0.08, 0.12])
    seen = shares * np.exp(np.clip([split.log_odds for split in splits], -50, 50))
    either = seen + shares * _UNSEEN + 1 - shares
    return normalised(np.log(prior) + np.log(either).sum(axis=1)) @ (seen / either) > 0.5
