"""`auto` hands a linear program on which cuts are slow to the extensive form."""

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
    assert (result.status, result.method, result.iterations > 100) == ("optimal", finisher, True)
    assert any("the extensive form went on" in note for note in result.notes) == (method == "auto")
    assert result.objective == pytest.approx(half_worst_case(problem.data), rel=1e-5)
