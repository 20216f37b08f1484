"""How often each finite-sample guarantee holds, and how its bound nears the optimum as the data grow.

python -m examples.coverage [REPLICATIONS [guarantees | choosing | validating]]
"""

import sys
import warnings

import numpy as np

import pyomo_ucb as ucb
from models import linear_chance, newsvendor, portfolio, three_items, two_items

from . import promise_grid
from .markdown import table
from .replicate import replicate

CONFIDENCE, SIZES = 0.8, (30, 300, 3000)
POINTS = np.arange(0, 251, 50)


def discrete_demand(size, rng):
    return POINTS[rng.binomial(5, 0.4, (size, 1))]


def cases():
    """A name, the problem, its sampler, its formulations, and what share of the replications it can afford."""
    vendor, tests = newsvendor.model._ucb_problem, ("ks", "kuiper", "cvm", "watson", "ad")
    yield "newsvendor", vendor, newsvendor.sample, [ucb.RobustSAA(test, CONFIDENCE) for test in tests], 1
    yield (
        "newsvendor, 6 demands",
        vendor,
        discrete_demand,
        [ucb.RobustSAA(test, CONFIDENCE, points=POINTS) for test in ("chi2", "g")],
        1,
    )
    model = newsvendor.build()
    unbounded = ucb.annotate(model, model.order, model.demand, support=(0, np.inf))
    yield "newsvendor, unbounded", unbounded, newsvendor.sample, [ucb.RobustSAA("ks", CONFIDENCE)], 1
    yield "three items", three_items.model, three_items.sample, [ucb.RobustSAA("ks", CONFIDENCE)], 1
    yield "portfolio", portfolio.model, portfolio.sample, [ucb.RobustSAA("lcx", CONFIDENCE)], 0.1
    yield (
        "two items",
        two_items.model,
        two_items.sample,
        [ucb.HoeffdingUCB(CONFIDENCE), ucb.BettingUCB(CONFIDENCE)],
        0.5,
    )


def guarantees(replications):
    rows = []
    for name, problem, sampler, formulations, share in cases():
        count = max(2, int(replications * share))
        studies = [ucb.study(problem, sampler, formulations, size, count, 50_000, progress=False) for size in SIZES]
        large = ucb.study(problem, sampler, [ucb.SAA()], 100_000, 2, progress=False).rows[0]["promised"]
        for at, formulation in enumerate(formulations):
            cells = [f"{found.rows[at]['kept']:.1%}, {found.rows[at]['promised']:.4g}" for found in studies]
            rows.append([name, getattr(formulation, "test", type(formulation).__name__), count, *cells, f"{large:.3g}"])
    header = "Model", "Test", "Replications", *(f"N = {size}" for size in SIZES), "Optimum"
    table(f"At a confidence of {CONFIDENCE}: how often the bound held, and its mean", header, rows)


def choosing(replications):
    """Whether `compare`'s certificate survives its choosing."""
    formulations, rows = [ucb.APUB(0.5, 500), ucb.APUB(0.95, 500), ucb.TRO(0.3, ucb.CVaR(0.8))], []
    skewed = promise_grid.Cell("skewed", 30, 1, 19)
    for name, cell in (("newsvendor, 19 to 1", skewed), ("product mix", promise_grid.Cell("product_mix", 30))):

        def kept(seed, comm, cell=cell):
            found = ucb.compare(promise_grid.problem_of(cell, seed), formulations, folds=3, seed=seed, comm=comm)
            true = promise_grid.true_cost(cell, found, comm)
            return true <= found.certificate.value if found.certificate else np.nan

        outcomes = replicate(kept, replications)
        rows.append([name, cell.size, int(np.isnan(outcomes).sum()), f"{np.nanmean(outcomes):.1%}"])
    table("compare, at a confidence of 0.95", ("Model", "N", "No certificate", "Promise kept"), rows)


def validating(replications):
    """Whether `Validated` keeps its confidence among the certificates that it issues."""
    problem, rows = linear_chance.model._ucb_problem, []
    validators = "supremum", "normalized", "univariate"
    for name, split in (("the thesis's Table 5.6", 0.75), ("the defaults", 0.5)):

        def kept(seed, comm, split=split):
            drawn = problem.with_data(linear_chance.sample(200, np.random.default_rng([seed, 1])))
            return [
                held(drawn, ucb.Validated("within_limit", split=split, validator=each), comm) for each in validators
            ]

        issued = [column[~np.isnan(column)] for column in replicate(kept, replications).T]
        rows.append([name, *(f"{each.sum():.0f} of {len(each)}" for each in issued)])
    table(f"Validated on 200 rows, {replications} times: true certificates", ("Setting", *validators), rows)


def held(problem, formulation, comm):
    try:
        result = ucb.solve(problem, formulation, comm=comm)
    except ucb.InfeasibleError:
        return np.nan
    probability = linear_chance.true_probability(np.array(list(result.first_stage.values())))
    return probability >= 0.9 if result.certificate else np.nan


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in (guarantees, choosing, validating):
        if study.__name__ in sys.argv or not sys.argv[2:]:
            study(int(sys.argv[1]) if sys.argv[1:] else 200)
