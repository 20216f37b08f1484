"""A prediction for one day, with each past day's prediction by a fit that left it out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ucb import checks
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.errors import DataError, OptionError
from pyomo_ucb.inputs.features.encoding import Features, balanced_matrix, plain_columns

_PENALTIES = np.geomspace(0.01, 1000, 11)
_MOST_TRUSTED_PENALTY = 3.0  # a higher one hides an effect, and does not show that there is none
_USUAL_PENALTY, _PRIOR, _ROUNDS = 3.0, 0.1, 8  # where a feature's penalty starts, and how firmly it is held there
_FOLDS = 10  # for a regressor that has no formula for leaving one row out


@dataclass(frozen=True)
class Fit:
    """A column for each uncertain entry."""

    prediction: Floats
    left_out: Floats  # a row for each past day
    leverage: Floats  # the prediction's variance from having few rows, as a share of one outcome's


def by_ridge(features: Features, rows: Floats) -> Fit:
    """Ridge regression on features weighted by relevance. Each column's penalty is chosen by leaving out each row."""
    from sklearn import config_context
    from sklearn.linear_model import RidgeCV

    plain, groups = balanced_matrix(features, len(rows) + 1)
    plain -= plain[:-1].mean(axis=0)
    matrix = plain * _relevance(plain[:-1], groups, rows)
    past = matrix[:-1]
    with config_context(assume_finite=True, skip_parameter_validation=True):
        ridge = RidgeCV(_PENALTIES, alpha_per_target=True).fit(past, rows)
    fitted = matrix @ np.atleast_2d(ridge.coef_).T + ridge.intercept_
    penalties = np.broadcast_to(ridge.alpha_, rows.shape[1])

    own_weight = 1 / len(rows) + _leverages(past, past, penalties)
    left_out = rows - (rows - fitted[:-1]) / (1 - own_weight)
    leverage = _leverages(plain[:-1], plain[-1], np.minimum(penalties, _MOST_TRUSTED_PENALTY))
    return Fit(fitted[-1], left_out, leverage)


def _leverages(past: Floats, days: Floats, penalties: Floats) -> Floats:
    """Of each day, under each penalty."""
    sizes, directions = np.linalg.eigh(past.T @ past)
    return (days @ directions) ** 2 @ (1 / (sizes[:, None] + penalties))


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


def check_predictor(predictor: Any) -> None:
    if predictor is not None and (isinstance(predictor, type) or not hasattr(predictor, "predict")):
        raise OptionError(f"predictor must be a scikit-learn regressor, such as Ridge(), and not {predictor!r}.")


def by_predictor(predictor: Any, features: Features, rows: Floats) -> Fit:
    """The user's regressor, cross-fitted. The jackknife over the folds gives the leverage."""
    import pandas as pd

    frame = pd.DataFrame(dict(features) if _encodes(predictor) else plain_columns(features))
    past, count = np.arange(len(rows)), min(_FOLDS, len(rows))
    left_out, by_fold = np.empty(rows.shape), []
    for fold in range(count):
        held, kept = past[past % count == fold], past[past % count != fold]
        predicted = _predicted(predictor, frame.iloc[kept], rows[kept], frame.iloc[[*held, -1]])
        left_out[held] = predicted[:-1]
        by_fold.append(predicted[-1])
    prediction = _predicted(predictor, frame.iloc[:-1], rows, frame.iloc[-1:])[0]
    variance = (count - 1) * np.var(by_fold, axis=0)
    leverage = variance / np.maximum((rows - left_out).var(axis=0), 1e-300)
    return Fit(prediction, left_out, np.minimum(leverage, 1.0))  # a day's own error includes the prediction's


def _encodes(predictor: Any) -> bool:
    """Whether it is a pipeline that begins by dealing with categories."""
    first = getattr(predictor, "steps", [("", None)])[0][1]
    return hasattr(first, "transformers") or type(first).__name__.endswith("Encoder")


def _predicted(predictor: Any, known: Any, rows: Floats, asked: Any) -> Floats:
    from sklearn.base import BaseEstimator
    from sklearn.utils import get_tags

    takes_all = isinstance(predictor, BaseEstimator) and get_tags(predictor).target_tags.multi_output
    targets = [rows] if takes_all and rows.shape[1] > 1 else list(rows.T)
    columns = []
    with checks.user_code("The predictor"):
        for target in targets:
            fresh = _seeded_copy(predictor)
            fresh.fit(known, target)
            columns.append(np.asarray(fresh.predict(asked), dtype=float))
    predicted = np.column_stack(columns)
    if not np.isfinite(predicted).all():
        raise DataError("The predictor gave a value that is not finite. Check it, or leave it out.")
    return predicted


def _seeded_copy(predictor: Any) -> Any:
    from sklearn.base import clone

    fresh = clone(predictor, safe=False)
    settings = fresh.get_params() if hasattr(fresh, "get_params") else {}
    unseeded = [name for name, value in settings.items() if name.endswith("random_state") and value is None]
    return fresh.set_params(**dict.fromkeys(unseeded, 0)) if unseeded else fresh
