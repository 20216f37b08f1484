"""Models with constraints across scenarios, each in Pyomo and, independently, in CVXPY."""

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

    def optimum(self, data, worst=None, expectation=(), cvar=None, chance=None):
        """The best profit. `worst` maps a CVXPY vector to its worst-case mean."""
        import cvxpy as cp

        worst, shape = worst or cp.mean, data.shape
        order = cp.Variable(self.items, integer=self.integer)
        sales, rushed = cp.Variable(shape, nonneg=True), cp.Variable(shape, nonneg=True)
        spare = cp.vstack([order] * len(data)) + rushed - sales
        rows = [order >= 0, order <= 400, rushed <= 25 * self.expedite, sales <= data]
        rows.append((cp.sum(spare, axis=1) if self.shared else spare) >= 0)
        excess = {
            "fill": [self.rate * data.sum(axis=1) - cp.sum(sales, axis=1)],
            "each": [(self.rate - 0.05) * data[:, i] - sales[:, i] for i in range(self.items)],
            "lost": [(data - sales) @ self.price - self.limit],
            "served": [data[:, i] - sales[:, i] for i in range(self.items)],
        }
        rows += [worst(g) <= 0 for name in expectation for g in excess[name]]
        for name, level in (cvar or {}).items():
            for g in excess[name]:
                threshold = cp.Variable()
                rows.append(threshold + worst(cp.pos(g - threshold)) / (1 - level) <= 0)
        for name, level in (chance or {}).items():
            broken = cp.Variable(len(data), boolean=True)
            rows += [worst(broken) <= 1 - level + 1e-9, *(g <= 5000 * broken for g in excess[name])]
        cost = self.cost @ order + worst(rushed @ self.rush - sales @ self.price)
        problem = cp.Problem(cp.Minimize(cost), rows)
        problem.solve(
            **({"solver": "HIGHS", "mip_rel_gap": 1e-9} if problem.is_mixed_integer() else {"solver": "CLARABEL"})
        )
        return -problem.value


def formulations(count):
    """By name, each formulation with its worst-case mean in CVXPY."""
    import cvxpy as cp

    counts = np.random.default_rng(1).multinomial(count, np.full(count, 1 / count), 50)
    many = np.random.default_rng(2).multinomial(count, np.full(count, 1 / count), 20 * (1 + 1000 // count))

    def tail(values, share):
        return cp.sum_largest(values, round(share * values.size)) / round(share * values.size)

    return {
        "SAA": (ucb.SAA(), cp.mean),
        "APUB": (ucb.APUB(0.8, counts=counts), lambda v: tail(counts / count @ v, 0.2)),
        "APUB by cuts": (ucb.APUB(0.9, counts=many), lambda v: tail(many / count @ v, 0.1)),
        "TRO": (ucb.TRO(0.3, ucb.CVaR(0.8)), lambda v: 0.7 * cp.mean(v) + 0.3 * tail(v, 0.2)),
    }
