"""The shop of `examples.service_models`, written again in CVXPY."""

import cvxpy as cp
import numpy as np

import pyomo_ucb as ucb


def optimum(shop, data, worst=None, expectation=(), cvar=None, chance=None):
    """The best profit. `worst` maps a CVXPY vector to its worst-case mean."""
    worst, shape = worst or cp.mean, data.shape
    order = cp.Variable(shop.items, integer=shop.integer)
    sales, rushed = cp.Variable(shape, nonneg=True), cp.Variable(shape, nonneg=True)
    spare = cp.vstack([order] * len(data)) + rushed - sales
    rows = [order >= 0, order <= 400, rushed <= 25 * shop.expedite, sales <= data]
    rows.append((cp.sum(spare, axis=1) if shop.shared else spare) >= 0)
    excess = {
        "fill": [shop.rate * data.sum(axis=1) - cp.sum(sales, axis=1)],
        "each": [(shop.rate - 0.05) * data[:, i] - sales[:, i] for i in range(shop.items)],
        "lost": [(data - sales) @ shop.price - shop.limit],
        "served": [data[:, i] - sales[:, i] for i in range(shop.items)],
    }
    rows += [worst(g) <= 0 for name in expectation for g in excess[name]]
    for name, level in (cvar or {}).items():
        for g in excess[name]:
            threshold = cp.Variable()
            rows.append(threshold + worst(cp.pos(g - threshold)) / (1 - level) <= 0)
    for name, level in (chance or {}).items():
        broken = cp.Variable(len(data), boolean=True)
        rows += [worst(broken) <= 1 - level + 1e-9, *(g <= 5000 * broken for g in excess[name])]
    cost = shop.cost @ order + worst(rushed @ shop.rush - sales @ shop.price)
    problem = cp.Problem(cp.Minimize(cost), rows)
    problem.solve(
        **({"solver": "HIGHS", "mip_rel_gap": 1e-9} if problem.is_mixed_integer() else {"solver": "CLARABEL"})
    )
    return -problem.value


def formulations(count):
    """By name, each formulation with its worst-case mean in CVXPY."""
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
