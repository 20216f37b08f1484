"""How often the 95% certificate for a given day holds, on simulated days whose true distribution is known.

    python -m examples.forecast_promises [SAMPLES]

The weekday and the temperature multiply lognormal demands, so the default predictor, which adds, is misspecified.
Three more features are noise. Each sample asks about the day after its last.
"""

import functools
import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtr

import pyomo_ucb as ucb

from .markdown import table
from .promise_grid import COSTS, vendor
from .replicate import replicate

WEEK = np.array([-0.2, -0.15, -0.1, 0.0, 0.2, 0.4, -0.15])
FEATURES = ["weekday", "temperature", "wind", "rain", "clouds"]


def days_of(count, items, sigma, rng):
    """A table whose last row has no outcomes yet, and that row's mean demand."""
    dates = pd.date_range("2025-01-01", periods=count + 1) + pd.Timedelta(days=int(rng.integers(7)))
    days = pd.DataFrame({"date": dates, "temperature": rng.normal(15, 5, count + 1)})
    days[FEATURES[2:]] = rng.gamma(2, size=(count + 1, 3))
    means = 100 * np.exp(WEEK[dates.day_of_week] + 0.02 * (days.temperature.to_numpy() - 15))
    demands = means[:, None] * np.exp(sigma * rng.normal(size=(count + 1, items)) - sigma**2 / 2)
    demands[-1] = np.nan
    days[[f"demand[{item}]" for item in range(items)]] = demands
    return days, means[-1]


def true_cost(orders, mean, sigma, ratio):
    buy, short, hold = COSTS[ratio]
    above = (np.log(mean / orders) + sigma**2 / 2) / sigma
    shortage = mean * ndtr(above) - orders * ndtr(above - sigma)
    return float((buy * orders + short * shortage + hold * (shortage + orders - mean)).sum())


def one_sample(count, items, sigma, ratio, seed, comm):
    days, mean = days_of(count, items, sigma, np.random.default_rng([seed, count, items, ratio]))
    today = vendor(items, ratio).with_data(days, time="date", features=FEATURES).given()
    result = ucb.solve(today, ucb.APUB(seed=seed), gap=1e-4, progress=False, comm=comm)
    bound = np.nan if result.certificate is None else result.certificate.value
    return bound / true_cost(np.array(list(result.first_stage.values())), mean, sigma, ratio)


def main(samples=150):
    warnings.simplefilter("ignore")
    rows = []
    for count, items, (sigma, ratio) in itertools.product((30, 60, 120), (1, 10), ((0.2, 4), (0.5, 19))):
        ratios = replicate(functools.partial(one_sample, count, items, sigma, ratio), int(samples))
        issued = ratios[~np.isnan(ratios)]
        shares = f"{len(issued) / len(ratios):.0%}", f"{np.mean(issued < 1):.1%}", f"{np.median(issued):.2f}"
        rows.append([count, items, sigma, ratio, *shares])
    header = "Days", "Items", "σ", "Shortage ratio", "Certified", "False", "Median bound over true cost"
    table("Certificates for a given day", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
