"""Each case of the study is a model and the true distribution of its data. All costs are minimised."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from scipy.special import betaincinv, gammaincinv, ndtr

import pyomo_ucb as ucb
from examples.decisions import models

TABLES = Path(os.environ.get("PYOMO_UCB_SHARED", Path(__file__).resolve().parents[3] / "shared")) / "data" / "tables"


@dataclass(frozen=True)
class Case:
    """`sample(size, rng)` draws observations. A case that is `held_out` played no part in designing the fit."""

    data: str
    build: Callable[[], models.Model]
    sample: Callable[[int, np.random.Generator], np.ndarray]
    support: tuple[float, float] | None = None
    held_out: bool = False
    table: str | None = None  # the file that it needs

    @cached_property
    def _model(self):
        return self.build()

    @cached_property
    def _problem(self):
        m = self._model.pyomo
        return ucb.annotate(m, first_stage=[m.x], uncertain=[m.xi], support=self.support)

    @property
    def is_available(self):
        return self.table is None or (TABLES / self.table).exists()

    @property
    def has_closed_form(self):
        return self._model.costs is not None

    def problem(self, rows):
        return self._problem.with_data(rows)

    def costs(self, decision, rows):
        """The cost of a decision, given as a result's `first_stage`, on each row."""
        if self.has_closed_form:
            return self._model.costs(np.array(list(decision.values())), rows)
        return np.asarray(ucb.evaluate(self.problem(rows[:2]), decision, rows, progress=False).costs)


def _spread(low, high, count, seed):
    """Fixed numbers from `low` to `high`, in no order."""
    return np.random.default_rng(seed).permutation(np.linspace(low, high, count))


def _common(rng, size, columns, correlation):
    """Standard normal columns with one correlation."""
    shared, own = rng.normal(size=(size, 1)), rng.normal(size=(size, columns))
    return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own


def _serial(rng, size, columns, correlation):
    """Standard normal columns, each correlated with the one before."""
    lags = np.abs(np.subtract.outer(range(columns), range(columns)))
    return rng.normal(size=(size, columns)) @ np.linalg.cholesky(correlation**lags).T


def _shifts(periods, length):
    """Which periods each shift covers."""
    return 1.0 * (np.subtract.outer(range(periods), range(periods)) % periods < length)[:, ::2]


def _stocking(means, seed, domain=pyo.NonNegativeReals, slack=1.1):
    cost = _spread(2, 6, len(means), seed)
    return models.stocking(cost, cost * _spread(1.6, 6, len(means), seed + 1), slack * float(cost @ means), domain)


def _network(plants, markets, seed, fixed=None):
    rng = np.random.default_rng(seed)
    distance = np.linalg.norm(rng.random((plants, 1, 2)) - rng.random((markets, 2)), axis=2)
    return models.transport(_spread(3, 4, plants, seed), 10 * distance, 22, fixed)


def _assembly():
    needs = 1.0 * (np.random.default_rng(3).random((7, 5)) < 0.45) + np.eye(7, 5)
    cost = _spread(1, 4, 7, 3)
    return models.assembly(needs, cost, cost @ needs * _spread(1.5, 3.5, 5, 4))


def _products(size, rng):
    sigma = _spread(0.3, 0.7, 12, 2)
    return _spread(20, 120, 12, 1) * np.exp(sigma * _common(rng, size, 12, 0.3) - sigma**2 / 2)


def _markets(size, rng):
    shape = _spread(2, 7, 6, 3)
    return gammaincinv(shape, ndtr(_common(rng, size, 6, 0.2))) / shape * _spread(30, 90, 6, 4)


def _orders(size, rng):
    return 1.0 * rng.negative_binomial(6, 6 / (6 + _spread(4, 22, 5, 5)), (size, 5))


def _returns(size, rng):
    risk = _spread(1.5, 4, 8, 6)
    return 0.25 * risk + risk * _common(rng, size, 8, 0.3) / np.sqrt(rng.chisquare(4, (size, 1)) / 2)


def _durations(size, rng):
    return _spread(15, 40, 8, 7) * rng.lognormal(0, 0.45, (size, 8))


def _calls(size, rng):
    profile = 14 + 9 * np.sin(np.arange(12) / 2)
    return 1.0 * rng.poisson(profile * rng.gamma(20, 1 / 20, (size, 1)))


def _wind(size, rng):
    mean = 0.42 + 0.12 * np.cos(np.arange(10) / 2)
    return betaincinv(4 * mean, 4 * (1 - mean), ndtr(_serial(rng, size, 10, 0.8)))


def _hours(size, rng):
    usual, is_bad = np.array([4, 9, 7, 10, 1, 1, 3, 40.0]), rng.random((size, 1)) < 0.3
    within = ndtr(_common(rng, size, 8, 0.5))
    return usual * np.where(is_bad, 1.3 + 0.5 * within, 0.75 + 0.4 * within)


def _failures(size, rng):
    works = rng.random((size, 6)) > np.linspace(0.15, 0.03, 6)
    return works * rng.beta(18, 2, (size, 6))


def _promotions(size, rng):
    lift = np.where(rng.random((size, 1)) < 0.2, _spread(1.8, 2.8, 8, 9), 1.0)
    return lift * _spread(30, 100, 8, 8) * rng.gamma(25, 1 / 25, (size, 8))


def _batches(size, rng):
    good = rng.uniform(_spread(0.7, 0.85, 6, 10), 0.98, (size, 6))
    return np.where(rng.random((size, 6)) < 0.04, rng.uniform(0.2, 0.5, (size, 6)), good)


def _spares(size, rng):
    return 1.0 * rng.poisson(_spread(0.8, 6, 10, 11) * rng.gamma(3, 1 / 3, (size, 10)))


def _mixed(size, rng):
    """Columns that have nothing in common, so that pooling them can only mislead."""
    return np.column_stack([
        rng.uniform(10, 90, size), rng.exponential(40, size), rng.normal(200, 12, size),
        np.where(rng.random(size) < 0.4, rng.normal(90, 8, size), rng.normal(40, 6, size)),
        100 * rng.beta(5, 1.2, size), 20 * rng.lognormal(0, 0.9, size),
    ])  # fmt: skip


def _seasons(size, rng):
    level = 100 + 35 * np.sin(np.arange(8) / 1.3)
    return np.maximum(level * (1 + 0.2 * _serial(rng, size, 8, 0.5)), 0)


def _claims(size, rng):
    return _spread(10, 40, 6, 12) * (rng.pareto(3.0, (size, 6)) + 0.2) * rng.lognormal(0, 0.25, (size, 1))


def _lumpy(size, rng):
    sizes = _spread(20, 70, 9, 13) * rng.weibull(1.6, (size, 9))
    return sizes * (rng.random((size, 9)) < _spread(0.45, 0.9, 9, 14))


def _spot(size, rng):
    weather = _serial(rng, size, 5, 0.6)
    demand = 100 + 18 * weather + rng.logistic(0, 5, (size, 5))
    spikes = np.where(rng.random((size, 5)) < 0.05, 4.0, 1.0)
    return np.hstack([np.maximum(demand, 0), 55 * spikes * np.exp(0.25 * weather + rng.normal(0, 0.2, (size, 5)))])


def _weather(size, rng):
    kinds = np.array([[1.0, 1, 1, 1, 1, 1], [1.6, 1.5, 1.3, 0.8, 0.6, 0.6], [0.5, 0.6, 0.9, 1.2, 1.5, 1.7]])
    return (
        _spread(40, 80, 6, 15) * kinds[rng.choice(3, size, p=[0.5, 0.3, 0.2])] * rng.triangular(0.6, 1, 1.5, (size, 6))
    )


def _harvests(size, rng):
    drought = rng.beta(1, 5, (size, 1)) * _spread(0.2, 0.9, 6, 16)
    return (1 - drought) * rng.beta(9, 2, (size, 6))


def _arrivals(size, rng):
    return 1.0 * rng.binomial(_spread(20, 60, 8, 17).astype(int), rng.beta(14, 4, (size, 1)))


@cache
def _table(name, columns):
    import pandas as pd

    return pd.read_csv(TABLES / name)[list(columns)].to_numpy(float)


def _days_of(name, *columns):
    """The days of a real table, drawn with replacement, so that the table is the true distribution."""
    return lambda size, rng: rng.choice(_table(name, columns), size)


_FOODS = "calamari", "fish", "shrimp", "chicken", "koefte", "lamb", "steak"
_POSITIVE, _SHARE, _INTEGERS = (0, np.inf), (0, 1), pyo.NonNegativeIntegers

CASES = {
    "budget": Case("lognormal", lambda: _stocking(_spread(20, 120, 12, 1), 1), _products, _POSITIVE),
    "transport": Case("gamma", lambda: _network(3, 6, 2), _markets, _POSITIVE),
    "assembly": Case("overdispersed counts", _assembly, _orders, _POSITIVE),
    "portfolio": Case("Student's t", lambda: models.portfolio(8, 0.9, 1.0), _returns),
    "appointments": Case("lognormal", lambda: models.appointments(8, 1.5, 4.0), _durations, _POSITIVE),
    "shifts": Case(
        "Poisson with a common level", lambda: models.covering(_shifts(12, 4), np.full(6, 4.0), 4.0), _calls, _POSITIVE
    ),
    "wind": Case(
        "bounded, serially correlated",
        lambda: models.bidding(_spread(30, 60, 10, 5), _spread(80, 130, 10, 6), 0.15),
        _wind,
        _SHARE,
    ),
    "product mix": Case(
        "two uniform regimes",
        lambda: models.product_mix(np.array([12, 20, 18, 40.0]), np.array([6000, 4000.0]), np.array([7, 12.0])),
        _hours,
        _POSITIVE,
    ),
    "suppliers": Case(
        "rare total failures",
        lambda: models.sourcing(np.linspace(8, 10.5, 6), np.ones((1, 6)), np.array([100.0]), 60),
        _failures,
        _SHARE,
    ),
    "promotions": Case(
        "one day in five is high", lambda: _stocking(_spread(30, 100, 8, 8), 8, slack=1.6), _promotions, _POSITIVE
    ),
    "batches": Case(
        "uniform with rare bad batches",
        lambda: models.sourcing(_spread(4, 9, 6, 10), np.eye(6), _spread(50, 120, 6, 11), 35),
        _batches,
        _SHARE,
    ),
    "spares": Case("small counts", lambda: _stocking(_spread(0.8, 6, 10, 11), 11, _INTEGERS, 1.3), _spares, _POSITIVE),
    "mixed goods": Case(
        "six unlike shapes", lambda: _stocking(np.array([50, 40, 200, 60, 80, 30.0]), 18), _mixed, _POSITIVE
    ),
    "restaurant": Case(
        "real demands",
        lambda: _stocking(np.array([4, 5, 10, 30, 22, 31, 22.0]), 20),
        _days_of("yaz_target.csv", *_FOODS),
        _POSITIVE,
        table="yaz_target.csv",
    ),
    "production": Case(
        "seasonal, normal", lambda: models.production(_spread(4, 5, 8, 21), 1, 7, 150), _seasons, _POSITIVE, True
    ),
    "reserves": Case("Pareto", lambda: models.reserves(6, 1.0, 1.0, 6), _claims, _POSITIVE, True),
    "lumpy demand": Case(
        "Weibull with many zeros", lambda: _stocking(_spread(20, 70, 9, 13), 22, slack=0.9), _lumpy, _POSITIVE, True
    ),
    "energy": Case("prices with spikes", lambda: models.purchasing(5, 30), _spot, _POSITIVE, True),
    "plants": Case(
        "three overlapping regimes", lambda: _network(4, 6, 23, np.full(4, 90.0)), _weather, _POSITIVE, True
    ),
    "farm": Case(
        "left-skewed yields",
        lambda: models.sourcing(_spread(5, 7, 6, 24), np.repeat(np.eye(3), 2, axis=1), np.array([90, 60, 120.0]), 40),
        _harvests,
        _SHARE,
        True,
    ),
    "crews": Case(
        "binomial counts",
        lambda: models.covering(_shifts(8, 3), np.full(4, 3.0), 5.0, _INTEGERS),
        _arrivals,
        _POSITIVE,
        True,
    ),
    "bikes": Case(
        "real rentals",
        lambda: models.reserves(2, 1.0, 1.2, 4),
        _days_of("bike_day.csv", "casual", "registered"),
        _POSITIVE,
        True,
        "bike_day.csv",
    ),
}
