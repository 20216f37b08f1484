"""Ten securities, at the least CVaR of the worst 10% (Robust SAA paper, §7.3)."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("cvar portfolio")
    m.assets = pyo.RangeSet(10)
    m.returns = pyo.Param(m.assets, mutable=True, initialize=0)
    m.weight = pyo.Var(m.assets, within=pyo.NonNegativeReals)
    m.value_at_risk = pyo.Var()
    m.excess = pyo.Var(within=pyo.NonNegativeReals)
    m.invested = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.tail = pyo.Constraint(expr=m.excess >= -sum(m.returns[a] * m.weight[a] for a in m.assets) - m.value_at_risk)
    m.cost = pyo.Objective(expr=m.value_at_risk + m.excess / 0.1)
    ucb.annotate(m, [m.weight, m.value_at_risk], [m.returns])
    return m


def sample(size: int, rng: np.random.Generator) -> np.ndarray:
    market, own = rng.normal(0.025, 0.03, (size, 1)), 0.05 - 0.013 * (1 + rng.pareto(2.05, (size, 10)))
    exposure = np.arange(1, 11) / 11
    return exposure * market + (1 - exposure) * own


model = build()
