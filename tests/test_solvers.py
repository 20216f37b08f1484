"""Progressive hedging, other solvers, nonlinear models and the Pyomo plugins."""

import io

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
import weight_sets as sets
from common import REWEIGHTING, as_creator, farmer, mirrored, python, sampled, vendor_problem

import pyomo_ucb as ucb
from pyomo_ucb.backends.outside.solver import find_solver

DEMANDS = np.random.default_rng(0).uniform(1, 9, 8).round(2)
EQUAL = np.full(8, 1 / 8)
COUNTS = np.random.default_rng(1).multinomial(8, EQUAL, 30)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("formulation", REWEIGHTING, ids=repr)
def test_hedging_closes_the_gap_and_its_bound_never_crosses(formulation, sense, capfd):
    problem = farmer(30, sense=sense)
    result, exact = (
        ucb.solve(problem, formulation, method=method, gap=gap) for method, gap in (("ph", 1e-3), ("extensive", 1e-7))
    )
    assert (result.status, result.method) == ("optimal", "ph")
    assert result.objective == pytest.approx(exact.objective, rel=1e-3)
    assert all(int(sense) * (step[3] - exact.objective) <= 0.02 for step in result.history)
    assert capfd.readouterr().out == ""


def test_hedging_takes_overrides():
    problem = farmer(12)
    result = ucb.solve(problem, ucb.APUB(), method="ph", gap=1e-3, batch_size=1, rho=1, sigma=1e-5)
    assert result.objective == pytest.approx(ucb.solve(problem, ucb.APUB()).objective, rel=1e-3)


def curved(demand=1.0, penalty=lambda short: short**2):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=demand)
    m.order, m.spare, m.short = (pyo.Var(bounds=(0, 20)) for _ in range(3))
    m.room = pyo.Constraint(expr=m.order + m.spare == 15)
    m.cover = pyo.Constraint(expr=m.order + m.short >= m.demand)
    m.cost = pyo.Objective(expr=0.1 * m.order**2 + penalty(m.short))
    return m


def curved_problem(penalty):
    model = curved(penalty=penalty)
    return ucb.annotate(model, [model.order, model.spare], [model.demand], DEMANDS)


def curved_optimum(penalty, constraints_of):
    order, costs = cp.Variable(nonneg=True), cp.Variable(8)
    rows = [costs >= 0.1 * order**2 + penalty(cp.pos(DEMANDS - order))]
    return cp.Problem(cp.Minimize(sets.support(costs, constraints_of)), rows).solve(cp.CLARABEL)


KL = ucb.PhiDivergence("kl", 0.1)
RISKS = {
    "saa": (ucb.SAA(), lambda p: [p == EQUAL]),
    "apub": (ucb.APUB(0.8, counts=COUNTS), lambda p: sets.bootstrap_constraints(COUNTS, 0.8, p)),
    "kl": (ucb.TRO(1, KL), lambda p: sets.shape_constraints(KL, p, EQUAL)),
}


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


@pytest.mark.parametrize(
    ("model", "name", "formulation", "solver"),
    [
        ("product_mix", "saa", ucb.SAA(), "highs"),
        ("product_mix", "apub", ucb.APUB(0.8, 2000), "highs"),
        ("servers", "apub", ucb.APUB(0.8, 20), "highs"),
        ("inventory", "tro", ucb.TRO(0.5, ucb.Wasserstein(2)), "highs"),
        ("inventory", "tro", ucb.TRO(0.5, ucb.MeanInterval()), "highs"),
        ("inventory", "tro", ucb.TRO(0.5, ucb.MeanVariance()), "pounce"),
        *(
            ("inventory", "tro", ucb.TRO(0.5, ucb.PhiDivergence(kind, 0.1)), "pounce")
            for kind in ("burg", "kl", "chi2", "modified_chi2")
        ),
        *(("newsvendor", "robust_saa", ucb.RobustSAA(test), "highs") for test in ("ks", "kuiper")),
        *(("newsvendor", "robust_saa", ucb.RobustSAA(test), "pounce") for test in ("cvm", "watson", "ad", "chi2")),
        ("portfolio", "robust_saa", ucb.RobustSAA("lcx", threshold=0.02), "highs"),
        ("linear_chance", "scenario", ucb.ScenarioApproach("within_limit"), "highs"),
        ("linear_chance", "scenario", ucb.ScenarioApproach("within_limit", discard=2), "highs"),
    ],
    ids=str,
)
@pytest.mark.parametrize("flip", [False, True])
def test_transformation(model, name, formulation, solver, flip):
    problem = sampled(model, 14)
    problem = mirrored(problem) if flip else problem
    expected = ucb.solve(problem, formulation)
    options = {key: value for key, value in vars(formulation).items() if value is not None}
    plain = pyo.TransformationFactory(f"ucb.{name}").create_using(problem.model, data=problem.data, **options)
    pyo.assert_optimal_termination(find_solver(solver).solve(plain))
    assert pyo.value(plain.cost) == pytest.approx(expected.objective, rel=2e-5, abs=1e-6)
    assert all(plain.find_component(each).value is not None for each in expected.first_stage)


def test_the_transformed_model_is_ordinary(tmp_path):
    problem = vendor_problem([3.0, 9, 5, 7, 1])
    copies = [ucb.to_pyomo(problem, ucb.SAA()), problem.model]
    pyo.TransformationFactory("ucb.saa").apply_to(problem.model)
    for model in copies:
        model.most = pyo.Constraint(expr=model.order <= 5)
        model.pprint(io.StringIO())
        for suffix in ("lp", "mps"):
            model.write(str(tmp_path / f"model.{suffix}"))
        pyo.SolverFactory("highs").solve(model)
        assert (model.order.value, pyo.value(model.cost), model.component("short")) == (5, pytest.approx(9.8), None)


def test_to_pyomo_of_creators_and_nonlinear_models():
    model = ucb.to_pyomo(farmer(3), ucb.SAA())
    pyo.SolverFactory("highs").solve(model)
    assert model.DevotedAcreage["WHEAT0"].value == pytest.approx(170)
    model = ucb.to_pyomo(curved_problem(pyo.exp), RISKS["apub"][0])
    find_solver("pounce").solve(model)
    assert pyo.value(model.cost) == pytest.approx(curved_optimum(cp.exp, RISKS["apub"][1]), rel=1e-5)
    with pytest.raises(ucb.OptionError, match="semidefinite"):
        ucb.to_pyomo(sampled("product_mix", 9), ucb.TRO(1, ucb.MeanVariance()))
    with pytest.raises(ValueError, match="Did you mean 'confidence'"):
        pyo.TransformationFactory("ucb.apub").create_using(sampled("product_mix", 9).model, confidense=0.9)


def test_solver_factory():
    problem = sampled("product_mix", 20)
    expected, model = ucb.solve(problem, ucb.APUB()), problem.model
    with pyo.SolverFactory("ucb") as solver:
        results = solver.solve(model, formulation=ucb.APUB(), load_solutions=False)
        assert model.make[4].value is None
        model.solutions.load_from(results)
        assert model.make[4].value == expected.first_stage["make[4]"]
        results = solver.solve(model, formulation=ucb.APUB(), options={"method": "extensive"})
    pyo.assert_optimal_termination(results)
    assert results.problem.upper_bound == pytest.approx(expected.objective) == results.ucb.certificate.value
    model.impossible = pyo.Constraint(expr=model.make[1] <= -1)
    assert solver.solve(model).solver.termination_condition == pyo.TerminationCondition.infeasible


def test_pyomo_command():
    words = ["ucb", "solve", "models/newsvendor.py", "--data", "scenario_trees/newsvendor.csv"]
    done = python("-m", "pyomo.scripting.pyomo_main", *words)
    assert (done.returncode, "With 95% confidence" in done.stdout) == (0, True), done.stderr
