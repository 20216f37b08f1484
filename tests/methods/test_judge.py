"""Big-Ms, costs of very different sizes, and bounds that are wrong."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from common import as_creator, sampled, vendor, vendor_costs, vendor_problem
from pytest import approx

import pyomo_ucb as ucb
from pyomo_ucb.methods.lshaped.master import Master
from pyomo_ucb.methods.run.judge import Judge

every_method = pytest.mark.parametrize("method", ["extensive", "lshaped", "ph"])
DEMANDS = np.random.default_rng(1).gamma(4, 10, 100)


def assert_right(result, optimum, proved=True):
    assert result.bound <= optimum + 1e-7 * abs(optimum)
    assert result.objective == approx(optimum, rel=2e-6)
    assert result.status == "optimal" or not proved


@every_method
@pytest.mark.parametrize("big", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("inverted", [False, True])
def test_a_switch_in_the_first_stage(method, big, inverted):
    m = vendor()
    m.switch = pyo.Var(within=pyo.Binary)
    opened = 1 - m.switch if inverted else m.switch
    m.only_if_open = pyo.Constraint(expr=m.order <= big * opened)
    m.cost.expr += 996 * m.short + 120 * opened
    result = ucb.solve(ucb.annotate(m, [m.order, m.switch], [m.demand], [0.3, 0.4, 0.5, 0.6]), method=method)
    assert_right(result, 120.6, method != "ph")
    assert result.first_stage == {"order": approx(0.6), "switch": 1 - inverted}


@pytest.mark.parametrize("big", [1e9, 1e12])
@pytest.mark.parametrize(("rows", "scale"), [(4, 1e-4), (4, 0.02), (70, 1e-4), (70, 0.02)])
def test_a_visit_to_a_huge_order_leaves_no_rounding_in_later_prices_or_cuts(big, rows, scale):
    m, demands = vendor(), scale * DEMANDS[:rows]
    m.switch, m.left = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.NonNegativeReals)
    m.only_if_open = pyo.Constraint(expr=m.order <= big * m.switch)
    m.over = pyo.Constraint(expr=m.left >= m.order - m.demand)
    m.cost.expr += 996 * m.short + 3.3 * m.left + scale * m.switch

    def cost_of(order):
        return scale + order + np.maximum(1000 * (demands - order), 3.3 * (order - demands)).mean()

    result = ucb.solve(ucb.annotate(m, [m.order, m.switch], [m.demand], demands), method="lshaped")
    assert_right(result, min(map(cost_of, demands)))
    assert result.objective == approx(cost_of(result.first_stage["order"]), rel=1e-8)


def with_call_out(big, demand=1.0):
    m = vendor(demand)
    m.called = pyo.Var(within=pyo.Binary)
    m.only_if_called = pyo.Constraint(expr=m.short <= big * m.called)
    m.cost.expr += 9 * m.order + 15 * m.called
    return m


def call_out_costs(order, demands):
    return 9 * order + vendor_costs(order, demands) + 15 * (demands > order)


@pytest.mark.parametrize("big", [1e5, 1e9])
@pytest.mark.parametrize("count", [4, 30])
def test_a_switch_in_every_scenario(big, count):
    demands = DEMANDS[:count] / 50
    best = min(call_out_costs(order, demands).mean() for order in [0, *demands])
    problem = vendor_problem(demands, with_call_out(big))
    assert_right(result := ucb.solve(problem), best)
    assert_right(ucb.solve(as_creator(lambda row: with_call_out(big, row), demands, lambda m: [m.order])), best)
    assert ucb.evaluate(problem, {"order": 0.5}).costs == approx(call_out_costs(0.5, demands))
    for row in range(4):
        assert result.recourse(row)["called"] == (demands[row] > result.first_stage["order"] + 1e-9)


@pytest.mark.parametrize("method", ["extensive", "lshaped"])
def test_many_switches_on_flows_that_cost_nothing(method):
    fees, prices = np.array([9, 7, 8, 6, 10, 5, 7.5, 8.5, 6.5, 9.5]), np.linspace(30, 9, 10)
    demands = np.random.default_rng(2).uniform(0, 1, (6, 10))
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(10), mutable=True, initialize=0)
    m.opened, m.sold = pyo.Var(range(10), within=pyo.Binary), pyo.Var(range(10), within=pyo.NonNegativeReals)
    m.wanted = pyo.Constraint(range(10), rule=lambda m, i: m.sold[i] <= m.demand[i])
    m.only_if_open = pyo.Constraint(range(10), rule=lambda m, i: m.sold[i] <= 1e9 * m.opened[i])
    m.few = pyo.Constraint(expr=sum(m.opened.values()) <= 3)
    m.cost = pyo.Objective(expr=sum(fees[i] * m.opened[i] - prices[i] * m.sold[i] for i in range(10)))
    gains = np.minimum(fees - prices * demands.mean(axis=0), 0)
    assert_right(ucb.solve(ucb.annotate(m, [m.opened], [m.demand], demands), method=method), np.sort(gains)[:3].sum())


def test_a_typed_decision_cannot_hide_behind_a_big_m():
    m = vendor()
    m.closed = pyo.Var(within=pyo.Binary)
    m.only_if_open = pyo.Constraint(expr=m.order <= 1e9 * (1 - m.closed))
    with pytest.raises(ucb.InfeasibleError, match="only_if_open"):
        ucb.evaluate(ucb.annotate(m, [m.order, m.closed], [m.demand], [1.0, 2.0]), {"order": 2, "closed": 1})


def with_penalty(unit, penalty, short=4):
    m = vendor()
    m.never = pyo.Var(within=pyo.NonNegativeReals)
    m.cover.set_value(m.order + m.short + m.never >= m.demand)
    m.short.setub(None if short else 0)
    m.cost.expr = unit * (m.order + short * m.short) + penalty * m.never
    return vendor_problem(DEMANDS, m)


@every_method
@pytest.mark.parametrize(("unit", "penalty"), [(1e-7, 1), (1e-4, 1e9), (1, 1e12)])
@pytest.mark.parametrize("formulation", [ucb.SAA(), ucb.TRO(0.5, ucb.PhiDivergence("kl", 0.1))], ids=repr)
def test_small_costs_beside_a_penalty_that_is_never_paid(method, unit, penalty, formulation):
    plain = ucb.solve(vendor_problem(DEMANDS), formulation, gap=1e-8).objective
    assert_right(ucb.solve(with_penalty(unit, penalty), formulation, method=method), unit * plain)


@every_method
def test_a_penalty_that_acts_as_a_constraint(method):
    assert_right(ucb.solve(with_penalty(1e-4, 1e9, short=0), method=method), 1e-4 * DEMANDS.max())


def test_the_tools_see_small_costs_too():
    problem, plain = with_penalty(1e-7, 1), vendor_problem(DEMANDS)
    assert ucb.evaluate(problem, {"order": 40}).costs == approx(1e-7 * vendor_costs(40, DEMANDS), rel=1e-9, abs=0)
    bounds = [ucb.optimum_bound(each, "batching").value for each in (problem, plain)]
    assert bounds[0] == approx(1e-7 * bounds[1], rel=1e-6, abs=0)


@every_method
@pytest.mark.parametrize(("order", "short", "row"), list(itertools.permutations([1e-8, 1, 1e8])))
def test_any_units(method, order, short, row):
    m = vendor()
    m.cover.set_value(row * (order * m.order + short * m.short) >= row * m.demand)
    m.cost.expr = order * m.order + 4 * short * m.short
    result = ucb.solve(vendor_problem(DEMANDS[:21], m), method=method)
    assert_right(result, min(vendor_costs(each, DEMANDS[:21]).mean() for each in DEMANDS[:21]))
    assert short * result.recourse(0)["short"] == approx(max(DEMANDS[0] - order * result.first_stage["order"], 0))


def test_a_false_bound_is_recovered_from(monkeypatch):
    problem = sampled("product_mix", 30)
    best, bound = ucb.solve(problem).objective, Master.bound
    monkeypatch.setattr(Master, "bound", lambda self: bound(self) + 1e5)
    result = ucb.solve(problem, method="lshaped")
    assert_right(result, best)
    assert "contradicted" in result.notes[0]
    assert all(step[3] <= best + 1e-6 for step in result.history)


def test_a_false_bound_that_persists_is_reported(monkeypatch):
    prove = Judge.prove
    monkeypatch.setattr(Judge, "prove", lambda self, bound: prove(self, bound + 50))
    result = ucb.solve(vendor_problem(DEMANDS), method="extensive")
    assert (result.status, result.bound, result.gap) == ("feasible", -np.inf, np.inf)
    assert "could not be closed" in " ".join(result.notes)


def test_the_last_resort_names_the_constraint(monkeypatch):
    monkeypatch.setattr("pyomo_ucb.backends.linear.branching._MOST_NODES", 0)
    with pytest.raises(ucb.SolverError, match="only_if_called"):
        ucb.solve(vendor_problem([0.2, 0.3], with_call_out(1e9)))
