"""Real solvers stop when told, at the run's limits and at their own, and hand in their best decision."""

import os
import signal
import threading

import numpy as np
import psutil
import pytest
from common import sampled
from solver_problems import INTEGER_SOLVERS, hard_search, published, require

import pyomo_ucb as ucb

pytestmark = pytest.mark.long

TIME_LIMITS = {
    "gurobi": "timelimit",
    "cplex": "timelimit",
    "xpress": "TIMELIMIT",
    "scip": "limits/time",
    "scip_direct": "limits/time",
    "cbc": "seconds",
    "glpk": "tmlim",
}
UNSEARCHED = 500  # the searches find better than this at once, and a guess costs far more


def searched(solver, **options):
    require(solver)
    problem, cost_of = hard_search()
    result = ucb.solve(problem, solver=solver, progress=False, **options)
    assert result.objective == pytest.approx(cost_of(result))
    assert result.bound <= 100 + 1e-6  # the relaxation's value: no search raises it in seconds
    programs = [each.name() for each in psutil.Process().children() if each.status() != "zombie"]
    assert not {"scip", "cbc", "glpsol"}.intersection(programs)
    return result


@pytest.mark.parametrize("solver", INTEGER_SOLVERS)
def test_the_runs_limit_holds_beside_a_longer_one_of_the_users(solver):
    result = searched(solver, time_limit=4, solver_options={TIME_LIMITS[solver]: 3000})
    assert (result.status, result.bound) == ("time_limit", pytest.approx(100, rel=1e-4))
    assert result.objective < UNSEARCHED


@pytest.mark.parametrize("solver", INTEGER_SOLVERS)
def test_the_users_limit_holds_beside_a_longer_one_of_the_runs(solver):
    result = searched(solver, time_limit=3000, solver_options={TIME_LIMITS[solver]: "2"})
    assert result.status == "time_limit" and result.objective < UNSEARCHED


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
@pytest.mark.parametrize("solver", INTEGER_SOLVERS)
def test_a_signal(solver, number):
    require(solver)
    timer = threading.Timer(3, os.kill, (os.getpid(), number))
    timer.start()
    try:
        result = searched(solver)
    finally:
        timer.cancel()
    assert result.status == "interrupted"
    assert result.objective < UNSEARCHED or solver == "glpk"  # it writes nothing when interrupted


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        *(("gurobi", {name: value}) for name, value in (("NodeLimit", 50), ("SolutionLimit", 2), ("WorkLimit", 0.05))),
        *(("cplex", {name: 2}) for name in ("mip_limits_nodes", "mip_limits_solutions")),
        *((solver, {name: 6}) for solver in ("scip", "scip_direct") for name in ("limits/nodes", "limits/solutions")),
        *(("cbc", {name: value}) for name, value in (("maxNodes", 50), ("maxSolutions", 1))),
        *(("xpress", {name: value}) for name, value in (("maxnode", 50), ("maxmipsol", 2), ("mipgap", 0.7))),
        ("gurobi", {"mip_gap": 0.7}),
        ("cplex", {"mipgap": 0.7}),
        ("scip", {"limits/gap": 2.0}),
        ("scip_direct", {"limits/gap": 2.0}),
        ("cbc", {"ratioGap": 0.7}),
        ("glpk", {"mipgap": 0.7}),
    ],
    ids=str,
)
def test_a_limit_or_gap_of_the_solvers_own_keeps_its_decision_and_is_not_called_optimal(solver, options):
    result = searched(solver, solver_options=options, time_limit=30)
    assert result.status == "feasible" and np.isfinite(result.bound)


@pytest.mark.parametrize("method", ["extensive", "lshaped"])
@pytest.mark.parametrize("solver", [*INTEGER_SOLVERS, "ipopt"])
def test_an_unknown_option_is_refused(solver, method):
    require(solver)
    with pytest.raises(ucb.SolverError, match="'no_such_option' in solver_options"):
        ucb.solve(published()[0], solver=solver, method=method, solver_options={"no_such_option": 1})


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        *(("gurobi", name) for name in ("gurobi_direct", "gurobi_persistent", "appsi_gurobi")),
        *(("cplex", name) for name in ("cplex_direct", "cplex_persistent", "appsi_cplex")),
        *(("ipopt", name) for name in ("ipopt_v2", "appsi_ipopt")),
        *(("xpress", name) for name in ("xpress_direct", "xpress_persistent", "xpress_direct_v2")),
        ("cbc", "appsi_cbc"),
        ("scip_direct", "scip_persistent"),
    ],
)
def test_pyomos_other_names_for_a_solver(solver, name):
    require(solver)
    problem, _, optimum = published()
    result = ucb.solve(problem, solver=name, method="lshaped")
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum))


@pytest.mark.parametrize("solver", ["gurobi", "cplex"])
def test_lshaped_goes_beyond_a_licence_that_the_extensive_form_does_not_fit(solver):
    require(solver)
    problem = sampled("product_mix", 1200)
    expected = ucb.solve(problem).objective
    result = ucb.solve(problem, solver=solver, method="lshaped", progress=False)
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected))
    try:
        assert np.isclose(ucb.solve(problem, solver=solver, method="extensive").objective, expected)
    except ucb.SolverError as error:
        assert "Use a licence that covers it" in str(error)
