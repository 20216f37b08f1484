import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from common import METHODS, farmer, needs_shared

import pyomo_ucb as ucb
from pyomo_ucb.backends.sppy import import_sppy


@needs_shared
@pytest.mark.parametrize("method", [*METHODS, "auto", "ph"])
@pytest.mark.parametrize("row", reference.ROWS, ids=lambda row: f"{row['model']}-{row['formulation']}")
def test_reference_value(row, method):
    if method == "ph" and "Hoeffding" in row["formulation"]:
        pytest.skip("its certified bound moves with the first step's decision, and so has no gap to compare")
    if method == "ph":  # alone, how far it gets past 1% depends on its path
        reference.check(row, method, 1e-2)
        reference.check(row, method, 1e-3, fallback=True)
    else:
        reference.check(row, method, 1e-3 if method == "ph" else 1e-6, fallback=method == "auto")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("count", "value"), [(3, -108390), (1000, -132750.3215)])
def test_farmer(count, value, method):
    result = ucb.solve(farmer(count), ucb.SAA(), method=method, fallback=False)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(value, rel=1e-6)


def test_apl1p_agrees_with_mpi_sppy():
    example = import_sppy("mpisppy.tests.examples.apl1p")
    names, keywords = example.scenario_names_creator(30), {"num_scens": 30}
    form = import_sppy("mpisppy.utils.sputils").create_EF(names, example.scenario_creator, keywords)
    pyo.SolverFactory("highs").solve(form)
    problem = ucb.from_creator(example.scenario_creator, names, keywords)
    values = [ucb.solve(problem, ucb.SAA(), method=method, fallback=False).objective for method in METHODS]
    assert np.allclose(values, pyo.value(form.EF_Obj), rtol=1e-6)
