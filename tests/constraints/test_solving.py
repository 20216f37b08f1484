"""Constraints across scenarios, by every method, against CVXPY."""

import json

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from by_cvxpy import formulations, optimum
from common import needs_mpi, python

import pyomo_ucb as ucb
from examples.service_models import Network, Shop

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:cvxpy")
FORMULATIONS = formulations(30)
SHOPS = {
    "lost sales": Shop(),
    "expediting": Shop(expedite=True),
    "shared stock": Shop(shared=True),
    "integer orders": Shop(integer=True),
}
MARKS = {
    "mean": {"expectation": ["fill"]},
    "indexed": {"expectation": ["each"]},
    "cvar": {"cvar": {"lost": 0.9}},
    "combined": {"expectation": ["each"], "cvar": {"lost": 0.8}},
}
QUICK = [
    ("lost sales", "combined", "APUB by cuts"),
    ("expediting", "cvar", "SAA"),
    ("expediting", "mean", "TRO"),
    ("shared stock", "indexed", "SAA"),
    ("integer orders", "mean", "SAA"),
]
CASES = [
    pytest.param(shop, marks, name, marks=[] if (shop, marks, name) in QUICK else [pytest.mark.long])
    for shop in SHOPS
    for marks in MARKS
    for name in FORMULATIONS
]


@pytest.mark.parametrize(("shop", "marks", "name"), CASES)
def test_every_method_finds_the_optimum(shop, marks, name):
    shop, marks, (formulation, worst) = SHOPS[shop], MARKS[marks], FORMULATIONS[name]
    data = shop.demands(30)
    right, problem = optimum(shop, data, worst, **marks), shop.problem(data, **marks)
    assert right < optimum(shop, data, worst) - 1
    for method, gap in (("extensive", 1e-6), ("lshaped", 1e-6), ("ph", 1e-4)):
        result = ucb.solve(problem, formulation, method=method, gap=gap, fallback=False, certify=False)
        assert (result.status, [stage.method for stage in result.stages]) == ("optimal", [method])
        assert result.objective == pytest.approx(right, rel=2 * gap)
        assert all(level.is_met for level in result.service_levels)


@pytest.mark.parametrize("name", ["SAA", "TRO", pytest.param("APUB by cuts", marks=pytest.mark.long)])
@pytest.mark.parametrize("shop", ["lost sales", pytest.param("expediting", marks=pytest.mark.long)])
def test_a_chance_constraint_is_joint_and_combines_with_a_mean(shop, name):
    shop, (formulation, worst), marks = SHOPS[shop], FORMULATIONS[name], {"chance": {"served": 0.8}, **MARKS["mean"]}
    data = shop.demands(30)
    result = ucb.solve(shop.problem(data, **marks), formulation, certify=False)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum(shop, data, worst, **marks), rel=2e-6)


def test_a_divergence_ball_gets_its_own_worst_case():
    def worst(values):
        spread = cp.norm(values - cp.mean(values)) / np.sqrt(values.size)
        return cp.mean(values) + np.sqrt(0.01) * spread  # exact while no weight reaches 0

    shop = SHOPS["expediting"]
    data, ball = shop.demands(30), ucb.TRO(1, ucb.PhiDivergence("modified_chi2", 0.01))
    result = ucb.solve(shop.problem(data, expectation=["fill"]), ball, gap=1e-5)
    assert result.objective == pytest.approx(optimum(shop, data, worst, expectation=["fill"]), rel=1e-4)


@pytest.mark.parametrize("balance", ["inequality", "equality"])
def test_a_shortage_without_an_upper_bound_gets_its_big_m(balance):
    m = pyo.ConcreteModel()
    m.d = pyo.Param(mutable=True, initialize=1.0)
    m.x, m.short, m.left = (pyo.Var(domain=pyo.NonNegativeReals) for _ in range(3))
    m.balance = pyo.Constraint(expr=m.x + m.short >= m.d if balance == "inequality" else m.x + m.short - m.left == m.d)
    m.covered = pyo.Constraint(expr=m.short <= 0)
    m.cost = pyo.Objective(expr=m.x + m.short - 0.2 * m.left * float(balance == "equality"))
    data = np.random.default_rng(0).gamma(3, 20, (40, 1))
    result = ucb.solve(ucb.annotate(m, [m.x], [m.d], data, chance={m.covered: 0.9}))
    assert result.first_stage["x"] == pytest.approx(np.sort(data[:, 0])[35])
    assert result.service_levels[0].achieved == pytest.approx(0.9)


def test_probabilities_count_as_repeated_observations():
    shop, marks = SHOPS["expediting"], MARKS["combined"]
    data, repeats = shop.demands(12), np.arange(12) % 3
    weighted = shop.problem(data, **marks).with_data(data, probabilities=repeats / repeats.sum())
    right = optimum(shop, np.repeat(data, repeats, axis=0), **marks)
    for method in ("extensive", "lshaped"):
        assert ucb.solve(weighted, method=method, fallback=False).objective == pytest.approx(right, rel=2e-6)


def creator(name, shop, data, marks):
    import mpisppy.utils.sputils as sputils

    model = shop.only(marks, data[int(name)])
    sputils.attach_root_node(model, 0, [model.order])
    return model


def test_a_builder_a_creator_and_to_pyomo_agree():
    shop, marks = SHOPS["expediting"], {**MARKS["combined"], "chance": {"served": 0.5}}
    data = shop.demands(12)
    right = optimum(shop, data, **marks)
    built = ucb.from_builder(lambda row: shop.only(marks, row), ["order"], data, **marks)
    created = ucb.from_creator(
        creator, list(map(str, range(12))), {"shop": shop, "data": data, "marks": marks}, **marks
    )
    for problem in (built, created):
        result = ucb.solve(problem)
        assert result.objective == pytest.approx(right, rel=2e-6)
        assert all(level.is_met for level in ucb.evaluate(problem, result).service_levels)
    model = ucb.to_pyomo(shop.problem(data, **marks))
    pyo.SolverFactory("appsi_highs").solve(model, options={"mip_rel_gap": 1e-9})
    assert pyo.value(model.profit) == pytest.approx(right, rel=2e-6)


def test_the_second_stage_values_have_the_levels_and_the_costs():
    shop = SHOPS["expediting"]
    data = shop.demands(12)
    result = ucb.solve(shop.problem(data, expectation=["fill"]), method="lshaped")
    values = [result.recourse(n) for n in range(12)]
    sales, rushed = (
        np.array([[each[f"{name}[{i}]"] for i in range(3)] for each in values]) for name in ("sales", "rushed")
    )
    assert sales.sum() / data.sum() == pytest.approx(0.95) == result.service_levels[0].rate
    order = np.array(list(result.first_stage.values()))
    assert sales @ shop.price - rushed @ shop.rush - order @ shop.cost == pytest.approx(result.costs, abs=1e-4)


def test_an_integer_recourse_goes_to_the_extensive_form():
    shop = Shop(1, expedite=True)
    m = shop.only({"expectation": ["fill"]})
    m.rushed.domain = pyo.Integers
    problem = ucb.annotate(m, [m.order], [m.d], shop.demands(10), expectation=[m.fill])
    result = ucb.solve(problem, method="lshaped")
    assert "extensive form took the place" in result.notes[0]
    assert ucb.evaluate(problem, result).service_levels[0].is_met
    with pytest.raises(ucb.OptionError, match="integer recourse"):
        ucb.solve(problem, method="lshaped", fallback=False)


def test_a_stopped_run_resumes(tmp_path):
    shop = SHOPS["lost sales"]
    data, path = shop.demands(30), tmp_path / "run.npz"
    problem = shop.problem(data, expectation=["fill"])
    stopped = ucb.solve(problem, method="lshaped", max_iterations=2, checkpoint=path)
    assert (stopped.status, stopped.service_levels[0].is_met) == ("iteration_limit", True)
    resumed = ucb.solve(problem, method="lshaped", checkpoint=path)
    assert resumed.stages[0].method == "checkpoint"
    assert resumed.objective == pytest.approx(optimum(shop, data, expectation=["fill"]), rel=2e-6)
    with pytest.raises(ucb.DataError, match="another problem"):
        ucb.solve(shop.problem(data, cvar={"fill": 0.5}), checkpoint=path)


@pytest.mark.parametrize("method", ["extensive", "lshaped", "ph"])
def test_the_error_names_the_best_level(method):
    shop = Shop(1)
    data, m = shop.demands(30), shop.only({"expectation": ["fill"]})
    m.order.setub(45)
    best = np.minimum(data, 45).sum() / data.sum()
    with pytest.raises(ucb.InfeasibleError, match=rf"fill cannot be met.*95%.*{100 * best:.4g}%"):
        ucb.solve(ucb.annotate(m, [m.order], [m.d], data, expectation=[m.fill]), method=method)


def test_the_error_names_the_best_probability():
    shop = Shop(1)
    data, m = shop.demands(20), shop.only({"chance": ["served"]})
    m.order.setub(45)
    with pytest.raises(ucb.InfeasibleError, match=rf"served cannot be met.*90%.* {100 * (data <= 45).mean():.4g}%"):
        ucb.solve(ucb.annotate(m, [m.order], [m.d], data, chance={m.served: 0.9}))


def figures():
    shop, network, found = SHOPS["expediting"], Network(2, 3), []
    for model, count in ((shop, 2), (SHOPS["lost sales"], 20), (network, 25)):
        problem = model.problem(model.demands(count), **MARKS["indexed"])
        for formulation in (ucb.SAA(), ucb.APUB(0.8, 100)):
            for method in ("extensive", "lshaped", "ph"):
                found.append(ucb.solve(problem, formulation, method=method, certify=False, progress=False).objective)
    data, marks = shop.demands(30), {"expectation": ["fill"], "chance": {"served": 0.5}}
    created = ucb.from_creator(creator, list(map(str, range(9))), {"shop": shop, "data": data, "marks": marks}, **marks)
    result = ucb.solve(created, progress=False)
    found += [result.objective, ucb.evaluate(created, result).service_levels[1].target, len(result.recourse(8))]
    problem = SHOPS["lost sales"].problem(data, expectation=["fill"])
    found.append(ucb.decide(problem, gap=1e-7, progress=False).objective)
    found.append(ucb.compare(problem, [ucb.APUB()], folds=2, progress=False).rows[0]["validated"])
    return [*found, len(ucb.solve(Shop().unmarked(data), progress=False).notes)]


@needs_mpi
@pytest.mark.long
def test_three_ranks_agree_with_one():
    script = "import sys; sys.path.insert(0, sys.argv[1]); import test_solving as t; t.print_figures()"
    done = python("-c", script, __file__.rpartition("test_solving")[0], ranks=3, timeout=600)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[-1]) == pytest.approx(figures(), rel=1e-3)


def print_figures():
    from pyomo_ucb.backends.mpi import world

    found = figures()
    if world().rank == 0:
        print(json.dumps(found))
