"""Open servers before knowing which clients turn up: a binary first stage with integer recourse.

A client who turns up is assigned to one server. Load beyond a server's capacity is penalised.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb

OPENING = [21, 26, 17, 30]
LOAD = [7, 11, 9, 13, 6, 12]


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("servers")
    m.sites, m.clients = pyo.RangeSet(0, len(OPENING) - 1), pyo.RangeSet(0, len(LOAD) - 1)
    m.present = pyo.Param(m.clients, mutable=True, within=pyo.Binary, initialize=1)
    m.opened = pyo.Var(m.sites, within=pyo.Binary)
    m.assign = pyo.Var(m.clients, m.sites, within=pyo.Binary)
    m.overflow = pyo.Var(m.sites, within=pyo.NonNegativeReals)
    m.served = pyo.Constraint(m.clients, rule=lambda m, c: sum(m.assign[c, :]) == m.present[c])

    @m.Constraint(m.sites)
    def capacity(m, s):
        return sum(LOAD[c] * m.assign[c, s] for c in m.clients) <= 20 * m.opened[s] + m.overflow[s]

    m.cost = pyo.Objective(
        expr=sum(OPENING[s] * m.opened[s] + 15 * m.overflow[s] for s in m.sites)
        - sum((12 + (5 * c + 7 * s) % 11) * m.assign[c, s] for c, s in m.assign)
    )
    ucb.annotate(m, [m.opened], [m.present])
    return m


def sample(size: int, rng: np.random.Generator) -> np.ndarray:
    return (rng.random((size, len(LOAD))) < 0.6).astype(float)


model = build()
