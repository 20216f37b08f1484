"""More of the papers' bounds and intervals: python -m examples.published_bounds [--replications R] [STUDY ...]

It runs under mpiexec too. Published figures are in brackets. The studies `ceilings`, `optimum` and `theta` are our
own, on newsvendors with lognormal demands.
"""

import argparse
import warnings

import numpy as np
from scipy import special, stats

import pyomo_ucb as ucb
from models import cvar_portfolio, inventory, newsvendor, portfolio

from .markdown import table
from .promise_grid import COSTS, vendor
from .published import drawn
from .replicate import replicate

# Qian's thesis, by arrival rate, limit on the wait and true probability, and then by the size of the smaller data
# set: coverage and mean width by the subsampled variance, the whole variance, and the percentiles.
TABLES_2 = {
    ("2.2", 0.5, 2, 0.182): {
        30: ("84.3, 0.422", "84.3, 0.422", "91.9, 0.467"),
        300: ("94.8, 0.156", "85.6, 0.148", "99.9, 0.307"),
        2000: ("95.9, 0.087", "92.8, 0.107", "100, 0.280"),
    },
    ("2.3", 0.9, 6, 0.190): {
        30: ("81.4, 0.609", "81.4, 0.609", "94.6, 0.639"),
        300: ("92.6, 0.225", "87.0, 0.225", "99.3, 0.348"),
        2000: ("95.0, 0.108", "90.7, 0.119", "100, 0.294"),
    },
}
# The TRO paper's Tables 3 and 6, at 10, 100 and 1,000 rows, for the shapes whose parameters we have.
LIMIT_LAWS = (
    (inventory, "mean and variance", lambda size: ucb.MeanVariance(), (0.1121, 0.0666, 0.0312)),
    (inventory, "interval of the mean", lambda size: ucb.MeanInterval(), (0.7422, 0.1103, 0.0269)),
    (portfolio, "mean and variance", lambda size: ucb.MeanVariance(), (0.5040, 0.1725, 0.0683)),
    (portfolio, "Wasserstein", lambda size: ucb.Wasserstein(0.1), (0.9275, 0.5103, 0.2674)),
    (portfolio, "total variation", lambda size: ucb.TotalVariation(100 / size), (0.1144, 0.0995, 0.0319)),
)
EVENLY = (np.arange(100_000) + 0.5) / 100_000
MOST_DEMAND = 1000


def queue(rate, limit, size, seed):
    def waits_long(arrivals, services):
        wait = np.zeros(len(arrivals))
        for change in (services - arrivals).T:
            wait = np.maximum(wait + change, 0)
        return wait > limit

    rng = np.random.default_rng([seed, 1])
    data = [rng.exponential(1 / rate, 2 * size), rng.exponential(1, size)]
    return ucb.input_uncertainty.Simulator(waits_long, data, 19, vectorized=True)


def tables_2(replications):
    """On 1,500 runs. The thesis gives its two rivals the best of four budgets; here each has one."""
    by_variance, by_percentiles = ucb.input_uncertainty.variance_interval, ucb.input_uncertainty.percentile_bootstrap
    methods = {
        "Subsampled variance": (by_variance, {"resamples": 100, "runs": 10, "evaluations": 500}),
        "Whole variance": (by_variance, {"subsample": None, "resamples": 25, "runs": 40, "evaluations": 500}),
        "Percentiles": (by_percentiles, {"resamples": 50, "runs": 30}),
        "Subsampled, no split": (by_variance, {"resamples": 75, "runs": 20, "evaluations": 0}),
    }
    rows = []
    for (number, rate, limit, truth), by_size in TABLES_2.items():
        for size, published in by_size.items():

            def intervals(seed, comm, system=(rate, limit, size), truth=truth):
                simulator = queue(*system, seed)
                found = [method(simulator, **budget, seed=seed, comm=comm) for method, budget in methods.values()]
                return [(each.lower <= truth <= each.upper, each.upper - each.lower) for each in found]

            ours = [f"{100 * kept:.1f}, {width:.3f}" for kept, width in replicate(intervals, replications).mean(axis=0)]
            cells = [f"{own} ({theirs})" for own, theirs in zip(ours, published, strict=False)]
            rows.append([number, size, *cells, ours[-1]])
    table("Tables 2.2 and 2.3: coverage in %, mean width", ("Table", "n", *methods), rows)


def spread_at_optimum(module):
    """The standard deviation of the best decision's cost."""
    best = ucb.solve(drawn(module, 20_000, 0), progress=False)
    return best.costs.std()


def tables_3_and_6(replications):
    rows, spreads = [], {module: spread_at_optimum(module) for module in (inventory, portfolio)}
    for module, name, shape, published in LIMIT_LAWS:
        rows.append([module.__name__.removeprefix("models."), name])
        for size, theirs in zip((10, 100, 1000), published, strict=True):

            def value(seed, comm, module=module, size=size, shape=shape):
                return ucb.solve(drawn(module, size, seed), ucb.TRO(10 / size, shape(size)), comm=comm).objective

            standard = (replicate(value, replications) - module.OPTIMUM) * np.sqrt(size) / spreads[module]
            rows[-1].append(f"{stats.kstest(standard, 'norm').statistic:.3f} ({theirs:.3f})")
    title = "Tables 3 and 6: the Kolmogorov-Smirnov distance of TRO's optimal value from its limit law"
    table(title, ("Model", "Shape", "N = 10", "100", "1,000"), rows)


def figure_4(replications):
    """Without a support, the moment set's bound tends to Scarf's. That of the ks test tends to the optimum."""
    demands, rows = newsvendor.DEMAND.ppf(EVENLY), []
    order = np.quantile(demands, 0.95)
    optimum, scarf = np.maximum(19 * (demands - order), order - demands).mean(), np.sqrt(19) * demands.std()
    tests = [ucb.RobustSAA(test, 0.8) for test in ("ks", "moments")]
    for size in (100, 1000, 10_000):

        def bounds(seed, comm, size=size):
            problem, model = drawn(newsvendor, size, seed), newsvendor.build()
            anywhere = ucb.annotate(model, [model.order], [model.demand], problem.data)
            results = [*ucb.sweep(problem, tests, comm=comm), ucb.solve(anywhere, tests[1], comm=comm)]
            return [each.objective for each in results]

        rows.append([size, *replicate(bounds, max(1, replications // 100)).mean(axis=0).round(1)])
    title = f"Figure 4: mean bound at 80%. The optimum is {optimum:.1f}, and Scarf's bound {scarf:.1f}"
    table(title, ("N", "ks", "moments", "moments, on any support"), rows)


def figure_5(replications):
    """Eq. 40 is averaged over one new row from each of 40 equally likely ranges."""
    formulation, fresh, rows = ucb.RobustSAA("ks", 0.8), newsvendor.DEMAND.ppf((np.arange(40) + 0.5) / 40), []
    for size in (30, 100, 300, 1000):

        def prices(seed, comm, size=size):
            problem = drawn(newsvendor, size, seed)
            price = ucb.price_of_data(problem, formulation, 1, comm=comm)
            longer = [problem.with_data(np.append(problem.data, row)) for row in fresh]
            then = np.mean([ucb.solve(each, formulation, certify=False, comm=comm).objective for each in longer])
            return price.certified - then, price.approximation

        found = replicate(prices, max(2, replications // 50))
        rows.append([size, f"{found[:, 0].mean():.4f} ± {stats.sem(found[:, 0]):.4f}", f"{found[:, 1].mean():.4f}"])
    table("Figure 5: the price of data", ("N", "True, eq. 40", "Closed form, eq. 42"), rows)


def figure_9(replications):
    """On returns with a tail so heavy that they have no fourth moment."""
    returns, rows = cvar_portfolio.sample(400_000, np.random.default_rng(0)), []
    for size in (100, 1000):

        def outcome(seed, comm, size=size):
            result = ucb.solve(drawn(cvar_portfolio, size, [seed, 1]), ucb.RobustSAA("moments", 0.8), comm=comm)
            *weights, level = result.first_stage.values()
            return result.objective, level + 10 * np.maximum(-returns @ weights - level, 0).mean()

        bounds, costs = replicate(outcome, max(2, replications // 10)).T
        spans = " to ".join(f"{each:.3f}" for each in np.quantile(bounds, [0.2, 0.8]))
        rows.append([size, f"{(costs <= bounds).mean():.0%}", spans, f"{costs.mean():.3f}"])
    table("Figure 9: the moment set at 80%", ("N", "Held", "Bound, 20th to 80th percentile", "True cost"), rows)


class Vendors:
    """Independent items with lognormal demands of mean 100, cut off at MOST_DEMAND."""

    def __init__(self, ratio, sigma, items, size, upper=MOST_DEMAND):
        self._shape = size, items
        self._buy, self._short, self._hold = COSTS[ratio]
        self._demands = np.minimum(100 * np.exp(sigma * special.ndtri(EVENLY) - sigma**2 / 2), MOST_DEMAND)
        model = vendor(items, ratio).model.clone()
        self._problem = ucb.annotate(model, [model.order], [model.demand], support=(0, upper))
        best = np.quantile(self._demands, (self._short - self._buy) / (self._short + self._hold))
        self.optimum = items * self._cost(best)

    def _cost(self, order):
        over = order - self._demands
        return self._buy * order + np.maximum(self._hold * over, -self._short * over).mean()

    def true_cost(self, result):
        return sum(map(self._cost, result.first_stage.values()))

    def drawn(self, seed):
        return self._problem.with_data(np.random.default_rng(seed).choice(self._demands, self._shape))


VENDOR = ("Shortage cost", "σ", "Items", "N")


def ceilings(replications):
    cases = (4, 0.5, 1, 30), (19, 1, 1, 20), (19, 1, 1, 120)
    formulations = {
        "APUB": (ucb.APUB(), np.inf),
        "TRO, auto, certify": (ucb.TRO("auto", ucb.CVaR(0.8)), np.inf),
        "moments": (ucb.RobustSAA("moments"), np.inf),
        "lcx_full": (ucb.RobustSAA("lcx_full"), MOST_DEMAND),
        "ks": (ucb.RobustSAA("ks"), MOST_DEMAND),
        "Betting": (ucb.BettingUCB(), MOST_DEMAND),
        "Hoeffding": (ucb.HoeffdingUCB(), MOST_DEMAND),
        "TRO's guarantee": (ucb.TRO(0.1, ucb.CVaR(0.8), guarantee=0.95), MOST_DEMAND),
    }
    rows = []
    for name, (formulation, upper) in formulations.items():
        rows.append([name])
        for case in cases:
            vendors, certify = Vendors(*case, upper), 0.95 if "certify" in name else None

            def outcome(seed, comm, vendors=vendors, formulation=formulation, certify=certify):
                result = ucb.solve(vendors.drawn(seed), formulation, certify=certify, comm=comm)
                return result.certificate.value if result.certificate else np.nan, vendors.true_cost(result)

            found = replicate(outcome, max(2, replications // (1 if name == "moments" else 4))) / vendors.optimum
            bounds, costs = found[~np.isnan(found[:, 0])].T
            held = f"{(costs <= bounds).sum()}/{len(bounds)}"
            rows[-1].append(f"{held}, {np.median(bounds):.2f}, {np.median(costs):.2f}")
    title = "95% certificates: how many held; the median ceiling and the median true cost, over the optimum"
    table(title, ("", *(f"Shortage {ratio}, σ = {sigma}, N = {size}" for ratio, sigma, _, size in cases)), rows)


def optimum(replications):
    rows = []
    cases = [(ratio, sigma, 1, size) for ratio, sigma in ((4, 0.5), (19, 0.5), (19, 1)) for size in (30, 300)]
    for case in (*cases, (19, 0.5, 20, 30)):
        vendors = Vendors(*case)

        def outcome(seed, comm, vendors=vendors):
            try:
                found = ucb.optimum_interval(vendors.drawn(seed), comm=comm)
            except ucb.DataError:  # the rows look dependent by chance
                return np.nan, np.nan, np.nan
            is_near = abs(found.estimate - vendors.optimum) <= 1.96 * found.standard_error
            return found.lower <= vendors.optimum <= found.upper, is_near, found.upper - found.lower

        held, plain, width = np.nanmean(replicate(outcome, replications), axis=0)
        rows.append([*case, f"{held:.1%}", f"{plain:.1%}", f"{width / vendors.optimum:.2f}"])
    header = (*VENDOR, "Held", "Theorem 9 alone", "Width over the optimum")
    table("95% intervals for the optimum", header, rows)


def theta(replications):
    rows, thetas = [], (0, "auto", 0.2, 1)
    for case in ((4, 0.5, 1, 30), (19, 1, 1, 20), (19, 1, 1, 60), (50, 0.5, 5, 20)):
        vendors = Vendors(*case)
        for shape in (ucb.CVaR(0.8), ucb.MeanVariance()):

            def costs(seed, comm, vendors=vendors, shape=shape):
                results = ucb.sweep(vendors.drawn(seed), [ucb.TRO(each, shape) for each in thetas], comm=comm)
                return list(map(vendors.true_cost, results))

            if case[2] == 1 or isinstance(shape, ucb.CVaR):
                regrets = replicate(costs, max(2, replications // 5)).mean(axis=0) / vendors.optimum - 1
                rows.append([*case, shape, *(f"{each:.1%}" for each in regrets)])
    table("TRO: mean true cost above the optimum, by theta", (*VENDOR, "Shape", *map(str, thetas)), rows)


STUDIES = {
    each.__name__: each for each in (tables_2, tables_3_and_6, figure_4, figure_5, figure_9, ceilings, optimum, theta)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--replications", type=int, default=400)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.studies or STUDIES:
        STUDIES[name](arguments.replications)
