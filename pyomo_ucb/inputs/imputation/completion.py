"""Complete observations by drawing each unknown value given the known ones, under a Gaussian copula."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.inputs.imputation.marginal import Marginal
from pyomo_ucb.program.data.recorded import Recorded

FEWEST_EXACT = 3  # values of an entry, without which its distribution cannot be estimated
_LEVEL = 0.05  # of the test of the tails, for all entries together
_SWEEPS = 10  # of the Gibbs sampler
_FARTHEST = 8.0  # normal score, beyond which probabilities lose their precision


def completed(recorded: Recorded, replicate: int = 0) -> Floats:
    """The observations, with a draw in place of each missing or censored value.

    Replicate 0 is the best estimate. Each other one refits the distributions under random weights on the observations
    (Rubin's Bayesian bootstrap), so the replicates differ by as much as the data leave open.
    """
    values, unknown = recorded.values.copy(), recorded.imputed
    if not unknown.any():
        return values
    random = np.random.default_rng(replicate)
    weights = random.exponential(size=len(values)) if replicate else np.ones(len(values))
    quantile = random.uniform() if replicate else None
    # An entry that has too few exact values keeps what it has. Only a backtest's early windows get here with one.
    is_fitted = (~unknown).sum(axis=0) >= FEWEST_EXACT
    fitted = np.flatnonzero(is_fitted).tolist()
    marginals = [_marginal(recorded, at, weights, quantile) for at in fitted]
    if not marginals:
        return values
    bounds = np.column_stack([marginal.scores for marginal in marginals]).clip(max=_FARTHEST)
    scores = _sampled(bounds, unknown[:, fitted], random)
    for marginal, at, own_scores, own_bounds in zip(marginals, fitted, scores.T, bounds.T, strict=True):
        censored, where = recorded.censored[:, at], unknown[:, at]
        own_scores[censored] = _evenly_spread(own_scores[censored], own_bounds[censored])
        values[where, at] = marginal.values(own_scores[where], where)
    return np.fmax(np.where(unknown, np.clip(values, *recorded.support), values), recorded.values)


def heavier_tails(recorded: Recorded) -> list[int]:
    """The censored entries whose own records show that their unseen tail is heavier than the fitted one."""
    count = len(recorded.values)
    tested = np.flatnonzero(recorded.censored.any(axis=0) & ((~recorded.imputed).sum(axis=0) >= FEWEST_EXACT)).tolist()
    marginals = (_marginal(recorded, at, np.ones(count)) for at in tested)
    return [at for at, each in zip(tested, marginals, strict=True) if each.tail_p_value < _LEVEL / len(tested)]


def _marginal(recorded: Recorded, entry: int, weights: Floats, quantile: float | None = None) -> Marginal:
    design = _design(recorded.features, entry, len(weights))
    return Marginal(recorded.values[:, entry], recorded.censored[:, entry], design, weights, quantile)


def _design(features: Mapping[str, Any], entry: int, count: int) -> Floats:
    """A column of ones, the numeric features standardised, and an indicator for each category."""
    columns = [np.ones(count)]
    for values in features.values():
        own = values if values.ndim == 1 else values[:, entry]
        if own.dtype.kind != "f":
            columns += [(own == level) - np.mean(own == level) for level in np.unique(own)]
        elif np.ptp(own) > 0:
            columns.append((own - own.mean()) / own.std())
    return np.column_stack(columns)


def _sampled(bounds: Floats, unknown: Bools, random: np.random.Generator) -> Floats:
    """Normal scores. Each unknown one is drawn above its bound, given the rest of its observation."""
    scores = np.where(unknown, 0.0, bounds)
    precision: Floats = np.eye(scores.shape[1])
    for _ in range(_SWEEPS if scores.shape[1] > 1 else 1):
        for at in np.flatnonzero(unknown.any(axis=0)):
            where = unknown[:, at]
            spread = precision[at, at] ** -0.5
            means = scores[where, at] - scores[where] @ precision[at] * spread**2
            shares = (random.permutation(len(means)) + random.uniform(size=len(means))) / len(means)
            log_tails = log_ndtr((means - bounds[where, at]) / spread) + np.log(shares)
            scores[where, at] = means - spread * ndtri_exp(log_tails)
        precision = np.linalg.inv(_shrunk_correlations(scores)).astype(float)
    return scores


def _shrunk_correlations(scores: Floats) -> Floats:
    """Shrunk towards zero by as much as they are noise (Schäfer and Strimmer, 2005)."""
    count, width = scores.shape
    centred = scores - scores.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    standard = np.divide(centred, lengths, out=np.zeros_like(centred), where=lengths > 0)
    correlations = standard.T @ standard
    squares = correlations[~np.eye(width, dtype=bool)] ** 2
    noise = ((1 - squares) ** 2).sum() / count
    kept = np.clip(1 - noise / squares.sum(), 0, 1 - 1 / count) if squares.any() else 0.0
    shrunk = kept * correlations
    np.fill_diagonal(shrunk, 1.0)
    return shrunk


def _evenly_spread(draws: Floats, bounds: Floats) -> Floats:
    """Evenly spaced quantiles of the censored scores' distribution, in the order of the draws.

    This takes the sampling noise out of the entry's distribution, and keeps its dependence on the other entries.
    """
    count = len(draws)
    if count == 0:
        return draws
    tails = np.sort(ndtr(-bounds))
    # The share of the scores that exceed one whose tail probability is t is the mean of min(1, t / tails).
    exceeding = (np.arange(count) + tails * np.cumsum(1 / tails[::-1])[::-1]) / count
    ranks = np.argsort(np.argsort(-draws))
    return -ndtri(np.interp((ranks + 0.5) / count, np.r_[0, exceeding], np.r_[0, tails]))
