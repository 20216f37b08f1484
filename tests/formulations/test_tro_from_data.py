"""TRO's theta from the data, and its generalisation bound."""

import json

import numpy as np
import pyomo.environ as pyo
import pytest
from common import METHODS, farmer, mirrored, needs_mpi, on_data, python, sampled, vendor, vendor_problem
from scipy.optimize import linprog
from scipy.stats import kstwo

import pyomo_ucb as ucb
from pyomo_ucb.formulations.tro import formulation as tro
from pyomo_ucb.formulations.tro.theta import THETAS

AUTO = ucb.TRO("auto", ucb.WorstCase())


def losses(order, demands):
    return np.maximum(19 * (demands - order), order - demands)


@pytest.mark.parametrize("method", [*METHODS, "ph"])
def test_theta_is_the_best_in_cross_validation(method):
    """The inventory's worst row is its lowest demand, so each order is a quantile of reweighted rows."""
    problem = sampled("inventory", 23)
    demands, fold_of = problem.data[:, 0], np.arange(23) % 5

    def order(rows, theta):
        shares = theta + (1 - theta) * np.arange(1, len(rows) + 1) / len(rows)
        return np.sort(rows)[np.argmax(shares >= 28 / 29)]

    orders = np.array([[order(demands[fold_of != fold], theta) for fold in fold_of] for theta in THETAS])
    expected = (orders - 29 * np.minimum(orders, demands)).mean(axis=1)
    result = ucb.solve(problem, AUTO, method=method, gap=1e-5)
    assert result.details["validated"] == pytest.approx(expected, rel=1e-4)
    assert result.details["theta"] == THETAS[expected.argmin()] > 0
    assert result.objective == pytest.approx(
        ucb.solve(problem, ucb.TRO(result.details["theta"], AUTO.shape)).objective, rel=1e-5
    )


def test_theta_for_a_maximiser_a_creator_and_a_pyomo_model():
    problem, formulation = sampled("product_mix", 20), ucb.TRO("auto", ucb.CVaR(0.8))
    result, mirror = ucb.solve(problem, formulation), ucb.solve(mirrored(problem), formulation)
    assert mirror.details["validated"] == pytest.approx(-np.array(result.details["validated"]))
    model = ucb.to_pyomo(problem, formulation)
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(next(model.component_data_objects(pyo.Objective, active=True))) == pytest.approx(result.objective)
    assert ucb.solve(farmer(10), formulation).details["theta"] in THETAS


@pytest.mark.parametrize("method", METHODS)
def test_each_fold_of_a_certificate_chooses_from_its_own_rows(method, monkeypatch):
    problem, seen, choose = sampled("newsvendor", 30), [], tro.choose_theta

    def recording(candidates, program, run):
        seen.append(set(program.data[:, 0]))
        return choose(candidates, program, run)

    monkeypatch.setattr(tro, "choose_theta", recording)
    assert ucb.solve(problem, AUTO, method=method, certify=0.9).certificate.confidence == 0.9
    whole, *folds = seen
    assert len(folds) > 1
    assert sorted(row for fold in folds for row in whole - fold) == sorted(problem.data[:, 0])


def test_theta_when_folds_are_infeasible_time_is_short_or_the_run_resumes(tmp_path):
    model = vendor()
    model.short.setub(0)
    assert ucb.solve(vendor_problem(np.arange(10.0), model), AUTO).first_stage["order"] == pytest.approx(9)
    problem = sampled("newsvendor", 40)
    hurried = ucb.solve(problem, AUTO, time_limit=0)
    assert (hurried.details, "stopped before theta" in hurried.notes[0]) == ({"theta": 0.25}, True)
    first, again = (ucb.solve(problem, AUTO, checkpoint=tmp_path / "run") for _ in range(2))
    assert (again.details, again.objective) == (first.details, pytest.approx(first.objective))


def test_theta_refusals():
    with pytest.raises(ucb.OptionError, match="or 'auto'"):
        ucb.TRO("best", ucb.WorstCase())
    with pytest.raises(ucb.DataError, match="needs 5 observations"):
        ucb.solve(vendor_problem([1.0, 2, 3]), AUTO)
    with pytest.raises(ucb.DataError, match="equally likely"):
        ucb.solve(vendor_problem(np.arange(5.0), probabilities=[0.6, 0.1, 0.1, 0.1, 0.1]), AUTO)
    with pytest.raises(ucb.ModelError, match="continuous recourse"):
        ucb.solve(sampled("servers", 5), ucb.TRO("auto", ucb.MeanVariance()))


@pytest.mark.parametrize("method", [*METHODS, "ph"])
def test_the_bound_of_a_separable_cost_is_its_worst_case_in_the_band(method):
    problem = sampled("newsvendor", 40)
    result = ucb.solve(problem, ucb.TRO(0.2, ucb.CVaR(0.5), guarantee=0.9), method=method, gap=1e-4)
    ends = losses(result.first_stage["order"], np.concatenate([[0], np.sort(problem.data[:, 0]), [250]]))
    running, ranks, width = np.tri(40, 41), np.arange(1, 41) / 40, kstwo.ppf(0.9, 40)
    sides = np.concatenate([ranks - 1 / 40 + width, width - ranks])
    worst = -linprog(-np.maximum(ends[:-1], ends[1:]), np.vstack([running, -running]), sides, [np.ones(41)], [1]).fun
    assert (result.certificate.value, result.certificate.kind) == (pytest.approx(worst), "finite-sample")
    assert result.details["generalisation_error"] == pytest.approx(worst - result.objective)


def pooled(data, most=20, domain=pyo.NonNegativeReals, short=None):
    """One stock serves two demands, so the cost does not separate."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(2), mutable=True)
    m.order, m.short = pyo.Var(within=domain, bounds=(0, most)), pyo.Var(bounds=(0, short))
    m.cover = pyo.Constraint(expr=m.order + m.short >= m.demand[0] + m.demand[1])
    m.cost = pyo.Objective(expr=m.order + 4 * m.short)
    return ucb.annotate(m, [m.order], [m.demand], data, support=(0, 10))


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_the_bound_of_any_other_cost_is_hoeffdings_on_a_grid(domain):
    problem = pooled(np.random.default_rng(0).uniform(0, 10, (400, 2)), domain=domain)
    formulation = ucb.TRO(0.3, ucb.TotalVariation(0.2), guarantee=0.9)
    result = ucb.solve(problem, formulation)
    spread, points = 4 * (20 - result.first_stage["order"]), 2.0 ** np.arange(40)
    errors = 4 * 20 / (2 * points)
    if domain is pyo.NonNegativeIntegers:
        points, errors = np.minimum(points, 21), np.where(points < 21, errors, 0)
    margin = (np.sqrt(np.log(400 * points) / 800) * (spread + 2 * errors) + 2 * errors).min()
    assert result.certificate.value == pytest.approx(result.sample_average + margin)
    assert ucb.solve(mirrored(problem), formulation).certificate.value == pytest.approx(-result.certificate.value)
    assert ucb.solve(problem, formulation, certify=0.9).certificate.kind == "asymptotic"


def test_the_bound_names_the_condition_that_fails():
    formulation = ucb.TRO(0.3, ucb.WorstCase(), guarantee=0.9)
    data = np.random.default_rng(0).uniform(0, 5, (30, 2))
    with pytest.raises(ucb.DataError, match="generalisation bound needs a bounded support"):
        ucb.solve(sampled("inventory", 20), formulation)
    with pytest.raises(ucb.ModelError, match="nothing bounds order"):
        ucb.solve(pooled(data, most=None), formulation)
    with pytest.raises(ucb.ModelError, match="generalisation bound needs a continuous recourse"):
        ucb.solve(on_data("servers", sampled("servers", 3).data, support=(0, 1)), formulation)
    model = vendor()
    model.short.setub(1)
    for problem in (pooled(data, short=1), vendor_problem(data[:, 0], model, support=(0, 10))):
        result = ucb.solve(problem, formulation)
        assert (result.certificate, "no feasible recourse" in result.notes[0]) == (None, True)


_ON_RANKS = """
import json
from common import farmer, sampled
import pyomo_ucb as ucb
from pyomo_ucb.backends.mpi import world

items, mix, inputs = sampled("three_items", 30), sampled("product_mix", 30), ucb.input_uncertainty
auto, found = ucb.TRO("auto", ucb.CVaR(0.8)), []
for formulation in (ucb.RobustSAA("moments"), ucb.RobustSAA("lcx_full"), ucb.TRO("auto", ucb.CVaR(0.8), 0.9)):
    found.append(ucb.solve(items, formulation, progress=False).certificate.value)
found.append(ucb.solve(mix, auto, certify=0.9, progress=False).certificate.value)
found += ucb.solve(farmer(10), auto, progress=False).details["validated"]
found.append(ucb.optimum_interval(mix, progress=False).upper)
found.append(ucb.price_of_data(sampled("newsvendor", 10), ucb.RobustSAA(), progress=False).approximation)
simulator = inputs.Simulator(lambda rows: rows.max(axis=1), [items.data[:, 0]], 3, vectorized=True)
found += [inputs.percentile_bootstrap(simulator).upper, inputs.variance_interval(simulator).upper]
if world().rank == 0:
    print(json.dumps(found))
"""


@needs_mpi
@pytest.mark.long
def test_any_number_of_ranks_gives_the_same():
    one, three = (python("-c", _ON_RANKS, ranks=ranks) for ranks in (1, 3))
    assert (one.returncode, three.returncode) == (0, 0), one.stderr + three.stderr
    assert json.loads(three.stdout) == pytest.approx(json.loads(one.stdout), rel=1e-5)
