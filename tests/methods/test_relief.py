"""`auto` gives the extensive form a turn at a linear program on which cuts are slow."""

import cvxpy as cp
import pytest

import pyomo_ucb as ucb
from examples.promise_grid import Cell, problem_of

QUIET = {"progress": False, "certify": False}


def half_worst_case(demands):
    """Half the mean and half the highest cost, where buying costs 1, being short 50, and holding 0.1."""
    order = cp.Variable(demands.shape[1], nonneg=True)
    missing = demands - order[None, :]
    costs = cp.sum(order) + cp.sum(cp.maximum(50 * missing, -0.1 * missing), axis=1)
    return cp.Problem(cp.Minimize((cp.mean(costs) + cp.max(costs)) / 2)).solve(cp.CLARABEL)


@pytest.mark.parametrize(("method", "finisher"), [("auto", "extensive"), ("lshaped", "lshaped")])
def test_only_auto_gives_up_on_slow_cuts(method, finisher):
    problem = problem_of(Cell("shocked", 120, 50, 50), 2)
    result = ucb.solve(problem, ucb.TRO(0.5, ucb.WorstCase()), method=method, **QUIET)
    assert (result.status, result.method, result.iterations > 150) == ("optimal", finisher, True)
    assert any("the extensive form went on" in note for note in result.notes) == (method == "auto")
    assert result.objective == pytest.approx(half_worst_case(problem.data), rel=1e-5)


def test_the_cuts_go_on_where_the_extensive_form_is_slower():
    problem = problem_of(Cell("heavy-tailed", 60, 50, 50), 3)
    relieved, alone = (ucb.solve(problem, ucb.APUB(seed=3), method=each, **QUIET) for each in ("auto", "lshaped"))
    assert (relieved.status, relieved.method, relieved.notes) == ("optimal", "lshaped", alone.notes)
    assert alone.iterations < relieved.iterations < 1.5 * alone.iterations
    assert relieved.objective == pytest.approx(alone.objective, rel=2e-6)
