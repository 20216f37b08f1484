"""Drift and dependence count as far as they move the decision's cost."""

import numpy as np
import pyomo.environ as pyo
import pytest
from common import vendor, vendor_costs, vendor_problem
from scipy.signal import lfilter

import pyomo_ucb as ucb
from pyomo_ucb.certificates.order.copies import has_copies, row_labels

NOISE = np.random.default_rng(1).normal(size=100_000)


def two_items(rows, second_price):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param([0, 1], mutable=True, initialize=1)
    m.order, m.short = (pyo.Var([0, 1], within=pyo.NonNegativeReals) for _ in range(2))
    m.meet = pyo.Constraint([0, 1], rule=lambda m, i: m.order[i] + m.short[i] >= m.demand[i])
    m.cost = pyo.Objective(expr=m.order[0] + 4 * m.short[0] + second_price * (m.order[1] + 4 * m.short[1]))
    return ucb.solve(ucb.annotate(m, [m.order], [m.demand], rows), certify=0.95)


@pytest.mark.parametrize("pattern", [np.arange(90) / 5 + NOISE[100:190], lfilter([1], [1, -0.95], NOISE[200:290])])
def test_a_pattern_counts_only_in_a_column_that_matters(pattern):
    rows = np.c_[50 + 8 * NOISE[:90], 50 + pattern]
    shuffled = np.c_[rows[:, 0], np.random.default_rng(0).permutation(rows[:, 1])]
    trifling, weighty = two_items(rows, 0.001), two_items(rows, 100)
    assert trifling.notes == []
    assert trifling.certificate.value == pytest.approx(two_items(shuffled, 0.001).certificate.value, rel=0.005)
    assert "demand[1]" in weighty.notes[-1]


def test_mild_drift_widens_the_bound_to_the_next_period():
    demands = 100 + np.linspace(0, 12, 300) + 10 * NOISE[:300]
    ordered, shuffled = (
        ucb.solve(vendor_problem(each), certify=0.95)
        for each in (demands, np.random.default_rng(1).permutation(demands))
    )
    next_cost = vendor_costs(ordered.first_stage["order"], 112 + 10 * NOISE).mean()
    assert shuffled.certificate.value < next_cost < ordered.certificate.value < 1.15 * next_cost
    assert "allows for it" in ordered.notes[-1]
    assert "trend" in ordered.certificate.assumptions[0]
    low, high = ucb.evaluate(vendor_problem(demands), ordered.first_stage).interval
    assert low < next_cost < high


def test_a_guarantee_that_cannot_be_widened_is_withheld_under_mild_drift():
    demands = 100 + np.linspace(0, 12, 300) + 10 * NOISE[:300]
    result = ucb.solve(vendor_problem(demands, support=(0, 200)), ucb.BettingUCB())
    assert result.certificate is None
    assert "certify=0.95" in result.notes[-1]


@pytest.mark.parametrize("index", [np.repeat([1.0, 1.1, 1.3], 30), 1 + np.cumsum(NOISE[:90] ** 2) / 500])
def test_a_column_that_never_falls_hides_no_trend_in_another(index):
    result = two_items(np.c_[50 + np.arange(90) + 5 * NOISE[:90], index], 1)
    assert result.certificate is None
    assert "trend in demand[0]" in result.notes[-1]


@pytest.mark.parametrize("demands", [50 + 8 * NOISE[:60], np.random.default_rng(0).poisson(3, 60)])
def test_a_sorted_sample_is_certified(demands):
    result = ucb.solve(vendor_problem(np.sort(demands)), certify=0.95)
    assert result.certificate is not None
    assert "sorted" in result.notes[0]


@pytest.mark.parametrize("columns", [1, 2])
def test_spells_at_a_limit_are_no_copies(columns):
    for start in range(0, 10_000, 1000):
        series = lfilter([1], [1, -0.8], NOISE[start : start + 300 * columns].reshape(300, columns), axis=0)
        assert not has_copies(row_labels(np.clip(series, -1.5, 0.7)))


def test_a_column_that_the_builder_ignores_changes_nothing():
    table = {"demand": 50 + 8 * NOISE[:40], "week": np.arange(40), "stock index": np.cumsum(NOISE[:40] + 1)}
    whole, bare = (
        ucb.solve(ucb.from_builder(lambda row: vendor(row["demand"]), ["order"], each), certify=0.95)
        for each in (table, {"demand": table["demand"]})
    )
    assert whole.certificate.value == pytest.approx(bare.certificate.value)
