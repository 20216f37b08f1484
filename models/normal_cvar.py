"""The 90% CVaR of a standard normal (Qian's thesis, problem 4.21)."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb

OPTIMUM = 1.755


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("normal cvar")
    m.loss = pyo.Param(mutable=True, initialize=0)
    m.level = pyo.Var()
    m.excess = pyo.Var(within=pyo.NonNegativeReals)
    m.tail = pyo.Constraint(expr=m.excess >= m.loss - m.level)
    m.cost = pyo.Objective(expr=m.level + 10 * m.excess)
    ucb.annotate(m, [m.level], [m.loss])
    return m


def sample(size: int, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(size=(size, 1))


model = build()
