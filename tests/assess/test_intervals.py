"""The interval for the optimum, the price of data's closed form, and the bootstrap's intervals for a simulator."""

import numpy as np
import pyomo.environ as pyo
import pytest
from common import METHODS, mirrored, on_data, sampled, vendor, vendor_costs, vendor_problem
from scipy import stats

import pyomo_ucb as ucb

inputs = ucb.input_uncertainty


@pytest.mark.parametrize("method", [*METHODS, "ph"])
def test_the_interval_for_the_optimum_against_quantiles(method):
    demands, quantile = np.random.default_rng(0).exponential(10, 63), stats.t.ppf(0.95, 62)
    costs = vendor_costs(np.quantile(demands, 0.75, method="inverted_cdf"), demands)
    found = ucb.optimum_interval(vendor_problem(demands), confidence=0.9, method=method, gap=1e-5)
    assert (found.estimate, found.standard_error) == pytest.approx((costs.mean(), stats.sem(costs)), rel=1e-3)
    assert found.lower == pytest.approx(costs.mean() - quantile * stats.sem(costs), rel=1e-3)
    certificate = ucb.solve(vendor_problem(demands), certify=0.95, method=method, gap=1e-5).certificate
    assert found.upper == pytest.approx(certificate.value, rel=1e-3)
    assert found.upper > costs.mean() + quantile * stats.sem(costs)
    assert found.lower < 10 * np.log(4) + 10 < found.upper  # the true optimum


def test_the_interval_at_the_papers_theta_for_a_maximiser():
    problem, formulation = sampled("inventory", 200), ucb.TRO(10 / 200, ucb.MeanVariance())
    found, mirror = ucb.optimum_interval(problem, formulation), ucb.optimum_interval(mirrored(problem), formulation)
    assert found.lower < -1231.6 < found.upper
    assert found.estimate == pytest.approx(ucb.solve(problem, formulation).objective)
    assert (mirror.lower, mirror.upper) == pytest.approx((-found.upper, -found.lower), rel=1e-4)
    assert "the best expected profit lies between" in str(mirror)
    assert mirror.to_frame()["upper"][0] == mirror.upper


def test_the_interval_names_the_condition_that_fails():
    problem, demands = sampled("inventory", 50), np.random.default_rng(0).exponential(10, 30)
    with pytest.raises(ucb.OptionError, match="theta that vanishes"):
        ucb.optimum_interval(problem, ucb.TRO(0.5, ucb.WorstCase()))
    with pytest.raises(ucb.OptionError, match="takes SAA"):
        ucb.optimum_interval(problem, ucb.APUB())
    with pytest.raises(ucb.DataError, match="too few"):
        ucb.optimum_interval(sampled("inventory", 6))
    whole, capped = vendor(), vendor()
    whole.short.domain = pyo.NonNegativeIntegers
    with pytest.raises(ucb.ModelError, match="Lipschitz"):
        ucb.optimum_interval(vendor_problem(demands, whole))
    capped.short.setub(0)
    with pytest.raises(ucb.InfeasibleError, match="finite cost"):
        ucb.optimum_interval(vendor_problem(demands, capped))


def test_the_price_of_data_by_eq_42():
    problem, formulation = sampled("newsvendor", 600), ucb.RobustSAA("ks", 0.8)
    order, price = ucb.solve(problem, formulation).first_stage["order"], ucb.price_of_data(problem, formulation, 2)
    narrowing = stats.kstwo.ppf(0.8, 600) - stats.kstwo.ppf(0.8, 601)
    assert price.approximation == pytest.approx(narrowing * (order + 19 * (250 - order)))
    assert price.approximation == pytest.approx(1.07 / (2 * 600**1.5) * (order + 19 * (250 - order)), rel=0.02)


@pytest.mark.parametrize(("name", "size"), [pytest.param("newsvendor", 500, marks=pytest.mark.long), ("inventory", 40)])
def test_eq_42_is_near_the_resampled_price(name, size):
    """The inventory's cost is lowest at an end of the support, and is not 0 there."""
    problem = mirrored(on_data(name, sampled("newsvendor", size).data, support=(0, 250)))
    price = ucb.price_of_data(problem, ucb.RobustSAA("ks", 0.8), size)
    assert price.approximation == pytest.approx(price.value, rel=0.25)
    assert f"{price.approximation:.3g}" in str(price)


def test_eq_42_is_left_out_where_it_does_not_apply():
    assert ucb.price_of_data(sampled("newsvendor", 20), ucb.RobustSAA("kuiper"), 2).approximation is None
    assert ucb.price_of_data(sampled("inventory", 20), ucb.RobustSAA(), 2).approximation is None


def difference_of_means():
    """A simulator whose input variance is known; and its plug-in mean, that variance, and one run's."""
    random = np.random.default_rng(0)
    first, second = random.normal(5, 2, 100), random.normal(1, 3, 200)
    simulator = inputs.Simulator(lambda a, b: a.mean(axis=1) - b.mean(axis=1), [first, second], 4, vectorized=True)
    return (
        simulator,
        first.mean() - second.mean(),
        first.var() / 100 + second.var() / 200,
        (first.var() + second.var()) / 4,
    )


@pytest.mark.parametrize("runs", [1, 20, 200])
def test_the_percentile_interval_holds_the_noise_of_its_runs(runs):
    simulator, mean, variance, noise = difference_of_means()
    found = inputs.percentile_bootstrap(simulator, 0.9, 3000, runs)
    half = 1.645 * np.sqrt(variance + noise / runs)
    assert (found.lower, found.upper) == pytest.approx((mean - half, mean + half), abs=0.07 * half)
    assert found.input_variance == pytest.approx(variance, rel=0.25) if runs > 1 else np.isnan(found.input_variance)


@pytest.mark.parametrize("subsample", [30, None])
@pytest.mark.parametrize("evaluations", [100, 0])
def test_the_variance_interval_is_eq_2_3(subsample, evaluations):
    simulator, mean, variance, noise = difference_of_means()
    found = inputs.variance_interval(simulator, 0.9, subsample, 4000, evaluations=evaluations)
    simulated = noise / evaluations if evaluations else 0.0
    assert found.upper - found.estimate == pytest.approx(1.645 * np.sqrt(variance + simulated), rel=0.1)
    assert (found.lower + found.upper) / 2 == pytest.approx(mean, abs=3 * np.sqrt(simulated) + 0.04)
    assert found.input_variance == pytest.approx(inputs.variance_bootstrap(simulator, subsample, shares=False).variance)


def test_the_bootstrap_intervals_check_their_budgets():
    simulator = difference_of_means()[0]
    with pytest.raises(ucb.OptionError, match="at least 39 resamples"):
        inputs.percentile_bootstrap(simulator, resamples=38)
    for budget in ({"runs": 1}, {"evaluations": 1}, {"subsample": 1}, {"confidence": 95}):
        with pytest.raises(ucb.OptionError, match=next(iter(budget))):
            inputs.variance_interval(simulator, **budget)
