"""Ridge regression: a prediction for one period, and each past period's by a fit that left it out."""

from dataclasses import dataclass

import numpy as np

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.inputs.features.encoding import Design

_PENALTIES = np.geomspace(0.01, 1000, 11)
_MOST_TRUSTED_PENALTY = 3.0  # a higher one hides an effect, and does not show that there is none
_USUAL_PENALTY, _PRIOR, _ROUNDS = 3.0, 0.1, 8  # where a feature's penalty starts, and how firmly it is held there


@dataclass(frozen=True)
class Fit:
    """A column for each uncertain entry."""

    prediction: Floats
    left_out: Floats  # a row for each past period
    leverage: Floats  # the prediction's variance from having few rows, as a share of one outcome's


def by_ridge(design: Design, rows: Floats) -> Fit:
    """Ridge regression on features weighted by relevance. Each column's penalty is chosen by leaving out each row."""
    plain, mean = design.matrix, rows.mean(axis=0)
    matrix = plain * _relevance(plain[:-1], design.groups, rows)
    sizes, directions = np.linalg.eigh(matrix[:-1].T @ matrix[:-1])
    turned = matrix @ directions
    past, moments = turned[:-1], turned[:-1].T @ (rows - mean)

    def fit(penalties: Floats) -> tuple[Floats, Floats]:
        """The prediction, and each row's error had it been left out."""
        inverses = 1 / (sizes[:, None] + penalties)
        fitted = mean + turned @ (inverses * moments)
        return fitted[-1], (rows - fitted[:-1]) / (1 - 1 / len(rows) - past**2 @ inverses)

    squared_errors = np.array([(fit(np.array([penalty]))[1] ** 2).mean(axis=0) for penalty in _PENALTIES])
    penalties = _PENALTIES[_likeliest(squared_errors, len(rows))]
    prediction, errors = fit(penalties)
    return Fit(prediction, rows - errors, _leverage(plain, np.minimum(penalties, _MOST_TRUSTED_PENALTY)))


def _likeliest(squared_errors: Floats, count: int) -> Ints:
    """For each column, the place of its penalty. The columns share a prior, which is fitted by empirical Bayes.

    So a column follows the others unless its own errors speak clearly against them.
    """
    errors = np.maximum(squared_errors, 1e-300)
    likelihood = np.exp(count / 2 * (np.log(errors.min(axis=0)) - np.log(errors)))
    posterior = likelihood
    for _ in range(_ROUNDS):
        prior = (posterior / posterior.sum(axis=0)).mean(axis=1)
        posterior = likelihood * prior[:, None]
    return posterior.argmax(axis=0)


def _leverage(matrix: Floats, penalties: Floats) -> Floats:
    """Of the last row, under each penalty."""
    sizes, directions = np.linalg.eigh(matrix[:-1].T @ matrix[:-1])
    return (matrix[-1] @ directions) ** 2 @ (1 / (sizes[:, None] + penalties))


def residuals(design: Design, values: Floats) -> Floats:
    """What the features leave unexplained of each column, in the past and in the period to predict."""
    past, centred = design.matrix[:-1], values - values[:-1].mean(axis=0)
    products = past.T @ past + _USUAL_PENALTY * np.eye(past.shape[1])
    return centred - design.matrix @ np.linalg.solve(products, past.T @ centred[:-1])


def _relevance(past: Floats, groups: Ints, rows: Floats) -> Floats:
    """A weight for each column of `past`, so that idle features do not blur the others.

    It is MacKay's automatic relevance determination, with one penalty for each group, shared by all outcomes.
    """
    spreads = rows.std(axis=0)
    outcomes = (rows - rows.mean(axis=0))[:, spreads > 0] / spreads[spreads > 0]
    products, moments = past.T @ past, past.T @ outcomes
    penalties = np.full(len(groups), _USUAL_PENALTY)
    for _ in range(_ROUNDS if outcomes.size else 0):
        covariance = np.linalg.inv(products + np.diag(penalties))
        effects = covariance @ moments
        freedom = 1 - penalties * np.diag(covariance)
        noise = ((outcomes - past @ effects) ** 2).sum(axis=0) / max(len(rows) - 1 - freedom.sum(), 1)
        strength = (effects**2 / np.maximum(noise, 1e-12)).mean(axis=1)
        by_group = (np.bincount(groups, freedom) + _PRIOR) / (np.bincount(groups, strength) + _PRIOR / _USUAL_PENALTY)
        penalties = np.clip(by_group, _PENALTIES[0], _PENALTIES[-1])[groups]
    return np.sqrt(_USUAL_PENALTY / penalties)
