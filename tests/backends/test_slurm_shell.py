"""What the variables of a Slurm step say of the number of ranks."""

import os
import sys

import pytest

import pyomo_ucb as ucb
from pyomo_ucb.backends import mpi

SHELL = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "41000"}


@pytest.fixture
def world_under(monkeypatch):
    monkeypatch.delitem(sys.modules, "mpi4py.MPI", raising=False)
    monkeypatch.setattr(mpi, "load_mpi", lambda: ImportError("no MPI here"))

    def world(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        return mpi.world()

    return world


@pytest.mark.parametrize(
    "more", [{}, {"SLURM_TASK_PID": str(os.getppid())}, {"PMI_SIZE": "8", "PMI_RANK": "0"}, {"PMIX_RANK": "0"}]
)
def test_a_program_typed_into_an_interactive_shell_is_alone(more, world_under):
    assert world_under(SHELL | more) is mpi.SERIAL


@pytest.mark.parametrize(
    "more",
    [{"SLURM_PROCID": "3"}, {"SLURM_TASK_PID": str(os.getpid())}, {"OMPI_COMM_WORLD_SIZE": "2"}],
    ids=["another task", "the task itself", "mpiexec"],
)
def test_a_launcher_typed_into_that_shell_still_starts_ranks(more, world_under):
    with pytest.raises(ucb.SolverError, match="several processes"):
        world_under(SHELL | more)
