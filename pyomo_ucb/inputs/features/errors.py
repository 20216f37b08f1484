"""Two patterns in a regression's errors: they last for several periods, and they grow with the prediction.

Each is used only where the errors show it clearly, and for all columns alike.
"""

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.inputs.features.regression import Fit

_EVIDENCE = 8.0  # twice the log-likelihood that a pattern must gain: chance gives that about once in a hundred
_RATES = (0.05, 0.1, 0.2, 0.4, 0.7, 1.0)  # of exponential smoothing: the weight of the latest period
_POWERS = (0.5, 1.0)
_MOST_RATIO = 3.0  # by which an error is scaled


def with_recent_level(fit: Fit, rows: Floats) -> Fit:
    """Each period's prediction, moved by a share of the smoothed errors of the periods before it.

    The errors' first principal component is followed apart from the rest. A day's price level may last while each
    hour's own noise does not, and one share for both would copy that noise into the next day.
    """
    errors = rows - fit.left_out
    spread = np.maximum(errors.std(axis=0), 1e-300)
    standard = errors / spread
    direction = np.linalg.svd(standard, full_matrices=False)[2][:1]
    common = standard @ direction.T @ direction
    for part in [common, standard - common] if rows.shape[1] > 1 else [standard]:
        moves, noise = _smoothed_moves(part)
        leverage = fit.leverage + noise * part.var(axis=0)
        fit = Fit(fit.prediction + spread * moves[-1], fit.left_out + spread * moves[:-1], leverage)
    return fit


def _smoothed_moves(errors: Floats) -> tuple[Floats, float]:
    """What to add to each period's prediction and to the next one's, and the share of noise that this brings in."""
    from scipy.signal import lfilter

    best, most = (np.zeros((len(errors) + 1, errors.shape[1])), 0.0), _EVIDENCE
    total = float((errors**2).sum())
    if total <= tolerances.ROUNDING:
        return best
    weight = _independent_values(errors / np.sqrt(total / errors.size))
    for rate in _RATES:
        smoothed = np.vstack([np.zeros(errors.shape[1]), lfilter([rate], [1, rate - 1], errors, axis=0)])
        before = smoothed[:-1]
        share = np.clip((before * errors).sum() / max((before**2).sum(), 1e-300), 0.0, 1.0)
        gain = -weight * np.log(max(((errors - share * before) ** 2).sum() / total, 1e-300))
        if gain > most and share > 0:
            best, most = (share * smoothed, share**2 * rate * (1 - rate) / (2 - rate)), gain
    return best


def scaled_errors(fit: Fit, rows: Floats) -> Floats:
    """The errors, at the size that they would have had with the period's own prediction."""
    errors = rows - fit.left_out
    usable = (rows >= 0).all(axis=0) & (errors.std(axis=0) > 0) & (rows.mean(axis=0) > 0)
    if not usable.any():
        return errors
    mean = rows[:, usable].mean(axis=0)
    past = np.clip(fit.left_out[:, usable] / mean, 1 / _MOST_RATIO, _MOST_RATIO)
    new = np.clip(fit.prediction[usable] / mean, 1 / _MOST_RATIO, _MOST_RATIO)
    sizes = np.abs(errors[:, usable])
    weight = _independent_values(errors[:, usable] / errors[:, usable].std(axis=0))

    def misfit(power: float) -> float:
        """Minus twice the log-likelihood under Laplace's law, which an outlier sways little."""
        scales = past**power
        return 2 * weight * float(np.log((sizes / scales).mean(axis=0)).mean() + np.log(scales).mean())

    power = min(_POWERS, key=misfit)
    if misfit(0.0) - misfit(power) > _EVIDENCE / 2:
        errors[:, usable] *= (new / past) ** power
    return errors


def _independent_values(standard: Floats) -> float:
    """How many independent numbers these correlated columns, of spread 1 on average, are worth."""
    count, columns = standard.shape
    correlations = standard.T @ standard / count
    return count * min(columns, columns**2 / max(float((correlations**2).sum()), 1e-300))
