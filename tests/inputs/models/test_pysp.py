"""PySP folders and data files as they were written for PySP, and saved by any editor."""

import itertools
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from common import python
from pytest import approx

import pyomo_ucb as ucb

NEEDS = {"Dry": [3, 11], "Mild": [8, 6], "Wet": [14, 2]}
MODEL = """
import pyomo.environ as pyo
model = pyo.AbstractModel()
model.towns = pyo.Set()
model.need = pyo.Param(model.towns)

def depot(b, town):
    b.tanks = pyo.Var([1, 2], bounds=(0, 5))
    b.hauled = pyo.Var(bounds=(0, None))
    b.meet = pyo.Constraint(expr=b.tanks[1] + b.tanks[2] + b.hauled >= b.model().need[town])

model.depot = pyo.Block(model.towns, rule=depot)
model.held = pyo.Expression(model.towns, rule=lambda m, t: sum(m.depot[t].tanks.values()))
model.now = pyo.Expression(rule=lambda m: 2 * sum(m.held.values()))
model.later = pyo.Expression(rule=lambda m: 4 * sum(m.depot[:].hauled))
"""
TREE = """
set Stages := Spring Summer;
set Nodes := Top D M W;
param NodeStage := Top Spring D Summer M Summer W Summer;
set Children[Top] := D M W;
param ConditionalProbability := Top 1 D 0.25 M 0.5 W 0.25;
set Scenarios := Dry Mild Wet;
param ScenarioLeafNode := Dry D Mild M Wet W;
set StageVariables[Spring] := {variables};
set StageVariables[Summer] := depot[*].hauled;
param StageCost := Spring now Summer later;
"""
LEAST = sum(
    min(2 * held + 4 * np.maximum(needs - held, 0) @ [0.25, 0.5, 0.25] for held in range(11))
    for needs in np.array(list(NEEDS.values())).T
)


def written(folder, variables="depot[*].tanks[*]", model=MODEL, more="", towns=("Ayr", "Ely"), encoding="utf-8"):
    (folder / "ReferenceModel.py").write_text(model)
    (folder / "ScenarioStructure.dat").write_text(TREE.format(variables=variables) + more, encoding)
    (folder / "towns.dat").write_text(f"set towns := {' '.join(towns)};", encoding)
    for name, needs in NEEDS.items():
        pairs = " ".join(map(str, itertools.chain(*zip(towns, needs, strict=True))))
        (folder / f"{name}.dat").write_text(f"include towns.dat;\nparam need := {pairs};", encoding)
    return folder


def optimum(folder):
    return ucb.solve(ucb.read_pysp(folder), ucb.SAA()).objective


@pytest.mark.parametrize(
    "variables",
    [
        "depot[*].tanks[*]",
        "depot[*].tanks",
        'depot[Ayr].tanks[1] depot[*].tanks[2] "depot[Ely].tanks[1]"',
        "held[*]",
        "depot[*].tanks now",
    ],
)
def test_names_of_a_stages_variables(variables, tmp_path):
    derived = "set StageDerivedVariables[Spring] := now held[*];"
    assert optimum(written(tmp_path, variables, more=derived)) == approx(LEAST)


@pytest.mark.parametrize(
    ("variables", "message"),
    [("depot[*].tank", "Did you mean 'tanks'"), ("depot[Rye].tanks", "no entry"), ("depot[*].meet", "a Constraint")],
)
def test_a_name_that_is_no_variable_is_refused(variables, message, tmp_path):
    with pytest.raises(ucb.DataError, match=message):
        optimum(written(tmp_path, variables))


IMPORTS = [
    "from pysp.annotations import *\nmodel.mark = StochasticObjectiveAnnotation()",
    "import pyomo.pysp.annotations\nimport pyomo.core\npyomo.pysp.annotations.StochasticDataAnnotation().declare(1)",
    "from pyomo import pysp\nimport pysp.util.rapper as rapper",
    "from pyomo.pysp.scenariotree.tree_structure_model import CreateConcreteTwoStageScenarioTreeModel as made\n"
    "assert len(made(4).Scenarios) == 4",
    "import water_marks",
]


@pytest.mark.parametrize("line", IMPORTS)
def test_a_model_may_import_pysp_and_leaves_no_trace_of_it(line, tmp_path):
    (tmp_path / "water_marks.py").write_text("import pysp.annotations")
    path = list(sys.path)
    assert optimum(written(tmp_path, model=MODEL + line)) == approx(LEAST)
    assert (sys.path, {"pysp", "pyomo.pysp"} & set(sys.modules)) == (path, set())


def test_the_command_supplies_pysp_too_and_its_solvers_are_refused(tmp_path, cli):
    written(tmp_path, model=MODEL + IMPORTS[0])
    assert cli("solve", tmp_path / "ReferenceModel.py", "--scenario-tree", tmp_path / "ScenarioStructure.dat")[0] == 0
    with pytest.raises(ucb.ModelError, match=r"calls pysp\.util\.rapper\.StochSolver"):
        optimum(written(tmp_path, model=MODEL + "from pysp.util import rapper\nrapper.StochSolver()"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("towns", [("Nîmes", "Écija"), ('"Nîmes"', "'Écija sur'")], ids=["bare", "quoted"])
def test_accented_labels(towns, encoding, tmp_path):
    folder = written(tmp_path, "depot[Nîmes].tanks depot[*].tanks", towns=towns, encoding=encoding)
    result = ucb.solve(ucb.read_pysp(folder), ucb.SAA())
    assert (result.objective, "depot[Nîmes].tanks[1]" in result.first_stage) == (approx(LEAST), True)


@pytest.mark.long
def test_accented_labels_in_an_ascii_locale(tmp_path):
    written(tmp_path, towns=("Łódź", '"東京"'))
    code = f"import pyomo_ucb as ucb; print(ucb.solve(ucb.read_pysp({str(tmp_path)!r}), ucb.SAA()).objective)"
    done = python("-c", code, LC_ALL="C", PYTHONCOERCECLOCALE="0", PYTHONUTF8="0")
    assert float(done.stdout) == approx(LEAST), done.stderr


def test_a_data_file_that_loads_a_table_and_one_with_a_typographic_minus(tmp_path):
    m = pyo.AbstractModel()
    m.goods, m.demand, m.x = pyo.Set(), pyo.Param(mutable=True), pyo.Var(bounds=(0, 1))
    m.price = pyo.Param(m.goods, default=100)
    m.cost = pyo.Objective(rule=lambda m: m.x + m.demand * sum(m.price[g] for g in m.goods))
    (tmp_path / "prices.csv").write_text("goods,price\ntea,2\nrye,5\n")
    (tmp_path / "shop.dat").write_text("load prices.csv : goods=[goods] price;")
    problem = ucb.annotate(m, "x", "demand", [1, 3], instance=tmp_path / "shop.dat")
    assert ucb.solve(problem, ucb.SAA()).objective == approx(14)
    (tmp_path / "shop.dat").write_text("set goods := tea;\nparam price := tea −2;", "utf-8")
    with pytest.raises(ucb.DataError, match="line 2.*'−'"):
        ucb.annotate(m, "x", "demand", [1, 3], instance=tmp_path / "shop.dat")
