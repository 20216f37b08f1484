"""The effects of features that have a value for each entry, such as an item's price or an hour's forecast.

Each entry has slopes of its own, drawn around common ones: a hierarchical linear model, whose spreads are fitted by
empirical Bayes. So an item that was seldom promoted takes the effect that promotions had on the others. The period's
other features are first taken out of both sides (Frisch and Waugh).
"""

from dataclasses import dataclass

import numpy as np

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.inputs.features.encoding import Design, levels_of
from pyomo_ucb.inputs.features.regression import Fit, residuals

_FOLDS, _ROUNDS = 10, 8
_USUAL_VARIANCE, _PRIOR = 0.03, 0.1  # of the slopes around the common ones: where it starts, and how firmly
_LEAST_NOISE = 1e-9  # as a share of an entry's variance


@dataclass(frozen=True)
class _Slopes:
    """Entries × columns, from all periods and from all but each fold; and the covariance of each entry's departure."""

    best: Floats
    by_fold: Floats
    covariance: Floats


def entry_effects(design: Design, own: Floats, rows: Floats) -> tuple[Floats, Fit]:
    """The features' effect in each past period, and the same as a `Fit`. `own` is periods × entries × columns."""
    columns = residuals(design, own.reshape(len(own), -1)).reshape(own.shape)
    outcomes = residuals(design, np.vstack([rows, rows[-1]]))[:-1]
    folds = np.arange(len(rows)) % _FOLDS
    # Slopes may be alike as they stand, or in percentages, as elasticities are. Cross-validation chooses.
    units = [np.ones(own.shape[1:])]
    if (rows >= 0).all():
        units.append(rows.mean(axis=0)[:, None] / levels_of(own[:-1]))
    candidates = [_fitted(columns[:-1], outcomes, folds, each) for each in units]
    errors = [outcomes - (columns[:-1] * each.by_fold[folds]).sum(axis=2) for each in candidates]
    noises = [np.maximum((each**2).mean(axis=0), 1e-300) for each in errors]
    chosen = int(np.argmin([np.log(each).sum() for each in noises]))
    slopes, noise = candidates[chosen], noises[chosen]

    effects = ((own - own[:-1].mean(axis=0)) * slopes.best).sum(axis=2)
    left_out = effects[:-1] + (columns[:-1] * (slopes.by_fold[folds] - slopes.best)).sum(axis=2)
    jackknife = (len(slopes.by_fold) - 1) * (columns[-1] * slopes.by_fold).sum(axis=2).var(axis=0)
    departure = np.einsum("ea,eab,eb->e", columns[-1], slopes.covariance, columns[-1])
    return effects[:-1], Fit(effects[-1], left_out, np.minimum((jackknife + departure) / noise, 1.0))


def _fitted(columns: Floats, outcomes: Floats, folds: Ints, units: Floats) -> _Slopes:
    """Where the slopes are alike once divided by `units`."""
    spreads = np.maximum(outcomes.std(axis=0), 1e-300)
    sizes = np.sqrt(((columns * units / spreads[:, None]) ** 2).mean(axis=(0, 1)))
    units = units / np.maximum(sizes, 1e-300)  # a slope of 1 now explains about all that there is to explain
    scaled, targets = columns * (units / spreads[:, None]), outcomes / spreads
    parts = [(scaled[folds == fold], targets[folds == fold]) for fold in np.unique(folds)]
    products = np.array([np.einsum("nea,neb->eab", part, part) for part, _ in parts])
    moments = np.array([np.einsum("nea,ne->ea", part, target) for part, target in parts])
    all_products, all_moments = products.sum(axis=0), moments.sum(axis=0)

    noise, variances = np.ones(len(spreads)), np.full(columns.shape[2], _USUAL_VARIANCE)
    for _ in range(_ROUNDS):  # MacKay's updates
        common, departures, covariance = _posterior(all_products, all_moments, noise, variances)
        freedom = 1 - np.einsum("eaa->ea", covariance) / variances
        errors = targets - (scaled * (common + departures)).sum(axis=2)
        noise = np.maximum((errors**2).sum(axis=0) / np.maximum(len(errors) - 1 - freedom.sum(axis=1), 1), _LEAST_NOISE)
        variances = ((departures**2).sum(axis=0) + _PRIOR * _USUAL_VARIANCE / len(noise)) / (
            freedom.sum(axis=0) + _PRIOR
        )

    common, departures, covariance = _posterior(all_products, all_moments, noise, variances)
    others = zip(all_products - products, all_moments - moments, strict=True)
    by_fold = np.array([np.add(*_posterior(*each, noise, variances)[:2]) for each in others])
    return _Slopes((common + departures) * units, by_fold * units, covariance * units[:, :, None] * units[:, None, :])


def _posterior(products: Floats, moments: Floats, noise: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
    """The common slopes, whose prior is a standard normal; each entry's departures; and their covariance."""
    precision, pull = products / noise[:, None, None], moments / noise[:, None]
    covariance = np.linalg.inv(precision + np.diag(1 / variances)).astype(float)
    kept = covariance / variances[:, None]  # the share of an entry's evidence that bears on the common slopes
    common = np.linalg.solve(
        (kept @ precision).sum(axis=0) + np.eye(len(variances)), np.einsum("eab,eb->a", kept, pull)
    )
    return common, np.einsum("eab,eb->ea", covariance, pull - precision @ common), covariance
