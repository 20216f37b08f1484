"""Models with constraints across scenarios, for the benchmarks and the tests."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ucb as ucb


class Shop:
    """Orders under a budget. Unmet demand is lost, unless it is expedited at a loss or `shared` stock serves it."""

    def __init__(self, items=3, expedite=False, shared=False, integer=False, rate=0.95, limit=None):
        self.items, self.expedite, self.shared, self.integer, self.rate = items, expedite, shared, integer, rate
        self.cost = 6 + np.arange(items) % 3 / 2
        self.price = 8 + np.arange(items) % 4 / 2
        self.rush = self.price + 1 + np.arange(items) % 2
        self.limit = 170.0 * items if limit is None else limit

    def demands(self, count, seed=0):
        return np.random.default_rng(seed).lognormal(np.log(50), 0.4, (count, self.items)).round(2)

    def model(self, demand=None):
        m, items = pyo.ConcreteModel(), range(self.items)
        m.d = pyo.Param(items, mutable=True, initialize=50.0) if demand is None else [float(each) for each in demand]
        m.order = pyo.Var(items, bounds=(0, 400), domain=pyo.Integers if self.integer else pyo.Reals)
        m.sales = pyo.Var(items, domain=pyo.NonNegativeReals)
        m.rushed = pyo.Var(items, bounds=(0, 25 * self.expedite))
        if self.shared:
            m.stock = pyo.Constraint(expr=sum(m.sales[i] - m.order[i] - m.rushed[i] for i in items) <= 0)
        else:
            m.stock = pyo.Constraint(items, rule=lambda m, i: m.sales[i] <= m.order[i] + m.rushed[i])
        m.market = pyo.Constraint(items, rule=lambda m, i: m.sales[i] <= m.d[i])
        profit = sum(self.price[i] * m.sales[i] - self.cost[i] * m.order[i] - self.rush[i] * m.rushed[i] for i in items)
        m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
        m.fill = pyo.Constraint(expr=sum(m.sales.values()) >= self.rate * sum(m.d[i] for i in items))
        m.each = pyo.Constraint(items, rule=lambda m, i: m.sales[i] >= (self.rate - 0.05) * m.d[i])
        m.lost = pyo.Constraint(expr=sum(self.price[i] * (m.d[i] - m.sales[i]) for i in items) <= self.limit)
        m.served = pyo.Constraint(items, rule=lambda m, i: m.sales[i] >= m.d[i])
        return m

    def only(self, marks, demand=None):
        m, named = self.model(demand), {name for names in marks.values() for name in names}
        for name in {"fill", "each", "lost", "served"} - named:
            m.del_component(name)
        return m

    def problem(self, data, **marks):
        m = self.only(marks)
        return ucb.annotate(m, [m.order], [m.d], data, **marks)

    def unmarked(self, data, name="fill"):
        """The problem in which this constraint is imposed on every observation."""
        m = self.only({"": [name]})
        return ucb.annotate(m, [m.order], [m.d], data)


class Network:
    """Depots are stocked, and then ship to customers. Distant customers are served at a loss."""

    def __init__(self, depots=5, customers=10):
        random = np.random.default_rng(3)
        places = random.random((depots + customers, 2))
        self.freight = 1 + 8 * np.linalg.norm(places[:depots, None] - places[depots:], axis=2)
        self.mean = random.uniform(20, 60, customers)

    def demands(self, count, seed=0):
        return np.random.default_rng(seed).gamma(6, self.mean / 6, (count, len(self.mean)))

    def problem(self, data, **marks):
        m, (depots, customers) = pyo.ConcreteModel(), map(range, self.freight.shape)
        m.d = pyo.Param(customers, mutable=True, initialize=40.0)
        m.stock = pyo.Var(depots, domain=pyo.NonNegativeReals)
        m.ship = pyo.Var(depots, customers, domain=pyo.NonNegativeReals)
        m.short = pyo.Var(customers, domain=pyo.NonNegativeReals)
        m.supply = pyo.Constraint(depots, rule=lambda m, i: sum(m.ship[i, :]) <= m.stock[i])
        m.demand = pyo.Constraint(customers, rule=lambda m, j: sum(m.ship[:, j]) + m.short[j] == m.d[j])
        recourse = sum(self.freight[i, j] * m.ship[i, j] for i, j in m.ship) + 6 * sum(m.short.values())
        m.cost = pyo.Objective(expr=2 * sum(m.stock.values()) + recourse)
        named = {name for names in marks.values() for name in names}
        if "fill" in named:
            m.fill = pyo.Constraint(expr=sum(m.short.values()) <= 0.03 * sum(m.d.values()))
        if "each" in named:
            m.each = pyo.Constraint(customers, rule=lambda m, j: m.short[j] <= 0.05 * m.d[j])
        if "lost" in named:
            m.lost = pyo.Constraint(expr=recourse <= 5.6 * self.mean.sum())
        return ucb.annotate(m, [m.stock], [m.d], data, **marks)
