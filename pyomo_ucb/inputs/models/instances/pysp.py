"""A PySP scenario tree as a problem, through mpi-sppy's reader."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyomo_ucb.backends.sppy import import_sppy
from pyomo_ucb.checks import keywords_checked, user_code
from pyomo_ucb.errors import DataError, ModelError, UserCodeError
from pyomo_ucb.inputs.models.components import names_of
from pyomo_ucb.inputs.models.copies.watch import quietly
from pyomo_ucb.inputs.models.creator import CreatorProblem, from_creator
from pyomo_ucb.inputs.models.instances.abstract import made_mutable
from pyomo_ucb.inputs.models.instances.data_files import plain_text


def _located(given: Any, usual_name: str) -> Any:
    """The path of a file, or of the file of the usual name in a folder. Models and trees pass as they are."""
    if not isinstance(given, str | os.PathLike):
        return given
    path = Path(given, usual_name) if Path(given).is_dir() else Path(given)
    if not path.is_file():
        raise DataError(f"Cannot read {path}: there is no such file. Check the path.")
    return path.resolve()


class _Tree:
    """Makes the scenarios of one tree. It keeps plain copies of data files that Pyomo could not read as they are."""

    def __init__(self, model: Any, tree: Any, folder: Path | None, uncertain: list[str]) -> None:
        self._uncertain, self._copies = uncertain, list[tempfile.TemporaryDirectory[str]]()
        if isinstance(tree, Path) and tree.suffix == ".dat":
            folder = folder or tree.parent
            tree = self._plain(tree.parent) / tree.name
        sources = [str(each) if isinstance(each, Path) else each for each in (model, tree)]
        reader = import_sppy("mpisppy.utils.pysp_model").PySPModel
        with self._explained("The PySP tree cannot be read"):
            self._reader = reader(*sources, data_dir=folder and str(self._plain(folder)))
        self.names: list[str] = self._reader.all_scenario_names
        stages = len(self._reader._pysp_scenario_tree.stages)
        if stages != 2:
            raise ModelError(f"The scenario tree has {stages} stages. Only two-stage models are solved.")

    def _plain(self, folder: Path) -> Path:
        texts = {path.name: plain_text(path) for path in folder.glob("*.dat") if path.is_file()}
        if not any(texts.values()):
            return folder
        self._copies.append(tempfile.TemporaryDirectory())
        copy = Path(self._copies[-1].name)
        for name, text in texts.items():
            if text is None:
                shutil.copyfile(folder / name, copy / name)
            else:
                (copy / name).write_bytes(text.encode())
        return copy

    @contextmanager
    def _explained(self, what: str) -> Iterator[None]:
        """A fault that Pyomo or mpi-sppy finds lies in the files' content, and needs no traceback."""
        try:
            with quietly(), made_mutable(self._uncertain), user_code(f"{what}: it"):
                yield
        except UserCodeError as error:
            frame = error.__cause__.__traceback__ if error.__cause__ else None
            while frame is not None and frame.tb_next is not None:
                frame = frame.tb_next
            if frame is None or not frame.tb_frame.f_globals.get("__name__", "").startswith(("pyomo.", "mpisppy.")):
                raise
            raise DataError(f"{what}: {' '.join(str(error.__cause__).split())}") from None

    def scenario(self, name: str) -> Any:
        with self._explained(f"Scenario {name} cannot be made from its data"):
            return self._reader.scenario_creator(name)


@keywords_checked
def read_pysp(
    model: Any, scenario_tree: Any = None, *, data_dir: Any = None, uncertain: Any = None, support: Any = None
) -> CreatorProblem:
    """Make a problem of a two-stage PySP tree, with a data file for each scenario or for each node.

    Args:
        model: ReferenceModel.py, its folder, or the model itself. The file may define PySP's callbacks.
        scenario_tree: ScenarioStructure.dat, its folder, or any tree that mpi-sppy takes; by default beside the model.
        data_dir: the folder of the data files; by default the tree's.
        uncertain, support: as for `from_creator`. The Params need not be mutable.
    """
    model = _located(model, "ReferenceModel.py")
    if scenario_tree is None and isinstance(model, Path):
        has_callback = b"pysp_scenario_tree_model_callback" in model.read_bytes()
        scenario_tree = model if has_callback else model.parent
    if data_dir is not None and not Path(data_dir).is_dir():
        raise DataError(f"Cannot read {data_dir}: there is no such folder. Check the path.")
    if isinstance(model, Path) and str(model.parent) not in sys.path:
        sys.path.append(str(model.parent))  # a callback may import its neighbours as late as it is called
    names = None if uncertain is None else names_of(uncertain)
    folder = None if data_dir is None else Path(data_dir).resolve()
    tree = _Tree(model, _located(scenario_tree, "ScenarioStructure.dat"), folder, names or [])
    return from_creator(tree.scenario, tree.names, uncertain=names, support=support)
