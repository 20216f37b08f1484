"""A linear program whose sample optimum jumps between two ends (Qian's thesis, problem 4.24)."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb

OPTIMUM = -0.05


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("jumping")
    m.noise = pyo.Param(mutable=True, initialize=0)
    m.x = pyo.Var(bounds=(-1, 1))
    m.cost = pyo.Objective(expr=-0.05 * m.x + (3 - 2 * m.x) * m.noise)
    ucb.annotate(m, [m.x], [m.noise])
    return m


def sample(size: int, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(size=(size, 1))


model = build()
