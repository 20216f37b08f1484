"""The outcomes that a sample has missed."""

import numpy as np
import pyomo.environ as pyo
import pytest
from common import vendor, vendor_problem

import pyomo_ucb as ucb
from examples.decisions.cases import CASES
from examples.decisions.regret import observations, population
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.certificates.tails.events import unseen_events
from pyomo_ucb.inputs.problem import compile_problem
from pyomo_ucb.program.data.keys import has_keys

LOADS = np.random.default_rng(0).lognormal(4, 0.4, 1000)


def test_a_key_gets_the_certificate_of_the_data_that_it_stands_for():
    days = np.random.default_rng(1).choice(1000, 40, replace=False)
    keyed = ucb.from_builder(lambda row: vendor(LOADS[int(row["day"])]), ["order"], {"day": days})
    by_key, plain = (ucb.solve(each, certify=0.95).certificate.value for each in (keyed, vendor_problem(LOADS[days])))
    assert by_key == pytest.approx(plain)


@pytest.mark.parametrize(
    ("demand", "expected"),
    [
        (lambda a, b: LOADS[int(a)], True),
        (lambda a, b: b * LOADS[int(a) % 7], True),
        (lambda a, b: np.sqrt(a), False),
        (lambda a, b: 2 * a - b, False),
        (lambda a, b: b, False),
    ],
)
def test_which_builders_have_keys(demand, expected):
    rng = np.random.default_rng(0)
    table = {"a": rng.integers(100, size=30), "b": 100 * rng.random(30)}
    problem = ucb.from_builder(lambda row: vendor(demand(row["a"], row["b"])), ["order"], table)
    assert has_keys(compile_problem(problem, SERIAL)) is expected


def test_an_event_passes_only_to_columns_of_its_kind():
    rng = np.random.default_rng(0)
    data = np.array([10, 20, 40, 500]) * rng.uniform(0.9, 1.1, (31, 4))
    data[3, 0] = np.median(data[:, 0]) / 2
    medians, names = np.median(data, axis=0), ["crop[a]", "crop[b]", "crop[c]", "demand"]
    expected = [np.nan, medians[1] / 2, medians[2] / 2, np.nan]
    assert unseen_events(data, names, -1) == pytest.approx(expected, rel=0.02, nan_ok=True)
    assert np.isnan(unseen_events(data, names, 1)).all()


@pytest.mark.parametrize("formulation", [ucb.SAA(), ucb.Smoothed()])
def test_a_supplier_that_has_not_failed_yet_may(formulation):
    m = pyo.ConcreteModel()
    m.works = pyo.Param([0, 1], mutable=True, initialize=1)
    m.order, m.short = pyo.Var([0, 1], bounds=(0, 100)), pyo.Var(within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(expr=m.works[0] * m.order[0] + m.works[1] * m.order[1] + m.short >= 100)
    m.cost = pyo.Objective(expr=5 * m.order[0] + 5.2 * m.order[1] + 30 * m.short)
    rows = np.ones((30, 2))
    rows[[4, 13, 25], 0] = 0
    result = ucb.solve(ucb.annotate(m, [m.order], [m.works], rows), formulation, certify=0.95)
    first, second = result.first_stage.values()
    rate = 0.08  # at which 30 days without a failure are still likelier than 1 in 20
    short = 0.1 * rate * 100 + 0.1 * (1 - rate) * max(100 - second, 0) + 0.9 * rate * max(100 - first, 0)
    assert result.certificate.value > 5 * first + 5.2 * second + 30 * short


def test_many_columns_give_a_tight_certificate():
    case, widths = CASES["budget"], []
    for replication in range(8):
        result = ucb.solve(case.problem(observations("budget", 30, replication)), certify=0.95)
        costs = case.costs(result.first_stage, population("budget"))
        widths.append((result.certificate.value - costs.mean()) / (1.645 * costs.std() / np.sqrt(30)))
    assert 1 < np.mean(widths) < 2.5
