"""One cluster of values in each column of a group, fitted together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.fitting.marginals.curve import Curve
from pyomo_ucb.fitting.marginals.posterior import FAMILIES, PRIOR, Posterior, Prediction, Sample
from pyomo_ucb.fitting.marginals.shapes import spread
from pyomo_ucb.fitting.pooling import Pool, pooled_families

_USUAL_MISFIT = 0.09  # a Cramér-von Mises statistic that a right family mostly stays below
_COARSE = 0.9  # how fast that statistic falls with the rounding step, in spreads
_SKEWED = 0.12  # the L-skewness from which the sample mean is about the best estimate of the mean
_ROUNDS = 3  # in which censored values are guessed again, since the grid of a fit is centred on the guesses
_OWN_SHAPE = 8  # values, from which a further cluster has a shape of its own
_SPREAD_VARIANCE = 0.6  # of the log of a sample's spread, times its degrees of freedom
_MOST_NARROWING = 0.05  # of the log of a spread
_SPREAD_DOUBT = 0.7  # of the log of the ratio between two clusters' spreads, before any data


class Clusters(NamedTuple):
    curves: list[Curve]
    families: list[str]  # the likeliest for each column


def main_clusters(posteriors: Sequence[Posterior], pool: Pool) -> Clusters:
    """Each column's largest cluster. The families, the means and the spreads are pooled."""
    for _ in range(_ROUNDS if any(each.sample.is_censored for each in posteriors) else 0):
        posteriors = [
            Posterior(each.sample.imputed(each.prediction(own).curve)) if each.sample.is_censored else each
            for each, own in zip(posteriors, _family_shares(posteriors), strict=True)
        ]
    samples, shares = [posterior.sample for posterior in posteriors], _family_shares(posteriors)
    predictions = _checked(posteriors, shares)
    return Clusters(_pooled(predictions, samples, pool), [FAMILIES[at] for at in shares.argmax(axis=1)])


def further_clusters(samples: Sequence[Sample], mains: Sequence[Curve], pool: Pool) -> list[Curve]:
    """A smaller cluster in each column, which may be empty. It may differ from the main one alike in all of them."""
    large = [at for at, sample in enumerate(samples) if len(sample) >= _OWN_SHAPE and spread(sample.values) > 0]
    predictions = [_shaped_like(main, sample) for main, sample in zip(mains, samples, strict=True)]
    if large:
        posteriors = [Posterior(samples[at]) for at in large]
        for at, prediction in zip(large, _checked(posteriors, _family_shares(posteriors)), strict=True):
            predictions[at] = prediction
    return _pooled(predictions, samples, pool, mains)


def _family_shares(posteriors: Sequence[Posterior]) -> Floats:
    return pooled_families(np.array([posterior.evidence for posterior in posteriors]), PRIOR)


def _shaped_like(main: Curve, sample: Sample) -> Prediction:
    """For a few values: the main cluster's shape, with a spread between its own and theirs."""
    count = len(sample)
    if not count:
        return Prediction(main, np.inf, _SPREAD_DOUBT**2)
    mean, own = float(sample.values.mean()), spread(sample.values)
    is_positive = sample.is_never_negative and min(mean, main.mean) > 0
    guess = main.spread * (np.sqrt(mean / main.mean) if is_positive else 1.0)
    precision = (count - 1) / _SPREAD_VARIANCE if own > 0 else 0.0
    variance = 1 / (precision + _SPREAD_DOUBT**-2)
    # The log of an unbiased estimate is too low by half its variance.
    log_ratio = np.log(own / guess) + 0.5 / precision if precision else 0.0
    scale = guess * np.exp(precision * variance * log_ratio)
    quantiles = mean + (main.quantiles - main.mean) * scale * np.sqrt(1 + 1 / count) / main.spread
    return Prediction(Curve(np.clip(quantiles, sample.lower, sample.upper)), scale**2 / count, variance)


def _checked(posteriors: Sequence[Posterior], family_shares: Floats) -> list[Prediction]:
    """Each prediction, moved toward its data by the share of their distance that chance does not explain."""
    samples = [posterior.sample for posterior in posteriors]
    predictions = [each.prediction(own) for each, own in zip(posteriors, family_shares, strict=True)]
    misfits = np.array([each.curve.misfit(sample.values) for each, sample in zip(predictions, samples, strict=True)])
    # Coarsely rounded values leave a fit few ways to be wrong by chance.
    coarseness = np.array([sample.step / spread(sample.values) for sample in samples])
    misfits /= np.maximum(1 - _COARSE * coarseness, 0.2)
    shares = np.maximum(1 - _USUAL_MISFIT / ((misfits + np.median(misfits)) / 2), 0.0)
    curves = _unbiased([each.curve for each in predictions], samples)
    return [
        each._replace(curve=curve.toward(sample.values, share))
        for each, curve, sample, share in zip(predictions, curves, samples, shares, strict=True)
    ]


def _unbiased(curves: list[Curve], samples: Sequence[Sample]) -> list[Curve]:
    """Without two small biases, which would add up in a sum of columns.

    Allowing for the error of the estimates moves the mean of a skewed distribution toward its tail. And spreading
    rounded values over their step, as well as rounding the draws, adds to the variance (Sheppard's correction).
    """
    means, spreads = _moments(curves)
    skew = np.clip([curve.skewness / _SKEWED for curve in curves], -1, 1)
    skew *= [not sample.is_censored for sample in samples]
    excess = (means - [sample.values.mean() for sample in samples]) / spreads
    shifts = skew * max(skew @ excess, 0.0) / max(skew @ skew, 1.0)
    steps = np.array([sample.step for sample in samples])
    narrowing = np.sqrt(np.maximum(1 - (steps / spreads) ** 2 / 6, 0.7)) * np.exp(-np.abs(shifts))
    return _moved(curves, means - shifts * spreads, spreads * narrowing, samples)


def _pooled(
    predictions: Sequence[Prediction], samples: Sequence[Sample], pool: Pool, mains: Sequence[Curve] = ()
) -> list[Curve]:
    """The curves at their pooled means and spreads. Those of a further cluster may follow those of the `mains`."""
    curves = [each.curve for each in predictions]
    means, spreads = _moments(curves)
    spreads = np.maximum(spreads, 1e-300)
    mean_variances = np.array([each.mean_variance for each in predictions])
    spread_variances = np.array([each.spread_variance for each in predictions])
    main_means, main_spreads = _moments(mains)
    is_positive = np.r_[means, main_means].min() > 0 and all(sample.is_never_negative for sample in samples)

    # Positive quantities are compared by their ratios, and others by their differences.
    scaled = np.log if is_positive else np.asarray
    offsets = np.array([np.zeros(len(means)), *([scaled(main_means)] if mains else [])])
    pooled, mean_left = pool.shrunk(scaled(means), mean_variances / (means**2 if is_positive else 1), offsets)
    new_means = np.exp(pooled) if is_positive else pooled

    offsets = _spread_laws(means, is_positive)
    if mains:
        offsets = np.vstack([offsets, offsets - _spread_laws(main_means, is_positive) + np.log(main_spreads)])
    log_spreads, spread_left = pool.shrunk(np.log(spreads), spread_variances, offsets, power=2)

    # A prediction is widened by the error of its estimates, and pooling has removed some of that.
    mean_doubt = np.where(np.isfinite(mean_variances), mean_variances / spreads**2, 0.0)
    log_spreads = log_spreads - (1 - mean_left) * mean_doubt / 2
    log_spreads -= (1 - spread_left) * np.minimum(spread_variances, _MOST_NARROWING)
    return _moved(curves, new_means, np.exp(log_spreads), samples)


def _spread_laws(means: Floats, is_positive: bool) -> Floats:
    """Guesses at the log of the spread, up to a constant: it may grow as a power of the mean (Taylor's law)."""
    return np.outer([0.0, 0.5, 0.75, 1.0], np.log(means)) if is_positive else np.zeros((1, len(means)))


def _moved(curves: Sequence[Curve], means: Floats, spreads: Floats, samples: Sequence[Sample]) -> list[Curve]:
    return [
        curve.moved(mean, scale, sample.lower, sample.upper)
        for curve, mean, scale, sample in zip(curves, means, spreads, samples, strict=True)
    ]


def _moments(curves: Sequence[Curve]) -> tuple[Floats, Floats]:
    return np.array([curve.mean for curve in curves]), np.array([curve.spread for curve in curves])
