"""A PySP scenario tree as a problem. mpi-sppy loads the model's file and checks the tree."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData

from pyomo_ucb.backends.internals.patches import importable, logs_silenced
from pyomo_ucb.backends.sppy import import_sppy
from pyomo_ucb.checks import keywords_checked, user_code
from pyomo_ucb.errors import DataError, ModelError, UserCodeError
from pyomo_ucb.inputs.models.components import SupportGiven, names_of
from pyomo_ucb.inputs.models.creator import CreatorProblem, from_creator
from pyomo_ucb.inputs.models.instances.abstract import made_mutable
from pyomo_ucb.inputs.models.instances.data_files import read_data_files
from pyomo_ucb.inputs.models.instances.pysp_imports import imports_pysp, pysp_supplied
from pyomo_ucb.inputs.models.instances.pysp_templates import first_stage, matches, with_templates_quoted
from pyomo_ucb.inputs.models.rewriting import cloned

_File = str | os.PathLike[str]
_PYSP = "mpisppy.utils.pysp_model"


def _located(given: Any, usual_name: str) -> Any:
    """The path of a file, or of the file of the usual name in a folder. Models and trees pass as they are."""
    if not isinstance(given, str | os.PathLike):
        return given
    path = Path(given, usual_name) if Path(given).is_dir() else Path(given)
    if not path.is_file():
        raise DataError(f"Cannot read {path}: there is no such file. Check the path.")
    return path.resolve()


class _Tree:
    """Makes the scenarios of one tree. It uses private fields of mpi-sppy, whose minor version is pinned."""

    def __init__(self, model: Any, tree: Any, folder: Path | None, uncertain: list[str]) -> None:
        self._uncertain = uncertain
        self._file = model if isinstance(model, Path) else None
        self._imports_pysp = any(imports_pysp(each) for each in (model, tree) if isinstance(each, Path))
        data_file = tree if isinstance(tree, Path) and tree.suffix.lower() == ".dat" else None
        factory = import_sppy(f"{_PYSP}.instance_factory").ScenarioTreeInstanceFactory
        with self._explained("The PySP tree cannot be read"):
            if data_file is not None:
                folder, tree = folder or data_file.parent, _tree_model(data_file)
            sources = [str(each) if isinstance(each, Path) else each for each in (model, tree)]
            self._factory = factory(*sources, data=folder and str(folder))
            if data_file is not None:  # by this it decides in which form a callback gets the tree
                self._factory._scenario_tree_filename = str(data_file)
            self._tree = self._factory.generate_scenario_tree()
            self._structure = self._factory._scenario_tree_model
            if self._structure is not None and not isinstance(self._structure, BlockData):
                convert = import_sppy(f"{_PYSP}.tree_structure_model").ScenarioTreeModelFromNetworkX
                self._structure = convert(self._structure)
        self.names: list[str] = [scenario.name for scenario in self._tree.scenarios]
        if (stages := len(self._tree.stages)) != 2:
            raise ModelError(f"The scenario tree has {stages} stages. Only two-stage models are solved.")

    @contextmanager
    def _explained(self, what: str) -> Iterator[None]:
        """A fault that Pyomo or mpi-sppy finds lies in the files' content, and needs no traceback."""
        neighbours = importable(self._file.parent) if self._file else nullcontext()  # a callback may import them
        try:
            with neighbours, pysp_supplied(self._imports_pysp), made_mutable(self._uncertain):  # noqa: SIM117
                with logs_silenced(), user_code(f"{what}: it"):
                    yield
        except DataError as error:
            raise DataError(f"{what}: {error}") from None
        except UserCodeError as error:
            frame = error.__cause__.__traceback__ if error.__cause__ else None
            while frame is not None and frame.tb_next is not None:
                frame = frame.tb_next
            if frame is None or not frame.tb_frame.f_globals.get("__name__", "").startswith(("pyomo.", "mpisppy.")):
                raise
            raise DataError(f"{what}: {' '.join(str(error.__cause__).split())}") from None

    def scenario(self, name: str) -> Any:
        scenario = self._tree.get_scenario(name)
        root = scenario.node_list[0]
        with self._explained(f"Scenario {name} cannot be made from its data"):
            model = self._instance(scenario)
            variables = first_stage(model, self._templates(root, ""), self._templates(root, "Derived"))
            if next(model.component_data_objects(pyo.Objective, active=True), None) is None:
                costs = [entry for node in scenario.node_list for entry in matches(model, self._cost_name(node))]
                model.add_component(unique_component_name(model, "total_cost"), pyo.Objective(expr=sum(costs)))
        node = import_sppy("mpisppy.scenario_tree").ScenarioNode("ROOT", 1.0, 1, 0.0, variables, None)
        model._mpisppy_node_list, model._mpisppy_probability = [node], scenario.probability
        return model

    def _instance(self, scenario: Any) -> Any:
        reference = self._factory._model_object
        if reference is not None and reference.is_constructed():
            return cloned(reference)[0]
        if reference is not None:
            owners = [scenario] if self._tree._scenario_based_data else scenario.node_list
            files = [Path(self._factory.data_directory(), f"{owner.name}.dat") for owner in owners]
            if all(file.is_file() for file in files):
                return reference.create_instance(read_data_files(reference, files), name=str(scenario.name))
        return self._factory.construct_scenario_instance(scenario.name, self._tree)  # a callback, YAML, or a refusal

    def _templates(self, node: Any, kind: str) -> list[str]:
        """As the user wrote them, where that is known: mpi-sppy misreads a name that goes on after its bracket."""
        if self._structure is not None:
            of_stages, of_nodes = (getattr(self._structure, f"{each}{kind}Variables") for each in ("Stage", "Node"))
            return [*of_stages[node.stage.name], *of_nodes[node.name]]
        field = "_derived_variable_templates" if kind else "_variable_templates"
        parsed = [*getattr(node.stage, field).items(), *getattr(node, field).items()]
        return [_written(name, index) for name, indices in parsed for index in indices]

    def _cost_name(self, node: Any) -> str:
        if self._structure is None:
            return _written(*node._cost_variable)
        stated = (
            self._structure.NodeCost[node.name],
            self._structure.StageCost[node.stage.name],
            self._structure.StageCostVariable[node.stage.name],
        )
        return next(name for param in stated if (name := param(exception=False)) is not None)


def _written(name: str, index: Any) -> str:
    labels = index if isinstance(index, tuple) else (index,)
    return name if index in (None, "") else f"{name}[{','.join(map(str, labels))}]"


def _tree_model(path: Path) -> Any:
    abstract = import_sppy(f"{_PYSP}.tree_structure_model").CreateAbstractScenarioTreeModel()
    return abstract.create_instance(read_data_files(abstract, [path], with_templates_quoted))


@keywords_checked
def read_pysp(
    model: _File | BlockData | Callable[..., BlockData],
    scenario_tree: _File | BlockData | object | None = None,
    *,
    data_dir: _File | None = None,
    uncertain: str | Sequence[str] | None = None,
    support: SupportGiven | None = None,
) -> CreatorProblem:
    """Make a problem of a two-stage PySP tree, with a data file for each scenario or for each node.

    The model's file may define PySP's callbacks, and may import `pysp` or `pyomo.pysp` without PySP being installed.

    Args:
        model: The file ReferenceModel.py, its folder, the model itself, or a callback that creates a scenario's.
        scenario_tree: The file ScenarioStructure.dat, its folder, or any tree that mpi-sppy takes, such as a NetworkX
            graph. By default it is looked for in the model's file, and then beside it.
        data_dir: The folder of the data files. By default it is the tree's.
        uncertain: The names of the Params that hold the observation, as for `from_creator`. They need not be mutable.
        support: The `(lower, upper)` limits of those Params.

    Returns:
        The problem. Its scenarios are built at the first solve.

    Raises:
        DataError: If a file is missing or cannot be read.
        ModelError: If the tree has more than two stages, or the model's file raises an exception.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_ucb as ucb
        >>> import pathlib, tempfile
        >>> def shop(scenario, nodes):
        ...     m = pyo.ConcreteModel()
        ...     m.order, m.late = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        ...     m.meet = pyo.Constraint(expr=m.order + m.late >= {"Slow": 10, "Busy": 20}[scenario])
        ...     m.now, m.later = pyo.Expression(expr=2 * m.order), pyo.Expression(expr=5 * m.late)
        ...     return m
        >>> tree = '''set Stages := One Two; set Nodes := Root A B; set Children[Root] := A B;
        ...     param NodeStage := Root One A Two B Two; param ConditionalProbability := Root 1 A 0.5 B 0.5;
        ...     set Scenarios := Slow Busy; param ScenarioLeafNode := Slow A Busy B;
        ...     set StageVariables[One] := order; param StageCost := One now Two later;'''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "ScenarioStructure.dat").write_text(tree)
        ...     problem = ucb.read_pysp(shop, folder)
        >>> round(ucb.solve(problem, ucb.SAA()).objective, 6)
        40.0
    """
    model = _located(model, "ReferenceModel.py")
    if scenario_tree is None and isinstance(model, Path):
        has_callback = b"pysp_scenario_tree_model_callback" in model.read_bytes()
        scenario_tree = model if has_callback else model.parent
    if data_dir is not None and not Path(data_dir).is_dir():
        raise DataError(f"Cannot read {data_dir}: there is no such folder. Check the path.")
    names = None if uncertain is None else names_of(uncertain)
    folder = None if data_dir is None else Path(data_dir).resolve()
    tree = _Tree(model, _located(scenario_tree, "ScenarioStructure.dat"), folder, names or [])
    return from_creator(tree.scenario, tree.names, uncertain=names, support=support)
