"""The margins by which held-out means must clear their target (Qian's thesis, Algorithms 9 to 11)."""

from typing import Literal, get_args

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from pyomo_ucb.arrays import Floats

Validator = Literal["supremum", "normalized", "univariate", "binomial"]
VALIDATORS: tuple[str, ...] = get_args(Validator)
_DRAWS = 20_000
STRICTNESS = 50  # the risk is divided by this, in the test of whether a path holds any good decision


def margins(validator: str, outcomes: Floats, confidence: float, seed: int) -> Floats:
    """For each row of `outcomes`, one decision's values on held-out data, how far its mean may be too high."""
    tests, count = outcomes.shape
    means, spreads = outcomes.mean(axis=1), outcomes.std(axis=1)
    if validator == "binomial":  # Clopper and Pearson's limit, with the risk shared among the decisions
        return means - _clopper_pearson(outcomes, (1 - confidence) / tests)
    if validator == "univariate":
        return ndtri(confidence) * spreads / np.sqrt(count)
    varied = spreads > 1e-12 * np.abs(means)
    if not varied.any():
        return np.zeros(tests)
    centred = (outcomes - means[:, None])[varied] / (spreads[varied, None] if validator == "normalized" else 1.0)
    centred = np.unique(centred, axis=0)
    values, vectors = np.linalg.eigh(centred @ centred.T / count)
    kept = values > 1e-12 * values.max()
    root = vectors[:, kept] * np.sqrt(values[kept])
    draws = root @ np.random.default_rng([seed, 2]).standard_normal((root.shape[1], _DRAWS // 2))
    quantile = float(np.quantile(np.concatenate([draws.max(axis=0), -draws.min(axis=0)]), confidence))
    # No supremum is below its largest member: this also guards against simulation error.
    quantile = max(quantile, ndtri(confidence) * centred.std(axis=1).max())
    return quantile * (spreads if validator == "normalized" else np.ones(tests)) / np.sqrt(count)


def _clopper_pearson(outcomes: Floats, risk: float) -> Floats:
    held = outcomes.sum(axis=1)
    return np.where(held > 0, betaincinv(np.maximum(held, 1), outcomes.shape[1] - held + 1, risk), 0.0)


def exact_limits(outcomes: Floats, normalized: Floats, confidence: float) -> Floats:
    """For each decision, an exact lower limit on its probability, at the risk that its `normalized` margin allows it.

    The risk is also kept to a tenth of the whole, as the cheapest of many that pass is the likeliest to be lucky.
    """
    spreads = outcomes.std(axis=1)
    multiples = normalized / np.maximum(spreads, 1e-300)
    risk = float(ndtr(-multiples.max() * np.sqrt(outcomes.shape[1])))
    return _clopper_pearson(outcomes, min(risk, (1 - confidence) / 10))


def strict_limits(outcomes: Floats, confidence: float) -> Floats:
    """Exact lower limits at a far smaller risk. Some decision of a path must pass by these, for any to be certified.

    Where most paths hold no good decision, many that only just pass are lucky ones, and the confidence would not hold
    among the certificates that are issued.
    """
    return _clopper_pearson(outcomes, (1 - confidence) / STRICTNESS)
