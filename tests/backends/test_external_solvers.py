"""Other solvers, and nonlinear models."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from common import as_creator, mirrored, sampled, vendor_costs, vendor_problem
from nonlinear import DEMANDS, RISKS, curved, curved_optimum, curved_problem

import pyomo_ucb as ucb
from pyomo_ucb.backends.external.dialects import dialect_of
from pyomo_ucb.backends.external.engine import ExternalEngine
from pyomo_ucb.backends.external.live import LiveModel
from pyomo_ucb.tolerances import Tolerances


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


@pytest.mark.parametrize(
    "formulation", [ucb.ScenarioApproach("within_limit", discard=1), ucb.Validated("within_limit", 0.7, 0.8)], ids=str
)
def test_highs_by_its_other_name_is_not_foreign(formulation):
    problem = sampled("linear_chance", 80)
    expected = ucb.solve(problem, formulation).objective
    assert ucb.solve(problem, formulation, solver="appsi_highs").objective == pytest.approx(expected)


def test_the_users_options_override_ours_however_they_are_spelt():
    gurobi, cplex, ours = dialect_of("gurobi"), dialect_of("cplex"), Tolerances.of(1e-6)
    options = gurobi.options(gurobi.gap_options(ours), {"mip_gap": 0.1, "timelimit": "5"}, 60)
    assert (options["mip_gap"], options["TimeLimit"], "MIPGap" in options) == (0.1, 5, False)
    assert gurobi.options({}, {"TimeLimit": 500}, 60) == {"TimeLimit": pytest.approx(60, abs=1)}
    assert "mip_tolerances_mipgap" not in cplex.options(cplex.gap_options(ours), {"mipgap": 0.1}, np.inf)
    with pytest.raises(ucb.OptionError, match="number of seconds"):
        cplex.options({}, {"timelimit": "soon"}, np.inf)


def test_lshaped_by_a_solver_whose_answers_need_completing(monkeypatch):
    monkeypatch.setattr(LiveModel, "duals", lambda self: None)
    result = ucb.solve(vendor_problem(DEMANDS), solver="pounce", method="lshaped")
    least = min(vendor_costs(order, DEMANDS).mean() for order in DEMANDS)
    assert (result.status, result.objective) == ("optimal", pytest.approx(least))
    assert any("HiGHS completed" in note for note in result.notes)


def test_the_user_is_told_when_highs_finishes_for_their_solver(monkeypatch):
    def fail(*_, **__):
        raise ucb.SolverError("Numerical trouble.")

    monkeypatch.setattr(ExternalEngine, "solve", fail)
    result = ucb.solve(vendor_problem(DEMANDS), solver="pounce")
    least = min(vendor_costs(order, DEMANDS).mean() for order in DEMANDS)
    assert (result.status, result.objective) == ("optimal", pytest.approx(least))
    assert any("'pounce' could not close the gap, so HiGHS finished" in note for note in result.notes)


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
