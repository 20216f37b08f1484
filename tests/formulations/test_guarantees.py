"""Robust SAA and Hoeffding UCB."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
import weight_sets as sets
from common import METHODS, on_data, sampled, vendor_problem
from scipy.stats import kstwo, t

import pyomo_ucb as ucb

both_methods = pytest.mark.parametrize("method", METHODS)


def loss(order, demand):
    return np.maximum(19 * (demand - order), order - demand)


def closed_form_order(demands, confidence):
    """Proposition 8 of the Robust SAA paper."""
    ordered, count = np.sort(demands), len(demands)
    room = kstwo.ppf(confidence, count)
    return 0.05 * ordered[int(np.ceil(count * (0.95 - room))) - 1] + 0.95 * ordered[int(count * (0.95 + room))]


@both_methods
def test_proposition_8(method):
    problem = sampled("newsvendor", 600)
    result = ucb.solve(problem, ucb.RobustSAA("ks", 0.8), method=method, gap=1e-9)
    assert result.first_stage["order"] == pytest.approx(closed_form_order(problem.data[:, 0], 0.8), rel=1e-6)
    assert (result.certificate.kind, result.certificate.value) == ("finite-sample", result.objective)


def test_price_of_data_against_equations_41_and_42():
    problem, formulation = sampled("newsvendor", 600), ucb.RobustSAA("ks", 0.8)
    order = closed_form_order(problem.data[:, 0], 0.8)
    approximate = (kstwo.ppf(0.8, 600) - kstwo.ppf(0.8, 601)) * (loss(order, 0) + loss(order, 250))
    price = ucb.price_of_data(problem, formulation)
    assert abs(price.value - approximate) < 0.1 * approximate + 3 * price.standard_error
    small = sampled("newsvendor", 12)
    again = [ucb.solve(small.with_data([*small.data, row]), formulation).objective for row in small.data]
    assert ucb.price_of_data(small, formulation).value == pytest.approx(
        ucb.solve(small, formulation).objective - np.mean(again), abs=1e-3
    )
    with pytest.raises(ucb.OptionError, match="needs a certified value"):
        ucb.price_of_data(small, ucb.SAA())


@both_methods
@pytest.mark.parametrize("test", ["ks", "cvm"])
def test_unbounded_support_adds_the_moment_test(test, method):
    demands = np.sort(np.random.default_rng(0).gamma(4, 2, 20))
    result = ucb.solve(vendor_problem(demands, support=(0, np.inf)), ucb.RobustSAA(test, 0.8), method=method)
    half, ends = t.isf(0.025, 19) * demands.std(ddof=1) / np.sqrt(20), np.append(0, demands)
    order, price, dearest = cp.Variable(nonneg=True), cp.Variable(), cp.Variable(21)
    costs = order + 4 * cp.pos(ends - order) - price * ends
    worst = sets.support(dearest, lambda p: sets.fit_constraints(test, result.details["threshold"], p))
    rows = [price >= 4, dearest >= costs, dearest[:-1] >= costs[1:]]
    assert result.objective == pytest.approx(
        cp.Problem(cp.Minimize(worst + price * (demands.mean() + half)), rows).solve(), rel=1e-5
    )
    assert result.certificate.kind == "asymptotic"
    assert test != "ks" or result.details["threshold"] == pytest.approx(kstwo.ppf(0.85, 20))


@both_methods
@pytest.mark.parametrize("test", ["ks", "watson"])
def test_marginals(test, method):
    problem = sampled("three_items", 15)
    result = ucb.solve(problem, ucb.RobustSAA(test, 0.7), method=method)
    order, total, rows = cp.Variable(3, nonneg=True), 0, []
    for at, scale in enumerate((3, 2, 1)):
        ends, dearest = np.concatenate([[0], np.sort(problem.data[:, at]), [250]]), cp.Variable(16)
        costs = scale * (2 * order[at] + 6 * cp.pos(ends - order[at]) - 5 * ends)
        rows += [dearest >= costs[1:], dearest >= costs[:-1]]
        total += sets.support(dearest, lambda p: sets.fit_constraints(test, result.details["threshold"], p))
    assert result.objective == pytest.approx(
        cp.Problem(cp.Minimize(total), [*rows, cp.sum(order) <= 250]).solve(), rel=1e-5
    )
    assert test != "ks" or result.details["threshold"] == pytest.approx(kstwo.ppf(0.9, 15))


@both_methods
def test_an_uncertain_recourse_cost(method):
    """The paper's Example 4. The cost of the rest, min(price, 10 - price), peaks inside an interval."""
    m, prices = pyo.ConcreteModel(), np.array([1.0, 2, 3.5, 7, 8, 9])
    m.price, m.early, m.late = pyo.Param(mutable=True), pyo.Var(bounds=(0, 0.5)), pyo.Var([0, 1], bounds=(0, None))
    m.need = pyo.Constraint(expr=m.early + sum(m.late.values()) >= 1)
    m.cost = pyo.Objective(expr=3 * m.early + m.price * m.late[0] + (10 - m.price) * m.late[1])
    result = ucb.solve(
        ucb.annotate(m, m.early, m.price, prices, support=(0, 10)), ucb.RobustSAA(threshold=0.2), method=method
    )
    worst = sets.highest(np.array([1, 2, 3.5, 5, 3, 2, 1]), lambda p: sets.fit_constraints("ks", 0.2, p))
    assert result.objective == pytest.approx(min(worst, 1.5 + worst / 2), rel=1e-6)
    assert result.certificate is None


@both_methods
def test_lcx_thresholds(method):
    problem = sampled("portfolio", 25)
    tests = [ucb.RobustSAA("lcx", threshold=0), ucb.RobustSAA("lcx", 0.8), ucb.RobustSAA("lcx", 0.8, second_moment=0.2)]
    plain, bootstrap, theorem = ucb.sweep(problem, tests, method=method)
    assert plain.objective == pytest.approx(ucb.solve(problem).objective, abs=1e-6)
    assert plain.objective < bootstrap.objective < theorem.objective
    assert (plain.certificate, bootstrap.certificate.kind, theorem.certificate.kind) == (
        None,
        "asymptotic",
        "finite-sample",
    )


def test_a_finite_support_without_points_says_so():
    demands = np.random.default_rng(0).permutation([1.0, 2, 3] * 6)  # in order, they would be blocks of copies
    certificate = ucb.solve(vendor_problem(demands), ucb.RobustSAA("chi2")).certificate
    assert certificate.kind == "asymptotic"
    assert "the 3 distinct observations are the whole support" in str(certificate)


@both_methods
@pytest.mark.parametrize("name", ["newsvendor", "inventory"])
def test_hoeffding_against_a_grid(name, method):
    """The newsvendor's cost is not monotone in the demand, and the inventory's is."""
    demands = np.random.default_rng(0).normal(100, 15, 400)
    result = ucb.solve(on_data(name, demands, support=(20, 250)), ucb.HoeffdingUCB(0.6, shuffle=False), method=method)
    cost = loss if name == "newsvendor" else lambda x, d: 2 * x - 30 * np.minimum(x, d) - np.maximum(x - d, 0)

    def bound(orders, rows):
        extremes = np.array([cost(orders, each) for each in (20, 250, np.clip(orders, 20, 250))])
        return cost(orders, rows[:, None]).mean(axis=0) + np.sqrt(np.log(2.5) / 400) * np.ptp(extremes, axis=0)

    order = np.array([result.first_stage["order"]])
    assert bound(order, demands[:200])[0] <= bound(np.linspace(0, 260, 5000), demands[:200]).min() + 1e-3
    assert (result.status, result.certificate.value) == ("optimal", pytest.approx(bound(order, demands[200:])[0]))


@pytest.mark.parametrize("room", [230, 330, 600])
def test_hoeffding_with_pieces_that_no_decision_reaches(room):
    """The lowest cost has kinks at orders of 80 and 130, and the room rules out some pairs of its pieces."""
    m, demands = pyo.ConcreteModel(), np.random.default_rng(0).uniform(80, 130, (400, 2))
    m.demand = pyo.Param([0, 1], mutable=True, initialize=100)
    m.order, m.loss = pyo.Var([0, 1], bounds=(0, None)), pyo.Var([0, 1])
    m.room = pyo.Constraint(expr=m.order[0] + 2 * m.order[1] <= room)
    m.short = pyo.Constraint([0, 1], rule=lambda m, i: m.loss[i] >= 19 * (m.demand[i] - m.order[i]))
    m.over = pyo.Constraint([0, 1], rule=lambda m, i: m.loss[i] >= m.order[i] - m.demand[i])
    m.cost = pyo.Objective(expr=m.loss[0] + m.loss[1])
    problem = ucb.annotate(m, [m.order], [m.demand], demands, support=(80, 130))
    result = ucb.solve(problem, ucb.HoeffdingUCB(0.6, shuffle=False))

    def bound(orders, item):
        extremes = np.array([loss(orders, each) for each in (80, 130, np.clip(orders, 80, 130))])
        mean = loss(orders, demands[:200, [item]]).mean(axis=0)
        return mean + np.sqrt(np.log(2.5) / 400) * np.ptp(extremes, axis=0)

    grid = np.linspace(0, 150, 601)
    least = (bound(grid, 0)[:, None] + bound(grid, 1))[grid[:, None] + 2 * grid <= room].min()
    ours = sum(bound(np.array([order]), item)[0] for item, order in enumerate(result.first_stage.values()))
    assert (result.status, result.details["robust"]) == ("optimal", False)
    assert ours <= least + 1e-3


def test_hoeffdings_second_half_never_moves_the_decision():
    problem, formulation = sampled("two_items", 200), ucb.HoeffdingUCB(0.5, shuffle=False)
    other = problem.with_data(np.vstack([problem.data[:100], sampled("two_items", 100, 1).data]))
    first, second = ucb.solve(problem, formulation), ucb.solve(other, formulation)
    assert first.first_stage == second.first_stage
    assert first.objective != second.objective


def test_hoeffding_falls_back_on_the_robust_decision():
    result = ucb.solve(sampled("newsvendor", 4), ucb.HoeffdingUCB(0.99))
    assert (result.first_stage["order"], result.objective) == pytest.approx((237.5, 237.5))
    assert result.details["robust"]


def test_hoeffding_past_the_limit_reports_a_local_optimum(monkeypatch):
    problem = sampled("farm", 60)
    exact = ucb.solve(problem, ucb.HoeffdingUCB())
    monkeypatch.setattr("pyomo_ucb.formulations.hoeffding.MOST_PROGRAMS", 1)
    local = ucb.solve(problem, ucb.HoeffdingUCB())
    assert (exact.status, local.status, local.certificate.kind) == ("optimal", "feasible", "finite-sample")
    assert "local optimum" in " ".join(local.notes)
