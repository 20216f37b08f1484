"""The user's own scikit-learn regressor as the predictor."""

from typing import Any, Protocol

import numpy as np

from pyomo_ucb import checks
from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import DataError, OptionError
from pyomo_ucb.inputs.features.encoding import Features, plain_columns
from pyomo_ucb.inputs.features.regression import Fit

_FOLDS = 10

NOT_REFITTED = (
    "The predictor is frozen or already fitted: it does not learn from the rows that it is given. If it has seen these "
    "rows before, its errors on them are too small. Pass an unfitted regressor; or, if its past predictions were made "
    "in advance, put them in the table and name their column in features=."
)


class Regressor(Protocol):
    """What a predictor must have. Any scikit-learn regressor has."""

    def fit(self, X: Any, y: Any, /) -> object: ...

    def predict(self, X: Any, /) -> Any: ...


def check_predictor(predictor: Any) -> None:
    if predictor is not None and (isinstance(predictor, type) or not hasattr(predictor, "predict")):
        raise OptionError(f"predictor must be a scikit-learn regressor, such as Ridge(), and not {predictor!r}.")


def by_predictor(predictor: Any, features: Features, rows: Floats) -> Fit:
    """Cross-fitted. Where features have a value for each entry, each entry is fitted on its own values."""
    if all(values.ndim == 1 for values in features.values()):
        return _cross_fitted(predictor, _frame(predictor, features), rows)
    fits = [_cross_fitted(predictor, _frame(predictor, features, at), rows[:, [at]]) for at in range(rows.shape[1])]
    return Fit(*(np.hstack([getattr(fit, name) for fit in fits]) for name in ("prediction", "left_out", "leverage")))


def _frame(predictor: Any, features: Features, entry: int = 0) -> Any:
    import pandas as pd

    own = {name: values if values.ndim == 1 else values[:, entry] for name, values in features.items()}
    return pd.DataFrame(own if _encodes(predictor) else plain_columns(own))


def _cross_fitted(predictor: Any, frame: Any, rows: Floats) -> Fit:
    """The jackknife over the folds gives the leverage."""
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
    return Fit(prediction, left_out, np.minimum(leverage, 1.0))  # a period's own error includes the prediction's


def _parts(predictor: Any) -> list[Any]:
    """The predictor, and every estimator that it wraps or searches over, however deeply."""
    if isinstance(predictor, dict):
        predictor = list(predictor.values())
    if isinstance(predictor, list | tuple):
        return [part for each in predictor for part in _parts(each)]
    if isinstance(predictor, type) or not hasattr(predictor, "get_params"):
        return []
    return [predictor, *_parts(predictor.get_params(deep=False))]


def _encodes(predictor: Any) -> bool:
    """Whether some part of it deals with categories, or picks columns by name."""
    return any(hasattr(part, "transformers") or type(part).__name__.endswith("Encoder") for part in _parts(predictor))


def is_refitted(predictor: Any, features: Features, rows: Floats) -> bool:
    """Whether all that it knows of the outcomes comes from the rows that it is fitted on. Cross-fitting needs that."""
    for part in _parts(predictor):
        is_frozen = type(part).__name__ == "FrozenEstimator" and hasattr(part, "predict")
        if is_frozen or (isinstance(cv := getattr(part, "cv", None), str) and cv == "prefit"):
            return False
    # Any other way of ignoring `fit` shows in predictions that vary with the features but not with the outcomes.
    entry = int(rows.std(axis=0).argmax())
    frame, outcomes = _frame(predictor, features, entry).iloc[:-1], rows[:, [entry]]
    one, other = (_predicted(predictor, frame, each, frame) for each in (outcomes, np.roll(outcomes, 1)))
    return not np.array_equal(one, other) or np.ptp(one) == 0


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
