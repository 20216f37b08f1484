"""AbstractModels and PySP trees."""

import itertools
import shutil

import numpy as np
import pyomo.environ as pyo
import pytest
from common import ROOT
from pytest import approx
from shops import DEMANDS, best_selling, by_annotation, plain_shop

import pyomo_ucb as ucb

BAKERY = ROOT / "scenario_trees" / "bakery"
WEATHER = {"Rainy": (0.25, 90, 20), "Cloudy": (0.45, 140, 45), "Sunny": (0.3, 200, 60)}


def abstract(limit):
    m = pyo.AbstractModel()
    m.price, m.demand = pyo.Param(), pyo.Param(within=pyo.NonNegativeReals)
    m.half = pyo.Param(initialize=lambda m: m.demand / 2)
    m.stock, m.sales = pyo.Var(bounds=(0, 40)), pyo.Var(within=pyo.NonNegativeReals)
    m.on_hand = pyo.Constraint(rule=lambda m: m.sales <= m.stock)
    m.most = pyo.Constraint(rule=lambda m: m.sales <= limit(m))
    m.cost = pyo.Objective(rule=lambda m: 2 * m.stock - m.price * m.sales)
    return m


@pytest.mark.parametrize("given", [{"price": 6}, {"price": 6, "demand": 8}], ids=["no value", "a value"])
@pytest.mark.parametrize(
    ("limit", "most"),
    [
        (lambda m: m.half, lambda d: d / 2),
        (lambda m: min(m.demand, 14), lambda d: min(d, 14)),
        (lambda m: pyo.value(m.half) + 1, lambda d: d / 2 + 1),
        (lambda m: sum(1 for _ in range(pyo.value(m.demand))), lambda d: d),
    ],
)
def test_an_abstract_model_is_right_whatever_its_rules_do(limit, most, given):
    model = abstract(limit)
    problem = ucb.annotate(model, [model.stock], [model.demand], {"demand": DEMANDS}, instance=given)
    assert ucb.solve(problem, ucb.SAA()).objective == approx(best_selling(most))
    assert ucb.evaluate(problem, {"stock": 40}, [30, 8]).costs == approx([80 - 6 * most(30), 80 - 6 * most(8)])
    assert not model.demand.mutable


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252", None])
def test_instance_data_and_every_formulation(encoding, tmp_path):
    model, path = abstract(lambda m: 2 * m.half), tmp_path / ("shop data.dat" if encoding != "utf-8" else "SHOP.DAT")
    path.write_bytes("# café\r\nparam price := 6;\r\n".encode(encoding or "utf-8"))
    instance = path if encoding else pyo.DataPortal(model=model, filename=str(path))
    formulation = ucb.TRO(1, ucb.Wasserstein(0.5))
    result = ucb.solve(ucb.annotate(model, "stock", "demand", DEMANDS, instance=instance), formulation)
    assert result.objective == approx(ucb.solve(by_annotation(plain_shop), formulation).objective)


def test_faults_of_an_instance_are_named(tmp_path):
    model = abstract(lambda m: m.demand)
    (tmp_path / "bad.dat").write_text("param price := 6\nparam")
    for instance, message in [(tmp_path / "no.dat", "no.dat"), (tmp_path / "bad.dat", "bad.dat"), (None, "price")]:
        with pytest.raises(ucb.Error, match=message):
            ucb.solve(ucb.annotate(model, "stock", "demand", DEMANDS, instance=instance), ucb.SAA())
    with pytest.raises(ucb.ModelError, match="Did you mean 'demand'"):
        ucb.annotate(model, "stock", "demands", DEMANDS, instance={"price": 6})


def bakery_optimum():
    def cost(bread, cake):
        return bread + 4 * cake - sum(p * (3 * min(bread, b) + 10 * min(cake, c)) for p, b, c in WEATHER.values())

    plans = itertools.product(range(0, 301, 10), np.arange(0, 76, 2.5))
    return min(cost(bread, cake) for bread, cake in plans if bread + 4 * cake <= 300)


def test_a_tree_with_node_data():
    problem = ucb.read_pysp(BAKERY / "ReferenceModel.py", BAKERY / "ScenarioStructure.dat")
    assert (problem.names, ucb.solve(problem, ucb.SAA()).objective) == (tuple(WEATHER), approx(bakery_optimum()))
    named = ucb.read_pysp(BAKERY, uncertain=["demand"])
    assert ucb.evaluate(named, {"bake[bread]": 10, "bake[cake]": 10}, [[5, 20]]).costs == approx([50 - 115])


def test_a_tree_with_scenario_data_saved_on_windows_and_no_objective(tmp_path, capsys):
    (tmp_path / "ReferenceModel.py").write_text((BAKERY / "ReferenceModel.py").read_text() + "del model.total_cost\n")
    tree = (BAKERY / "ScenarioStructure.dat").read_text().replace("False", "True")
    (tmp_path / "ScenarioStructure.dat").write_text(tree, "utf-8-sig", newline="\r\n")
    for name, (_, bread, cake) in WEATHER.items():
        text = f"{(BAKERY / 'Bakery.dat').read_text()}param demand := bread {bread} cake {cake};"
        (tmp_path / f"{name}.dat").write_text(text, "utf-16")
    assert ucb.solve(ucb.read_pysp(tmp_path), ucb.SAA()).objective == approx(bakery_optimum())
    assert capsys.readouterr().out == ""


def test_faults_of_a_tree_are_named(tmp_path):
    folder = shutil.copytree(BAKERY, tmp_path / "bakery")
    (folder / "Sun.dat").unlink()
    with pytest.raises(ucb.DataError, match="Scenario Sunny.*node 'Sun'"):
        ucb.solve(ucb.read_pysp(folder), ucb.SAA())
    (folder / "ScenarioStructure.dat").write_text("set Stages := ")
    with pytest.raises(ucb.DataError, match="tree cannot be read"):
        ucb.read_pysp(folder)
