"""What a certificate must add where the scenarios are a forecast: the prediction itself may be off."""

import math

import numpy as np
from scipy.special import ndtri

from pyomo_ucb.arrays import Floats
from pyomo_ucb.certificates.sample import Cost, Sample
from pyomo_ucb.inputs.features.history import Forecast

_MISFIT = 1.3  # the leverage is the prediction's variance alone, and a shrunken or misshapen fit has a bias too
_SHIFTS, _SCENARIOS = 16, 48  # how many errors of the prediction are tried, each on how many scenarios


def forecast_premise(forecast: Forecast) -> str:
    """It takes the place of the assumption that the observations are independent draws."""
    return (
        f"the predictor is right on average for {forecast.description}, and its error there is drawn as its past "
        "errors were"
    )


def prediction_margin(forecast: Forecast, rows: Sample, cost: Cost, confidence: float) -> float:
    """How much more the decision may cost on average, when all scenarios move with the prediction's own error.

    It is infinite where such a move leaves no feasible recourse.
    """
    spreads = max(float(ndtri(confidence)), 1.0)
    chosen = np.unique(np.linspace(0, len(rows.data) - 1, _SCENARIOS // 4 if rows.is_slow else _SCENARIOS).astype(int))
    shifts = spreads * _typical_shifts(rows.data, forecast.leverage)
    moves = np.vstack([np.zeros(shifts.shape[1]), shifts, -shifts])
    points = np.clip(rows.data[chosen] + moves[:, None], *forecast.support)
    points = np.where((rows.data % 1 == 0).all(axis=0), np.round(points), points)
    costs = cost.at(np.tile(chosen, len(moves)), points.reshape(-1, points.shape[2]))
    if np.isinf(costs).any():
        return math.inf
    costs = costs.reshape(len(moves), -1)
    changes = np.nan_to_num(costs[1:] - costs[0]).mean(axis=1)
    up, down = np.split(changes, 2)
    by_slope = math.sqrt(np.mean((up - down) ** 2)) / 2
    by_curvature = max(float(np.mean(up + down)) / 2, 0.0)
    by_curvature *= 1 - 1 / spreads**2  # the scenarios' own errors hold one spread of it already
    return _MISFIT * (by_slope + by_curvature)


def _typical_shifts(data: Floats, leverage: Floats) -> Floats:
    """Shifts whose second moments are those of the prediction's error; about so, if the columns are many."""
    centred = (data - data.mean(axis=0)) * np.sqrt(leverage / len(data))
    _, sizes, directions = np.linalg.svd(centred, full_matrices=False)
    mix = np.random.default_rng(0).normal(size=(min(_SHIFTS, len(sizes)), len(sizes)))
    if len(sizes) <= _SHIFTS:
        mix = np.linalg.qr(mix)[0] * math.sqrt(len(sizes))
    return mix @ (sizes[:, None] * directions)
