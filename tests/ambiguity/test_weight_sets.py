"""Each set of weights, on a vector of costs alone."""

import cvxpy as cp
import numpy as np
import pytest
import weight_sets as sets
from scipy.stats import kstwo, norm

import pyomo_ucb as ucb
from pyomo_ucb.ambiguity.weights.bootstrap import BootstrapTail
from pyomo_ucb.ambiguity.weights.divergence import KINDS, divergence
from pyomo_ucb.ambiguity.weights.fit import TESTS, fit_set, statistic
from pyomo_ucb.ambiguity.weights.thresholds import fit_threshold
from pyomo_ucb.ambiguity.weights.transport import SampleTransport

SHAPES = [ucb.CVaR(0.8), ucb.TotalVariation(0.35), ucb.TotalVariation(3), ucb.WorstCase()]
SHAPES += [ucb.PhiDivergence(kind, radius) for kind in KINDS for radius in (0.01, 1.5)]


def random_costs(rng, count):
    return [rng.normal(size=count), rng.integers(3, size=count) * 1.0, rng.lognormal(0, 2, count)][rng.integers(3)]


def assert_inside(weights, constraints_of):
    p = cp.Variable(len(weights))
    assert cp.Problem(cp.Minimize(cp.norm1(p - weights)), constraints_of(p)).solve(cp.CLARABEL) < 1e-5


def assert_worst(weights, costs, constraints_of):
    assert_inside(weights, constraints_of)
    assert weights @ costs == pytest.approx(sets.highest(costs, constraints_of), abs=2e-6 * (1 + np.abs(costs).max()))


@pytest.mark.parametrize("shape", SHAPES, ids=repr)
@pytest.mark.parametrize("seed", range(4))
def test_shape(shape, seed):
    rng = np.random.default_rng(seed)
    costs, q = random_costs(rng, 17), rng.dirichlet(np.full(17, 2))
    assert_worst(shape.worst_case(costs, q), costs, lambda p: sets.shape_constraints(shape, p, q))


@pytest.mark.parametrize("shape", SHAPES, ids=repr)
def test_shape_on_extreme_costs(shape):
    q, costs = np.full(8, 1 / 8), np.array([0.0, 1, 1, 2, 3, 5, 8, 8])
    value = shape.worst_case(costs, q) @ costs
    for scale, shift in ((1e-12, 0), (1e12, 0), (1, 1e9)):
        assert shape.worst_case(scale * costs + shift, q) @ costs == pytest.approx(value, rel=1e-7)
    for costs in (np.full(8, 3.0), 10.0 ** np.arange(-12, 12, 3)):
        weights = shape.worst_case(costs, q)
        assert weights.min() >= 0
        assert weights.sum() == pytest.approx(1)
        assert weights @ costs >= q @ costs * (1 - 1e-12)
        if isinstance(shape, ucb.PhiDivergence):
            assert divergence(shape.kind, weights, q) <= shape.radius * (1 + 1e-9)


def test_worst_case_ignores_impossible_scenarios():
    assert ucb.WorstCase().worst_case(np.array([1.0, 9, 2]), np.array([0.5, 0, 0.5])).tolist() == [0, 0, 1]


@pytest.mark.parametrize("seed", range(4))
def test_bootstrap_tail(seed):
    rng = np.random.default_rng(seed)
    costs, counts = random_costs(rng, 12), rng.multinomial(12, np.full(12, 1 / 12), 37)
    assert_worst(
        BootstrapTail(counts, 0.8).worst_case(costs), costs, lambda p: sets.bootstrap_constraints(counts, 0.8, p)
    )


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_transport_on_the_sample(norm):
    rng = np.random.default_rng(1)
    data, costs, q = rng.normal(size=(12, 3)), random_costs(rng, 12), rng.dirichlet(np.ones(12))
    weights = SampleTransport(data, q, 0.4, norm).worst_case(costs)
    assert_worst(weights, costs, lambda p: sets.transport_constraints(data, q, data, 0.4, norm, p))


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(("seed", "count"), [(0, 9), (1, 20), (2, 33), (3, 230)])
def test_fit_set(test, seed, count):
    costs, threshold = random_costs(np.random.default_rng(seed), count + 1), fit_threshold(test, count, 0.8, 0)
    masses = fit_set(test, count, threshold).worst_case(costs)
    assert statistic(test, np.cumsum(masses)[:-1]) <= threshold * (1 + 1e-7)
    assert masses.min() >= 0
    assert masses @ costs == pytest.approx(
        sets.highest(costs, lambda p: sets.fit_constraints(test, threshold, p)), rel=2e-5
    )


@pytest.mark.parametrize(("test", "known"), [("kuiper", 0.1848), ("cvm", 0.0635), ("watson", 0.0441), ("ad", 0.1532)])
def test_simulated_thresholds_err_on_the_safe_side(test, known):
    assert known * 0.998 <= fit_threshold(test, 60, 0.8, 0) <= known * 1.02


def test_ks_threshold_is_exact():
    assert fit_threshold("ks", 60, 0.8, 0) == kstwo.ppf(0.8, 60)


def test_bounds_on_a_vector():
    costs = np.random.default_rng(0).normal(10, 2, 400)
    error, z = costs.std() / 20, norm.ppf(0.9)
    assert ucb.efron_bound(costs, 0.9, 20_000) == pytest.approx(costs.mean() + z * error, abs=0.04 * error)
    assert ucb.apub_bound(costs, 0.9, 20_000) == pytest.approx(
        costs.mean() + norm.pdf(z) / 0.1 * error, abs=0.04 * error
    )
    assert ucb.apub_bound(costs, 0) == costs.mean()
    assert ucb.apub_bound([0, 6], 0.5, counts=[[2, 0], [1, 1], [0, 2]]) == pytest.approx((6 + 3 / 2) / 1.5)
