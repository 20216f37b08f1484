"""Worst cases over a box whose pieces are generated, against those that enumerate them and against a plain LP."""

import itertools

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ucb as ucb
from models import networks
from models.networks import markets, transshipment, yields
from pyomo_ucb import limits


def ball(radius, theta=1, **options):
    return ucb.TRO(theta, ucb.Wasserstein(radius, **options))


def both_ways(build, formulation, support, monkeypatch, **options):
    enumerated = ucb.solve(networks.problem(build, 3, 5, support), formulation, certify=False)
    monkeypatch.setattr(limits, "PIECES", 0)
    generated = ucb.solve(networks.problem(build, 3, 5, support), formulation, certify=False, **options)
    assert "generation" in [stage.method for stage in generated.stages]
    assert "generation" not in [stage.method for stage in enumerated.stages]
    return generated, enumerated


@pytest.mark.parametrize("build", [transshipment, markets, yields])
@pytest.mark.parametrize(
    ("radius", "theta", "support"), [(1, 0.5, (0, 40)), (25, 1, (2, 22)), (6, 1, (0, np.inf)), (500, 0.3, (0, 25))]
)
def test_generating_agrees_with_enumerating(build, radius, theta, support, monkeypatch):
    generated, enumerated = both_ways(build, ball(radius, theta), support, monkeypatch)
    assert (generated.status, generated.objective) == ("optimal", pytest.approx(enumerated.objective, rel=3e-6))


@pytest.mark.parametrize(("method", "gap"), [("extensive", 1e-6), ("lshaped", 1e-6), ("ph", 1e-3)])
def test_every_method_solves_the_rounds(method, gap, monkeypatch):
    generated, enumerated = both_ways(transshipment, ball(8), (0, np.inf), monkeypatch, method=method, gap=gap)
    assert (generated.status, generated.method) == ("optimal", method)
    assert generated.objective == pytest.approx(enumerated.objective, rel=2 * gap)


@pytest.mark.parametrize("formulation", [ucb.TRO(0.5, ucb.MeanInterval()), ucb.BettingUCB()], ids=repr)
def test_the_worst_corner_of_a_box_is_generated_too(formulation, monkeypatch):
    generated, enumerated = both_ways(transshipment, formulation, (0, 25), monkeypatch)
    assert generated.objective == pytest.approx(enumerated.objective, rel=1e-5)


def test_it_agrees_with_a_linear_program_over_every_candidate_point(monkeypatch):
    monkeypatch.setattr(limits, "PIECES", 0)
    problem, radius = networks.problem(transshipment, 3, 2, (0, 25)), 12
    _, freight = networks._nodes(3, np.random.default_rng(0))
    stock, multiplier, gains, constraints = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True), cp.Variable(2), []
    for gain, observed in zip(gains, problem.data, strict=True):
        for point in itertools.product(*((0, each, 25) for each in observed)):
            ship, short, left = (cp.Variable(shape, nonneg=True) for shape in ((3, 3), 3, 3))
            cost = cp.sum(cp.multiply(freight, ship)) + 30 * cp.sum(short) + 4 * cp.sum(left)
            constraints.append(stock + cp.sum(ship, axis=0) - cp.sum(ship, axis=1) + short - left == np.array(point))
            constraints.append(gain >= cost - multiplier * np.abs(point - observed).sum())
    best = cp.Problem(cp.Minimize(10 * cp.sum(stock) + radius * multiplier + cp.mean(gains)), constraints)
    assert ucb.solve(problem, ball(radius)).objective == pytest.approx(best.solve(cp.HIGHS), rel=2e-6)


def test_ten_depots_without_an_upper_end_pay_the_shortage_cost_for_each_unit_of_radius():
    problem = networks.problem(transshipment, 10, 6, (0, np.inf))
    assert ucb.solve(problem, ball(3)).objective == pytest.approx(ucb.solve(problem).objective + 30 * 3, rel=2e-6)


def test_what_cannot_be_generated_is_refused_with_a_remedy(monkeypatch):
    monkeypatch.setattr(limits, "PIECES", 0)
    with pytest.raises(ucb.ModelError, match="only with norm=1"):
        ucb.solve(networks.problem(transshipment, 3, 4), ball(1, norm=2))

    def without_shortage(count, rng):
        model = transshipment(count, rng)
        model.never = pyo.Constraint(expr=sum(model.short.values()) == 0)
        return model

    with pytest.raises(ucb.ModelError, match=r"demand\[0\].*slack variable"):
        ucb.solve(networks.problem(without_shortage, 3, 4), ball(1))
