"""What comes before the library is imported: how the process was started, and how to start it quickly."""

import os
import sys
import threading
from importlib.machinery import PathFinder
from importlib.util import module_from_spec

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")
_importing = threading.Lock()


def launched_rank() -> int:
    """The rank that mpiexec or srun gave it, or 0."""
    ranks = (os.environ.get(name, "") for name in _RANK_VARIABLES)
    return next((int(rank) for rank in ranks if rank.isdigit()), 0)


def import_scipy_alone() -> None:
    """Pyomo watches the `import` statement for SciPy, and adds scipy.stats, which takes longer than all the rest.

    Loaded straight from its file, SciPy comes alone. Pyomo still adds the rest if it comes to use SciPy itself.
    """
    import numpy  # noqa: F401  (Pyomo must see this one, to learn its number types)
    import pyomo.environ  # noqa: F401

    with _importing:
        spec = None if "scipy" in sys.modules else PathFinder.find_spec("scipy")
        if spec is None or spec.loader is None:
            return
        sys.modules["scipy"] = module = module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules["scipy"]
            raise
