"""Our figures beside the published ones: python -m examples.published [--replications R] [STUDY ...]

It runs under mpiexec too. Published figures are in brackets.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np

import pyomo_ucb as ucb
from models import jumping, linear_chance, normal_cvar, product_mix, product_mix_random_recourse, ten_products

from .markdown import table
from .replicate import replicate

SCHEMES = {"Batching": {"method": "batching"}, "Bagging": {}, "Bagging with replacement": {"replace": True}}
# Qian's thesis: for each k, (coverage, mean, standard deviation) under each scheme; and of a single replication.
TABLE_4_1 = (
    {
        10: ("99.4, 1.00, 0.29", "99.4, 1.16, 0.22", "99.7, 1.16, 0.20"),
        25: ("97.1, 0.36, 0.96", "98.9, 1.23, 0.22", "99.6, 1.23, 0.21"),
        40: (None, "98.6, 1.26, 0.23", "98.5, 1.26, 0.23"),
    },
    "95.7, 1.33, 0.24",
)
TABLE_4_3 = (
    {
        5: ("100, -1.23, 0.38", "100, -1.21, 0.35", "100, -1.23, 0.37"),
        10: ("98.9, -1.08, 0.48", "99.8, -0.99, 0.39", "100, -1.01, 0.37"),
        25: ("94.0, -0.93, 0.63", "98.9, -0.79, 0.44", "99.0, -0.82, 0.40"),
        50: ("95.0, -1.57, 1.55", "97.1, -0.67, 0.47", "97.5, -0.72, 0.44"),
        70: (None, "95.1, -0.62, 0.51", "97.5, -0.69, 0.43"),
    },
    "95.5, -0.63, 0.59",
)
TABLE_4_9 = (
    {
        3: ("100, 1.61, 0.55", "100, 1.53, 0.50", "100, 1.53, 0.53"),
        9: ("97.8, 1.29, 0.89", "99.9, 1.10, 0.57", "99.9, 1.12, 0.55"),
        18: ("90.8, 2.09, 2.13", "98.1, 0.93, 0.66", "99.3, 0.98, 0.63"),
        30: (None, "92.1, 0.87, 0.79", "97.7, 0.91, 0.67"),
    },
    "79.5, 0.80, 0.85",
)
TABLE_3_1 = {
    (1000, 500): ("89.6, 4.76, 2.17", "93.1, 5.21, 2.19", "90.5, 4.72, 2.06"),
    (1500, 250): ("90.7, 4.72, 1.99", "94.1, 5.38, 2.21", "91.9, 4.83, 2.07"),
    (1800, 100): ("88.7, 4.76, 2.15", "95.1, 5.67, 2.42", "91.9, 4.93, 2.08"),
    (1900, 50): ("89.2, 4.79, 2.24", "96.0, 6.16, 2.64", "91.5, 5.06, 2.20"),
}
# The share of feasible decisions: the benchmark, the three validators, and the plain average.
TABLES_5 = {
    ("5.1", "ellipsoid", 200): (100, 99.9, 98.5, 97.5, 76.9),
    ("5.2", "ellipsoid", 500): (100, 99.8, 99.6, 98.8, 77.9),
    ("5.4", "moment", 200): (100, 100, 100, 100, 100),
    ("5.7", "scenario", 500): (100, 99.7, 98.7, 95.6, 62.0),
    ("5.8", "fast", 200): (100, 98.9, 98.9, 97.3, 79.6),
}
# Measured for the design with a separate implementation: SAA, APUB 0.8 and APUB 0.95.
PRODUCT_MIX = {
    30: ("40%, -2837", "80%, -3504", "91%, -3522"),
    120: ("42%, -3467", "88%, -3699", "96%, -3677"),
    480: ("47%, -3725", "91%, -3755", "97%, -3738"),
}
# Linderoth, Shapiro and Wright (2006): 95% intervals of a lower and an upper bound.
INSTANCES = {
    "ssn": (500, "9.84 ± 0.10", "9.913 ± 0.022"),
    "20term": (200, "254,298.57 ± 38.74", "254,311.55 ± 5.56"),
    "storm": (500, "15,498,657.8 ± 73.9", "15,498,739.41 ± 19.11"),
}


def drawn(module, size, seed):
    return module.model._ucb_problem.with_data(module.sample(size, np.random.default_rng(seed)))


def cell(values, covered, published):
    return f"{100 * covered.mean():.1f}, {values.mean():.2f}, {values.std(ddof=1):.2f} ({published})"


def bound_table(title, published, count, bounds, replications):
    """`bounds(seed, comm)` gives a function from a scheme's keywords to its bound, and whether that covers."""
    by_size, single = published
    schemes = {
        (size, name): {"size": size, **scheme}
        for size, cells in by_size.items()
        for (name, scheme), each in zip(SCHEMES.items(), cells, strict=True)
        if each
    }
    for scheme in schemes.values():
        scheme |= {} if "method" in scheme else {"resamples": 5 * count * scheme["size"]}
    schemes["single"] = {"method": "single"}
    values = replicate(lambda seed, comm: list(map(bounds(seed, comm), schemes.values())), replications)
    found = dict(zip(schemes, values.transpose(1, 2, 0), strict=True))
    rows = [
        [size, *(cell(*found[size, name], each) if each else "" for name, each in zip(SCHEMES, cells, strict=True))]
        for size, cells in by_size.items()
    ]
    table(
        f"{title}: coverage in %, mean, standard deviation",
        ("k", *SCHEMES),
        [*rows, ["single replication", cell(*found["single"], single), "", ""]],
    )


def optimum_table(title, published, module, count, replications):
    def bounds(seed, comm):
        problem = drawn(module, count, seed)
        return lambda scheme: (
            value := ucb.optimum_bound(problem, **scheme, seed=seed, comm=comm).value,
            value <= module.OPTIMUM,
        )

    bound_table(title, published, count, bounds, replications)


def table_4_1(replications):
    optimum_table("Table 4.1", TABLE_4_1, normal_cvar, 50, replications)


def table_4_3(replications):
    optimum_table("Table 4.3", TABLE_4_3, jumping, 100, replications)


def table_4_9(replications):
    def bounds(seed, comm):
        decision, fresh = ucb.solve(drawn(jumping, 64, [seed, 0]), comm=comm), drawn(jumping, 36, [seed, 1])
        gap = 0.05 * (1 - decision.first_stage["x"])
        return lambda scheme: (
            value := ucb.gap_bound(fresh, decision, **scheme, seed=seed, comm=comm).value,
            value >= gap - 1e-12,
        )

    bound_table("Table 4.9", TABLE_4_9, 36, bounds, replications)


def tenth_wait(arrivals, services):
    wait = np.zeros(len(arrivals))
    for arrival, service in zip(arrivals.T, services.T, strict=True):
        wait = np.maximum(wait + service - arrival, 0)
    return wait


def table_3_1(replications):
    inputs, rng = ucb.input_uncertainty, np.random.default_rng(0)
    truth = tenth_wait(rng.exponential(1 / 0.95, (2 * 10**6, 9)), rng.exponential(1, (2 * 10**6, 9))).mean()

    def intervals(seed, comm):
        rng = np.random.default_rng([seed, 1])
        queue = inputs.Simulator(
            tenth_wait, [rng.exponential(1 / 0.95, 30), rng.exponential(1, 25)], 9, vectorized=True
        )
        found = [
            [method(queue, 0.95, *budget, seed, comm=comm) for method in (inputs.bel, inputs.eel, inputs.fel)]
            for budget in TABLE_3_1
        ]
        return [[(each.upper - each.lower, each.lower <= truth <= each.upper) for each in row] for row in found]

    values = replicate(intervals, replications).transpose(1, 2, 3, 0)
    rows = [
        [f"{budget[0]}, {budget[1]}", *(cell(*ours, theirs) for ours, theirs in zip(found, published, strict=True))]
        for (budget, published), found in zip(TABLE_3_1.items(), values, strict=True)
    ]
    table("Table 3.1: coverage in %, mean length, its standard deviation", ("R₁, R₂", "BEL", "EEL", "FEL"), rows)


def safe_convex_approximation():
    """The thesis's benchmark for the ellipsoid, which knows the true moments."""
    import cvxpy as cp

    x, root = cp.Variable(10), np.linalg.cholesky(linear_chance.covariance(10))
    rows = [linear_chance.mean(10) @ x + np.sqrt(2 * np.log(10)) * cp.norm(root.T @ x) <= linear_chance.LIMIT]
    cp.Problem(cp.Minimize(-cp.sum(x)), rows).solve()
    return x.value


def validated_decisions(path, count, seed, comm):
    """Of the benchmark, the validators and the plain average; None where there is none."""
    from scipy.stats import chi2

    problem, points = drawn(linear_chance, count, seed), []

    def solved(**options):
        try:
            result = ucb.solve(problem, ucb.Validated("within_limit", path=path, shuffle=False, **options), comm=comm)
        except ucb.InfeasibleError as error:
            points[:] = getattr(error, "path", ())
            return None
        points[:] = result.details["path"]
        return result

    results = [solved(validator=name) for name in ("supremum", "normalized", "univariate")]
    # The plain average takes the cheapest point that looks feasible. Alone, and with no margin, that one passes.
    plain = min((each for each in points if each["estimate"] >= 0.9), key=lambda each: each["objective"], default=None)
    results.append(plain and solved(validator="univariate", confidence=0.5, mesh=[plain["parameter"]]))
    decisions = [each and np.array(list(each.first_stage.values())) for each in results]
    if path == "ellipsoid":
        return [None, *decisions]
    if path == "moment":
        untuned = solved(
            probability=0.9, mesh=[chi2.ppf(0.95, 65)], split=1 - 2 / count, validator="univariate", confidence=0.5
        )
        return [untuned and np.array(list(untuned.first_stage.values())), *decisions]
    rows = problem.data[: count // 2] if path == "fast" else problem.data
    x = np.array(
        list(ucb.solve(problem.with_data(rows), ucb.ScenarioApproach("within_limit"), comm=comm).first_stage.values())
    )
    return [x * min(1, linear_chance.LIMIT / (problem.data @ x).max()), *decisions]


def tables_5(replications):
    rows, known = [], safe_convex_approximation()
    for (number, path, count), published in TABLES_5.items():

        def outcomes(seed, comm, path=path, count=count):
            decisions = validated_decisions(path, count, seed, comm)
            decisions[0] = known if path == "ellipsoid" else decisions[0]
            return [
                (np.nan, np.nan) if x is None else (-x.sum(), linear_chance.true_probability(x) >= 0.9)
                for x in decisions
            ]

        values = replicate(outcomes, replications)
        cells = [
            f"{cost:.2f}, {100 * share:.1f} ({theirs})"
            for (cost, share), theirs in zip(np.nanmean(values, axis=0), published, strict=True)
        ]
        rows.append([number, f"{path}, {count}", *cells, ", ".join(map(str, np.isnan(values[:, 1:4, 0]).sum(axis=0)))])
    header = "Table", "Path, N", "Untuned", "supremum", "normalized", "univariate", "Plain average", "None passed"
    table("Tables 5.1 to 5.8: mean objective, and % of the decisions that are truly feasible", header, rows)


def promises(module, size, levels, replications):
    formulations = [ucb.SAA(), *(ucb.APUB(level) for level in levels)]
    exact = getattr(module, "true_cost", None)
    options = {"true_cost": exact, "certify": False, "progress": False}
    found = ucb.study(module.model, module.sample, formulations, size, replications, 5000, **options)
    return [f"{row['kept']:.0%}, {row['true_cost']:.0f}" for row in found.rows]


def apub(replications):
    levels, cells = (0.2, 0.5, 0.8, 0.95), {}
    for module, sizes in (
        (product_mix, (30, 120, 480)),
        (product_mix_random_recourse, (30, 120, 480)),
        (ten_products, (30, 60, 120)),
    ):
        for size in sizes:
            count = replications if module is product_mix else replications // 4
            cells[module, size] = promises(module, size, levels, count)
    for size, published in PRODUCT_MIX.items():
        for at, theirs in zip((0, 3, 4), published, strict=True):
            cells[product_mix, size][at] += f" ({theirs})"
    rows = [[module.__name__.removeprefix("models."), size, *row] for (module, size), row in cells.items()]
    table(
        "APUB: how often its objective held, and the true cost",
        ("Model", "N", "SAA", *(f"APUB {level}" for level in levels)),
        rows,
    )


def instances(replications):
    folder, rows = Path(os.environ.get("PYOMO_UCB_SHARED", "../shared")) / "data" / "smps", []
    for name, (size, lower, upper) in INSTANCES.items():
        below = ucb.optimum_bound(
            ucb.read_smps(folder / name, samples=6 * size, seed=1), "batching", 0.975, size, progress=False
        )
        decision = ucb.solve(ucb.read_smps(folder / name, samples=1000), progress=False)
        above = ucb.evaluate(ucb.read_smps(folder / name, samples=20_000, seed=2), decision, progress=False)
        ours = (below.estimate, below.estimate - below.value), (above.mean, 1.96 * above.standard_error)
        rows.append(
            [
                name,
                size,
                *(
                    f"{centre:,.2f} ± {half:,.2f} ({theirs})"
                    for (centre, half), theirs in zip(ours, (lower, upper), strict=True)
                ),
            ]
        )
    table("Bounds on the optimum, with 95% intervals", ("Instance", "Batch size", "Lower", "Upper"), rows)


STUDIES = {each.__name__: each for each in (table_4_1, table_4_3, table_4_9, table_3_1, tables_5, apub, instances)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--replications", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.studies or STUDIES:
        STUDIES[name](arguments.replications)
