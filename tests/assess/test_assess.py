import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from common import as_creator, farmer, mirrored, module, sampled, vendor, vendor_costs, vendor_problem
from differential.formulations import RandomModel
from scipy import stats

import pyomo_ucb as ucb
from pyomo_ucb.assess import resampling
from pyomo_ucb.assess.input_uncertainty.likelihood import least_weights
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.inputs.problem import compile_problem
from pyomo_ucb.methods.run.context import start

inputs = ucb.input_uncertainty
OLD, NEW = np.random.default_rng(0).gamma(4, 2, (2, 40))


def test_evaluate(tmp_path):
    problem = vendor_problem(OLD)
    result = ucb.solve(problem)
    result.save(tmp_path / "result.json")
    costs = vendor_costs(result.first_stage["order"], NEW)
    for decision in (result, result.first_stage, tmp_path / "result.json"):
        evaluation = ucb.evaluate(problem, decision, NEW)
        assert evaluation.costs == pytest.approx(costs)
        low, high = stats.t.interval(0.95, 39, costs.mean(), stats.sem(costs))
        assert low < evaluation.interval[0] < costs.mean() < high < evaluation.interval[1]  # the costs are skewed
        assert (evaluation.quantiles[0.5], evaluation.infeasible, evaluation.notes) == (
            pytest.approx(np.median(costs)),
            [],
            [],
        )
    flipped = ucb.evaluate(mirrored(problem), result, NEW)
    assert [*flipped.interval, flipped.quantiles[0.05]] == pytest.approx(
        -np.array([*evaluation.interval[::-1], evaluation.quantiles[0.95]])
    )
    assert "optimistic" in ucb.evaluate(problem, result).notes[0]
    with pytest.raises(ucb.DataError, match="Did you mean 'order'"):
        ucb.evaluate(problem, {"orders": 1})


def test_evaluate_names_infeasible_rows_and_a_broken_support():
    model = vendor()
    model.short.setub(2)
    evaluation = ucb.evaluate(vendor_problem(None, model, support=(0, 9)), {"order": 5}, [4, 8, 6, 10])
    assert (evaluation.infeasible, evaluation.mean, evaluation.feasible_mean) == ([1, 3], np.inf, 7)
    assert "leave the support of demand" in evaluation.notes[0]
    assert "data rows 2, 4" in str(evaluation)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_value_of_information_on_the_farmer(sense):
    """Birge and Louveaux's figures."""
    value = ucb.value_of_information(farmer(3, sense=sense))
    assert (value.vss, value.evpi) == pytest.approx((1150, 7015.6), abs=0.1)


@pytest.mark.parametrize("small", [10**9, 0])
@pytest.mark.parametrize(
    "seed", [300, 301, 302, 303, 307, 308, 309, 311, 312, 313, 314, 315, 316, 317, 318, 319]
)  # the ones that have an optimum
def test_shared_resamples_equal_separate_solves(seed, small, monkeypatch):
    """On models whose scenarios may constrain the decision, through shared bases and through shared cuts."""
    model = RandomModel(seed)
    problem, count = model.problem(), len(model.data)
    monkeypatch.setattr(resampling, "_SMALL", small)
    weights = model.rng.multinomial(4, np.full(count, 1 / count), 25) / 4
    with start() as run:
        values = resampling.Resampler(compile_problem(problem, SERIAL), run, count).values(weights)
    data, model.creator = model.data, False
    for row, value in list(zip(weights, values, strict=True))[::3]:
        model.data, model.probabilities = data[row > 0], row[row > 0]
        try:
            expected = model.sense * ucb.solve(model.problem(), method="extensive").objective
        except ucb.UnboundedError:
            expected = -np.inf
        assert value == pytest.approx(expected, rel=1e-5, abs=1e-6 * model.cost_scale)


def tail_mean(samples):
    return np.sort(samples, axis=-1)[..., -samples.shape[-1] // 10 :].mean(axis=-1)


@pytest.mark.parametrize("replace", [False, True])
def test_bagging_against_the_closed_form(replace):
    problem, rng = sampled("normal_cvar", 50), np.random.default_rng(1)
    rows = rng.integers(50, size=(40_000, 20)) if replace else rng.random((40_000, 50)).argsort()[:, :20]
    values, counts = tail_mean(problem.data[rows, 0]), np.eye(50)[rows].sum(axis=1)
    error = np.linalg.norm((values - values.mean()) @ counts / 40_000) * (1 if replace else 50 / 30)
    bound = ucb.optimum_bound(problem, size=20, resamples=40_000, replace=replace)
    assert bound.value == pytest.approx(values.mean() - 1.645 * error, abs=0.01)
    assert ucb.optimum_bound(mirrored(problem), size=20, resamples=40_000, replace=replace).value == pytest.approx(
        -bound.value
    )


def test_batching_and_single_replication():
    problem = sampled("normal_cvar", 50)
    values = tail_mean(problem.data.reshape(5, 10))
    assert ucb.optimum_bound(problem, "batching", size=10).value == pytest.approx(
        values.mean() - stats.t.ppf(0.95, 4) * stats.sem(values)
    )
    costs = ucb.solve(problem).costs
    assert ucb.optimum_bound(problem, "single").value == pytest.approx(
        costs.mean() - stats.norm.ppf(0.95) * stats.sem(costs)
    )


def test_bounds_on_an_integer_model():
    problem = sampled("servers", 6)
    optima = [ucb.solve(problem.with_data(rows)).objective for rows in problem.data.reshape(3, 2, 6)]
    assert ucb.optimum_bound(problem, "batching", size=2).estimate == pytest.approx(np.mean(optima))
    assert ucb.optimum_bound(problem, size=2, resamples=20).value < ucb.solve(problem).objective


def test_gap_bounds():
    problem, decision = vendor_problem(OLD), {"order": 5.0}
    costs, batches = vendor_costs(5, NEW), NEW.reshape(4, 10)
    gaps = [vendor_costs(5, rows).mean() - min(vendor_costs(order, rows).mean() for order in rows) for rows in batches]
    common = ucb.gap_bound(problem, decision, NEW, "batching", size=10)
    assert common.value == pytest.approx(np.mean(gaps) + stats.t.ppf(0.95, 3) * stats.sem(gaps))
    assert ucb.gap_bound(mirrored(problem), decision, NEW, "batching", size=10).value == pytest.approx(common.value)
    lower = ucb.optimum_bound(vendor_problem([*OLD, *NEW]), confidence=0.975).value
    upper = costs.mean() + stats.norm.ppf(0.975) * stats.sem(costs)
    assert ucb.gap_bound(problem, decision, NEW, coupling="bonferroni").value == pytest.approx(upper - lower)


def test_a_gap_is_not_bounded_on_the_rows_that_chose_the_decision():
    for problem in (vendor_problem(OLD), as_creator(vendor, OLD, lambda m: [m.order])):
        result = ucb.solve(problem)
        with pytest.raises(ucb.DataError, match="40 of the 40 observations are the same"):
            ucb.gap_bound(problem, result)
        with pytest.warns(UserWarning, match="optimal for these very observations"):
            ucb.gap_bound(problem, result.first_stage)
    with pytest.raises(ucb.DataError, match="10 of the 50"):
        ucb.gap_bound(vendor_problem([*OLD[:10], *NEW]), ucb.solve(vendor_problem(OLD)))


def linear_simulator():
    rng = np.random.default_rng(0)
    data = {"a": rng.normal(0, 1, 60), "b": rng.normal(0, 3, 120)}
    simulator = inputs.Simulator(lambda a, b: a.mean(axis=1) + b.mean(axis=1), data, draws=4, vectorized=True)
    return simulator, {name: values.var() / len(values) for name, values in data.items()}


@pytest.mark.parametrize("subsample", [30, None])
def test_variance_bootstrap(subsample):
    simulator, exact = linear_simulator()
    found = inputs.variance_bootstrap(simulator, subsample, 40_000)
    assert abs(found.variance - sum(exact.values())) < 4 * found.standard_error < 0.1 * found.variance
    assert all(abs(found.contributions[name] - exact[name]) < 4 * found.errors[name] for name in exact)
    assert found.shares["b"] > 0.7


def test_likelihood_weights_against_cvxpy():
    influences = [np.random.default_rng(size).exponential(size=size) for size in (8, 15)]
    weights = [cp.Variable(len(each)) for each in influences]
    region = -2 * sum(cp.sum(cp.log(w.size * w)) for w in weights) <= stats.chi2.ppf(0.9, 1)
    cp.Problem(
        cp.Minimize(sum(g @ w for g, w in zip(influences, weights, strict=True))),
        [region, *(cp.sum(w) == 1 for w in weights)],
    ).solve()
    assert np.concatenate(least_weights(influences, 0.9)) == pytest.approx(
        np.concatenate([w.value for w in weights]), abs=1e-4
    )


def test_likelihood_intervals():
    simulator, exact = linear_simulator()
    widths = [
        (each := method(simulator, runs=40_000)).upper - each.lower for method in (inputs.bel, inputs.fel, inputs.eel)
    ]
    assert widths == sorted(widths)
    assert widths[1] == pytest.approx(2 * 1.96 * np.sqrt(sum(exact.values())), rel=0.08)
    assert each.input_variance == pytest.approx(sum(exact.values()), rel=0.1)


def test_a_simulator_of_one_run_with_its_own_randomness():
    simulator = inputs.Simulator(lambda a, rng: a[0] + rng.normal(), [OLD])
    first, second = inputs.fel(simulator), inputs.fel(simulator)
    assert first.lower == second.lower < OLD.mean() < first.upper


def test_which_input_needs_more_data():
    problem = sampled("three_items", 60)
    decision = {f"order[{item}]": 0 for item in (1, 2, 3)}  # the cost is then 3, 2 and 1 times the demands
    found = inputs.variance_bootstrap(inputs.recourse_cost(problem, decision))
    exact = (problem.data * [3, 2, 1]).var(axis=0) / 60
    assert all(
        abs(found.contributions[name] - value) < 4 * found.errors[name]
        for name, value in zip(problem.columns, exact, strict=True)
    )
    assert "helps most for demand[1]" in str(found)


def test_study():
    problem, sample = module("product_mix").model, module("product_mix").sample
    found = ucb.study(problem, sample, [ucb.SAA(), ucb.APUB(0.95, 300)], 30, 60, 5000)
    plain, cautious = found.rows
    assert abs(plain["kept"] - 0.40) < 3 * plain["kept_error"]
    assert cautious["kept"] > 0.9
    assert plain["certified"] == 0
    assert cautious["certified"] >= 54  # a few samples look as if they drift
    first = ucb.solve(problem._ucb_problem.with_data(sample(30, np.random.default_rng([0, 1]))))
    truth = ucb.evaluate(problem, first, sample(5000, np.random.default_rng([0, 0]))).mean
    assert (found.promised[0, 0], found.true_costs[0, 0]) == pytest.approx((first.objective, truth))


def test_study_with_an_exact_cost():
    mix = module("product_mix")
    estimated, exact = (
        ucb.study(mix.model, mix.sample, [ucb.SAA()], 30, 3, true_cost=each) for each in (None, mix.true_cost)
    )
    assert estimated.true_costs == pytest.approx(exact.true_costs, abs=300)
    assert estimated.rows[0]["true_cost_error"] > exact.rows[0]["true_cost_error"]


def test_study_of_chance_constraints():
    chance = module("linear_chance")
    found = ucb.study(chance.model, chance.sample, [ucb.ScenarioApproach("within_limit", 0.5)], 100, 40, 5000)
    assert abs(found.rows[0]["kept"] - 0.5) < 0.25
