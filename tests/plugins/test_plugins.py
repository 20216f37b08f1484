"""The transformations, `to_pyomo` and `SolverFactory("ucb")`."""

import io

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from common import farmer, mirrored, python, sampled, vendor_problem
from nonlinear import RISKS, curved_optimum, curved_problem

import pyomo_ucb as ucb
from pyomo_ucb.backends.external.solver import find_solver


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
        assert results.ucb.certificate == expected.certificate
        results = solver.solve(model, formulation=ucb.APUB(), options={"method": "extensive"})
    pyo.assert_optimal_termination(results)
    assert results.problem.upper_bound == pytest.approx(expected.objective)
    assert results.ucb.certificate.value > results.problem.upper_bound  # the objective is flattered by the fit
    model.impossible = pyo.Constraint(expr=model.make[1] <= -1)
    assert solver.solve(model).solver.termination_condition == pyo.TerminationCondition.infeasible


def test_solver_factory_certifies_as_solve_does():
    problem, solver = vendor_problem(np.random.default_rng(0).gamma(4, 2, 40)), pyo.SolverFactory("ucb")
    expected = ucb.solve(problem, certify=0.9).certificate
    results = solver.solve(problem.model, certify=0.9)
    assert (results.ucb.certificate, results.solver.message) == (expected, str(expected))
    assert expected.confidence == 0.9 and expected.value > results.problem.upper_bound
    assert pyo.SolverFactory("ucb", certify=0.9).solve(problem.model).ucb.certificate == expected
    assert solver.solve(problem.model).ucb.certificate is None
    assert solver.solve(problem.model, formulation=ucb.APUB(), options_string="certify=False").ucb.certificate is None
    with pytest.raises(ucb.OptionError, match="Pass certify to"):
        pyo.TransformationFactory("ucb.apub").create_using(problem.model, certify=0.9)


def test_solver_factory_takes_pyomos_usual_arguments(tmp_path, capsys):
    model, solver = vendor_problem([3.0, 9, 5, 7, 1]).model, pyo.SolverFactory("ucb", solver_io="python")
    solver.set_options("gap=1e-4")
    results = solver.solve(
        model,
        keepfiles=False,
        symbolic_solver_labels=True,
        warmstart=True,
        suffixes=[],
        report_timing=True,
        options_string="method=lshaped",
        logfile=str(tmp_path / "log"),
        solnfile=tmp_path / "result.json",
    )
    assert (model.order.value, results.ucb.method) == (pytest.approx(7), "lshaped")
    assert ucb.Result.read(tmp_path / "result.json").first_stage == results.ucb.first_stage
    assert str(results.ucb) in (tmp_path / "log").read_text() and "seconds" in capsys.readouterr().out
    pyo.assert_optimal_termination(pyo.SolverManagerFactory("serial").solve(model, opt="ucb"))
    with pytest.raises(ucb.OptionError, match="no suffixes"):
        solver.solve(model, suffixes=["dual"])
    with pytest.raises(ucb.OptionError, match="Did you mean 'gap'"):
        solver.solve(model, gapp=0.1)
    model.impossible = pyo.Constraint(expr=model.order <= -1)
    with pytest.raises(ucb.InfeasibleError):
        solver.solve(model, raise_exception_on_nonoptimal_result=True)


def test_pyomo_command():
    words = ["ucb", "solve", "models/newsvendor.py", "--data", "scenario_trees/newsvendor.csv"]
    done = python("-m", "pyomo.scripting.pyomo_main", *words)
    assert (done.returncode, "With 95% confidence" in done.stdout) == (0, True), done.stderr
