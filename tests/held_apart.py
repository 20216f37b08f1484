"""The tools and uncertain constraints, with every program counted as large.

Rank 0 prints each figure, and the largest share of the scenarios that any other rank held at once for it.
"""

import json
import warnings

import numpy as np
import pyomo.environ as pyo
from common import as_creator, module, sampled, vendor

import pyomo_ucb as ucb
from pyomo_ucb import limits
from pyomo_ucb.assess import resampling
from pyomo_ucb.backends.mpi import world
from pyomo_ucb.certificates import folds
from pyomo_ucb.program.batch import Batch

ROWS = 150


def capped(demand):
    """The shortage is limited, by a row that the days of least demand do not have."""
    m = vendor(demand)
    m.order.setub(1000 + demand)
    if demand > 3:
        m.served = pyo.Constraint(expr=m.short <= 2)
    return m


def figures():
    demands = np.random.default_rng(0).lognormal(2, 0.5, (2, ROWS))
    demands[0, :60:2] = 1 + demands[0, :60:2] / 100
    creator, other = (as_creator(vendor, each, lambda m: [m.order]) for each in demands)
    limited = as_creator(capped, np.random.default_rng(1).permutation(demands[0]), lambda m: [m.order])
    table, chance = sampled("three_items", ROWS), sampled("linear_chance", ROWS)

    yield "evaluate", ucb.evaluate(other, {"order": 9}).interval[1]
    yield "pooled", ucb.gap_bound(creator, {"order": 9}, other, "batching", coupling="bonferroni").value
    for name, problem in (("creator", creator), ("table", table)):
        information = ucb.value_of_information(problem)
        yield f"information {name}", information.evpi + information.vss
        yield f"small resamples {name}", ucb.optimum_bound(problem, size=5, resamples=20).value
    candidates = [ucb.APUB(0.8, 100), ucb.TRO(0.3, ucb.CVaR(0.8)), ucb.RobustSAA("chi2")]
    compared = ucb.compare(table, candidates, folds=2, method="extensive")  # it settles ties the same way
    yield "compare", sum(row["validated"] for row in compared.rows) + len(compared.skipped)
    yield "theta", ucb.solve(creator, ucb.TRO("auto", ucb.CVaR(0.8))).objective
    resampling._SMALL = 0
    yield "shared cuts", ucb.optimum_bound(table, resamples=4).estimate
    yield "own solves", ucb.optimum_bound(creator, size=10, resamples=4).estimate
    yield "price", ucb.price_of_data(sampled("newsvendor", ROWS), ucb.RobustSAA(), samples=2).value
    for name, problem, marked in (("creator", limited, "served"), ("table", chance, "within_limit")):
        result = ucb.solve(problem, ucb.ScenarioApproach(marked, discard=1))
        recourse = sum(sum(result.recourse(at).values()) for at in (*result.details["discarded"], 0, ROWS - 1))
        yield f"scenario {name}", result.objective + recourse
        yield f"validated {name}", ucb.solve(problem, ucb.Validated(marked, probability=0.7)).objective
    rows = ucb.study(chance, module("linear_chance").sample, [ucb.ScenarioApproach("within_limit")], 40, 4, ROWS).rows
    yield "study", rows[0]["true_cost"] + rows[0]["kept"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    limits.COPIED_NONZEROS = folds._SMALL = 0
    sizes, make = [0], Batch.__init__

    def counted(batch, *arguments, **keywords):
        make(batch, *arguments, **keywords)
        sizes.append(len(batch))

    Batch.__init__, found = counted, {}
    for name, value in figures():
        found[name] = value, max(world().allgather(max(sizes))[1:], default=0) / ROWS
        sizes[:] = [0]
    if world().rank == 0:
        print(json.dumps(found))
