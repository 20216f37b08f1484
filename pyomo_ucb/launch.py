"""What comes before the library is imported: how the process was started, and how to start it quickly."""

import os
import sys

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")


def launched_rank() -> int:
    """The rank that mpiexec or srun gave it, or 0."""
    ranks = (os.environ.get(name, "") for name in _RANK_VARIABLES)
    return next((int(rank) for rank in ranks if rank.isdigit()), 0)


def is_the_command() -> bool:
    """Whether it is `pyomo-ucb`, or `python -m pyomo_ucb`."""
    program = os.path.basename(sys.argv[0]) if getattr(sys, "argv", None) else ""
    if program == "-m":
        return sys.orig_argv[-len(sys.argv)] == "pyomo_ucb"
    return program.removesuffix(".exe") == "pyomo-ucb"


def is_asked_for_help() -> bool:
    """Whether it is the command, and may need none of the library."""
    return is_the_command() and bool({"-h", "--help", "--version"} & set(sys.argv[1:]))


def import_scipy_alone() -> None:
    """Pyomo watches for SciPy's import, and adds scipy.stats to it, which takes longer than all the rest.

    Unobserved, SciPy comes alone. Pyomo still adds the rest if it comes to use SciPy itself.
    """
    import numpy  # noqa: F401  (Pyomo must see this one, to learn its number types)
    import pyomo.environ  # noqa: F401

    finders = list(sys.meta_path)
    sys.meta_path[:] = [each for each in finders if type(each).__name__ != "DeferredImportCallbackFinder"]
    try:
        import scipy  # noqa: F401
    finally:
        sys.meta_path[:] = finders
