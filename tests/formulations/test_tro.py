import itertools

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from common import METHODS, on_data, sampled
from scipy.optimize import minimize_scalar
from scipy.stats import t

import pyomo_ucb as ucb
from models import product_mix

both_methods = pytest.mark.parametrize("method", METHODS)


def value(problem, formulation, method):
    result = ucb.solve(problem, formulation, method=method)
    assert result.status == "optimal"
    return pytest.approx(result.objective, rel=3e-6, abs=1e-6)


def mix_pieces(x):
    """The product mix's cost as the highest of `intercept + slopes·ξ`."""
    hours = np.array([list(product_mix.HOURS[s].values()) for s in (1, 2)])
    for prices in itertools.product([0, 6 / 0.9], [0, 12 / 0.9]):
        yield (prices @ hours - list(product_mix.PROFIT.values())) @ x, -np.array(prices) * (cp.sum(x) / 4 + 500)


@both_methods
def test_inventory_closed_forms(method):
    """Appendix F.1 of the TRO paper."""
    problem, theta = sampled("inventory", 25), 0.4
    demand = problem.data[:, 0]
    mean, spread = demand.mean(), demand.std(ddof=1)

    def average(x):
        return (np.maximum(demand - x, 0) - demand).mean()

    worst = {
        ucb.MeanVariance(): lambda x: (np.hypot(spread, x - mean) - (x - mean)) / 2 - mean,
        ucb.Wasserstein(3): lambda x: 3 + average(x),
        ucb.MeanInterval(0.9): lambda x: max(-x, t.isf(0.05, 24) * spread / 5 - mean),
    }
    for shape, form in worst.items():
        best = minimize_scalar(
            lambda x, form=form: x + 29 * ((1 - theta) * average(x) + theta * form(x)),
            (0, 100),
            tol=1e-12,
            method="golden",
        )
        assert best.fun == value(problem, ucb.TRO(theta, shape), method)


@both_methods
def test_portfolio_closed_forms(method):
    """Appendix F.3."""
    problem, x, level = sampled("portfolio", 30), cp.Variable(4, nonneg=True), cp.Variable()
    data, mean, root = problem.data, problem.data.mean(axis=0), np.linalg.cholesky(np.cov(problem.data.T))
    average = level / 2 - mean @ x / 2 + 10 * cp.sum(cp.pos(-data @ x - level)) / 30
    excess = -mean @ x - level
    worst = {ucb.MeanVariance(): level / 2 - mean @ x / 2 + 5 * (excess + cp.norm(cp.hstack([root.T @ x, excess])))}
    worst |= {
        ucb.Wasserstein(0.02, norm): average + 0.02 * 10.5 * cp.norm(x, dual)
        for norm, dual in ((1, "inf"), (2, 2), (np.inf, 1))
    }
    for shape, form in worst.items():
        best = cp.Problem(cp.Minimize(0.7 * average + 0.3 * form), [cp.sum(x) == 1]).solve(cp.CLARABEL)
        assert best == value(problem, ucb.TRO(0.3, shape), method)


@both_methods
@pytest.mark.parametrize(("norm", "dual"), [(1, "inf"), (2, 2), (np.inf, 1)])
@pytest.mark.parametrize("lower", [(0, 0), (0, -np.inf)])
def test_wasserstein_on_a_box(norm, dual, lower, method):
    problem = on_data(
        "product_mix", np.random.default_rng(0).normal([12, 8], [2, 1], (12, 2)), support=(lower, (20, 14))
    )
    x, price, gain, rows = cp.Variable(4, nonneg=True), cp.Variable(), cp.Variable(12), []
    for intercept, slopes in mix_pieces(x):
        up, down = cp.Variable((12, 2), nonneg=True), cp.Variable((12, 2), nonneg=True)
        room = cp.sum(cp.multiply(up, [20, 14] - problem.data) + cp.multiply(down, problem.data), axis=1)
        rows += [gain >= intercept + problem.data @ slopes + room, down[:, 1] * float(np.isinf(lower[1])) == 0]
        rows += [cp.norm(slopes - up[n] + down[n], dual) <= price for n in range(12)]
    best = cp.Problem(cp.Minimize(0.6 * price + cp.sum(gain) / 12), rows).solve(cp.CLARABEL)
    assert best == value(problem, ucb.TRO(1, ucb.Wasserstein(0.6, norm)), method)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_wasserstein_does_not_list_the_pieces_of_independent_items(norm):
    """Were the 2^16 pieces listed, this would be refused. The worst case adds the steepest slope times the radius."""
    m, data = pyo.ConcreteModel(), np.random.default_rng(0).uniform(40, 60, (10, 16))
    m.demand, m.order, m.loss = pyo.Param(range(16), mutable=True), pyo.Var(range(16)), pyo.Var(range(16))
    m.losses = pyo.Constraint(
        range(16), [5, -2], rule=lambda m, i, rate: m.loss[i] >= rate * (m.demand[i] - m.order[i])
    )
    m.cost = pyo.Objective(expr=sum(m.loss.values()))
    problem = ucb.annotate(m, m.order, m.demand, data, support=(0, np.inf))
    steepest = 5 * {1: 1, 2: 4, np.inf: 16}[norm]
    assert ucb.solve(problem).objective + 0.5 * steepest == value(
        problem, ucb.TRO(1, ucb.Wasserstein(0.5, norm)), "auto"
    )


@both_methods
def test_mean_variance_with_four_pieces(method):
    problem = on_data("product_mix", np.random.default_rng(0).normal([12, 8], [2, 1], (15, 2)))
    mean, x, above = problem.data.mean(axis=0), cp.Variable(4, nonneg=True), cp.Variable((3, 3), symmetric=True)
    moments = np.outer([1, *mean], [1, *mean]) + np.pad(np.cov(problem.data.T), (1, 0))
    rows = []
    for intercept, slopes in mix_pieces(x):
        half = cp.outer(np.eye(3)[0], cp.hstack([intercept, slopes])) / 2000
        rows.append(above - half - half.T >> 0)
    best = 1000 * cp.Problem(cp.Minimize(cp.trace(moments @ above)), rows).solve(cp.CLARABEL)
    assert best == value(problem, ucb.TRO(1, ucb.MeanVariance()), method)


SHAPES = [
    ucb.TotalVariation(0.3),
    ucb.CVaR(0.9),
    ucb.WorstCase(),
    ucb.Wasserstein(2),
    ucb.MeanVariance(),
    ucb.MeanInterval(),
]
SHAPES += [ucb.PhiDivergence(kind, 0.1) for kind in ("burg", "kl", "chi2", "modified_chi2")]


@pytest.mark.parametrize("shape", SHAPES, ids=repr)
@pytest.mark.parametrize("method", ["auto", "lshaped"])
def test_sweep_is_concave_from_saa_and_equals_cold_solves(shape, method):
    problem, thetas = sampled("inventory", 30), np.linspace(0, 1, 7)
    values = np.array(
        [each.objective for each in ucb.sweep(problem, [ucb.TRO(theta, shape) for theta in thetas], method=method)]
    )
    assert values[0] == pytest.approx(ucb.solve(problem).objective)
    assert (np.diff(values, 2) <= 5e-3).all()
    assert values[4] == value(problem, ucb.TRO(thetas[4], shape), "extensive")


@pytest.mark.parametrize("method", [*METHODS, "ph"])
def test_a_users_own_shape(method):
    class Dearest(ucb.Shape):
        def worst_case(self, costs, probabilities):
            return np.arange(len(costs)) == costs.argmax()

    class Broken(ucb.Shape):
        def worst_case(self, costs, probabilities):
            return 2 * probabilities

    problem = sampled("newsvendor", 20)
    assert ucb.solve(problem, ucb.TRO(0.3, ucb.WorstCase())).objective == value(
        problem, ucb.TRO(0.3, Dearest()), method
    )
    with pytest.raises(ucb.OptionError, match="Broken.worst_case must return 20 weights"):
        ucb.solve(problem, ucb.TRO(0.3, Broken()), method=method)
