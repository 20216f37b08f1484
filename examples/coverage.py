"""How often each finite-sample guarantee holds, and how its bound nears the optimum as the data grow.

python -m examples.coverage [REPLICATIONS]
"""

import sys
import warnings

import numpy as np

import pyomo_ucb as ucb
from models import newsvendor, portfolio, product_mix, three_items, two_items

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
    yield "two items", two_items.model, two_items.sample, [ucb.HoeffdingUCB(CONFIDENCE)], 0.5


def guarantees(replications):
    rows = []
    for name, problem, sampler, formulations, share in cases():
        count = max(2, int(replications * share))
        studies = [ucb.study(problem, sampler, formulations, size, count, 50_000, progress=False) for size in SIZES]
        large = ucb.study(problem, sampler, [ucb.SAA()], 100_000, 2, progress=False).rows[0]["promised"]
        for at, formulation in enumerate(formulations):
            cells = [f"{found.rows[at]['kept']:.1%}, {found.rows[at]['promised']:.4g}" for found in studies]
            rows.append([name, getattr(formulation, "test", "Hoeffding"), count, *cells, f"{large:.3g}"])
    header = "Model", "Test", "Replications", *(f"N = {size}" for size in SIZES), "Optimum"
    table(f"At a confidence of {CONFIDENCE}: how often the bound held, and its mean", header, rows)


def choosing(replications):
    """Whether `compare`'s certificate survives its choosing."""
    problem, truth = product_mix.model._ucb_problem, product_mix.sample(50_000, np.random.default_rng(0))
    formulations, rows = [ucb.APUB(0.5, 500), ucb.APUB(0.95, 500), ucb.TRO(0.3, ucb.CVaR(0.8))], []
    for size in (30, 120):

        def kept(seed, comm, size=size):
            found = ucb.compare(
                problem.with_data(product_mix.sample(size, np.random.default_rng([seed, 1]))),
                formulations,
                folds=3,
                seed=seed,
                comm=comm,
            )
            return (
                np.nan
                if found.certificate is None
                else ucb.evaluate(problem, found, truth, comm=comm).mean <= found.certificate.value
            )

        outcomes = replicate(kept, replications)
        rows.append([size, replications, int(np.isnan(outcomes).sum()), f"{np.nanmean(outcomes):.1%}"])
    table(
        "compare on the product mix, at a confidence of 0.95",
        ("N", "Replications", "No certificate", "Promise kept"),
        rows,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in (guarantees, choosing):
        study(int(sys.argv[1]) if sys.argv[1:] else 200)
