"""Censored normal regression (Tobin, 1958) after a Box-Cox transformation."""

from dataclasses import dataclass

import numpy as np
from scipy.special import boxcox, inv_boxcox, log_ndtr, softmax

from pyomo_ucb.arrays import Floats

POWERS = np.linspace(0, 1, 7)  # of Box-Cox: from a lognormal distribution to a normal one
_RIDGE = 0.1  # precision of the prior on each coefficient, in units of the residuals' spread
_STEPS = 25  # of Newton's method, which usually needs about five
_SMALL_STEP = 1e-3


@dataclass(frozen=True)
class Tobit:
    """A standardised residual is `slope * transformed(value) - design @ coefficients`."""

    power: float | None  # None for values that may be negative, which are not transformed
    unit: float
    slope: float
    coefficients: Floats

    def residuals(self, values: Floats, design: Floats) -> Floats:
        return self.slope * _transformed(values / self.unit, self.power) - design @ self.coefficients

    def values(self, residuals: Floats, design: Floats) -> Floats:
        transformed = (residuals + design @ self.coefficients) / self.slope
        if self.power is None:
            return self.unit * transformed
        return self.unit * np.nan_to_num(inv_boxcox(transformed, self.power))  # NaN stands for less than zero


def _transformed(values: Floats, power: float | None) -> Floats:
    return values if power is None else boxcox(values, power)


def fit_tobit(values: Floats, sides: Floats, design: Floats, weights: Floats, quantile: float | None = None) -> Tobit:
    """Fit by maximum likelihood at each power, and take the power at the mean of its posterior distribution.

    Args:
        values: the observations.
        sides: 0 where a value is exact, 1 where the true one is at least that, and -1 where it is at most that.
        design: a column of ones, and then the features.
        weights: how much each observation counts, which is 1 on average.
        quantile: take the power at this quantile of the posterior distribution instead.
    """
    is_positive = values.min() > 0
    powers: list[float | None] = POWERS.tolist() if is_positive else [None]
    # In units of the geometric mean, the transformation's Jacobian is the same at every power.
    exact = sides == 0
    unit = float(np.exp(np.average(np.log(values[exact]), weights=weights[exact]))) if is_positive else 1.0
    transformed = np.array([_transformed(values / unit, power) for power in powers])
    centres, spreads = transformed.mean(axis=1), transformed.std(axis=1)
    spreads[spreads == 0] = 1.0
    parameters, likelihoods = _maximised((transformed - centres[:, None]) / spreads[:, None], sides, design, weights)
    posterior = softmax(likelihoods - weights[exact].sum() * np.log(spreads))
    if quantile is None:
        at = round(posterior @ np.arange(len(powers)))
    else:
        at = int(np.searchsorted(np.cumsum(posterior)[:-1], quantile))
    slope, coefficients = parameters[at, -1] / spreads[at], parameters[at, :-1]
    coefficients[0] += slope * centres[at]
    return Tobit(powers[at], unit, slope, coefficients)


def _maximised(responses: Floats, sides: Floats, design: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """For each response, the coefficients followed by the slope, and the log-likelihood there.

    In these parameters the log-likelihood is concave (Olsen, 1978).
    """
    exact, size = sides == 0, design.shape[1] + 1
    count = weights[exact].sum()
    terms = np.concatenate([np.broadcast_to(-design, (len(responses), *design.shape)), responses[..., None]], axis=2)
    ridge = np.r_[_RIDGE / 100, np.full(size - 2, _RIDGE), _RIDGE / 100]
    parameters = np.tile(np.eye(size)[-1], (len(responses), 1))
    for _ in range(_STEPS):
        residuals = (terms @ parameters[..., None])[..., 0]
        logs, slopes, curvatures = -(residuals**2) / 2, -residuals, np.ones_like(residuals)
        beyond = sides[~exact] * residuals[:, ~exact]
        logs[:, ~exact] = log_ndtr(-beyond)
        hazards = np.exp(-(beyond**2) / 2 - logs[:, ~exact]) / np.sqrt(2 * np.pi)
        slopes[:, ~exact], curvatures[:, ~exact] = -sides[~exact] * hazards, hazards * (hazards - beyond)
        likelihoods = logs @ weights + count * np.log(parameters[:, -1]) - parameters**2 @ ridge / 2

        gradients = ((weights * slopes)[:, None] @ terms)[:, 0] - ridge * parameters
        hessians = terms.transpose(0, 2, 1) @ ((weights * curvatures)[..., None] * terms) + np.diag(ridge)
        gradients[:, -1] += count / parameters[:, -1]
        hessians[:, -1, -1] += count / parameters[:, -1] ** 2
        steps = np.linalg.solve(hessians, gradients[..., None])[..., 0]
        if np.abs(steps).max() < _SMALL_STEP:
            break
        parameters = parameters + steps / np.maximum(1, -2 * steps[:, -1:] / parameters[:, -1:])  # the slope stays > 0
    return parameters, likelihoods
