"""The default predictor, in which the entries of one Param share strength.

The entries' response to the period's features is split into a common part, which all of them help to estimate, and
each one's own departure from it, which is shrunk as far as the data allow.
"""

from collections.abc import Sequence
from dataclasses import astuple

import numpy as np
from scipy.special import expit

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.inputs.features.encoding import Design, Features, entry_columns
from pyomo_ucb.inputs.features.errors import scaled_errors, with_recent_level
from pyomo_ucb.inputs.features.regression import Fit, by_ridge, residuals
from pyomo_ucb.inputs.features.slopes import entry_effects
from pyomo_ucb.inputs.tables.headers import index_of, param_of


def similar_entries(names: Sequence[str]) -> list[Ints]:
    """The places of each indexed Param's entries. The scalars, such as a builder's items, make one more group."""
    groups: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        groups.setdefault(param_of(name) if index_of(name) else "", []).append(at)
    return [np.array(places) for places in groups.values()]


def by_default(features: Features, rows: Floats, groups: list[Ints], is_ordered: bool) -> tuple[Fit, Floats]:
    """The fit, and the past errors to add to its prediction."""
    design = Design.of(features, len(rows) + 1)
    prediction, left_out, leverage = rows[0].copy(), rows.copy(), np.zeros(rows.shape[1])
    for group in groups:
        entries = group[np.ptp(rows[:, group], axis=0) > 0]  # a constant entry is its own prediction
        if len(entries):
            part = _of_one_group(design, entry_columns(features, entries), rows[:, entries])
            part = with_recent_level(part, rows[:, entries]) if is_ordered else part
            prediction[entries], left_out[:, entries], leverage[entries] = part.prediction, part.left_out, part.leverage
    fit = Fit(prediction, left_out, leverage)
    return fit, scaled_errors(fit, rows)


def _of_one_group(design: Design, own: Floats | None, rows: Floats) -> Fit:
    """`own` holds the features that have a value for each entry."""
    if own is None:
        return _common_and_own(design, rows)
    effects, first = entry_effects(design, own, rows)
    rest = _common_and_own(design, rows - effects)
    return Fit(first.prediction + rest.prediction, first.left_out + rest.left_out, first.leverage + rest.leverage)


def _common_and_own(design: Design, rows: Floats) -> Fit:
    """The pooled fit, averaged with the entries' separate fits by how well each predicts the rows left out."""
    apart = by_ridge(design, rows)
    if rows.shape[1] == 1:
        return apart
    pooled = _pooled(design, rows)
    apart_error, pooled_error = (((rows - fit.left_out) ** 2).mean(axis=0) + 1e-300 for fit in (apart, pooled))
    log_likelihood_ratio = len(rows) / 2 * (np.log(apart_error) - np.log(pooled_error)).sum()
    share = expit(log_likelihood_ratio / np.sqrt(rows.shape[1]))  # tempered, as the entries' errors are correlated
    parts = zip(astuple(pooled), astuple(apart), strict=True)
    return Fit(*(share * one + (1 - share) * other for one, other in parts))


def _pooled(design: Design, rows: Floats) -> Fit:
    spreads = np.maximum(rows.std(axis=0), 1e-300)
    loadings = _loadings(design, rows, spreads)
    common = (rows / spreads @ loadings)[:, None]
    sizes = loadings * spreads
    departures = rows - common * sizes
    shared, own = by_ridge(design, common), by_ridge(design, departures)
    variances = ((common - shared.left_out) * sizes).var(axis=0), (departures - own.left_out).var(axis=0)
    leverage = (shared.leverage * variances[0] + own.leverage * variances[1]) / np.maximum(sum(variances), 1e-300)
    return Fit(shared.prediction * sizes + own.prediction, shared.left_out * sizes + own.left_out, leverage)


def _loadings(design: Design, rows: Floats, spreads: Floats) -> Floats:
    """How strongly each entry follows the common part, in units of its spread, as a vector of length 1.

    A feature may move all entries by like amounts, by like percentages, or in proportion to their spreads. This takes
    whichever of the three explains most.
    """
    standard = (rows - rows.mean(axis=0)) / spreads
    explained = standard - residuals(design, np.vstack([standard, standard[-1]]))[:-1]
    candidates = [np.ones(len(spreads)), spreads.min() / spreads]
    if (rows >= 0).all():
        candidates.append(rows.mean(axis=0) / spreads)
    directions = [each / np.linalg.norm(each) for each in candidates]
    return max(directions, key=lambda direction: float(np.linalg.norm(explained @ direction)))
