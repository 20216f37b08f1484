"""How this process was started, as far as that can be told before anything is imported."""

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
