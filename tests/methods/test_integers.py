"""Decomposition of integer models, against enumeration, SciPy and published optima."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from common import SMPS, needs_shared
from differential import integers
from scipy.optimize import Bounds, LinearConstraint, milp

import pyomo_ucb as ucb
from pyomo_ucb.backends.model import Linear
from pyomo_ucb.methods.recourse.integer.searches import searched
from pyomo_ucb.tolerances import Tolerances

FEES, SIZES = np.array([9.0, 7.0, 12.0, 6.0]), np.array([11, 8, 15, 7])
GAINS = np.random.default_rng(0).integers(3, 14, (4, 4))  # clients × sites


def sites(loads, sense=pyo.minimize):
    """Each client goes whole to one open site, or to none."""
    m, four = pyo.ConcreteModel(), range(4)
    m.size = pyo.Param(four, mutable=True, initialize=1)
    m.opened, m.sent = pyo.Var(four, within=pyo.Binary), pyo.Var(four, four, within=pyo.Binary)
    m.once = pyo.Constraint(four, rule=lambda m, c: sum(m.sent[c, :]) <= 1)
    m.fits = pyo.Constraint(
        four, rule=lambda m, s: sum(m.size[c] * m.sent[c, s] for c in four) <= SIZES[s] * m.opened[s]
    )
    cost = sum(FEES[s] * m.opened[s] for s in four) - sum(GAINS[at] * m.sent[at] for at in m.sent)
    m.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)
    return ucb.annotate(m, [m.opened], [m.size], loads)


def costs_of_all_decisions(loads):
    plans = np.eye(5)[list(itertools.product(range(5), repeat=4))][:, :, :4]
    used, gains = np.einsum("nc,pcs->nps", loads, plans), (plans * GAINS).sum(axis=(1, 2))
    decisions = np.array(list(itertools.product([0, 1], repeat=4)))
    return np.array([FEES @ x - np.where((used <= SIZES * x).all(axis=2), gains, 0).max(axis=1) for x in decisions])


@pytest.mark.parametrize("method", ["lshaped", "ph"])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_binary_first_stage_against_enumeration(method, sense):
    loads = np.random.default_rng(1).integers(2, 10, (8, 4)).astype(float)
    costs = np.sort(costs_of_all_decisions(loads), axis=1)
    optima = {ucb.SAA(): costs.mean(axis=1).min(), ucb.TRO(1, ucb.WorstCase()): costs[:, -1].min()}
    for formulation, optimum in optima.items():
        result = ucb.solve(sites(loads, sense), formulation, method=method, certify=False)
        assert (result.status, int(sense) * result.objective) == ("optimal", pytest.approx(optimum))
        assert all(int(sense) * step[3] <= optimum + 1e-6 for step in result.history)


def trucks(demands, probabilities=None):
    """Stock is continuous, and any shortfall comes in whole trucks of 10."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=1)
    m.stock, m.trucks = pyo.Var(bounds=(0, 100)), pyo.Var(within=pyo.NonNegativeIntegers)
    m.cover = pyo.Constraint(expr=m.stock + 10 * m.trucks >= m.demand)
    m.cost = pyo.Objective(expr=m.stock + 25 * m.trucks)
    return ucb.annotate(m, [m.stock], [m.demand], demands, probabilities=probabilities)


@pytest.mark.parametrize("method,gap", [("lshaped", 1e-6), ("ph", 0.02)])
def test_continuous_first_stage_against_its_breakpoints(method, gap):
    rng = np.random.default_rng(2)
    demands, probabilities = rng.uniform(20, 90, 12).round(1), rng.dirichlet(np.ones(12))
    stocks = np.maximum(demands[:, None] - 10 * np.arange(10), 0).ravel()
    optimum = min(x + 25 * probabilities @ np.ceil(np.maximum(demands - x, 0) / 10 - 1e-9) for x in stocks)
    result = ucb.solve(trucks(demands, probabilities), ucb.SAA(), method=method, gap=gap, certify=False)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=gap))
    assert all(step[3] <= optimum + 1e-6 for step in result.history)


@pytest.mark.parametrize("method", ["lshaped", "ph"])
def test_a_stopped_run_has_a_bound_and_resumes(method, tmp_path):
    problem = integers.random_problem(8) if method == "lshaped" else trucks(np.random.default_rng(3).uniform(20, 90, 8))
    options = {"method": method, "gap": 0.02, "certify": False, "checkpoint": tmp_path / "run"}
    stopped = ucb.solve(problem, ucb.SAA(), max_iterations=2, **options)
    resumed, exact = ucb.solve(problem, ucb.SAA(), **options), ucb.solve(problem, ucb.SAA(), method="extensive")
    sense = 1 if exact.sense == "minimize" else -1
    assert -np.inf < sense * stopped.bound <= sense * resumed.bound <= sense * exact.objective + 1e-6
    assert resumed.objective == pytest.approx(exact.objective, rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_a_tight_assignment_against_scipy(seed):
    """Odd seeds may leave a job out, and one of those has a side constraint of each sign."""
    rng, (jobs, bins) = np.random.default_rng(seed), (14, 3)
    sizes = rng.integers(3, 20, (jobs, bins))
    once, fits = np.kron(np.eye(jobs), np.ones(bins)), np.tile(np.eye(bins), jobs) * sizes.ravel()
    matrix = np.vstack([once, fits, rng.integers(-3, 4, jobs * bins) * (seed == 5)])
    lower = np.concatenate([np.full(jobs, 1.0 - seed % 2), np.full(bins, -np.inf), [0.0]])
    upper = np.concatenate([np.ones(jobs), np.full(bins, 45.0), [1.0]])
    cost, ones = -(sizes + rng.integers(0, 3, sizes.shape)).ravel() * 1.0, np.ones(jobs * bins)
    expected = milp(cost, integrality=ones, bounds=Bounds(0, 1), constraints=LinearConstraint(matrix, lower, upper))
    solved = searched(
        Linear(cost, 0 * ones, ones, matrix, lower, upper, ones > 0), Tolerances(1e-6, 1.0), 1.0, "pricing"
    )
    assert solved.objective == pytest.approx(expected.fun) == solved.bound
    assert (lower - 1e-9 <= matrix @ solved.values).all() and (matrix @ solved.values <= upper + 1e-9).all()


@pytest.mark.parametrize("seed", [0, 1, 4, 6, 7])
def test_random_model(seed):
    assert "open after lshaped" not in integers.check(seed, ("lshaped",))


@needs_shared
@pytest.mark.parametrize("name,optimum,gap", [("sslp_15_45_5", -262.4, 1e-4), ("dcap233_200", 1834.565, 2e-3)])
def test_published_optimum(name, optimum, gap):
    result = ucb.solve(ucb.read_smps(SMPS / name), gap=gap, certify=False)
    assert (result.status, result.method) == ("optimal", "lshaped")
    assert result.bound - 1e-3 <= optimum <= result.objective + 1e-3


@pytest.mark.parametrize("big_m", [1e6, 1e9])
@pytest.mark.parametrize("switch", ["opens", "closes"])
def test_a_big_m_does_not_make_the_cuts_enumerate(big_m, switch):
    items, rng = range(20), np.random.default_rng(2)
    fees, prices, demands = rng.uniform(5, 10, 20), np.linspace(30, 9, 20), rng.uniform(0, 1, (40, 20))
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(items, mutable=True, initialize=0)
    m.switch, m.sold = pyo.Var(items, within=pyo.Binary), pyo.Var(items, within=pyo.NonNegativeReals)
    opened = [m.switch[i] if switch == "opens" else 1 - m.switch[i] for i in items]
    m.wanted = pyo.Constraint(items, rule=lambda m, i: m.sold[i] <= m.demand[i])
    m.only_if_open = pyo.Constraint(items, rule=lambda m, i: m.sold[i] <= big_m * opened[i])
    m.few = pyo.Constraint(expr=sum(opened) <= 3)
    m.cost = pyo.Objective(expr=sum(fees[i] * opened[i] - prices[i] * m.sold[i] for i in items))
    result = ucb.solve(ucb.annotate(m, [m.switch], [m.demand], demands), method="lshaped", max_iterations=40)
    best = np.sort(np.minimum(fees - prices * demands.mean(axis=0), 0))[:3].sum()
    assert (result.status, result.objective, result.notes) == ("optimal", pytest.approx(best), [])
