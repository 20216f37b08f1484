"""Simple recourse, implied bounds and the search tree, against plain loops and an independent extensive form."""

import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from differential import planning

import pyomo_ucb as ucb
from benchmarks import everyday_models as models
from benchmarks.everyday_rivals import by_highs, extensive_form
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.inputs.problem import compile_problem
from pyomo_ucb.methods.recourse.diagnose import joint_program
from pyomo_ucb.methods.recourse.reformulation.implied_bounds import with_tighter_relaxation
from pyomo_ucb.methods.recourse.reformulation.simple import simple_batch_costs
from pyomo_ucb.methods.run.task import Task

COSTS, PRICES = np.array([3.0, 2.0, 4.0]), np.array([5.0, 4.5, 6.0])


def shop(demands, sales=pyo.NonNegativeReals):
    """Integer orders within a budget. Each block has four constraints, and a fixed share of demand must be met."""
    m, items = pyo.ConcreteModel(), range(3)
    m.demand, m.order = pyo.Param(items, mutable=True, initialize=0), pyo.Var(items, within=pyo.NonNegativeIntegers)
    m.sold, m.left = pyo.Var(items, within=sales), pyo.Var(items, within=pyo.NonNegativeReals)
    m.rules = pyo.ConstraintList()
    m.rules.add(sum(COSTS[i] * m.order[i] for i in items) <= 41)
    for i in items:
        m.rules.add(m.sold[i] <= m.order[i])
        m.rules.add(m.sold[i] <= m.demand[i])
        m.rules.add(m.left[i] == m.order[i] - m.sold[i])
        m.rules.add(m.sold[i] >= 0.3 * m.demand[i])
    m.profit = pyo.Objective(
        expr=sum(PRICES[i] * m.sold[i] - 0.5 * m.left[i] - COSTS[i] * m.order[i] for i in items), sense=pyo.maximize
    )
    return ucb.annotate(m, [m.order], [m.demand], demands)


def profits_of_all_orders(demands, sellable):
    orders = np.array([x for x in itertools.product(range(14), repeat=3) if COSTS @ x <= 41])
    orders = orders[(orders >= 0.3 * demands.max(axis=0)).all(axis=1), None]
    sold = np.minimum(orders, sellable)
    return (PRICES * sold - 0.5 * (orders - sold) - COSTS * orders).sum(axis=2)


@pytest.mark.parametrize("sales", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
@pytest.mark.parametrize("formulation,measure", [(ucb.SAA(), np.mean), (ucb.TRO(1, ucb.WorstCase()), np.min)])
def test_simple_recourse_against_enumeration(sales, formulation, measure):
    demands = np.random.default_rng(0).uniform(2, 9, (30, 3))
    profits = profits_of_all_orders(demands, np.floor(demands) if sales is pyo.NonNegativeIntegers else demands)
    result = ucb.solve(shop(demands, sales), formulation, certify=False)
    assert (result.status, result.objective) == ("optimal", pytest.approx(measure(profits, axis=1).max()))
    assert np.abs(profits - result.costs).max(axis=1).min() < 1e-8
    (stage,) = result.stages
    assert "simple" in stage.reason


@pytest.mark.parametrize("order", [(4, 5, 4), (3, 3, 3), (0, 5, 4)])
def test_closed_form_costs_against_a_formula(order):
    demands, x = np.random.default_rng(1).uniform(2, 9, (30, 3)), np.array(order, dtype=float)
    program, sold = compile_problem(shop(demands), SERIAL).linear(), np.minimum(x, demands)
    costs = simple_batch_costs(program.batch, program.first, np.ones(3), x)
    if (x < 0.3 * demands).any():
        assert costs is None
    else:
        assert costs == pytest.approx((0.5 * (x - sold) - PRICES * sold).sum(axis=1))


SMALL = {
    "case packs": lambda: models.case_packs(8, 12),
    "minimum lots": lambda: models.minimum_lots(6, 12),
    "plants": lambda: models.plants(4, 6, 12),
    "depots": lambda: models.depots(4, 6, 12),
    "lot sizing": lambda: models.lot_sizing(2, 3, 12),
    "fleet": lambda: models.fleet(3, 12),
}


def optimum(problem, formulation):
    timing = by_highs(extensive_form(problem, formulation), 1e-8, np.inf)
    assert timing.is_proved
    return abs(timing.objective)


@pytest.mark.parametrize("name", SMALL)
def test_each_method_alone_against_an_independent_form(name):
    formulation = ucb.SAA() if len(name) % 2 else ucb.APUB(0.9, 300)
    expected = optimum(SMALL[name](), formulation)
    for method in ("auto", "lshaped"):
        result = ucb.solve(SMALL[name](), formulation, method=method, fallback=False, certify=False)
        assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=2e-6))


@pytest.mark.parametrize("name", ["plants", "depots", "lot sizing"])
def test_implied_bounds_raise_the_relaxation_and_keep_the_optimum(name):
    plain = compile_problem(SMALL[name](), SERIAL).linear()
    tighter = with_tighter_relaxation(Task.of(plain)).program.linear()
    values = []
    for program in (plain, tighter):
        form = joint_program(program.first, program.batch)
        relaxed = Highs(replace(form, integer=None)).solve().objective
        values.append((relaxed, Highs(form, mip_rel_gap=1e-9).solve().objective))
    (weak, exact), (strong, kept) = values
    assert kept == pytest.approx(exact)
    assert exact - strong < 0.7 * (exact - weak)


def test_a_stopped_tree_with_clusters_resumes(tmp_path):
    options = {"method": "lshaped", "certify": False, "checkpoint": tmp_path / "run"}
    stopped = ucb.solve(SMALL["lot sizing"](), max_iterations=3, **options)
    resumed, expected = ucb.solve(SMALL["lot sizing"](), **options), optimum(SMALL["lot sizing"](), ucb.SAA())
    assert stopped.bound <= expected * (1 + 1e-9)
    assert (resumed.status, resumed.objective) == ("optimal", pytest.approx(expected, rel=2e-6))


@pytest.mark.parametrize("seed", range(8))
def test_random_planning_model(seed):
    assert set(planning.check(seed)) <= {"optimal", "infeasible"}
