"""A shop with several items, a budget and named Expressions; and the duals that solving it again gives."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb


def shop(items=3, integer=False, trucks=False, demand=None, shift=None):
    """`shift` maps a constraint's name to an amount that is added to its right-hand side."""
    rng, more = np.random.default_rng(1), lambda name: (shift or {}).get(name, 0.0)
    m = pyo.ConcreteModel()
    m.goods = pyo.Set(initialize=[f"item{at}" for at in range(items)])
    cost = dict(zip(m.goods, rng.uniform(2, 5, items).tolist(), strict=True))
    price = dict(zip(m.goods, rng.uniform(3, 12, items).tolist(), strict=True))
    given = dict(zip(m.goods, [20.0] * items if demand is None else map(float, demand), strict=True))
    m.demand = pyo.Param(m.goods, mutable=True, initialize=given)
    m.rebate = pyo.Param(mutable=True, initialize=0.5)
    m.order = pyo.Var(m.goods, bounds=(0, 100))
    m.sold = pyo.Var(m.goods, within=pyo.NonNegativeReals)
    m.left = pyo.Var(m.goods, within=pyo.NonNegativeReals)
    m.loan = pyo.Var(within=pyo.NonNegativeIntegers if integer else pyo.NonNegativeReals, bounds=(0, 2))
    m.trucks = pyo.Var(within=pyo.NonNegativeIntegers if trucks else pyo.NonNegativeReals)
    m.spend = pyo.Expression(expr=sum(cost[i] * m.order[i] for i in m.goods))
    m.revenue = pyo.Expression(m.goods, rule=lambda m, i: price[i] * m.sold[i] + m.rebate * m.left[i])
    m.fill_rate = pyo.Expression(expr=sum(m.sold.values()) / sum(m.demand.values()))
    m.budget = pyo.Constraint(expr=m.spend - 3 * m.loan <= 30 * items + more("budget"))
    m.shelf = pyo.Constraint(expr=sum(m.order.values()) <= 90 * items + more("shelf"))
    m.balance = pyo.Constraint(m.goods, rule=lambda m, i: m.sold[i] + m.left[i] - m.order[i] == more(f"balance[{i}]"))
    m.market = pyo.Constraint(m.goods, rule=lambda m, i: m.sold[i] <= m.demand[i] + more(f"market[{i}]"))
    m.haul = pyo.Constraint(expr=11.3 * m.trucks - sum(m.sold.values()) >= more("haul"))
    m.profit = pyo.Objective(expr=sum(m.revenue.values()) - m.spend - m.loan - 2 * m.trucks, sense=pyo.maximize)
    return m


def demands(count=25, items=3):
    return np.random.default_rng(2).gamma(6, 3, (count, items))


def shop_problem(count=25, items=3, **keywords):
    m = shop(items, **keywords)
    return ucb.annotate(m, [m.order, m.loan], [m.demand], demands(count, items), support=(0, 100))


def one_sided_rates(objective, name, step=1e-3, sides=(1, -1)):
    """The lower and the higher of the two rates of change. `objective` takes a shift."""
    centre = objective({})
    return sorted((objective({name: shift}) - centre) / shift for shift in step * np.array(sides))
