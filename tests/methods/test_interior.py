"""The interior-point start of L-shaped, against the extensive form and CVXPY."""

import pytest
from common import mirrored, reservoir
from differential import formulations

import pyomo_ucb as ucb
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.methods.recourse.interior import approach

QUIET = {"progress": False, "certify": False, "fallback": False}


def test_many_linked_decisions_start_at_their_optimum():
    problem, formulation = reservoir(24, 160), ucb.SAA()
    result = ucb.solve(problem, formulation, **QUIET)
    assert (result.status, result.method) == ("optimal", "lshaped")
    assert result.history[0][2] == pytest.approx(result.objective, rel=1e-4)
    assert result.objective == pytest.approx(ucb.solve(problem, formulation, method="extensive", **QUIET).objective)
    assert ucb.solve(mirrored(problem), formulation, **QUIET).objective == pytest.approx(-result.objective)


@pytest.mark.parametrize("formulation", [ucb.APUB(resamples=100), ucb.TRO(0.5, ucb.CVaR(0.9))], ids=repr)
def test_the_cuts_finish_where_the_weights_do_not_settle(formulation):
    problem = reservoir(24, 160)
    result = ucb.solve(problem, formulation, **QUIET)
    expected = ucb.solve(problem, formulation, method="extensive", **QUIET).objective
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=2e-6))


@pytest.mark.parametrize("seed", [*range(12), *(pytest.param(at, marks=pytest.mark.long) for at in range(12, 200))])
def test_forced_on_degenerate_infeasible_and_unbounded_models(seed, monkeypatch):
    monkeypatch.setattr(approach, "_LIMITS", (1, 1000))
    monkeypatch.setattr(approach, "_CELLS", (0, 10**7))
    monkeypatch.setattr(Recourse, "has_few_bases", False)
    monkeypatch.setattr(formulations, "METHODS", ["lshaped"])
    model = formulations.RandomModel(seed)
    assert formulations.check(seed, 2) or model.integer.any()
