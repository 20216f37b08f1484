"""Import mpi-sppy without its banner, and without failing where mpi4py has no MPI library."""

import contextlib
import importlib
import sys
import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any

from pyomo_ucb.backends.internals.patches import imports_intercepted, timers_silenced
from pyomo_ucb.backends.mpi import load_mpi

_importing = threading.Lock()


def import_sppy(name: str = "mpisppy") -> ModuleType:
    """The module `name` of mpi-sppy."""
    with _importing:
        if "mpisppy" not in sys.modules:
            # mpi-sppy falls back to one process on ImportError only; mpi4py without a library raises RuntimeError.
            is_broken = isinstance(load_mpi(), RuntimeError | OSError)
            with timers_silenced(), imports_intercepted(_without_mpi) if is_broken else contextlib.nullcontext():
                importlib.import_module("mpisppy")
    return importlib.import_module(name)


def _without_mpi(original: Callable[..., Any], name: str, *arguments: Any, **keywords: Any) -> Any:
    if name.partition(".")[0] == "mpi4py":
        raise ImportError("mpi4py has no MPI library")
    return original(name, *arguments, **keywords)
