"""The keywords of `solve`, which every tool takes too."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, Protocol, TypedDict, get_args

import numpy as np

from pyomo_ucb import checks
from pyomo_ucb.errors import OptionError
from pyomo_ucb.methods.run.progress import Iteration

Method = Literal["auto", "extensive", "lshaped", "ph"]
METHODS: tuple[str, ...] = get_args(Method)


class Communicator(Protocol):
    """An mpi4py communicator, such as `MPI.COMM_WORLD`."""

    def Get_rank(self) -> int: ...

    def Get_size(self) -> int: ...


class RunOptions(TypedDict, total=False):
    """`SolveOptions` without `method`, for a call that has an argument of that name."""

    gap: float
    time_limit: float | None
    max_iterations: int | None
    solver: str | None
    solver_options: Mapping[str, object] | None
    checkpoint: str | os.PathLike[str] | None
    progress: bool | Callable[[Iteration], object] | None
    comm: Communicator | None
    batch_size: int | None
    rho: float | None
    sigma: float | None
    fallback: bool


class SolveOptions(RunOptions, total=False):
    """The keywords that `solve` shares with every other call that solves. `solve` explains each one."""

    method: Method


@dataclass(frozen=True)
class Options(metaclass=checks.KeywordsChecked):
    """The keywords of `solve`, checked."""

    method: str = "auto"
    gap: float = 1e-6
    time_limit: float | None = None
    max_iterations: int | None = None
    solver: str | None = None
    solver_options: Mapping[str, Any] | None = None
    batch_size: int | None = None
    rho: float | None = None
    sigma: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | Callable[[Iteration], object] | None = None
    fallback: bool = True

    def __post_init__(self) -> None:
        checks.choice("method", self.method, METHODS)
        checks.fraction("gap", self.gap, zero=True)
        if self.time_limit is not None and self.time_limit != np.inf:
            checks.number("time_limit", self.time_limit)
        for name in ("max_iterations", "batch_size"):
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name))
        for name in ("rho", "sigma"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), strict=True)
        for name in ("batch_size", "rho", "sigma"):
            if getattr(self, name) is not None and self.method != "ph":
                raise OptionError(f"{name} is an option of progressive hedging. Pass method='ph' with it.")
        if not isinstance(self.solver, str | None):
            raise OptionError(f"solver must be a Pyomo solver's name, not {self.solver!r}.")
        if not isinstance(self.solver_options, Mapping | None):
            raise OptionError(f"solver_options must be a dict, not {self.solver_options!r}.")
        if not all(isinstance(name, str) for name in self.solver_options or ()):
            raise OptionError(f"The keys of solver_options must be the names of options: {self.solver_options!r}.")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise OptionError(f"checkpoint must be a file's path, not {self.checkpoint!r}.")
        if not isinstance(self.fallback, bool):
            raise OptionError(f"fallback must be True or False, not {self.fallback!r}.")
        if not (self.progress in (None, True, False) or callable(self.progress)):
            raise OptionError(f"progress must be True, False, None or a function, not {self.progress!r}.")


def takes_options(function: Callable[checks.P, checks.R]) -> Callable[checks.P, checks.R]:
    """For a public function whose `**options` go to `start`."""
    return checks.keywords_checked(function, ["comm", *(part.name for part in fields(Options))])
