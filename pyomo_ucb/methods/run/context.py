"""The options, ranks, clock, log and checkpoint that one call of the library works with."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from pyomo_ucb import checks
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.mpi import SERIAL, Comm, world
from pyomo_ucb.errors import OptionError, StoppedError
from pyomo_ucb.methods.run.checkpoint import UNSAVED, Checkpoint, Section
from pyomo_ucb.methods.run.progress import Iteration, Progress
from pyomo_ucb.program.program import check_same_everywhere, digest

METHODS = ("auto", "extensive", "lshaped", "ph")
_ROUND = 1.0  # seconds between the meetings of ranks that share replications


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
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise OptionError(f"checkpoint must be a file's path, not {self.checkpoint!r}.")
        if not (self.progress in (None, True, False) or callable(self.progress)):
            raise OptionError(f"progress must be True, False, None or a function, not {self.progress!r}.")


def takes_options(function: Callable[checks.P, checks.R]) -> Callable[checks.P, checks.R]:
    """For a public function whose `**options` go to `start`."""
    return checks.keywords_checked(function, ["comm", *(part.name for part in fields(Options))])


@dataclass(frozen=True)
class Replications:
    """`values[i]` is replication i's result. Fewer than were asked for are the first ones, and `status` says why."""

    values: Floats
    status: str  # "complete", "time_limit" or "interrupted"


@dataclass
class Run:
    """Open one with `start`. Methods read their options here, and ask here whether to stop."""

    options: Options
    comm: Comm
    progress: Progress
    began: float = field(default_factory=time.monotonic)
    interrupt: threading.Event = field(default_factory=threading.Event)
    iterations: int = 0  # with those of the run that this one resumes
    history: list[Iteration] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    store: Checkpoint | None = None
    sharing: bool = False  # whether many tasks will follow on one program
    solvers: list[Any] = field(default_factory=list)  # the Pyomo solver, once it is made; inner runs share it

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    @property
    def remaining(self) -> float:
        return np.inf if self.options.time_limit is None else self.options.time_limit - self.seconds

    def expired(self) -> bool:
        """Whether this rank is out of time or was interrupted. For a solver's callback; not collective."""
        return self.interrupt.is_set() or self.remaining <= 0

    def stop_reason(self, iterations: int = 0) -> str | None:
        """The status to stop with after this many iterations, if any; the same on every rank. Collective."""
        flags = self.comm.allgather((self.interrupt.is_set(), self.remaining <= 0))
        if any(interrupted for interrupted, _ in flags):
            return "interrupted"
        if any(late for _, late in flags):
            return "time_limit"
        limit = self.options.max_iterations
        return "iteration_limit" if limit is not None and iterations >= limit else None

    def record(self, objective: float, bound: float, gap: float) -> None:
        """Count and log one iteration: the best objective and bound so far, in the minimising sense."""
        sense = self.progress.sense
        self.iterations += 1
        step = Iteration(self.iterations, self.seconds, sense * objective, sense * bound, gap)
        self.history.append(step)
        self.progress.iteration(step)

    def note(self, text: str) -> None:
        """Something that the user must be told with the result."""
        if text not in self.notes:
            self.notes.append(text)

    def inner(self, comm: Comm = SERIAL, **options: Any) -> "Run":
        """A silent run for one step or replication, on this clock, and by default on this rank alone."""
        changed = replace(self.options, checkpoint=None, progress=False, **options)
        return Run(changed, comm, Progress(False, self.began), self.began, self.interrupt, solvers=self.solvers)

    def identify(self, parts: Callable[[], list[Any]]) -> None:
        """Say what is being computed: ranks must agree on it, and a checkpoint must be of it. Collective.

        `parts` gives arrays, or objects with a faithful repr, that do not depend on the number of ranks.
        """
        if self.comm.size == 1 and self.options.checkpoint is None:
            return
        identity = digest(parts())
        check_same_everywhere(self.comm, [identity], "formulations or options")
        if self.options.checkpoint is not None:
            self.store = Checkpoint(self.options.checkpoint, identity, self.comm)

    def section(self, kind: str) -> Section:
        """The next step's part of the checkpoint. Steps must come in the same order in every run."""
        return UNSAVED if self.store is None else self.store.section(kind)

    def replicate(self, function: Callable[[int], Any], count: int, label: str) -> Replications:
        """`function(i)` for each i below `count`, spread over ranks, shown and checkpointed. Collective.

        `function` runs on one rank: it uses `inner()` and serial programs, seeds by i, and returns numbers
        of one shape. A limit or an interrupt ends the work early; StoppedError if nothing is finished.
        """
        section = self.section(label)
        saved = section.load()
        done: dict[int, Any] = dict(zip(saved["index"].tolist(), saved["values"], strict=True)) if saved else {}
        pending = iter([at for at in range(count) if at not in done][self.comm.rank :: self.comm.size])
        status = None
        with self.progress.bar(label, count, len(done)) as advance:
            while len(done) < count and not status:
                fresh, began = {}, time.monotonic()
                for at in pending:
                    try:
                        value = np.asarray(function(at), dtype=float)
                    except StoppedError:
                        if not self.expired():
                            raise
                    if self.expired():  # its solves may have been cut short
                        break
                    fresh[at] = value
                    self.comm.poll()
                    if time.monotonic() - began > _ROUND:
                        break
                for part in self.comm.allgather(fresh):
                    done.update(part)
                    advance(len(part))
                status = self.stop_reason()
                state = lambda: {"index": np.array(list(done)), "values": np.array(list(done.values()))}  # noqa: E731
                section.save(state, force=bool(status) or len(done) == count)
        finished = next((at for at in range(count) if at not in done), count)
        if count and not finished:
            raise StoppedError(f"Stopped ({status}) before any of the {label} was finished. Allow more time.")
        if finished < count:
            self.note(f"Stopped ({status}) after {finished:,} of {count:,} {label}: the figures rest on those alone.")
        values = np.array([done[at] for at in range(finished)])
        return Replications(values, "complete" if finished == count else str(status))


@contextmanager
def start(comm: Any = None, **options: Any) -> Iterator[Run]:
    """A run over `comm` (by default all ranks). Inside it, an error on one rank is raised on all, and a
    first Ctrl-C or SIGTERM only asks the work to stop."""
    ranks = world(comm)
    with ranks.guard(), ExitStack() as stack:
        checked, began = Options(**options), time.monotonic()
        run = Run(checked, ranks, Progress(checked.progress if ranks.rank == 0 else False, began), began)
        stack.enter_context(_signals_caught(run.interrupt))
        if ranks.size > 1:
            from threadpoolctl import threadpool_limits

            stack.enter_context(threadpool_limits(1))  # the ranks already fill the cores
            agreed = replace(checked, progress=None, time_limit=None)
            check_same_everywhere(ranks, [agreed], "options")
        yield run


@contextmanager
def _signals_caught(interrupt: threading.Event) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    first: list[float] = []

    def handle(number: int, frame: Any) -> None:
        first.append(time.monotonic())
        interrupt.set()
        # A launcher may pass one Ctrl-C on twice, so only a later one means "now".
        if number == signal.SIGINT and first[-1] - first[0] > 1:
            raise KeyboardInterrupt

    previous = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    previous = {number: handler for number, handler in previous.items() if handler is not None}
    for number in previous:
        signal.signal(number, handle)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
