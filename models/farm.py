"""Plant three crops before the need for cattle feed is known (Hoeffding UCB paper, §V-B-2)."""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_ucb as ucb

PLANTING = {"wheat": 150, "corn": 230, "beet": 260}
YIELD = {"wheat": 2.5, "corn": 3, "beet": 20}
SELLING = {"wheat": 170, "corn": 150, "beet": 36}
BUYING = {"wheat": 238, "corn": 210}


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("farm")
    m.crops = pyo.Set(initialize=list(PLANTING))
    m.feeds = pyo.Set(initialize=list(BUYING))
    m.need = pyo.Param(m.feeds, mutable=True, initialize={"wheat": 200, "corn": 240})
    m.acres = pyo.Var(m.crops, within=pyo.NonNegativeReals)
    m.buy = pyo.Var(m.feeds, within=pyo.NonNegativeReals)
    m.sell = pyo.Var(m.crops, bounds=lambda m, c: (0, 6000 if c == "beet" else None))
    m.over_quota = pyo.Var(within=pyo.NonNegativeReals)
    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= 500)
    m.feed = pyo.Constraint(m.feeds, rule=lambda m, c: YIELD[c] * m.acres[c] + m.buy[c] - m.sell[c] >= m.need[c])
    m.beet = pyo.Constraint(expr=m.sell["beet"] + m.over_quota <= YIELD["beet"] * m.acres["beet"])
    m.cost = pyo.Objective(
        expr=sum(PLANTING[c] * m.acres[c] - SELLING[c] * m.sell[c] for c in m.crops)
        + sum(BUYING[c] * m.buy[c] for c in m.feeds)
        - 10 * m.over_quota
    )
    ucb.annotate(m, [m.acres], [m.need], support=(0, [400, 480]))
    return m


def sample(size: int, rng: np.random.Generator) -> np.ndarray:
    return stats.truncnorm(-10 / 3, 10 / 3, loc=[200, 240], scale=[60, 72]).ppf(rng.random((size, 2)))


model = build()
