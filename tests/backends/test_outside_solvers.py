"""Other solvers, and nonlinear models."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from common import as_creator, mirrored, sampled
from nonlinear import DEMANDS, RISKS, curved, curved_optimum, curved_problem

import pyomo_ucb as ucb


@pytest.mark.parametrize(("method", "gap"), [("extensive", 1e-6), ("ph", 1e-3)])
@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize(
    ("solver", "ours", "theirs"),
    [("pounce", pyo.exp, cp.exp), ("highs", lambda short: short**2, cp.square)],
    ids=["pounce", "highs"],
)
def test_convex_models(solver, ours, theirs, risk, method, gap):
    formulation, constraints_of = RISKS[risk]
    result = ucb.solve(curved_problem(ours), formulation, solver=solver, method=method, gap=gap, progress=False)
    assert (result.status, result.objective) == (
        "optimal",
        pytest.approx(curved_optimum(theirs, constraints_of), rel=3 * gap),
    )
    assert result.recourse(0)["short"] == pytest.approx(max(DEMANDS[0] - result.first_stage["order"], 0), abs=1e-3)


def test_a_nonlinear_creator_and_a_maximiser():
    best = curved_optimum(cp.square, RISKS["saa"][1])
    assert ucb.solve(
        as_creator(curved, DEMANDS, lambda m: [m.order, m.spare]), solver="pounce"
    ).objective == pytest.approx(best)
    problem = mirrored(curved_problem(lambda short: short**2))
    result = ucb.solve(problem, solver="pounce")
    assert (result.status, result.objective) == ("optimal", pytest.approx(-best))
    assert ucb.evaluate(problem, result, solver="pounce").mean == pytest.approx(-best)


def test_a_local_optimum_is_called_so():
    result = ucb.solve(curved_problem(lambda short: 3 * short + pyo.sin(short)), solver="pounce")
    assert (result.status, result.bound) == ("feasible", -np.inf)
    assert "only local" in result.notes[0]


@pytest.mark.parametrize("method", ["extensive", pytest.param("ph", marks=pytest.mark.long)])
def test_a_linear_model_by_another_solver(method):
    problem = sampled("newsvendor", 12)
    result = ucb.solve(problem, ucb.RobustSAA("cvm"), solver="pounce", method=method, gap=1e-3, progress=False)
    assert (result.status, result.objective) == (
        "optimal",
        pytest.approx(ucb.solve(problem, ucb.RobustSAA("cvm")).objective, rel=1e-3),
    )


def test_missing_and_unsuited_solvers_and_their_options():
    problem = curved_problem(pyo.exp)
    with pytest.raises(ucb.SolverError, match="'ipopd' is not available.*Did you mean 'ipopt'"):
        ucb.solve(problem, solver="ipopd")
    with pytest.raises(ucb.SolverError, match="'highs' cannot solve this model"):
        ucb.solve(problem, solver="highs")
    with pytest.raises(ucb.OptionError, match="L-shaped solves linear models"):
        ucb.solve(problem, solver="pounce", method="lshaped")
    with pytest.raises(ucb.SolverError, match="limit"):
        ucb.solve(problem, solver="pounce", solver_options={"max_iter": 1})
    problem.model.order.domain = pyo.Integers
    with pytest.raises(ucb.SolverError, match="integ"):
        ucb.solve(problem, solver="pounce")
