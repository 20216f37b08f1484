"""The options, ranks, clock, log and checkpoint that one call of the library works with."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends import highs_options
from pyomo_ucb.backends.external.solver import HIGHS
from pyomo_ucb.backends.mpi import SERIAL, Comm, world
from pyomo_ucb.clock import Clock, running
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.methods.run.checkpoint import UNSAVED, Checkpoint, Identity, Section
from pyomo_ucb.methods.run.options import Options
from pyomo_ucb.methods.run.progress import Iteration, Progress
from pyomo_ucb.methods.run.signals import exit_if_terminated, signals_caught
from pyomo_ucb.program.cache import Cache
from pyomo_ucb.program.hashes.identity import check_same_everywhere
from pyomo_ucb.program.program import Program
from pyomo_ucb.stage import Stage

_ROUND = 1.0  # seconds between the meetings of ranks that share replications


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
    clock: Clock
    iterations: int = 0  # with those of the run that this one resumes
    history: list[Iteration] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    store: Checkpoint | None = None
    start: Floats | None = None  # the user's starting decision. Inner runs do not get it
    sharing: bool = False  # whether many tasks will follow on one program
    shared: Cache = field(default_factory=Cache)  # with inner runs: the Pyomo solver, once it is made
    stages: list[Stage] = field(default_factory=list)
    winner: str | None = None  # the method that finished a task after another had been slow. Inner runs start with it

    @property
    def seconds(self) -> float:
        return self.clock.seconds

    def expired(self) -> bool:
        """Whether this rank is out of time or was interrupted. Not collective."""
        return self.clock.remaining() <= 0

    def stop_reason(self, iterations: int = 0) -> str | None:
        """The status to stop with after this many iterations, if any; the same on every rank. Collective."""
        mine = "interrupted" if self.clock.interrupted else "time_limit" if self.expired() else None
        reasons = self.comm.allgather(mine)
        if any(reasons):
            return "interrupted" if "interrupted" in reasons else "time_limit"
        limit = self.options.max_iterations
        return "iteration_limit" if limit is not None and iterations >= limit else None

    def begin(self, sense: int, notes: Iterable[str]) -> float:
        """Start the log of one result afresh; returns the seconds so far."""
        self.iterations, self.history, self.notes, self.progress.sense = 0, [], list(notes), sense
        self.stages, self.winner = [], None
        return self.seconds

    def record(self, objective: float, bound: float, gap: float) -> None:
        """Count and log one iteration: the best objective and bound so far, in the minimising sense."""
        sense = self.progress.sense
        self.iterations += 1
        step = Iteration(self.iterations, self.seconds, sense * objective, sense * bound, gap)
        self.history.append(step)
        self.progress.iteration(step)

    def record_stage(self, method: str, reason: str, seconds: float, objective: float, bound: float) -> None:
        """Log one strategy's turn, in the minimising sense. A series of tasks that go the same way is one stage."""
        if self.stages and (self.stages[-1].method, self.stages[-1].reason) == (method, reason):
            seconds += self.stages.pop().seconds
        sense = self.progress.sense
        self.stages.append(Stage(method, reason, seconds, float(sense * objective), float(sense * bound)))

    def withdraw_bounds(self) -> None:
        """Strike the bounds from the history, as they have turned out not to be proved."""
        no_bound = -self.progress.sense * np.inf
        self.history[:] = [step._replace(bound=no_bound, gap=np.inf) for step in self.history]
        self.stages[:] = [replace(stage, bound=no_bound) for stage in self.stages]

    def note(self, text: str) -> None:
        """Something that the user must be told with the result."""
        if text not in self.notes:
            self.notes.append(text)

    def inner(self, comm: Comm = SERIAL, **options: Any) -> "Run":
        """A silent run for one step or replication, on this clock, and by default on this rank alone."""
        changed = replace(self.options, checkpoint=None, progress=False, **options)
        silent = Progress(False, self.clock.began)
        return Run(changed, comm, silent, self.clock, shared=self.shared, winner=self.winner)

    def built_in(self, **options: Any) -> "Run":
        """An inner run on all ranks, for a task of a method's own, by whichever built-in method suits it."""
        plain = dict.fromkeys(("solver", "solver_options", "batch_size", "rho", "sigma"))
        return self.inner(self.comm, **{"method": "auto", "fallback": True, **plain, **options})

    def identify(self, parts: Callable[[], list[Any]]) -> None:
        """Say what is being computed: ranks must agree on it, and a checkpoint must be of it. Collective.

        `parts` gives what `Identity` takes.
        """
        if self.comm.size == 1 and self.options.checkpoint is None:
            return
        identity = Identity(parts())
        check_same_everywhere(self.comm, [identity.outline], "formulations or options")
        if self.options.checkpoint is not None:
            self.store = Checkpoint(self.options.checkpoint, identity, self.comm, self.note)

    def section(self, kind: str = "", program: Program | None = None) -> Section:
        """The next step's part of the checkpoint. Steps must come in the same order in every run."""
        return UNSAVED if self.store is None else self.store.section(kind, program)

    def replicate(
        self,
        function: Callable[[int], Any],
        count: int,
        label: str,
        *,
        mine: Iterable[int] | None = None,
        together: bool = False,
    ) -> Replications:
        """`function(i)` for each i below `count`, spread over ranks, shown and checkpointed. Collective.

        `function` runs on one rank: it uses `inner()` and serial programs, seeds by i, and returns numbers
        of one shape. A limit or an interrupt ends the work early; StoppedError if nothing is finished.

        The ranks take turns, unless each is told which i are `mine`. With `together`, `function` is collective.
        """
        section = self.section(label)
        saved = section.load()
        done: dict[int, Any] = dict(zip(saved["index"].tolist(), saved["values"], strict=True)) if saved else {}
        left = [at for at in (range(count) if mine is None else mine) if at not in done]
        pending = iter(left[self.comm.rank :: self.comm.size] if mine is None and not together else left)
        status = None
        with self.progress.bar(label, count, len(done)) as advance:
            while len(done) < count and not status:
                fresh = self._one_together(function, next(pending)) if together else self._round(function, pending)
                done.update(fresh)
                advance(len(fresh))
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

    def _round(self, function: Callable[[int], Any], pending: Iterator[int]) -> dict[int, Floats]:
        """What all the ranks finish until they next meet."""
        fresh, began = {}, time.monotonic()
        for at in pending:
            try:
                self.comm.poll()
                value = np.asarray(function(at), dtype=float)
            except StoppedError:
                if not self.expired():
                    raise
            if self.expired():  # its solves may have been cut short
                break
            fresh[at] = value
            if time.monotonic() - began > _ROUND:
                break
        return {at: value for part in self.comm.allgather(fresh) for at, value in part.items()}

    def _one_together(self, function: Callable[[int], Any], at: int) -> dict[int, Floats]:
        try:
            with self.comm.guard():
                value = np.asarray(function(at), dtype=float)
        except StoppedError:
            if not self.stop_reason():
                raise
        return {} if self.stop_reason() else {at: self.comm.broadcast(value)}


@contextmanager
def start(comm: Any = None, **options: Any) -> Iterator[Run]:
    """A run over `comm` (by default all ranks). Inside it, an error on one rank is raised on all, and a
    first Ctrl-C or SIGTERM only asks the work to stop."""
    ranks = world(comm)
    if comm is not SERIAL:  # which no user passes: it marks work on a result that the script already holds
        exit_if_terminated(ranks)
    with ranks.guard(), ExitStack() as stack:
        checked = Options(**options)
        clock = Clock(checked.time_limit)
        run = Run(checked, ranks, Progress(checked.progress if ranks.rank == 0 else False, clock.began), clock)
        stack.enter_context(running(clock))
        stack.enter_context(signals_caught(clock))
        if checked.solver is None or checked.solver in HIGHS:
            stack.enter_context(highs_options.using(checked.solver_options or {}))
        if ranks.size > 1:
            from threadpoolctl import threadpool_limits

            stack.enter_context(threadpool_limits(1))  # the ranks already fill the cores
            agreed = replace(checked, progress=None, time_limit=None)
            check_same_everywhere(ranks, [agreed], "options")
        yield run
