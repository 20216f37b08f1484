"""A current plan is cheap if it misses a service level, and the user is told; integers get no needless margin."""

import numpy as np
import pyomo.environ as pyo
import pytest
from common import ROOT

import pyomo_ucb as ucb
from examples.gallery.__main__ import cells


def blood_bank():
    names = {}
    for cell in cells(ROOT / "examples" / "gallery" / "inventory.py")[:2]:
        exec(cell, names)
    return names["m"], names["weeks"](52, seed=0), names["problem"]


def missed(outcome):
    return [note for note in outcome.notes if "current plan misses" in note]


def test_evaluate_names_the_targets_that_the_current_plan_misses():
    _, demand, problem = blood_bank()
    stock = {"O": 200, "A": 200, "B": 12, "AB": 200}
    fill_rates = np.minimum(demand, list(stock.values())).sum(axis=0) / demand.sum(axis=0)
    assert (fill_rates < 0.95).tolist() == [False, False, True, False]

    [note] = missed(ucb.evaluate(problem, {"stock": 200}, against={"stock": stock}))
    assert "the target of fill_rate[B] on" in note
    assert not missed(ucb.evaluate(problem, {"stock": 200}, against={"stock": 150}))


def test_decide_warns_before_it_calls_such_a_plan_better():
    result = ucb.decide(blood_bank()[2], against={"stock": 10})
    assert result.saving.upper < 0
    assert "Watch: The current plan misses" in str(result)


@pytest.mark.long
def test_integer_stocks_cost_little_more_than_rounding_up():
    m, _, problem = blood_bank()
    continuous = ucb.decide(problem)
    m.stock.domain = pyo.NonNegativeIntegers
    assert ucb.decide(problem).objective < continuous.objective + 2 * len(m.stock)
