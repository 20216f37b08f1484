"""A small convex model, and its optimum by CVXPY."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import weight_sets as sets

import pyomo_ucb as ucb

DEMANDS = np.random.default_rng(0).uniform(1, 9, 8).round(2)
EQUAL = np.full(8, 1 / 8)
COUNTS = np.random.default_rng(1).multinomial(8, EQUAL, 30)


def curved(demand=1.0, penalty=lambda short: short**2):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=demand)
    m.order, m.spare, m.short = (pyo.Var(bounds=(0, 20)) for _ in range(3))
    m.room = pyo.Constraint(expr=m.order + m.spare == 15)
    m.cover = pyo.Constraint(expr=m.order + m.short >= m.demand)
    m.cost = pyo.Objective(expr=0.1 * m.order**2 + penalty(m.short))
    return m


def curved_problem(penalty):
    model = curved(penalty=penalty)
    return ucb.annotate(model, [model.order, model.spare], [model.demand], DEMANDS)


def curved_optimum(penalty, constraints_of):
    order, costs = cp.Variable(nonneg=True), cp.Variable(8)
    rows = [costs >= 0.1 * order**2 + penalty(cp.pos(DEMANDS - order))]
    return cp.Problem(cp.Minimize(sets.support(costs, constraints_of)), rows).solve(cp.CLARABEL)


KL = ucb.PhiDivergence("kl", 0.1)


RISKS = {
    "saa": (ucb.SAA(), lambda p: [p == EQUAL]),
    "apub": (ucb.APUB(0.8, counts=COUNTS), lambda p: sets.bootstrap_constraints(COUNTS, 0.8, p)),
    "kl": (ucb.TRO(1, KL), lambda p: sets.shape_constraints(KL, p, EQUAL)),
}
