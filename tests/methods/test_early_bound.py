"""A run that is stopped early has a finite bound, and a true one."""

import numpy as np
import pyomo.environ as pyo
import pytest
from common import SMPS, farmer, needs_shared, sampled, vendor_problem

import pyomo_ucb as ucb
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.inputs.problem import compile_problem
from pyomo_ucb.methods.lshaped.early_bound import crude_bound
from pyomo_ucb.methods.run.task import Task

QUIET = {"method": "lshaped", "progress": False, "certify": False, "fallback": False}


def trader(count):
    """Buy without limit at 1, and sell up to the demand at a price that varies: no relaxation of it is bounded."""
    m = pyo.ConcreteModel()
    m.demand, m.price = pyo.Param(mutable=True, initialize=1), pyo.Param(mutable=True, initialize=1)
    m.bought, m.sold = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.stock, m.market = pyo.Constraint(expr=m.sold <= m.bought), pyo.Constraint(expr=m.sold <= m.demand)
    m.profit = pyo.Objective(expr=m.price * m.sold - m.bought, sense=pyo.maximize)
    return ucb.annotate(m, [m.bought], [m.demand, m.price], np.random.default_rng(0).lognormal(2, 1, (count, 2)))


@pytest.mark.parametrize("formulation", [ucb.SAA(), ucb.APUB(), ucb.TRO(0.5, ucb.WorstCase())], ids=repr)
@pytest.mark.parametrize("make", [trader, farmer, lambda count: sampled("ten_products", count)])
def test_one_iteration_proves_a_bound(make, formulation):
    problem = make(150)
    best, early = (ucb.solve(problem, formulation, max_iterations=most, **QUIET) for most in (None, 1))
    sense = 1 if best.sense == "minimize" else -1
    assert -np.inf < sense * early.bound <= sense * best.objective + 1e-6 * abs(best.objective)


def test_the_crude_bound_is_the_mean_scenarios_optimum():
    program = compile_problem(vendor_problem([2.0, 4.0, 12.0], probabilities=[0.5, 0.25, 0.25]), SERIAL)
    assert crude_bound(Task.of(program), np.zeros(1), None) == pytest.approx(5.0)


@needs_shared
def test_a_long_run_shows_a_useful_bound_from_its_first_line():
    result = ucb.solve(ucb.read_smps(SMPS / "20term", samples=80), max_iterations=2, **QUIET)
    assert 0.9 * result.objective < result.history[0][3] <= result.bound < 256_000
