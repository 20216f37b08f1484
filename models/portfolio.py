"""Four assets, weighing the mean loss against its CVaR (TRO paper, §6.2, eq. 27)."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb

BETA, ALPHA = 0.5, 0.95
MEAN = [0.06116, 0.109547, 0.090358, 0.040923]
COVARIANCE = [
    [0.018632, 0.020056, 0.020646, 0.015213],
    [0.020056, 0.034507, 0.027412, 0.020652],
    [0.020646, 0.027412, 0.048680, 0.021663],
    [0.015213, 0.020652, 0.021663, 0.018791],
]
OPTIMUM = 0.0719


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("portfolio")
    m.assets = pyo.RangeSet(4)
    returns = pyo.Param(m.assets, mutable=True, initialize=0)
    m.add_component("return", returns)
    m.weight = pyo.Var(m.assets, within=pyo.NonNegativeReals)
    m.value_at_risk = pyo.Var()
    m.excess = pyo.Var(within=pyo.NonNegativeReals)
    m.loss = pyo.Expression(expr=-sum(returns[a] * m.weight[a] for a in m.assets))
    m.invested = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.tail = pyo.Constraint(expr=m.excess >= m.loss - m.value_at_risk)
    m.cost = pyo.Objective(expr=BETA * m.loss + (1 - BETA) * (m.value_at_risk + m.excess / (1 - ALPHA)))
    ucb.annotate(m, [m.weight, m.value_at_risk], [returns])
    return m


def sample(size: int, rng: np.random.Generator) -> np.ndarray:
    return rng.multivariate_normal(MEAN, COVARIANCE, size)


model = build()
