"""`Smoothed` wherever a formulation goes."""

import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from common import ROOT, as_creator, mirrored, needs_mpi, python, vendor, vendor_costs, vendor_problem

import pyomo_ucb as ucb
from pyomo_ucb.fitting.distribution import fit_distribution

DEMANDS = np.random.default_rng(0).gamma(4, 10, 30)
FEW = ucb.Smoothed(64)


def order(problem, formulation=FEW, **options):
    return ucb.solve(problem, formulation, **options).first_stage["order"]


@pytest.mark.parametrize("method", ["extensive", "lshaped", "ph"])
def test_it_minimises_the_mean_over_the_observations_and_the_draws(method):
    points = np.r_[DEMANDS, fit_distribution(DEMANDS[:, None]).draw(64)[:, 0]]
    least = min(vendor_costs(point, points).mean() for point in points)
    result = ucb.solve(vendor_problem(DEMANDS), FEW, method=method, gap=1e-4)
    assert (result.status, result.objective) == ("optimal", pytest.approx(least, rel=2e-4))


def test_costs_and_recourse_are_those_of_the_observations(tmp_path):
    result = ucb.solve(vendor_problem(DEMANDS), ucb.Smoothed())
    x, worst = result.first_stage["order"], int(DEMANDS.argmax())
    assert result.costs == pytest.approx(vendor_costs(x, DEMANDS))
    assert result.sample_average == pytest.approx(vendor_costs(x, DEMANDS).mean())
    assert result.recourse(worst)["short"] == pytest.approx(DEMANDS.max() - x)
    assert "512 scenarios from a distribution fitted to the 30 observations" in str(result).replace("\n", " ")
    result.save(tmp_path / "result.json")
    assert ucb.Result.read(tmp_path / "result.json").details["fit"]["columns"][0]["observed"] == sorted(DEMANDS)
    result.report(tmp_path / "report.html")
    assert "The fitted distribution" in (tmp_path / "report.html").read_text()


def test_every_way_of_giving_the_model_makes_the_same_decision():
    expected = order(vendor_problem(DEMANDS))
    days = np.random.default_rng(1).choice(3650, 30, replace=False)
    demand_on = dict(zip(days, DEMANDS, strict=True))
    problems = [
        mirrored(vendor_problem(DEMANDS)),
        ucb.from_builder(lambda row: vendor(row["demand"]), ["order"], {"demand": DEMANDS}),
        ucb.from_builder(lambda row: vendor(demand_on[row["day"]]), ["order"], {"day": days}),
        as_creator(vendor, DEMANDS, lambda model: [model.order]),
    ]
    for problem in problems:
        result = ucb.solve(problem, FEW)
        assert result.first_stage["order"] == pytest.approx(expected, rel=1e-4)
        assert result.recourse(int(DEMANDS.argmax()))["short"] == pytest.approx(DEMANDS.max() - expected, rel=1e-4)


def test_a_builder_that_takes_only_its_own_rows_has_its_coefficients_fitted():
    doubled = {demand: 2 * demand for demand in DEMANDS}
    problem = ucb.from_builder(lambda row: vendor(doubled[row["demand"]]), ["order"], {"demand": DEMANDS})
    assert order(problem) == pytest.approx(2 * order(vendor_problem(DEMANDS)), rel=1e-4)


def test_integers_in_both_stages():
    model, counts = vendor(), np.round(DEMANDS / 4)
    model.order.domain = model.short.domain = pyo.NonNegativeIntegers
    points = np.r_[counts, fit_distribution(counts[:, None]).draw(64)[:, 0]]
    best = min(vendor_costs(each, points).mean() for each in range(40))
    assert ucb.solve(vendor_problem(counts, model), FEW).objective == pytest.approx(best)


def test_draws_that_no_decision_can_serve_are_left_out_with_a_note():
    model = vendor()
    model.order.setub(DEMANDS.max())
    model.short.fix(0)
    result = ucb.solve(vendor_problem(DEMANDS, model), ucb.Smoothed())
    assert result.first_stage["order"] == pytest.approx(DEMANDS.max())
    assert any("were left out" in note for note in result.notes)


@pytest.mark.parametrize(
    ("demands", "probabilities", "why"),
    [(DEMANDS[:4], None, "at least 5"), (DEMANDS[:5], [0.1, 0.2, 0.3, 0.2, 0.2], "stated"), ([3.0] * 9, None, "same")],
)
def test_with_nothing_to_fit_it_is_the_sample_average(demands, probabilities, why):
    problem = vendor_problem(demands, probabilities=probabilities)
    result = ucb.solve(problem, ucb.Smoothed())
    assert result.objective == pytest.approx(ucb.solve(problem).objective)
    assert any(why in note for note in result.notes) and "fit" not in result.details


def test_a_constraint_across_scenarios_is_held_under_the_fit():
    model = vendor()
    model.service = pyo.Constraint(expr=model.short <= 0.5)
    points = np.r_[DEMANDS, fit_distribution(DEMANDS[:, None]).draw(64)[:, 0]]
    x = order(vendor_problem(DEMANDS, model, expectation=[model.service]))
    assert np.maximum(points - x, 0).mean() == pytest.approx(0.5, rel=1e-4)


def test_the_command_line(cli):
    data = ROOT / "scenario_trees" / "newsvendor.csv"
    words = "--data", data, "--formulation", "smoothed", "--scenarios", 40
    status, printed, errors = cli("solve", ROOT / "models" / "newsvendor.py", *words)
    assert (status, "40 scenarios" in printed) == (0, True), errors


def test_bad_arguments_are_refused():
    for keywords in ({"scenarios": -1}, {"scenarios": 2.5}, {"seed": None}):
        with pytest.raises(ucb.OptionError):
            ucb.Smoothed(**keywords)


def test_the_plugins_solve_the_same_problem():
    problem = vendor_problem(DEMANDS)
    expected = ucb.solve(problem, FEW).objective
    for model in (
        ucb.to_pyomo(problem, FEW),
        pyo.TransformationFactory("ucb.smoothed").create_using(problem.model, scenarios=64),
    ):
        pyo.SolverFactory("highs").solve(model)
        assert pyo.value(model.cost) == pytest.approx(expected)


def test_in_a_study_it_costs_less_than_the_sample_average():
    def true_cost(decision):
        return decision["order"] + 4 * np.clip(100 - decision["order"], 0, 50) ** 2 / 100

    def sampler(size, rng):
        return rng.uniform(50, 100, (size, 1))

    found = ucb.study(vendor_problem(DEMANDS), sampler, [ucb.SAA(), ucb.Smoothed(128)], 20, 25, 10, true_cost=true_cost)
    plain, smoothed = found.true_costs.mean(axis=0) - true_cost({"order": 87.5})
    assert smoothed < 0.9 * plain


def test_with_features_and_in_a_backtest():
    rng = np.random.default_rng(0)
    heat = rng.uniform(0, 30, 40)
    table = pd.DataFrame({"heat": heat, "demand": 50 + 3 * heat + rng.normal(0, 4, 40)})
    problem = vendor_problem(table, features=["heat"])
    assert order(problem.given({"heat": 20})) == pytest.approx(110 + 4 * 0.674, abs=2.5)
    assert ucb.backtest(problem, FEW, start=36).status == "complete"


ON_RANKS = """
import json, pyomo_ucb as ucb
from common import farmer, sampled
from pyomo_ucb.backends.mpi import world
results = [ucb.solve(problem, ucb.Smoothed(50)) for problem in (sampled("product_mix", 20), farmer(12))]
if world().rank == 0:
    print(json.dumps([[each.objective, each.sample_average, each.details["fit"]["scenarios"]] for each in results]))
"""


@needs_mpi
@pytest.mark.long
def test_the_number_of_ranks_changes_nothing():
    runs = [python("-c", ON_RANKS, ranks=ranks) for ranks in (1, 3)]
    assert [done.returncode for done in runs] == [0, 0], runs[1].stderr
    serial, spread = (np.array(json.loads(done.stdout.splitlines()[-1])) for done in runs)
    assert spread == pytest.approx(serial, rel=1e-5)
