"""Ranks that never wait for a rank that has failed.

Every collective starts with the same non-blocking roll call. A rank that raises inside `guard()` answers
the next roll call with "failed", whichever collective the others are in, and all ranks then raise.
"""

import os
import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any, TypeVar

import numpy as np

from pyomo_ucb import clock
from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import OptionError, SolverError
from pyomo_ucb.launch import launched_rank

T = TypeVar("T")

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_PATIENCE = 8.0  # seconds that a failed rank waits for the others before it aborts the job
_SPIN = 0.002  # seconds of busy waiting before a rank starts to sleep between tests
# Bytes. MPI before version 4 counts to 2 GiB. pkl5 has no limit, but its allgather is a message for each pair of ranks.
_LARGE = 2**30
_MPIEXEC_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MPIRUN_RSH_LAUNCH")  # which srun does not set
_AGREED = "_ucb_raised_first_here"  # set on an exception that every rank is raising


class Comm:
    """The ranks that share a job. `raw` is the mpi4py communicator, or None for one process."""

    def __init__(self, raw: Any = None) -> None:
        self.raw = raw
        self.rank: int = 0 if raw is None else raw.Get_rank()
        self.size: int = 1 if raw is None else raw.Get_size()
        self._polled = 0.0

    def __deepcopy__(self, memo: dict[int, Any]) -> "Comm":
        return self

    def share(self, total: int) -> range:
        """The contiguous part of `range(total)` that this rank owns; empty if ranks outnumber it."""
        return range(-(-total * self.rank // self.size), -(-total * (self.rank + 1) // self.size))

    def allgather(self, item: T) -> list[T]:
        if self.raw is None:
            return [item]
        return self._carrier(item).allgather(item)

    def gather(self, item: T) -> list[T]:
        """Every rank's item on rank 0; an empty list elsewhere."""
        if self.raw is None:
            return [item]
        return self._carrier(item).gather(item) or []

    def broadcast(self, item: Any) -> Any:
        """Rank 0's item."""
        if self.raw is None:
            return item
        return self._carrier(item if self.rank == 0 else None).bcast(item)

    def exchange(self, items: list[T]) -> list[T]:
        """Send each rank its item; returns what each has sent here."""
        return items if self.raw is None else self._carrier(items).alltoall(items)

    def concatenate(self, part: Any) -> Any:
        """The ranks' arrays end to end, on every rank."""
        return part if self.raw is None else np.concatenate(self.allgather(part))

    def sum(self, part: Floats) -> Floats:
        """The sum of the ranks' equally shaped arrays, identical on every rank."""
        if self.raw is None:
            return part
        self._roll_call()
        total = np.empty(np.shape(part))
        self.raw.Reduce(np.ascontiguousarray(part, dtype=float), total)
        self.raw.Bcast(total)
        return total

    def poll(self) -> None:
        """Raise if the hard deadline has passed, or another rank has failed. Call it in every long local loop."""
        clock.check()
        if self.raw is not None and time.monotonic() - self._polled > 0.05:
            self._polled = time.monotonic()
            if self.raw.Iprobe():
                self._roll_call()

    @contextmanager
    def guard(self) -> Iterator[None]:
        """A collective block: if any rank raises inside it, every rank does. Guards nest."""
        if self.raw is None:
            yield
            return
        try:
            yield
        except BaseException as error:
            if hasattr(error, _AGREED):
                raise
            self._roll_call(error)
        self._roll_call()

    def _carrier(self, item: Any) -> Any:
        """Answer the roll call, and return the communicator that can carry all the ranks' items."""
        if self._roll_call(sending=_bytes_in(item)) < _LARGE:
            return self.raw
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.raw)

    def _roll_call(self, error: BaseException | None = None, sending: int = 0) -> int:
        """Returns how many bytes the ranks are `sending` in all."""
        others = [rank for rank in range(self.size) if rank != self.rank]
        alarms = [] if error is None else [self.raw.isend(None, rank) for rank in others]
        mine, totals = np.array([error is not None, sending], dtype=np.int64), np.zeros(2, dtype=np.int64)
        request = self.raw.Iallreduce(mine, totals)
        began = time.monotonic()
        while not request.Test():
            waited = time.monotonic() - began
            if error is not None and waited > _PATIENCE:
                _abort(self.raw, error)
            if waited > _SPIN:
                time.sleep(min(waited / 50, 0.002))
            elif hasattr(os, "sched_yield"):
                os.sched_yield()
        failures, sent = totals.tolist()
        if failures:
            reports = self.raw.allgather(None if error is None else _portable(error))
            failed = [rank for rank, report in enumerate(reports) if report is not None]
            for rank in set(failed) & set(others):
                self.raw.recv(source=rank)
            for alarm in alarms:
                alarm.wait()
            first = error if error is not None and self.rank == failed[0] else reports[failed[0]]
            setattr(first, _AGREED, self.rank == failed[0])
            raise first
        return sent


SERIAL = Comm()
_wrapped: list[tuple[Any, Comm]] = []


def _bytes_in(item: Any) -> int:
    """Once it is pickled. Its arrays are not copied to find out."""
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(item, protocol=5, buffer_callback=arrays.append)
    return len(rest) + sum(array.raw().nbytes for array in arrays)


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return SolverError(f"Another rank raised {type(error).__name__}: {error}")


def _abort(raw: Any, error: BaseException) -> None:
    traceback.print_exception(error)
    sys.stderr.flush()
    time.sleep(0.2)  # the launcher drops output that it has not forwarded yet
    raw.Abort(1)


def is_shared(error: BaseException) -> bool:
    """Whether every rank is raising `error`, so that none may swallow it alone."""
    return hasattr(error, _AGREED)


def is_echo(error: BaseException) -> bool:
    """Whether another rank raised `error` first, and so is the one to report it."""
    return not getattr(error, _AGREED, True)


def _from_environment(names: tuple[str, ...], default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def load_mpi() -> Any:
    """mpi4py's MPI module, or the exception that importing it raises."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        return error
    return MPI


def world(comm: Any = None) -> Comm:
    """The ranks to work on: `comm` if given, else all that the launcher started."""
    if isinstance(comm, Comm):
        return comm
    if comm is None:
        if _is_in_interactive_step() and not sys.modules.get("mpi4py.MPI"):
            return SERIAL
        launched = 1 if _is_in_interactive_step() else _from_environment(_SIZE_VARIABLES, 1)
        if launched == 1 and "PMIX_RANK" not in os.environ and not sys.modules.get("mpi4py.MPI"):
            return SERIAL
        comm = _launched_world(launched)
        if comm is None:
            return SERIAL
    if not hasattr(comm, "Get_size"):
        raise OptionError(f"comm must be an mpi4py communicator, not {comm!r}.")
    if comm.Get_size() == 1:
        return SERIAL
    for known, wrapped in _wrapped:
        if known is comm:
            return wrapped
    if not _wrapped:
        _end_job_on_uncaught_errors()
    _wrapped.append((comm, Comm(comm.Dup())))
    return _wrapped[-1][1]


def _on_every_rank(message: str) -> SolverError:
    error = SolverError(message)
    setattr(error, _AGREED, launched_rank() == 0)
    return error


def _is_under_srun() -> bool:
    """An mpiexec inside a Slurm job starts its own daemons with srun, and is then still the launcher."""
    return "SLURM_STEP_NUM_TASKS" in os.environ and not any(name in os.environ for name in _MPIEXEC_VARIABLES)


def _is_in_interactive_step() -> bool:
    """Whether it was typed into the shell of `srun --pty bash`, whose variables count tasks that do not run it.

    An srun typed into that shell inherits the terminal's variables. Its tasks are told apart by their own process.
    """
    if not (_is_under_srun() and "SLURM_PTY_PORT" in os.environ and launched_rank() == 0):
        return False
    import psutil

    try:
        task = psutil.Process(int(os.environ["SLURM_TASK_PID"]))
        is_started_by_slurm = task.parent() is not None and task.parent().name().startswith("slurmstepd")
        return task.pid != os.getpid() and not (is_started_by_slurm and task.terminal() is None)
    except (KeyError, ValueError, psutil.Error):
        return True


def _launched_world(launched: int) -> Any:
    mpi = load_mpi()
    if isinstance(mpi, Exception):
        if launched == 1 and launched_rank() == 0:
            return None
        remedy = (
            "Install the extra [mpi] (or [mpich], which brings an MPI library and mpiexec), or run without mpiexec."
        )
        if _is_under_srun():
            remedy = "Install the extra [mpi] and load the cluster's MPI module, or give srun --ntasks=1."
        raise _on_every_rank(
            f"The launcher started several processes, but mpi4py is not usable ({str(mpi).splitlines()[0]}), "
            f"so each would solve the whole problem alone. {remedy}"
        )
    if mpi.COMM_WORLD.Get_size() < launched:
        library = " ".join(mpi.Get_library_version().splitlines()[0].split(",")[0].split())
        cause = f"mpiexec belongs to another MPI than mpi4py's ({library}). Use that library's mpiexec."
        if _is_under_srun():
            cause = (
                f"srun did not connect them in a way that {library} understands. "
                "Give srun --mpi=pmix or --mpi=pmi2; `srun --mpi=list` shows what the cluster has."
            )
        raise _on_every_rank(
            f"The launcher started {launched} processes, but mpi4py sees {mpi.COMM_WORLD.Get_size()}: {cause}"
        )
    return mpi.COMM_WORLD


def _end_job_on_uncaught_errors() -> None:
    """Print a shared error once, and abort on an unshared one: the other ranks would wait for ever."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if not hasattr(error, _AGREED):
            _abort(load_mpi().COMM_WORLD, error)
        if not is_echo(error):
            previous(kind, error, trace)

    sys.excepthook = hook


def finalize() -> None:
    """End MPI if it was started, for a process that is to exit without Python's own clean-up."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized():
        mpi.Finalize()
