"""Large scenarios, which share one solver and a pool of dual solutions, against the extensive form."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ucb as ucb
from models import networks
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.inputs.problem import compile_problem
from pyomo_ucb.methods.recourse.continuous import recourse_of

NODES = 20


def with_bounds_and_costs(count, rng):
    """The demands also limit what a road carries, and move the cost of a shortage."""
    m = networks.transshipment(count, rng)
    for i in m.nodes:
        m.ship[i, (i + 1) % count].setub(m.demand[i] / 10)
    m.cost.expr += sum(m.demand[i] * m.short[i] for i in m.nodes)
    return m


def with_bounds(count, rng):
    m = networks.markets(count, rng)
    for i in m.nodes:
        m.ship[i, i].setub(m.demand[i] / 2)
    return m


def without_shortage(count, rng):
    """Too little stock has no recourse."""
    m = networks.transshipment(count, rng)
    m.never = pyo.Constraint(expr=sum(m.short.values()) <= 0)
    return m


@pytest.mark.parametrize("build", [networks.yields, with_bounds, with_bounds_and_costs, without_shortage])
def test_lshaped_agrees_with_the_extensive_form(build):
    problem, options = networks.problem(build, NODES, 24), {"fallback": False, "progress": False}
    by_cuts, whole = (ucb.solve(problem, method=method, **options) for method in ("lshaped", "extensive"))
    assert (by_cuts.status, by_cuts.objective) == ("optimal", pytest.approx(whole.objective, rel=2e-6))


@pytest.mark.parametrize("build", [networks.yields, with_bounds])
def test_an_estimate_is_a_lower_bound_that_is_exact_on_its_sample(build):
    recourse = recourse_of(compile_problem(networks.problem(build, NODES, 24), SERIAL))
    first, second = np.random.default_rng(1).uniform(5, 20, (2, NODES))
    assert recourse.can_estimate and np.isfinite(recourse.at(first).values).all()
    estimate, exact = recourse.at(second, estimate=slice(1, None, 3)).values, recourse.at(second).values
    assert (estimate <= exact + 1e-7).all() and (estimate < exact - 1).any()
    assert estimate[1::3] == pytest.approx(exact[1::3], rel=1e-5)
