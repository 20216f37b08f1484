"""`decide`, and the saving over a current plan."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from common import ROOT, as_creator, farmer, mirrored, sampled, vendor, vendor_costs, vendor_problem
from scipy import stats

import pyomo_ucb as ucb
from pyomo_ucb.certificates import folds
from pyomo_ucb.formulations import automatic

DEMANDS = np.random.default_rng(0).gamma(4, 2, 40)
POPULATION = stats.gamma(4, scale=2).ppf((np.arange(20_000) + 0.5) / 20_000)


def true_cost(order):
    return vendor_costs(order, POPULATION).mean()


def shop(domain=pyo.NonNegativeReals):
    m = pyo.ConcreteModel()
    m.I = pyo.Set(initialize=["tea", "rye bread"])
    m.demand = pyo.Param(m.I, mutable=True, initialize=1)
    m.order, m.open = pyo.Var(m.I, within=domain), pyo.Var(m.I, bounds=(0, 1))
    m.short = pyo.Var(m.I, within=pyo.NonNegativeReals)
    m.shelf = pyo.Constraint(m.I, rule=lambda m, i: m.order[i] <= 50 * m.open[i])
    m.meet = pyo.Constraint(m.I, rule=lambda m, i: m.order[i] + m.short[i] >= m.demand[i])
    m.cost = pyo.Objective(expr=sum(m.open[i] + m.order[i] + 4 * m.short[i] for i in m.I))
    return ucb.annotate(m, [m.order, m.open], [m.demand], DEMANDS.reshape(20, 2))


def test_it_is_smoothed_with_a_certificate():
    problem = vendor_problem(DEMANDS)
    result = ucb.decide(problem, 0.9, gap=1e-6)
    order = result.first_stage["order"]
    assert order == pytest.approx(ucb.solve(problem, ucb.Smoothed()).first_stage["order"], rel=0.02)
    assert result.costs == pytest.approx(vendor_costs(order, DEMANDS))
    assert (result.status, result.formulation, result.saving) == ("optimal", "Smoothed()", None)
    assert result.certificate.confidence == 0.9
    assert true_cost(order) < result.certificate.value < 1.4 * true_cost(order)
    assert not any("gap" in note for note in result.notes)


def test_it_says_that_it_stops_at_a_fraction_of_the_sampling_error():
    result = ucb.decide(shop(pyo.NonNegativeIntegers))
    assert "fraction of the sampling error" in " ".join(result.notes)
    assert result.objective - result.bound <= 0.1 * result.standard_error


@pytest.mark.parametrize(
    "problem",
    [
        lambda: farmer(3),
        lambda: vendor_problem(DEMANDS, probabilities=DEMANDS / DEMANDS.sum()),
        lambda: shop().with_data([[tea, bread] for tea in (2, 5, 9, 11) for bread in (1, 3, 8)]),
    ],
)
def test_an_enumerated_distribution_gets_the_exact_optimum(problem):
    result = ucb.decide(problem())
    assert (result.formulation, result.certificate) == ("SAA()", None)
    assert result.objective == pytest.approx(ucb.solve(problem()).objective)


def test_thousands_of_observations_need_no_fit():
    result = ucb.decide(vendor_problem(np.random.default_rng(1).gamma(4, 2, 3000)))
    cost = true_cost(result.first_stage["order"])
    assert result.formulation == "SAA()"
    assert cost < result.certificate.value < 1.05 * cost


def test_a_creator_and_a_builder_decide_as_their_annotated_twin():
    built = ucb.from_builder(lambda row: vendor(row["demand"]), ["order"], {"demand": DEMANDS})
    twins = vendor_problem(DEMANDS), as_creator(vendor, DEMANDS, lambda m: [m.order]), built
    values = [ucb.decide(each).certificate.value for each in twins]
    assert values[1:] == pytest.approx([values[0]] * 2, rel=0.02)


@pytest.mark.parametrize(("affordable", "formulation"), [(100, "Smoothed(scenarios=100)"), (3, "SAA()")])
def test_it_draws_what_the_time_limit_allows(monkeypatch, affordable, formulation):
    monkeypatch.setattr(automatic, "_draws_by_time", lambda *_: affordable)
    result = ucb.decide(vendor_problem(DEMANDS), time_limit=600)
    assert result.formulation == formulation
    assert "time limit" in result.notes[0]
    assert result.certificate is not None


def test_a_search_that_runs_out_of_time_is_still_certified():
    class Stopped(ucb.SAA):
        def _solve(self, program, run):
            return replace(super()._solve(program, run), status="time_limit")

    result = ucb.solve(vendor_problem(DEMANDS), Stopped(), certify=0.95)
    assert result.status == "time_limit"
    assert result.certificate.value > true_cost(result.first_stage["order"])


def test_a_checkpoint_resumes_with_the_same_draws(monkeypatch, tmp_path):
    results = []
    for affordable in (100, 200):
        monkeypatch.setattr(automatic, "_draws_by_time", lambda *_, draws=affordable: draws)
        results.append(ucb.decide(vendor_problem(DEMANDS), checkpoint=tmp_path / "run.npz"))
    assert results[1].formulation == "Smoothed(scenarios=100)"
    assert results[1].certificate.value == pytest.approx(results[0].certificate.value)


@pytest.mark.parametrize("method", ["extensive", "lshaped"])
def test_the_folds_use_the_users_method_and_options(monkeypatch, method):
    asked, minimise = [], folds.minimise

    def spy(task, run, *rest):
        asked.append((run.options.method, run.options.solver_options))
        return minimise(task, run, *rest)

    monkeypatch.setattr(folds, "minimise", spy)
    monkeypatch.setattr("pyomo_ucb.formulations.base.minimise", spy)
    ucb.solve(sampled("ten_products", 20), ucb.APUB(resamples=200), method=method, solver_options={"random_seed": 3})
    assert len(asked) >= 3
    assert all(each == (method, {"random_seed": 3}) for each in asked)


def test_a_given_decisions_saving_is_the_mean_of_the_paired_differences():
    problem, rows = vendor_problem(DEMANDS), np.random.default_rng(2).gamma(4, 2, 300)
    new, old = (ucb.evaluate(problem, {"order": order}, rows) for order in (10, 7.5))
    saving = ucb.evaluate(problem, {"order": 10}, rows, against={"order": 7.5}).saving
    differences = vendor_costs(7.5, rows) - vendor_costs(10, rows)
    assert new.interval[1] > old.interval[0]  # the separate intervals overlap
    assert saving.mean == pytest.approx(differences.mean())
    assert (saving.lower, saving.upper) == pytest.approx(
        stats.ttest_1samp(differences, 0).confidence_interval(), abs=0.1
    )
    assert saving.is_certified
    assert saving.sentence.startswith("The saving is certified")


def test_a_worse_decision_has_a_negative_saving_in_either_sense():
    problem = vendor_problem(DEMANDS)
    for each in (problem, mirrored(problem)):
        saving = ucb.evaluate(each, {"order": 30}, against={"order": 10}).saving
        assert saving.lower < true_cost(10) - true_cost(30) < saving.upper < 0
        assert "the current plan is the better one" in saving.sentence


@pytest.mark.parametrize("samples", [12, pytest.param(200, marks=pytest.mark.long)])
def test_no_saving_is_certified_over_the_true_optimum(samples):
    best, missed = float(np.quantile(POPULATION, 0.75)), 0
    for seed in range(samples):
        result = ucb.decide(vendor_problem(np.random.default_rng(seed).gamma(4, 2, 30)), against={"order": best})
        missed += (
            not result.saving.lower <= true_cost(best) - true_cost(result.first_stage["order"]) <= result.saving.upper
        )
    assert missed <= max(1, 0.07 * samples)


def test_the_sample_averages_plan_is_judged_out_of_sample_too():
    problem = sampled("ten_products", 30)
    plain = ucb.solve(problem)
    as_result, as_dict = (ucb.decide(problem, against=each).saving for each in (plain, plain.first_stage))
    assert as_dict.mean < 0  # no decision beats it on its own observations
    assert as_result.mean > as_dict.mean


def test_a_what_if_is_compared_with_a_plan_that_it_does_not_bind():
    saving = ucb.decide(vendor_problem(DEMANDS), fix={"order": 9}, against={"order": 4}).saving
    assert saving.mean == pytest.approx((vendor_costs(4, DEMANDS) - vendor_costs(9, DEMANDS)).mean())


def test_exact_and_unbounded_savings():
    weights = DEMANDS / DEMANDS.sum()
    exact = ucb.decide(vendor_problem(DEMANDS, probabilities=weights), against={"order": 5})
    assert (
        exact.saving.lower == exact.saving.upper == pytest.approx(weights @ vendor_costs(5, DEMANDS) - exact.objective)
    )
    few = ucb.decide(vendor_problem(DEMANDS[:6]), against={"order": 1})
    assert (few.saving.lower, few.saving.upper, few.saving.is_certified) == (-np.inf, np.inf, False)
    assert "optimistic" in few.notes[-1]


def test_a_current_plan_without_feasible_recourse():
    model = vendor()
    model.short.setub(20)
    problem = vendor_problem(DEMANDS + 10, model, support=(10, 35))
    saving = ucb.evaluate(problem, {"order": 20}, against={"order": 0}).saving
    assert (saving.mean, saving.is_certified) == (np.inf, True)
    assert ucb.evaluate(problem, {"order": 0}, against={"order": 20}).saving.mean == -np.inf


def test_the_saving_is_stored_and_printed(tmp_path):
    result = ucb.decide(vendor_problem(DEMANDS), against={"order": 2})
    result.save(tmp_path / "result.json")
    assert ucb.Result.read(tmp_path / "result.json").saving == result.saving
    assert "The saving is certified" in str(result)
    assert ucb.Result.read(ROOT / "tests" / "stored" / "result_1_cd04036.json").saving is None


PLAN = {"order[tea]": 6.5, "order[rye bread]": 7.0, "open[tea]": 1.0, "open[rye bread]": 0.5}
FILES = {
    "plan.json": json.dumps(PLAN),
    "listed.csv": "variable,value\n" + "".join(f"{name},{value}\n" for name, value in PLAN.items()),
    "wide.csv": ",".join(PLAN) + "\n6.5,7,1,0.5\n",
    "by item.csv": "item;order;open\nrye bread;7;0,5\ntea;6,5;1\n",
}


@pytest.mark.parametrize("name", [*FILES, "plan.xlsx"])
def test_a_plan_in_a_file(tmp_path, name):
    if name in FILES:
        (tmp_path / name).write_text(FILES[name])
    else:
        pd.DataFrame({"variable": list(PLAN), "value": list(PLAN.values())}).to_excel(tmp_path / name, index=False)
    saving = ucb.evaluate(shop(), PLAN, against=tmp_path / name).saving
    assert (saving.mean, saving.lower, saving.upper) == (0, 0, 0)


def test_a_results_own_files_are_plans(tmp_path):
    result = ucb.solve(shop())
    result.to_csv(tmp_path / "plan.csv")
    result.to_excel(tmp_path / "plan.xlsx")
    for name in ("plan.csv", "plan.xlsx"):
        assert ucb.evaluate(shop(), tmp_path / name).mean == pytest.approx(result.objective)


@pytest.mark.parametrize(
    ("text", "error", "words"),
    [
        ("variable,value\norder[tea],1\n", ucb.DataError, "no value for order"),
        ("variable,value\norder[tea],1\norder[tea],2\n", ucb.DataError, "more than once"),
        (",".join(PLAN) + "\n1,1,1,1\n2,2,1,1\n", ucb.DataError, "2 values for each"),
        (",".join(PLAN) + "\n1,1,1,0\n", ucb.InfeasibleError, "against.*shelf"),
        ("a,b\n1,2\n", ucb.DataError, "could not be read as a decision"),
    ],
)
def test_a_plan_that_cannot_be_used(tmp_path, text, error, words):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.raises(error, match=words):
        ucb.decide(shop(), against=tmp_path / "plan.csv")


def test_the_command(cli):
    words = ROOT / "models" / "newsvendor.py", "--data", ROOT / "scenario_trees" / "newsvendor.csv"
    name = next(iter(ucb.solve(sampled("newsvendor", 10)).first_stage))
    printed = cli("decide", *words, "--confidence", 0.9, "--against", f"{name}=1")[1]
    assert "With 90% confidence" in printed
    assert "The saving is certified" in printed
