"""The same problems through every solver and method. The table in docs/solvers.md is of these."""

import os
import sys

import pyomo.environ as pyo
import pytest
import solver_problems as problems
from common import needs_mpi, python, sampled
from solver_problems import INTEGER_SOLVERS, require

import pyomo_ucb as ucb
from pyomo_ucb.methods.run.context import Run

pytestmark = pytest.mark.long

LINEAR_SOLVERS = [*INTEGER_SOLVERS, "ipopt"]
METHODS = ["extensive", "lshaped", "ph"]
GAPS = {"extensive": 1e-6, "lshaped": 1e-6, "ph": 1e-3}


@pytest.fixture
def unaided(monkeypatch):
    """Where a solver fails, the built-in ones finish the task, which would hide the failure from these tests."""
    monkeypatch.setattr(Run, "built_in", lambda *_, **__: pytest.fail("the built-in solvers took over"))


def solved(name, solver, method, request, **options):
    require(solver)
    problem, formulation, optimum = getattr(problems, name)()
    if method != "ph":  # it may hand the last digits to L-shaped, with any solver
        request.getfixturevalue("unaided")
    gap, options = GAPS[method], {"certify": False, **options}
    result = ucb.solve(problem, formulation, solver=solver, method=method, gap=gap, progress=False, **options)
    sign, slack = 1 if result.sense == "minimize" else -1, 1e-6 * abs(optimum)
    assert result.method == method
    assert sign * result.bound - slack <= sign * optimum <= sign * result.objective + slack
    assert result.objective == pytest.approx(optimum, rel=2 * gap, abs=0)
    return result


@pytest.mark.parametrize("name", ["published", "maximiser", "divergence", "ranges", "odd_units"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("solver", LINEAR_SOLVERS)
def test_linear(solver, method, name, request):
    result = solved(name, solver, method, request)
    assert result.status == "optimal"
    if solver in ("gurobi", "cplex", "glpk"):
        assert not any("HiGHS completed" in note for note in result.notes)


@pytest.mark.parametrize("name", ["integer_order", "big_m", "integer_recourse"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("solver", INTEGER_SOLVERS)
def test_integer(solver, method, name, request):
    result = solved(name, solver, method, request, max_iterations=4 if method == "ph" else None)
    assert result.status == "optimal" or method == "ph"


@pytest.mark.parametrize("method", ["extensive", "ph"])
@pytest.mark.parametrize(
    ("solver", "name"),
    [
        *((solver, "quadratic") for solver in ("gurobi", "cplex", "scip", "scip_direct", "ipopt")),
        *((solver, "exponential") for solver in ("gurobi_direct_minlp", "scip", "scip_direct", "ipopt")),
        *((solver, "integer_quadratic") for solver in ("gurobi", "cplex", "scip", "scip_direct")),
    ],
)
def test_nonlinear(solver, name, method, request):
    result = solved(name, solver, method, request)
    assert result.status == "optimal" or (method, name) == ("ph", "integer_quadratic")


@pytest.mark.parametrize("solver", LINEAR_SOLVERS)
def test_a_certificate(solver):
    require(solver)
    problem = sampled("newsvendor", 41)
    expected = ucb.solve(problem, ucb.APUB(resamples=200), method="extensive")
    result = ucb.solve(problem, ucb.APUB(resamples=200), solver=solver, progress=False)
    assert result.objective == pytest.approx(expected.objective)
    assert result.certificate.value == pytest.approx(expected.certificate.value, rel=0.05)  # folds are solved roughly


_ON_RANKS = """
import sys
import pyomo_ucb as ucb
from common import farmer

sys.stdout.write(f"{ucb.solve(farmer(3), solver=sys.argv[1], method='lshaped').objective:.0f}\\n")
"""


@needs_mpi
@pytest.mark.parametrize("solver", ["gurobi", "cplex", "cbc"])
def test_lshaped_on_two_ranks(solver):
    require(solver)
    done = python("-c", _ON_RANKS, solver, ranks=2, PYTHONPATH=os.pathsep.join(sys.path))
    assert done.stdout.count("-108390") == 2, done.stderr


WITHOUT_OPTIMUM = pytest.mark.parametrize(
    ("is_feasible", "has_ray", "error"),
    [(False, False, ucb.InfeasibleError), (False, True, ucb.InfeasibleError), (True, True, ucb.UnboundedError)],
    ids=["infeasible", "infeasible_with_a_ray", "unbounded"],
)


@WITHOUT_OPTIMUM
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("solver", "domain"),
    [*((each, pyo.Reals) for each in LINEAR_SOLVERS), *((each, pyo.Integers) for each in INTEGER_SOLVERS)],
    ids=str,
)
def test_no_optimum(solver, domain, method, is_feasible, has_ray, error):
    require(solver)
    with pytest.raises(error):
        ucb.solve(problems.without_optimum(is_feasible, has_ray, domain), solver=solver, method=method, progress=False)


@WITHOUT_OPTIMUM
@pytest.mark.parametrize("solver", ["gurobi", "cplex", "scip", "scip_direct", "ipopt"])
def test_no_optimum_of_a_nonlinear_model(solver, is_feasible, has_ray, error):
    """Here nothing checks the solver's word, so that its statuses must be read rightly."""
    require(solver)
    with pytest.raises(error):
        ucb.solve(problems.without_optimum(is_feasible, has_ray, power=2), solver=solver, progress=False)
