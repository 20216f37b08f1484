"""Networks whose cost has far too many pieces to enumerate once they have ten nodes."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb

POSITIVE = pyo.NonNegativeReals


def _nodes(count, rng):
    m, places = pyo.ConcreteModel(), rng.uniform(0, 10, (count, 2))
    m.nodes = pyo.RangeSet(0, count - 1)
    m.demand, m.stock = pyo.Param(m.nodes, mutable=True, initialize=0), pyo.Var(m.nodes, within=POSITIVE)
    m.ship = pyo.Var(m.nodes, m.nodes, within=POSITIVE)
    return m, np.linalg.norm(places[:, None] - places, axis=2)


def transshipment(count, rng):
    """Stock costs 10, a shortage 30 and a leftover 4, so that low demand can be the worst case too."""
    m, freight = _nodes(count, rng)
    m.short, m.left = pyo.Var(m.nodes, within=POSITIVE), pyo.Var(m.nodes, within=POSITIVE)

    @m.Constraint(m.nodes)
    def balance(m, i):
        inflow = sum(m.ship[j, i] - m.ship[i, j] for j in m.nodes if j != i)
        return m.stock[i] + inflow + m.short[i] - m.left[i] == m.demand[i]

    moving = sum(freight[i, j] * m.ship[i, j] for i, j in m.ship if i != j)
    m.cost = pyo.Objective(expr=moving + sum(10 * m.stock[i] + 30 * m.short[i] + 4 * m.left[i] for i in m.nodes))
    return m


def markets(count, rng):
    """A maximiser, who sells no more than the demand. A negative demand would be infeasible."""
    m, freight = _nodes(count, rng)
    prices = rng.uniform(15, 25, count)
    m.supply = pyo.Constraint(m.nodes, rule=lambda m, i: sum(m.ship[i, :]) <= m.stock[i])
    m.sales = pyo.Constraint(m.nodes, rule=lambda m, j: sum(m.ship[:, j]) <= m.demand[j])
    revenue = sum((prices[j] - freight[i, j]) * m.ship[i, j] for i, j in m.ship)
    m.profit = pyo.Objective(expr=revenue - 8 * sum(m.stock.values()), sense=pyo.maximize)
    return m


def yields(count, rng):
    """The uncertain Param multiplies the decision: each node gets `demand / 20` of the stock that it orders."""
    m, freight = _nodes(count, rng)
    m.short = pyo.Var(m.nodes, within=POSITIVE)

    @m.Constraint(m.nodes)
    def balance(m, i):
        inflow = sum(m.ship[j, i] - m.ship[i, j] for j in m.nodes if j != i)
        return m.demand[i] / 20 * m.stock[i] + inflow + m.short[i] >= 10

    moving = sum(freight[i, j] * m.ship[i, j] for i, j in m.ship if i != j)
    m.cost = pyo.Objective(expr=moving + sum(5 * m.stock[i] + 30 * m.short[i] for i in m.nodes))
    return m


def problem(build, count, observations, support=(0, 40), seed=0):
    rng = np.random.default_rng(seed)
    m = build(count, rng)
    return ucb.annotate(m, [m.stock], [m.demand], rng.uniform(5, 20, (observations, count)).round(1), support=support)
