"""Import mpi-sppy without its banner, and without failing where mpi4py has no MPI library."""

import contextlib
import importlib
import io
import sys
from types import ModuleType

from pyomo_ucb.backends.mpi import load_mpi


def import_sppy(name: str = "mpisppy") -> ModuleType:
    """The module `name` of mpi-sppy."""
    if "mpisppy" not in sys.modules:
        # mpi-sppy falls back to one process on ImportError only; mpi4py without a library raises RuntimeError.
        if isinstance(load_mpi(), RuntimeError | OSError):
            sys.modules["mpi4py.MPI"] = None  # type: ignore[assignment]
        with contextlib.redirect_stdout(io.StringIO()):
            importlib.import_module("mpisppy")
    return importlib.import_module(name)
