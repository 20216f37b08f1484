"""One item, with a 95% service level (Robust SAA paper, §7.1)."""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_ucb as ucb

BACKLOG, HOLDING = 19, 1
DEMAND = stats.truncnorm(-2, 3, loc=100, scale=50)


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("newsvendor")
    m.demand = pyo.Param(mutable=True, initialize=100)
    m.order = pyo.Var(within=pyo.NonNegativeReals)
    m.loss = pyo.Var()
    m.short = pyo.Constraint(expr=m.loss >= BACKLOG * (m.demand - m.order))
    m.over = pyo.Constraint(expr=m.loss >= HOLDING * (m.order - m.demand))
    m.cost = pyo.Objective(expr=m.loss)
    ucb.annotate(m, [m.order], [m.demand], support=(0, 250))
    return m


def sample(size: int, rng: np.random.Generator) -> np.ndarray:
    return DEMAND.ppf(rng.random((size, 1)))


model = build()
