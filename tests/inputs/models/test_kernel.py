"""Models written with pyomo.kernel."""

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pytest import approx

import pyomo_ucb as ucb

LOADS = {"load[north]": [3.0, 8.0, 13.0, 6.0], "load[south]": [9.0, 2.0, 5.0, 11.0]}
ZONES = ["north", "south"]


def grid(loads=None):
    """A unit of capacity costs 2, and a unit of load that it cannot serve costs 5."""
    m = pmo.block()
    m.load = pmo.parameter_dict({z: pmo.parameter(loads[f"load[{z}]"] if loads else 0.5) for z in ZONES})
    m.capacity = pmo.variable_dict({(z, 1): pmo.variable(domain=pmo.NonNegativeIntegers) for z in ZONES})
    m.zone = pmo.block_dict()
    for z in ZONES:
        b = m.zone[z] = pmo.block()
        b.shed = pmo.variable(lb=0, ub=m.load[z])
        b.net = pmo.data_expression(2 * m.load[z])
        b.serve = pmo.constraint(2 * m.capacity[z, 1] + 2 * b.shed >= b.net)
    m.penalty = pmo.expression(5 * sum(b.shed for b in m.zone.values()))
    m.cost = pmo.objective(2 * sum(m.capacity.values()) + m.penalty)
    return m


def least_cost(most_in_the_north=20, extra=lambda capacity: 0):
    def cost(capacity, loads):
        return 2 * capacity + 5 * np.maximum(np.array(loads) - capacity, 0).mean()

    north = min(cost(c, LOADS["load[north]"]) + extra(c) for c in range(most_in_the_north + 1))
    return north + min(cost(c, LOADS["load[south]"]) for c in range(20))


def at_most_four(kind):
    def add(m):
        x = m.capacity["north", 1]
        if kind == "linear":
            m.limit = pmo.linear_constraint([x], [3], ub=13)
        elif kind == "matrix":
            m.limit = pmo.matrix_constraint(np.array([[2.0], [1.0]]), lb=0, ub=np.array([9, 30]), x=[x])
        elif kind == "nested":
            m.limit = pmo.constraint_list([pmo.constraint_dict({"a": pmo.constraint((1, x, 4))})])
        else:
            m.slack = pmo.variable(lb=0)
            m.limit = pmo.constraint(body=x + m.slack, rhs=4)
        return m

    return add


@pytest.mark.parametrize("kind", ["linear", "matrix", "nested", "equality"])
def test_each_kind_of_constraint_by_both_ways_in(kind):
    m = at_most_four(kind)(grid())
    built = ucb.from_builder(lambda row: at_most_four(kind)(grid(row)), ["capacity"], LOADS)
    for problem in (ucb.annotate(m, [m.capacity], [m.load], LOADS), built):
        assert ucb.solve(problem, ucb.SAA()).objective == approx(least_cost(4))
    assert m.load["north"].value == 0.5


def test_each_solve_sees_the_model_as_it_then_is():
    m = grid()
    problem = ucb.annotate(m, [m.capacity["north", 1], "capacity[('south', 1)]"], "load", LOADS)
    assert ucb.solve(problem, ucb.SAA()).objective == approx(least_cost())
    at_most_four("nested")(m)
    assert ucb.solve(m, ucb.SAA()).objective == approx(least_cost(4))
    m.limit[0].deactivate()
    m.capacity["north", 1].ub = 2
    assert ucb.solve(problem, ucb.SAA()).objective == approx(least_cost(2))


def test_a_piecewise_function_and_a_maximiser():
    def build(row):
        m, points, values = grid(row), [0, 2, 5, 20], [0, 9, 10, 40]
        m.capacity["north", 1].ub = 20
        m.fee = pmo.variable()
        m.curve = pmo.piecewise(points, values, input=m.capacity["north", 1], output=m.fee, repn="sos2")
        m.cost.expr, m.cost.sense = -m.cost.expr - m.fee, pmo.maximize
        return m

    result = ucb.solve(ucb.from_builder(build, lambda m: [m.capacity], LOADS), ucb.SAA())
    assert -result.objective == approx(least_cost(extra=lambda c: np.interp(c, [0, 2, 5, 20], [0, 9, 10, 40])))


def test_the_decision_is_loaded_and_the_formulation_written_out():
    m = grid()
    problem = ucb.annotate(m, [m.capacity], [m.load], LOADS)
    ucb.solve(problem, ucb.SAA()).load(m)
    assert [each.value for each in m.capacity.values()] == [8, 9]
    plain = ucb.to_pyomo(problem)
    pyo.SolverFactory("highs").solve(plain)
    assert pyo.value(plain.cost) == approx(least_cost())


def test_a_functional_value_is_refused_and_right_from_a_builder():
    def build(row=None):
        m = grid(row)
        m.spare = pmo.functional_value(lambda: 0 * m.load["north"].value + 4)
        m.limit = pmo.constraint(m.capacity["north", 1] <= m.spare)
        return m

    with pytest.raises(ucb.ModelError, match="spare.*from_builder"):
        ucb.solve(ucb.annotate(build(), "capacity", "load", LOADS))
    assert ucb.solve(ucb.from_builder(build, "capacity", LOADS), ucb.SAA()).objective == approx(least_cost(4))
