"""A furniture shop commits to a product mix before it knows its labour (APUB paper, §5.1)."""

import numpy as np
import pyomo.environ as pyo
from scipy.stats import norm

import pyomo_ucb as ucb

PROFIT = {1: 12, 2: 20, 3: 18, 4: 40}
HOURS = {1: {1: 4, 2: 9, 3: 7, 4: 10}, 2: {1: 3, 2: 1, 3: 3, 4: 6}}  # by workstation, then product
OUTSOURCING_COST = {1: 6, 2: 12}
# The chance, mean and covariance of the labour: as usual, and in a shortage.
REGIMES = [(0.7, [12, 8], [[5.76, 1.92], [1.92, 2.56]]), (0.3, [2, 1], [[0.16, 0.04], [0.04, 0.04]])]


def build(random_recourse: bool = False) -> pyo.ConcreteModel:
    """With `random_recourse`, the efficiency of outsourced labour is uncertain too (§5.2)."""
    m = pyo.ConcreteModel("product mix")
    m.products = pyo.Set(initialize=list(PROFIT))
    m.stations = pyo.Set(initialize=list(HOURS))
    m.gamma = pyo.Param(m.stations, mutable=True, initialize={1: 9, 2: 6})
    m.efficiency = pyo.Param(m.stations, mutable=True, initialize=0.9)
    m.make = pyo.Var(m.products, within=pyo.NonNegativeReals)
    m.outsource = pyo.Var(m.stations, within=pyo.NonNegativeReals)

    @m.Constraint(m.stations)
    def labour(m, s):
        needed = sum((HOURS[s][p] - m.gamma[s] / 4) * m.make[p] for p in m.products)
        return needed <= 500 * m.gamma[s] + m.efficiency[s] * m.outsource[s]

    m.cost = pyo.Objective(
        expr=sum(OUTSOURCING_COST[s] * m.outsource[s] for s in m.stations)
        - sum(PROFIT[p] * m.make[p] for p in m.products)
    )
    ucb.annotate(m, [m.make], [m.gamma, m.efficiency] if random_recourse else [m.gamma])
    return m


def sample(size: int, rng: np.random.Generator) -> np.ndarray:
    usual, shortage = (rng.multivariate_normal(mean, covariance, size) for _, mean, covariance in REGIMES)
    return np.where(rng.random((size, 1)) < REGIMES[0][0], usual, shortage)


def true_cost(decision: dict[str, float]) -> float:
    """The exact expected cost: in each regime, a station's shortfall is normal."""
    make = np.array([decision[f"make[{p}]"] for p in PROFIT])
    needed, rate = np.array([list(each.values()) for each in HOURS.values()]) @ make, 500 + make.sum() / 4
    cost = -make @ list(PROFIT.values())
    for chance, mean, covariance in REGIMES:
        spread = rate * np.sqrt(np.diag(covariance))
        z = (needed - rate * np.array(mean)) / spread
        cost += chance * (spread * (z * norm.cdf(z) + norm.pdf(z))) @ list(OUTSOURCING_COST.values()) / 0.9
    return float(cost)


model = build()
