"""Two items that share a capacity (Hoeffding UCB paper, §V-B-1)."""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_ucb as ucb

COST, PRICE, DISPOSAL = {1: 3, 2: 6}, {1: 5, 2: 10}, {1: 2, 2: 6}
MOST = [100, 120]


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("two items")
    m.products = pyo.Set(initialize=list(PRICE))
    m.demand = pyo.Param(m.products, mutable=True, initialize=30)
    m.order = pyo.Var(m.products, within=pyo.NonNegativeReals)
    m.left = pyo.Var(m.products, within=pyo.NonNegativeReals)
    m.capacity = pyo.Constraint(expr=sum(m.order.values()) <= 176)
    m.unsold = pyo.Constraint(m.products, rule=lambda m, p: m.left[p] >= m.order[p] - m.demand[p])
    m.cost = pyo.Objective(
        expr=sum((COST[p] - PRICE[p]) * m.order[p] + (PRICE[p] + DISPOSAL[p]) * m.left[p] for p in m.products)
    )
    ucb.annotate(m, [m.order], [m.demand], support=(0, MOST))
    return m


def sample(size: int, rng: np.random.Generator) -> np.ndarray:
    laws = stats.gamma([1.5, 3], scale=[20, 40])
    return laws.ppf(rng.random((size, 2)) * laws.cdf(MOST))


model = build()
