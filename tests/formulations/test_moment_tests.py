"""Robust SAA's moments and lcx_full tests, against programs over a grid of outcomes."""

import itertools

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from common import METHODS, mirrored, on_data, sampled, vendor_problem
from scipy.linalg import eigh
from scipy.optimize import linprog, minimize_scalar

import pyomo_ucb as ucb
from pyomo_ucb.formulations.robust_saa.moments import bootstrap_thresholds

every_method = pytest.mark.parametrize("method", [*METHODS, "ph"])


def solved(problem, formulation, method="auto"):
    result = ucb.solve(problem, formulation, method=method, gap=1e-4 if method == "ph" else 1e-6)
    assert result.status == "optimal"
    return result


def inventory_costs(order, demands):
    return order - 29 * np.minimum(order, demands)


def two_vendors(data, support):
    """Order at 1, pay 4 a unit short, and 1 a unit over."""
    m = pyo.ConcreteModel()
    m.demand, m.order, m.loss = pyo.Param(range(2), mutable=True), pyo.Var(range(2)), pyo.Var(range(2))
    m.losses = pyo.Constraint(range(2), [4, -1], rule=lambda m, i, k: m.loss[i] >= k * (m.demand[i] - m.order[i]))
    m.cost = pyo.Objective(expr=sum(m.order.values()) + sum(m.loss.values()))
    return ucb.annotate(m, m.order, m.demand, data, support=support)


@every_method
@pytest.mark.parametrize("upper", [260, np.inf])
def test_moments_on_one_column(upper, method):
    demands = np.random.default_rng(0).exponential(50, 30).clip(0, 250)
    result = solved(on_data("inventory", demands, support=(0, upper)), ucb.RobustSAA("moments", 0.8), method)
    mean_limit, spread_limit = result.details["threshold"]
    grid = np.linspace(0, min(upper, 800), 1601)
    standard = (grid - demands.mean()) / demands.std()
    rows, sides = [standard, -standard, standard**2], [mean_limit**0.5, mean_limit**0.5, spread_limit]

    def worst(order):
        return -linprog(-inventory_costs(order, grid), rows, sides, [np.ones(len(grid))], [1]).fun

    order = result.first_stage["order"]
    assert result.objective == pytest.approx(worst(order), rel=2e-4)
    assert min(worst(order - 3), worst(order + 3)) > worst(order)
    assert (result.certificate.value, result.certificate.kind) == (result.objective, "asymptotic")


@pytest.mark.parametrize("method", METHODS)
def test_moments_on_a_box_against_delage_and_yes_program(method):
    """Their program, in the data's own coordinates."""
    data = np.random.default_rng(1).uniform(0, 1, (25, 2)) @ [[6, 3], [0, 6]]
    mean, covariance = data.mean(axis=0), np.cov(data.T, ddof=0)
    x, r, q, square = cp.Variable(2), cp.Variable(), cp.Variable(2), cp.Variable((2, 2), PSD=True)
    rows = []
    for rates in map(np.array, itertools.product([4, -1], repeat=2)):
        low, high = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
        side = cp.reshape((q - rates - low + high) / 2, (2, 1), order="C")
        corner = cp.reshape(r - cp.sum(x) + rates @ x - 9 * cp.sum(high), (1, 1), order="C")
        rows.append(cp.bmat([[square, side], [side.T, corner]]) >> 0)
    drift = 0.2**0.5 * cp.norm(np.linalg.cholesky(covariance).T @ (q + 2 * square @ mean))
    objective = r + cp.trace((9 * covariance + np.outer(mean, mean)) @ square) + mean @ q + drift
    best = cp.Problem(cp.Minimize(objective), rows).solve(cp.CLARABEL)
    formulation = ucb.RobustSAA("moments", threshold=(0.2, 9))
    result = solved(two_vendors(data, (0, 9)), formulation, method)
    assert (result.objective, result.certificate) == (pytest.approx(best, rel=1e-5), None)
    assert solved(two_vendors(data, (-np.inf, np.inf)), formulation, method).objective > best + 0.1
    for scale in (1e-5, 1e6):
        rescaled = solved(two_vendors(scale * data, (0, 9 * scale)), formulation, method)
        assert rescaled.objective == pytest.approx(scale * best, rel=1e-4)


def test_moment_thresholds_against_a_plain_bootstrap():
    random = np.random.default_rng(0)
    data = random.gamma(4, [1, 1000], (60, 2)) @ [[1, 500], [0, 1]]
    found = []
    for resample in data[random.integers(60, size=(4000, 60))]:
        covariance, off = np.cov(resample.T, ddof=0), data - resample.mean(axis=0)
        distance = off.mean(axis=0) @ np.linalg.solve(covariance, off.mean(axis=0))
        found.append((distance, eigh(off.T @ off / 60, covariance, eigvals_only=True)[-1]))
    ours = np.array(bootstrap_thresholds(data - data.mean(axis=0), 0.8, 0))
    assert (np.quantile(found, 0.89, axis=0) < ours).all()
    assert (ours < np.quantile(found, 0.935, axis=0)).all()


def test_moments_of_degenerate_data():
    demands = np.random.default_rng(0).uniform(2, 8, 40)
    result = solved(two_vendors(np.column_stack([demands, np.full(40, 0.1)]), (0, 9)), ucb.RobustSAA("moments"))
    assert result.first_stage["order[1]"] == pytest.approx(0.1, abs=1e-4)
    assert "constant in the data" in str(result.certificate)
    with pytest.raises(ucb.DataError, match="no finite threshold.* 10 directions"):
        ucb.solve(sampled("cvar_portfolio", 14), ucb.RobustSAA("moments"))
    for threshold in (0.1, (0.1, 0), (-1, 1), (1, 2, 3), "ab"):
        with pytest.raises(ucb.OptionError, match="threshold"):
            ucb.RobustSAA("moments", threshold=threshold)


@pytest.mark.parametrize("test", ["moments", "lcx_full"])
def test_a_maximiser_a_pyomo_model_and_certify(test):
    problem, formulation = sampled("newsvendor", 40), ucb.RobustSAA(test, 0.9)
    result = solved(problem, formulation)
    assert solved(mirrored(problem), formulation).certificate.value == pytest.approx(-result.objective)
    assert len(list(ucb.to_pyomo(problem, formulation).ucb.component_data_objects(pyo.Constraint))) > 2
    crossed = ucb.solve(problem, formulation, certify=0.9)
    assert crossed.certificate.value > crossed.sample_average


@every_method
@pytest.mark.parametrize(("lower", "scale"), [(0, 1), (-1, 0.02)])
def test_the_whole_lcx_test_on_one_column(lower, scale, method):
    """Eq. 16 as it is written, for masses on a grid, with every hinge that bends on that grid."""
    demands = np.random.default_rng(0).integers(20, 100, 20) * scale + lower
    grid, threshold = np.arange(121) * scale + lower, 0.3 * scale**0.5
    problem = on_data("inventory", demands, support=(grid[0], grid[-1]))
    result = solved(problem, ucb.RobustSAA("lcx_full", 0.5, threshold), method)
    signs, bends = np.repeat([1, -1], len(grid))[:, None], np.tile(grid, 2)[:, None]

    def hinges(points):
        return np.maximum(signs * (points - bends), 0) / (1 + np.abs(bends))

    rows = np.vstack([hinges(grid), -(grid**2)])
    sides = np.append(hinges(demands).mean(axis=1) + threshold, -result.details["least_second_moment"])

    def worst(order):
        return -linprog(-inventory_costs(order, grid), rows, sides, [np.ones(len(grid))], [1]).fun

    best = minimize_scalar(worst, bounds=(0, grid[-1]), options={"xatol": 1e-5 * scale}).fun
    assert result.objective == pytest.approx(best, rel=2e-4, abs=1e-4)
    if lower == 0:
        assert solved(problem, ucb.RobustSAA("lcx", threshold=threshold)).objective > best + 1


def test_the_floor_and_its_risk():
    problem = sampled("newsvendor", 200)
    squares = problem.data[:, 0] ** 2
    full, half = (solved(problem, each) for each in (ucb.RobustSAA("lcx_full", 0.8), ucb.RobustSAA("lcx", 0.85)))
    assert full.details["threshold"] == pytest.approx(half.details["threshold"])
    margin = squares.mean() - full.details["least_second_moment"]
    assert margin == pytest.approx(1.645 * squares.std() / 200**0.5, rel=0.15)
    exact = solved(problem, ucb.RobustSAA("lcx_full", 0.8, second_moment=250**2))
    assert squares.mean() - exact.details["least_second_moment"] == pytest.approx(250**2 * (np.log(20) / 400) ** 0.5)
    assert exact.certificate.kind == "finite-sample"


def test_the_floor_is_idle_without_bounds_and_says_when_it_goes_by_column():
    problem = vendor_problem(np.random.default_rng(0).exponential(1, 30))
    full, half = (solved(problem, ucb.RobustSAA(test)) for test in ("lcx_full", "lcx"))
    assert (full.objective, "left out" in full.notes[0]) == (half.objective, True)
    problem = two_vendors(np.random.default_rng(0).uniform(0, 9, (20, 2)), (0, 9))
    full, half = (solved(problem, ucb.RobustSAA(test, threshold=0.1)) for test in ("lcx_full", "lcx"))
    assert solved(problem, ucb.SAA()).objective < full.objective <= half.objective + 1e-6
    assert "each column's own distribution" in full.notes[0]
