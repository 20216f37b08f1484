"""Progressive hedging."""

import pyomo.environ as pyo
import pytest
from common import REWEIGHTING, farmer

import pyomo_ucb as ucb


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("formulation", REWEIGHTING, ids=repr)
def test_hedging_closes_the_gap_and_its_bound_never_crosses(formulation, sense, capfd):
    problem = farmer(30, sense=sense)
    result = ucb.solve(problem, formulation, method="ph", gap=1e-3, fallback=False, certify=False)
    exact = ucb.solve(problem, formulation, method="extensive", gap=1e-7, fallback=False, certify=False)
    assert (result.status, result.method) == ("optimal", "ph")
    assert result.objective == pytest.approx(exact.objective, rel=1e-3)
    assert all(int(sense) * (step[3] - exact.objective) <= 0.02 for step in result.history)
    assert capfd.readouterr().out == ""


def test_hedging_takes_overrides():
    problem = farmer(12)
    result = ucb.solve(problem, ucb.APUB(), method="ph", gap=1e-3, batch_size=1, rho=1, sigma=1e-5, fallback=False)
    assert result.objective == pytest.approx(ucb.solve(problem, ucb.APUB()).objective, rel=1e-3)
