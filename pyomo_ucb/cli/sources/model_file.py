"""Import the user's file or module. The Params named uncertain are made mutable as it runs, where that is safe."""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from pyomo.common.errors import PyomoException

from pyomo_ucb import checks
from pyomo_ucb.backends.internals.components import reads_reported, unwatch, watch
from pyomo_ucb.backends.sppy import import_sppy
from pyomo_ucb.errors import ModelError, UserCodeError
from pyomo_ucb.inputs.models.copies.watch import callers, function_name, is_in_a_constructor
from pyomo_ucb.inputs.models.instances.abstract import made_mutable
from pyomo_ucb.inputs.models.instances.pysp_imports import imports_pysp, pysp_supplied

_REMEDY = "Put the model in a function of the observation, and name it with --builder (in Python, from_builder)."
_SOLVING = ("pyomo.opt", "pyomo.solvers", "pyomo.contrib.solver", "pyomo.contrib.appsi", "pyomo.repn")
_SHOWING = (".pprint", ".display")
_CHANGING = (".fix", ".set_value", ".__setitem__")


def imported(name: str, uncertain: list[str]) -> ModuleType:
    """As Python would run it: a file's folder is importable, and so is the working directory."""
    spec = _spec(name)
    if not uncertain:
        return _run(name, spec)
    reads = _Reads()
    try:
        with made_mutable(uncertain, reads.add), reads_reported(reads.read):
            module = _run(name, spec)
    except UserCodeError as error:
        if not reads.changed or not isinstance(error.__cause__, PyomoException | TypeError):
            raise
        names = checks.listing(param.name for param in reads.changed)
        cause = str(error.__cause__).strip().splitlines()[0]
        raise ModelError(
            f"{name} needs {names} to be a plain number, so it cannot be made mutable ({cause}). {_REMEDY}"
        ) from None
    finally:
        reads.end()
    if reads.copied:
        raise ModelError(f"{reads.copied}, so the model would keep that number for every observation. {_REMEDY}")
    return module


class _Reads:
    """Finds the first place where the file takes the number out of a Param that it had declared immutable."""

    def __init__(self) -> None:
        self.changed: list[Any] = []
        self.copied = ""
        self._solved: list[int] | None = None  # the model's size when the file last solved it

    def add(self, param: Any) -> None:
        self.changed.append(param)
        for entry in _entries(param):
            watch(entry)

    def end(self) -> None:
        for param in self.changed:
            for entry in _entries(param):
                unwatch(entry)

    def read(self, param: Any) -> None:
        if self.copied:
            return
        frames = callers()
        calls = list(map(function_name, frames))
        if any(call.startswith(_SOLVING) for call in calls) and not any(".gdp" in call for call in calls):
            self._solved = _size(param)
            return
        is_harmless = is_in_a_constructor(frames) or any(c.startswith("pyomo.") and c.endswith(_SHOWING) for c in calls)
        is_report = _size(param) == self._solved and not any(call.endswith(_CHANGING) for call in calls)
        if not (is_harmless or is_report):
            place = next(frame for frame, call in zip(frames, calls, strict=True) if not call.startswith("pyomo"))
            self.copied = f"Line {place.f_lineno} of {place.f_code.co_filename} uses the number in {param.name}"


def _size(param: Any) -> list[int]:
    return [len(part) for part in param.model().component_objects() if part.ctype.__name__ in ("Var", "Constraint")]


def _entries(param: Any) -> list[Any]:
    """With those that only have a default, which Pyomo would make at their first use."""
    if not param.is_indexed():
        return [param]
    return [param[index] for index in (param.index_set() if param.index_set().isfinite() else param.sparse_keys())]


def _spec(name: str) -> ModuleSpec:
    is_file = name.endswith(".py")
    sys.path[:0] = [str(Path(name).resolve().parent)] * is_file + [str(Path.cwd())]
    if name.startswith("mpisppy."):
        import_sppy()
    if is_file:
        stem = Path(name).stem
        spec = importlib.util.spec_from_file_location(stem + "_model" * (stem in sys.modules), name)
    else:
        with checks.user_code(f"Importing {name}"):
            try:
                spec = importlib.util.find_spec(name)
            except (ModuleNotFoundError, ValueError):
                spec = None
    if spec is None or spec.loader is None:
        raise ModelError(f"{name} is no file, folder or importable module. Check the name.")
    if spec.origin and Path(spec.origin).is_file() and b"mpisppy" in Path(spec.origin).read_bytes():
        import_sppy()
    return spec


def _run(name: str, spec: ModuleSpec) -> ModuleType:
    assert spec.loader is not None
    with checks.user_code(name), pysp_supplied(imports_pysp(Path(spec.origin or name))):
        if not name.endswith(".py"):
            return importlib.import_module(name)
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    return module
