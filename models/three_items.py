"""Three items that share a capacity (Robust SAA paper, §7.2)."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb

PRICE, COST, BACKLOG = {1: 15, 2: 10, 3: 5}, {1: 6, 2: 4, 3: 2}, {1: 3, 2: 2, 3: 1}


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("three items")
    m.products = pyo.Set(initialize=list(PRICE))
    m.demand = pyo.Param(m.products, mutable=True, initialize=100)
    m.order = pyo.Var(m.products, within=pyo.NonNegativeReals)
    m.short = pyo.Var(m.products, within=pyo.NonNegativeReals)
    m.capacity = pyo.Constraint(expr=sum(m.order.values()) <= 250)
    m.shortage = pyo.Constraint(m.products, rule=lambda m, p: m.short[p] >= m.demand[p] - m.order[p])
    m.cost = pyo.Objective(
        expr=sum(
            COST[p] * m.order[p] + BACKLOG[p] * m.short[p] - PRICE[p] * (m.demand[p] - m.short[p]) for p in m.products
        )
    )
    ucb.annotate(m, [m.order], [m.demand], support=(0, 250))
    return m


def sample(size: int, rng: np.random.Generator) -> np.ndarray:
    """A normal, a Gumbel and a mixture of the two, each truncated to the support."""
    count = 2 * size + 100
    low, high = rng.normal(40, 25, count), rng.gumbel(125, 15 / np.euler_gamma, count)
    draws = (
        rng.normal(100, 50, count),
        rng.gumbel(70, 30 / np.euler_gamma, count),
        np.where(rng.random(count) < 0.4, low, high),
    )
    return np.column_stack([column[(column >= 0) & (column <= 250)][:size] for column in draws])


model = build()
