"""Minimise c·x so that ξ·x <= b probably holds, with ξ Gaussian (Qian's thesis, problem 5.33).

The thesis does not give c, b, the mean or the covariance: these are ours.
"""

import numpy as np
import pyomo.environ as pyo
from scipy.stats import norm

import pyomo_ucb as ucb

LIMIT, BOUND = 5.0, 10.0


def mean(width: int) -> np.ndarray:
    return np.linspace(0.2, 0.6, width)


def covariance(width: int) -> np.ndarray:
    return 0.3 ** np.abs(np.subtract.outer(np.arange(width), np.arange(width)))


def build(width: int = 10) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("linear chance constraint")
    m.columns = pyo.RangeSet(width)
    m.usage = pyo.Param(m.columns, mutable=True, initialize=0)
    m.x = pyo.Var(m.columns, bounds=(-BOUND, BOUND))
    m.within_limit = pyo.Constraint(expr=sum(m.usage[j] * m.x[j] for j in m.columns) <= LIMIT)
    m.cost = pyo.Objective(expr=-sum(m.x.values()))
    ucb.annotate(m, [m.x], [m.usage])
    return m


def sample(size: int, rng: np.random.Generator, width: int = 10) -> np.ndarray:
    return rng.multivariate_normal(mean(width), covariance(width), size, method="cholesky")


def true_probability(x: np.ndarray) -> float:
    spread = np.sqrt(x @ covariance(len(x)) @ x)
    return float(norm.cdf((LIMIT - mean(len(x)) @ x) / spread)) if spread else 1.0


model = build()
