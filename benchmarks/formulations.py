"""Each formulation and tool against the usual way to compute it."""

import functools
import itertools
import tracemalloc

import cvxpy as cp
import numpy as np

import pyomo_ucb as ucb
from models import linear_chance, networks, product_mix
from pyomo_ucb.ambiguity.weights.bootstrap import draw_counts
from pyomo_ucb.ambiguity.weights.thresholds import fit_threshold
from pyomo_ucb.backends.sppy import import_sppy

from . import rivals
from .harness import agree, apart, at_most, faster, row, sampled, timed


def value(problem, formulation=None, **options):
    result = ucb.solve(problem, formulation, progress=False, certify=False, **options)
    assert result.status == "optimal", result
    return result.objective


def farmer(count, **keywords):
    example = import_sppy("mpisppy.tests.examples.farmer")
    return ucb.from_creator(
        example.scenario_creator, example.scenario_names_creator(count), {"num_scens": count, **keywords}
    )


def large_apub():
    return value(sampled("product_mix", 100_000), ucb.APUB())


def apub():
    problem = sampled("product_mix", 1000)
    ours, found = timed(lambda: value(problem, ucb.APUB()))
    theirs, expected = rivals.by_highs(rivals.apub_matrix(problem.data, draw_counts(1000, 2000, 0), 0.95))
    agree(found, expected)
    faster("APUB, product mix, N = 1000, M = 2000", ours, "HiGHS on the paper's LP", theirs)
    seconds, _, peak = apart(large_apub)
    row("APUB, product mix, N = 100,000, M = 2000", f"{seconds:.3g} s, {peak:.2f} GB")


def annotated():
    data = sampled("product_mix", 10_000).data
    ours, found = timed(lambda: value(product_mix.build()._ucb_problem.with_data(data)))
    theirs, expected = timed(lambda: rivals.mix_by_mpi_sppy(data))
    agree(found, expected)
    faster("SAA, annotated product mix, N = 10,000", ours, "mpi-sppy's extensive form", theirs)


def creator():
    example = import_sppy("mpisppy.tests.examples.farmer")
    ours, _ = timed(lambda: value(farmer(3000)))
    theirs, _ = timed(
        lambda: all(example.scenario_creator(f"scen{at}", num_scens=3000) is not None for at in range(3000))
    )
    at_most("SAA, farmer as a creator, N = 3000", ours, "only calling the creator", theirs)


def sweeps():
    for name, shape in (
        ("inventory", ucb.PhiDivergence("burg", 0.1)),
        ("portfolio", ucb.Wasserstein(0.1)),
        ("portfolio", ucb.MeanVariance()),
        ("product_mix", ucb.TotalVariation(0.2)),
    ):
        problem, listed = sampled(name, 1000), [ucb.TRO(step / 100, shape) for step in range(101)]
        ours, results = timed(lambda: ucb.sweep(problem, listed, progress=False))
        theirs, expected = timed(lambda: [value(problem, each) for each in listed[5::10]])
        agree([result.objective for result in results[5::10]], expected)
        at_most(
            f"101 values of θ, {name.replace('_', ' ')}, {type(shape).__name__}, N = 1000",
            ours,
            "10 cold solves",
            theirs,
        )


def wasserstein():
    data, upper = sampled("product_mix", 480).data, np.array([20, 14])
    model = product_mix.build()
    problem = ucb.annotate(model, model.make, model.gamma, data, support=(0, upper))
    ours, found = timed(lambda: value(problem, ucb.TRO(1, ucb.Wasserstein(0.5))))
    runs = [
        timed(lambda: rivals.wasserstein_by_cvxpy(data, 0.5, upper).solve(solver)) for solver in (cp.HIGHS, cp.CLARABEL)
    ]
    agree(found, runs[0][1])
    faster("Wasserstein, product mix, N = 480", ours, "CVXPY, the faster of HiGHS and Clarabel", min(runs)[0])


def generated_pieces():
    for build, count in ((networks.transshipment, 10), (networks.transshipment, 50), (networks.markets, 20)):
        problem = functools.partial(networks.problem, build, count, 30)
        (ours, found), (plain, least) = (
            timed(lambda: value(problem(), each)) for each in (ucb.TRO(1, ucb.Wasserstein(20)), ucb.SAA())
        )
        assert found != least
        at_most(f"Wasserstein, radius 20, {build.__name__}, {count} demands, N = 30", ours, "SAA", plain)


def tests_of_fit():
    def afresh(problem, test):
        fit_threshold.cache_clear()
        return value(problem, ucb.RobustSAA(test))

    def peak(size, test):
        problem = sampled("newsvendor", size)
        tracemalloc.start()
        afresh(problem, test)
        most = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        return most

    problem = sampled("newsvendor", 10_000)
    plain, _ = timed(lambda: value(problem))
    tests = ("ks", "kuiper", "cvm", "watson", "ad")
    for test in tests:
        ours, _ = timed(lambda: afresh(problem, test))
        at_most(f"Robust SAA, {test}, N = 10,000, with its threshold", ours, "SAA", plain)
    small, large = (max(peak(size, test) for test in tests) for size in (10_000, 100_000))
    row(
        "Most memory of those five, N = 100,000",
        f"{large:.0f} MB",
        "N = 10,000",
        f"{small:.1f} MB",
        f"{large / small:.1f}×",
    )


def constraints():
    def chance(count, width):
        return linear_chance.build(width)._ucb_problem.with_data(
            linear_chance.sample(count, np.random.default_rng(0), width)
        )

    problem = chance(100_000, 50)
    ours, found = timed(lambda: value(problem, ucb.ScenarioApproach("within_limit")))
    theirs, expected = rivals.by_highs(rivals.extensive_matrix(problem))
    agree(found, expected)
    faster("Scenario approach, N = 100,000, 50 variables", ours, "HiGHS on all the rows", theirs)
    problem = chance(1000, 10)
    for path, mesh in (
        ("scenario", np.arange(10, 501, 10)),
        ("ellipsoid", np.linspace(3, 30, 50)),
        ("wasserstein", np.linspace(0.01, 1, 50)),
    ):

        def objectives(mesh, path=path):
            try:
                rows = ucb.solve(problem, ucb.Validated("within_limit", path=path, mesh=mesh)).details["path"]
            except ucb.InfeasibleError as error:
                rows = error.path
            return [each["objective"] for each in rows]

        ours, found = timed(lambda: objectives(mesh))
        theirs, expected = timed(lambda: [objectives([point])[0] for point in mesh[2::5]])
        agree(found[2::5], expected)
        at_most(f"A 50-point {path} path, N = 1000", ours, "10 cold solves", theirs)


def hedging():
    ours, found = timed(lambda: value(farmer(1000), method="ph", gap=1e-3))
    problem = farmer(1000)
    best = value(problem)
    agree(found, best, 1e-3)
    theirs, reached = rivals.farmer_by_plain_hedging(
        1000, lambda x: ucb.evaluate(problem, x).mean <= best + 1e-3 * abs(best)
    )
    faster(
        "PH to a proved 0.1% gap, farmer, N = 1000",
        ours,
        "mpi-sppy's PH to a decision within 0.1%",
        theirs,
        finished=reached,
    )


def bagging():
    problem = sampled("product_mix", 50)
    ours, bound = timed(lambda: ucb.optimum_bound(problem, size=25, resamples=6250))
    draws = (np.random.default_rng(seed).permutation(problem.data)[:25] for seed in itertools.count())
    theirs, optima = timed(lambda: [rivals.mix_by_fresh_model(rows) for rows in itertools.islice(draws, 6250)])
    assert abs(bound.estimate - np.mean(optima)) < 4 * np.std(optima) * np.sqrt(2 / 6250)
    faster("Bagging, product mix, n = 50, k = 25, B = 6250", ours, "a fresh Pyomo model each", theirs)


GROUPS = {
    each.__name__: each
    for each in (
        apub,
        annotated,
        creator,
        sweeps,
        wasserstein,
        generated_pieces,
        tests_of_fit,
        constraints,
        hedging,
        bagging,
    )
}
