"""A small shop that the tests write in many ways, and its optimum by enumeration."""

import pyomo.environ as pyo

import pyomo_ucb as ucb

DEMANDS = [5.0, 26.0, 11.0, 2.0, 17.0]


def shop(demand):
    """Stock at 2 and sell at 6. Nothing limits the sales but the stock, until a variant does."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=demand, within=pyo.NonNegativeReals)
    m.stock, m.sales = pyo.Var(bounds=(0, 40)), pyo.Var(within=pyo.NonNegativeReals)
    m.on_hand = pyo.Constraint(expr=m.sales <= m.stock)
    m.cost = pyo.Objective(expr=2 * m.stock - 6 * m.sales)
    return m


def plain_shop(demand):
    m = shop(demand)
    m.sales.setub(m.demand)
    return m


def best(cost_of, demands=DEMANDS):
    """The least mean of `cost_of(stock, demand)`, whose kinks must lie on a grid of tenths."""
    return min(sum(cost_of(tenths / 10, demand) for demand in demands) / len(demands) for tenths in range(401))


def best_selling(most, demands=DEMANDS):
    """The optimum if `most(demand)` can be sold."""
    return best(lambda stock, demand: 2 * stock - 6 * min(stock, most(demand)), demands)


def by_annotation(variant, demands=DEMANDS):
    m = variant(demands[0])
    return ucb.annotate(m, [m.stock], [m.demand], demands)


def by_builder(variant, demands=DEMANDS):
    return ucb.from_builder(lambda row: variant(row["demand"]), ["stock"], {"demand": demands})
