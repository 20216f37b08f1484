"""Let a model file import `pysp` or `pyomo.pysp`, which no longer work with Pyomo.

mpi-sppy keeps PySP's scenario trees, so their functions are the real ones. PySP's annotations only tell its SMPS
writer what is random, so they do nothing here. Anything else can be imported, and is refused when it is called.
"""

import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from pyomo_ucb.backends.internals.patches import imports_intercepted
from pyomo_ucb.backends.sppy import import_sppy
from pyomo_ucb.errors import ModelError

_IMPORT = re.compile(rb"\b(from|import)\b[^\n]*\bpysp\b")
_KEPT = ("tree_structure_model", "tree_structure", "instance_factory", "phutils")  # modules that mpi-sppy has
_ANNOTATIONS = (
    "StageCost", "VariableStage", "ConstraintStage", "StochasticData", "StochasticConstraintBounds",
    "StochasticConstraintBody", "StochasticObjective", "StochasticVariableBounds",
)  # fmt: skip


class _Annotation:
    def __init__(self, *_: Any, **__: Any) -> None:
        pass

    def declare(self, *_: Any, **__: Any) -> None:
        pass


class _StandIn(ModuleType):
    """A module of PySP, or a name in one."""

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return self._exports()
        if name.startswith("__"):
            raise AttributeError(name)
        if name.endswith("Annotation"):
            return _Annotation
        kept = (vars(_kept(module)).get(name) for module in _KEPT)
        return next((each for each in kept if callable(each)), None) or _StandIn(f"{self.__name__}.{name}")

    def _exports(self) -> list[str]:
        last = self.__name__.rpartition(".")[2]
        if last in _KEPT:
            return [name for name, each in vars(_kept(last)).items() if callable(each) and name[0] != "_"]
        return [f"{kind}Annotation" for kind in _ANNOTATIONS]

    def __call__(self, *_: Any, **__: Any) -> Any:
        raise ModelError(
            f"The model's file calls {self.__name__}, but only PySP's annotations and scenario trees are supplied. "
            "Remove the call, or put it under `if __name__ == '__main__':`."
        )


class _PyomoWithPysp(ModuleType):
    def __getattr__(self, name: str) -> Any:
        import pyomo

        return _StandIn("pyomo.pysp") if name == "pysp" else getattr(pyomo, name)


def _kept(module: str) -> ModuleType:
    return import_sppy(f"mpisppy.utils.pysp_model.{module}")


def _import(
    original: Callable[..., Any], name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
) -> Any:
    steps = name.split(".")
    is_pysp = level == 0 and (steps[0] == "pysp" or steps[:2] == ["pyomo", "pysp"])
    if is_pysp and (fromlist or steps[0] == "pysp"):
        return _StandIn(name if fromlist else "pysp")
    if is_pysp or (level == 0 and name == "pyomo" and "pysp" in (fromlist or ())):
        return _PyomoWithPysp("pyomo")
    module = original(name, globals, locals, fromlist, level)
    has_stand_in = isinstance((globals or {}).get("pyomo"), _PyomoWithPysp)
    return _PyomoWithPysp("pyomo") if has_stand_in and steps[0] == "pyomo" and not fromlist else module


def imports_pysp(file: Path) -> bool:
    """Whether this file, or a neighbour that it may import, imports PySP."""
    for source in [file, *file.parent.glob("*.py")]:
        with contextlib.suppress(OSError):
            if _IMPORT.search(source.read_bytes()):
                return True
    return False


def pysp_supplied(is_needed: bool) -> contextlib.AbstractContextManager[None]:
    """Within it, this thread can import PySP. Nothing is added to `sys.modules`."""
    return imports_intercepted(_import) if is_needed else contextlib.nullcontext()
