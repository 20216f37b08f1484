"""The certificate that is earned out of sample. Its coverage over many cells is in examples/promise_grid.py."""

import numpy as np
import pyomo.environ as pyo
import pytest
from common import ROOT, as_creator, mirrored, sampled, vendor, vendor_problem

import pyomo_ucb as ucb
from examples import promise_grid
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.certificates.folds import extended_to_all
from pyomo_ucb.certificates.mean_bound import mean_bound

DEMANDS = np.random.default_rng(0).gamma(4, 2, 60)


@pytest.mark.parametrize("count", [5, 30, 600])
@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.99])
def test_gaffkes_bound_against_simulation(count, confidence):
    rng = np.random.default_rng(count)
    values = rng.lognormal(size=count)
    means = rng.dirichlet(np.ones(count + 1), 20_000) @ np.append(values, 30)
    assert np.mean(means <= mean_bound(values, 30, confidence)) == pytest.approx(confidence, abs=0.012)


@pytest.mark.parametrize(("items", "samples", "prototype"), [(1, 60, 2.96), (10, 10, 1.59)])
def test_the_promise_holds_where_the_papers_bound_fails(items, samples, prototype):
    cell = promise_grid.Cell("skewed", 30, items, 19)
    true, paper, ours = np.array([promise_grid.one_sample(cell, seed, SERIAL) for seed in range(samples)]).T
    assert np.mean(paper < true) > 0.4
    assert np.mean(ours < true) <= 0.1
    assert np.nanmedian(ours / true) < prototype


def test_a_fold_on_which_cuts_stall_is_solved_all_the_same():
    cell = promise_grid.Cell("shocked", 120, 50, 50)
    result = ucb.solve(promise_grid.problem_of(cell, 2), ucb.APUB(seed=2), gap=1e-4, time_limit=200)
    true = promise_grid.true_cost(cell, result, SERIAL)
    assert true < result.certificate.value < 2 * true


def test_one_fold_shows_how_uncertain_its_excess_is():
    rng, held = np.random.default_rng(0), np.arange(1000) < 500
    owns = rng.normal(size=(2000, 1000))
    extended = np.array([extended_to_all(own + rng.normal(1, 2, 1000), own, held) for own in owns])
    assert extended.mean() == pytest.approx(1, abs=0.01)
    assert extended.std(axis=1).mean() / np.sqrt(1000) == pytest.approx(extended.mean(axis=1).std(), rel=0.05)


def test_certify_changes_only_the_certificate():
    problem = vendor_problem(DEMANDS)
    bare, usual, surer = (ucb.solve(problem, ucb.APUB(), certify=each) for each in (False, None, 0.99))
    assert bare.certificate is None
    assert (bare.first_stage, bare.objective) == (usual.first_stage, usual.objective)
    assert usual.objective == pytest.approx(ucb.apub_bound(usual.costs))
    assert usual.objective < usual.certificate.value < surer.certificate.value
    assert (usual.certificate.kind, surer.certificate.confidence) == ("asymptotic", 0.99)
    assert -ucb.solve(mirrored(problem), ucb.APUB()).certificate.value == pytest.approx(usual.certificate.value)
    with pytest.raises(ucb.OptionError, match="certify"):
        ucb.solve(problem, certify=95)


@pytest.mark.parametrize("formulation", [ucb.SAA(), ucb.TRO(0.3, ucb.CVaR(0.8)), ucb.TRO(1, ucb.Wasserstein(0.2))])
def test_any_formulation_can_be_certified(formulation):
    problem = vendor_problem(DEMANDS)
    assert ucb.solve(problem, formulation).certificate is None
    (swept,) = ucb.sweep(problem, [formulation], certify=0.9)
    assert swept.certificate.confidence == 0.9
    assert swept.sample_average < swept.certificate.value < 1.5 * swept.sample_average


def test_a_creator_gets_about_the_certificate_of_its_annotated_twin():
    twins = vendor_problem(DEMANDS), as_creator(vendor, DEMANDS, lambda m: [m.order])
    annotated, created = (ucb.solve(each, ucb.APUB()).certificate.value for each in twins)
    assert created == pytest.approx(annotated, rel=0.02)


def test_integers_are_certified():
    result = ucb.solve(sampled("servers", 12), ucb.SAA(), certify=0.8)
    assert result.certificate.value > result.objective


def test_the_flags(cli):
    words = "solve", ROOT / "models" / "newsvendor.py", "--data", ROOT / "scenario_trees" / "newsvendor.csv"
    assert "With 90% confidence" in cli(*words, "--formulation", "saa", "--certify", 0.9)[1]
    assert "No certificate" in cli(*words, "--no-certify")[1]


def test_no_row_running_short_gives_no_interval_of_zero_width():
    low, high = ucb.evaluate(vendor_problem(DEMANDS), {"order": DEMANDS.max()}).interval
    assert low == pytest.approx(DEMANDS.max())
    assert high > 1.02 * low


def test_betting_is_finite_sample_and_far_tighter_than_hoeffding():
    problem = sampled("two_items", 200)
    hoeffding, betting = ucb.sweep(problem, [ucb.HoeffdingUCB(), ucb.BettingUCB()])
    optimum = ucb.solve(sampled("two_items", 20_000, 1)).objective
    assert betting.certificate.kind == "finite-sample"
    assert 0 < betting.certificate.value - optimum < 0.6 * (hoeffding.certificate.value - optimum)
    with pytest.raises(ucb.Error, match="support"):
        ucb.solve(vendor_problem(DEMANDS), ucb.BettingUCB())


def test_betting_holds_when_the_costly_outcome_is_rare():
    """A demand of 100 once in 25 days, and otherwise of 1 to 2: many samples of 30 never show it."""
    rng, kept = np.random.default_rng(0), []
    for _ in range(40):
        demands = np.where(rng.random(30) < 0.04, 100, rng.uniform(1, 2, 30))
        result = ucb.solve(vendor_problem(demands, support=(0, 100)), ucb.BettingUCB(0.9))
        order, usual = result.first_stage["order"], np.linspace(1, 2, 1001)
        true = order + 4 * (0.04 * (100 - order) + 0.96 * np.maximum(usual - order, 0).mean())
        kept += [true <= result.certificate.value] if result.certificate else []
    assert len(kept) > 30
    assert np.mean(kept) >= 0.9


def test_held_out_scenarios_do_not_bound_a_creators_decision():
    def build(limit):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(bounds=(0, limit)), pyo.Var(bounds=(0, 1))
        m.link = pyo.Constraint(expr=m.y <= m.x)
        m.cost = pyo.Objective(expr=-m.x - m.y)
        return m

    result = ucb.solve(as_creator(build, DEMANDS, lambda m: [m.x]), ucb.APUB())
    assert result.first_stage["x"] == pytest.approx(DEMANDS.min())
    assert result.certificate is None
    assert "no feasible recourse" in " ".join(result.notes)
