"""Two patterns in a regression's errors: they last for days, and they grow with the prediction.

Each is used only where the errors show it clearly, and for all columns alike.
"""

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.inputs.features.regression import Fit

_EVIDENCE = 8.0  # twice the log-likelihood that a pattern must gain: chance gives that about once in a hundred
_RATES = (0.05, 0.1, 0.2, 0.4, 0.7, 1.0)  # of exponential smoothing: the weight of the latest day
_POWERS = (0.5, 1.0)
_MOST_RATIO = 3.0  # by which an error is scaled


def with_recent_level(fit: Fit, rows: Floats) -> Fit:
    """Each day's prediction, moved by a share of the smoothed errors of the days before it."""
    from scipy.signal import lfilter

    errors = rows - fit.left_out
    spread = np.maximum(errors.std(axis=0), 1e-300)
    standard = errors / spread
    best, most = fit, _EVIDENCE
    for rate in _RATES:
        smoothed = lfilter([rate], [1, rate - 1], standard, axis=0)
        before = np.vstack([np.zeros(rows.shape[1]), smoothed[:-1]])
        share = np.clip((before * standard).sum() / max((before**2).sum(), 1e-300), 0.0, 1.0)
        left = ((standard - share * before) ** 2).sum() / max((standard**2).sum(), 1e-300)
        gain = -_independent_values(standard) * np.log(max(left, 1e-300))
        if gain > most and share > 0:
            leverage = fit.leverage + share**2 * rate * (1 - rate) / (2 - rate)
            moved = fit.prediction + share * spread * smoothed[-1]
            best, most = Fit(moved, fit.left_out + share * spread * before, leverage), gain
    return best


def scaled_errors(fit: Fit, rows: Floats) -> Floats:
    """The errors, at the size that they would have had with the day's own prediction."""
    errors = rows - fit.left_out
    usable = (rows >= 0).all(axis=0) & (errors.std(axis=0) > 0) & (rows.mean(axis=0) > 0)
    if not usable.any():
        return errors
    mean = rows[:, usable].mean(axis=0)
    past = np.clip(fit.left_out[:, usable] / mean, 1 / _MOST_RATIO, _MOST_RATIO)
    today = np.clip(fit.prediction[usable] / mean, 1 / _MOST_RATIO, _MOST_RATIO)
    sizes = np.abs(errors[:, usable])
    weight = _independent_values(errors[:, usable] / errors[:, usable].std(axis=0))

    def misfit(power: float) -> float:
        """Minus twice the log-likelihood under Laplace's law, which an outlier sways little."""
        scales = past**power
        return 2 * weight * float(np.log((sizes / scales).mean(axis=0)).mean() + np.log(scales).mean())

    power = min(_POWERS, key=misfit)
    if misfit(0.0) - misfit(power) > _EVIDENCE / 2:
        errors[:, usable] *= (today / past) ** power
    return errors


def _independent_values(standard: Floats) -> float:
    """How many independent numbers these correlated columns, each of spread 1, are worth."""
    count, columns = standard.shape
    correlations = standard.T @ standard / count
    return count * min(columns, columns**2 / max(float((correlations**2).sum()), 1e-300))
