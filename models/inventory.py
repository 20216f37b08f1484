"""Order one item, sell what is asked for and salvage the rest (TRO paper, §6.1)."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb

COST, PRICE, SALVAGE = 2, 30, 1
OPTIMUM = -1231.6


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("inventory")
    m.demand = pyo.Param(mutable=True, initialize=50)
    m.order = pyo.Var(within=pyo.NonNegativeReals)
    m.left = pyo.Var(within=pyo.NonNegativeReals)
    m.unsold = pyo.Constraint(expr=m.left >= m.order - m.demand)
    m.cost = pyo.Objective(expr=COST * m.order - PRICE * (m.order - m.left) - SALVAGE * m.left)
    ucb.annotate(m, [m.order], [m.demand])
    return m


def sample(size: int, rng: np.random.Generator) -> np.ndarray:
    return rng.exponential(50, (size, 1))


model = build()
