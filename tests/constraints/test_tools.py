"""What the other formulations and the tools make of constraints across scenarios."""

import numpy as np
import pytest
from common import ROOT
from scipy.optimize import linprog

import pyomo_ucb as ucb
from examples.service_models import Shop

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHOP = Shop(1)
DATA = SHOP.demands(40)
FILL = SHOP.problem(DATA, expectation=["fill"])
ORDER = {"order[0]": 60.0}


def fill_rate(order, data):
    return np.minimum(order, data).sum() / data.sum()


@pytest.mark.parametrize(
    ("who", "call"),
    [
        ("RobustSAA", lambda: ucb.solve(FILL, ucb.RobustSAA())),
        ("RobustSAA", lambda: ucb.to_pyomo(FILL, ucb.RobustSAA("chi2"))),
        ("HoeffdingUCB", lambda: ucb.solve(FILL, ucb.HoeffdingUCB())),
        ("BettingUCB", lambda: ucb.solve(FILL, ucb.BettingUCB())),
        ("Wasserstein", lambda: ucb.solve(FILL, ucb.TRO(0.5, ucb.Wasserstein(1.0)))),
        ("guarantee", lambda: ucb.solve(FILL, ucb.TRO(0.5, ucb.CVaR(0.5), guarantee=0.9))),
        ("ScenarioApproach", lambda: ucb.solve(FILL, ucb.ScenarioApproach())),
        ("Validated", lambda: ucb.solve(FILL, ucb.Validated(chance=["stock"]))),
        ("optimum_bound", lambda: ucb.optimum_bound(FILL)),
        ("optimum_interval", lambda: ucb.optimum_interval(FILL)),
        ("gap_bound", lambda: ucb.gap_bound(FILL, ORDER)),
        ("value_of_information", lambda: ucb.value_of_information(FILL)),
        ("price_of_data", lambda: ucb.price_of_data(FILL, ucb.APUB())),
        ("study", lambda: ucb.study(FILL, lambda size, rng: SHOP.demands(size), [ucb.SAA()], 10, 2, 10)),
        ("recourse_cost", lambda: ucb.input_uncertainty.recourse_cost(FILL, ORDER)),
    ],
)
def test_what_cannot_take_them_refuses_by_name(who, call):
    with pytest.raises(ucb.ModelError, match=f"{who}.*fill"):
        call()


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        ({"expectation": ["fil"]}, "no Constraint 'fil'"),
        ({"expectation": ["order"]}, "is a Var"),
        ({"cvar": ["fill"]}, "dict from each Constraint"),
        ({"chance": {"fill": 90}}, "must lie in"),
        ({"expectation": ["each"], "cvar": {"each[0]": 0.9}}, "marked twice"),
    ],
)
def test_bad_marks_are_refused_at_once(marks, message):
    m = SHOP.model()
    with pytest.raises(ucb.Error, match=message):
        ucb.annotate(m, [m.order], [m.d], DATA, **marks)


def test_new_observations_follow_the_saved_multiplier(tmp_path):
    shop = Shop(2, expedite=True)
    problem, new = shop.problem(shop.demands(30), expectation=["fill"]), shop.demands(15, seed=1)
    ucb.solve(problem).save(tmp_path / "result.json")
    result = ucb.Result.read(tmp_path / "result.json")
    (rule,), order = result.policy.multipliers, np.array(list(result.first_stage.values()))
    assert rule["fill"] > 0
    cost, stock = np.r_[-shop.price - rule["fill"] * (1 + 1e-5), shop.rush], np.c_[np.eye(2), -np.eye(2)]
    best = np.array([linprog(cost, stock, order, bounds=[(0, d[0]), (0, d[1]), (0, 25), (0, 25)]).x for d in new])
    evaluation = ucb.evaluate(problem, tmp_path / "result.json", new)
    assert evaluation.costs == pytest.approx(best @ np.r_[shop.price, -shop.rush] - order @ shop.cost)
    assert evaluation.service_levels[0].rate == pytest.approx(best[:, :2].sum() / new.sum())


def test_competing_constraints_get_a_policy_that_meets_them_all():
    shop = Shop(shared=True)
    problem = shop.problem(shop.demands(30), expectation=["each"])
    result = ucb.solve(problem)
    evaluation = ucb.evaluate(problem, result)
    assert all(level.is_met for level in evaluation.service_levels)
    assert evaluation.mean == pytest.approx(result.objective, rel=1e-5)


def test_a_plain_decision_gets_its_levels_in_the_users_terms():
    problem = SHOP.problem(DATA, expectation=["fill"], cvar={"lost": 0.9}, chance={"served": 0.9})
    fill, lost, served = ucb.evaluate(problem, ORDER).service_levels
    assert (fill.rate, fill.is_met) == (pytest.approx(fill_rate(60, DATA)), fill_rate(60, DATA) >= 0.95)
    losses = np.sort(SHOP.price[0] * np.maximum(DATA[:, 0] - 60, 0))
    assert (lost.target, lost.achieved) == pytest.approx((SHOP.limit, losses[-4:].mean()))
    assert served.achieved == pytest.approx((DATA <= 60).mean())


def test_decide_certifies_the_level_with_a_margin():
    result = ucb.decide(FILL)
    (level,) = result.service_levels
    assert level.rate == pytest.approx(fill_rate(result.first_stage["order[0]"], DATA))
    assert level.target <= level.bound < level.target + 0.1 * (level.achieved - level.target)
    assert result.details["cost_of_margins"] > 0
    assert "95% confidence" in level.sentence


def test_decide_keeps_a_chance_constraint_as_the_binomial_test_does():
    from scipy.stats import binom

    data = SHOP.demands(60)
    result = ucb.decide(SHOP.problem(data, chance={"served": 0.8}))
    failures = int((data > result.first_stage["order[0]"]).sum())
    assert binom.cdf(failures, 60, 0.2) <= 0.05 < binom.cdf(failures + 3, 60, 0.2)
    assert result.service_levels[0].bound >= 0.8


def test_decide_says_when_the_observations_are_too_few():
    result = ucb.decide(SHOP.problem(DATA[:15], chance={"served": 0.9}))
    assert result.service_levels[0].bound < 0.9
    assert any("29 observations" in note for note in result.notes)


@pytest.mark.long
def test_the_level_holds_as_often_as_decide_says():
    population = SHOP.demands(200_000, seed=999)
    problems = (FILL.with_data(SHOP.demands(40, seed)) for seed in range(60))
    rates = [fill_rate(ucb.decide(problem, 0.9).first_stage["order[0]"], population) for problem in problems]
    assert np.mean(np.array(rates) >= 0.95) >= 0.85
    assert np.median(rates) < 0.99


def test_the_scenario_approach_and_validation_take_the_marks():
    problem = SHOP.problem(SHOP.demands(200), chance={"served": 0.8})
    assert ucb.solve(problem, ucb.ScenarioApproach()).first_stage["order[0]"] == pytest.approx(problem.data.max())
    validated = ucb.solve(problem, ucb.Validated())
    assert validated.certificate.value == 0.8
    assert validated.service_levels[0].is_met


def test_compare_prefers_a_formulation_that_meets_the_level():
    comparison = ucb.compare(FILL, [ucb.APUB(0.9, 200)], folds=4)
    by_family = {row["family"]: row for row in comparison.rows}
    assert not by_family["SAA"]["meets_levels"]
    assert comparison.recommended.formulation.startswith("APUB")
    assert comparison.service_levels[0].is_met
    assert "misses a level" in str(comparison)


def test_smoothed_keeps_the_level_on_its_fitted_scenarios():
    result = ucb.solve(FILL, ucb.Smoothed())
    assert result.service_levels[0].rate == pytest.approx(0.95)
    assert fill_rate(result.first_stage["order[0]"], DATA) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize("name", ["fill", "each", "lost"])
def test_an_unmarked_service_level_gets_a_note(name):
    shop = Shop()
    (note,) = ucb.solve(shop.unmarked(shop.demands(60), name)).notes
    assert note.startswith(f"{name} is imposed on every scenario")
    assert all(keyword in note for keyword in ("expectation=", "cvar=", "chance="))


def test_an_ordinary_model_gets_no_note():
    assert ucb.solve(SHOP.problem(DATA)).notes == []


def test_the_flags_mark_the_constraints(cli, tmp_path):
    words = ["solve", ROOT / "models/linear_chance.py", "--data", ROOT / "scenario_trees/linear_chance.csv"]
    objectives = []
    for flags in (["--expectation", "within_limit"], ["--cvar", "within_limit=0.5"], []):
        code, _, errors = cli(*words, "--formulation", "saa", *flags, "--json", tmp_path / "out.json")
        result = ucb.Result.read(tmp_path / "out.json")
        assert (code, len(result.service_levels)) == (0, len(flags) // 2), errors
        objectives.append(result.objective * (1 if result.sense == "minimize" else -1))
    assert objectives[0] < objectives[1] < objectives[2]
    assert "needs a level" in cli(*words, "--chance", "within_limit")[2]


def test_a_backtest_of_decide_keeps_its_margins():
    plain, safe = ucb.backtest(FILL, [ucb.Smoothed(), ucb.decide], start=39)
    assert safe.service_levels[0].achieved > 1.05 * plain.service_levels[0].achieved
