"""Run an external solver so that it can be stopped, whether it is a library in this process or a program."""

import contextlib
import signal
import threading
from collections.abc import Callable
from typing import Any

import psutil

from pyomo_ucb import clock
from pyomo_ucb.backends.external.dialects import Dialect
from pyomo_ucb.backends.internals.interfaces import command_of, held_model, no_files_left, start_intercepted
from pyomo_ucb.backends.internals.patches import Captures, cplex_signals_left_alone, logs_silenced
from pyomo_ucb.backends.watch import LeftBehind, watched

_PATIENCE = 0.6  # of the run's grace: how long a search has to hand in its best point
_LONGEST_GRACE = 30.0  # seconds


class _TooLate(Exception):
    """The time ran out while Pyomo was writing the model."""


class Watch:
    """One solve on one of Pyomo's interfaces. `limit` is called with the seconds left, just before the solver starts.

    A `search` ends at the soft deadline, and any other solve at the hard one.
    """

    def __init__(self, interface: Any, dialect: Dialect, search: bool, limit: Callable[[float], None]) -> None:
        self._interface, self._dialect, self._search, self._limit = interface, dialect, search, limit
        self._clock = clock.current()
        self._was_interrupted = self._clock.interrupted
        self._asked: set[int] = set()
        self._library: Any = None  # the solver's own model, where the interface keeps none
        self._aborter: Any = None
        self._captures = Captures(is_needed=not dialect.is_silent)
        self.is_left_behind = False

    def remaining(self) -> float:
        return self._clock.remaining(grace=not self._search)

    @property
    def is_cut_short(self) -> bool:
        """A terminal sends Ctrl-C to the solver's program too, whether or not this solve may go on."""
        return self.remaining() <= 0 or (self._clock.interrupted and not self._was_interrupted)

    def results(self, solve: Callable[[], Any]) -> Any:
        """What `solve` returns; None if the solver was stopped and left nothing."""
        if self.remaining() <= 0:
            return None
        try:
            return watched(lambda: self._prepared(solve), self._patience, self._end)
        except LeftBehind:
            self.is_left_behind = True
        except Exception as error:
            if not (self.is_cut_short or "Timeout" in type(error).__name__):
                raise
        finally:
            self._captures.release()
        return None

    def _prepared(self, solve: Callable[[], Any]) -> Any:
        self._limit(self.remaining())
        with contextlib.ExitStack() as stack:
            stack.enter_context(no_files_left())
            stack.enter_context(logs_silenced())
            stack.enter_context(self._captures.controlled())
            stack.enter_context(start_intercepted(self._interface, self._launch, self._create, self._fill))
            if hasattr(self.held, "use_aborter"):
                self._give_cplex_an_aborter()
                stack.enter_context(cplex_signals_left_alone())
            return solve()

    def _give_cplex_an_aborter(self) -> None:
        """It cannot be given one once it runs."""
        import cplex

        self._aborter = self.held.get_aborter() or self.held.use_aborter(cplex.Aborter())
        self._aborter.clear()

    def _launch(self, command_line: Callable[..., Any], *arguments: Any) -> Any:
        """Writing a large model takes long, and the program's own limit counts only from here."""
        if self.remaining() <= 0:
            raise _TooLate
        self._limit(self.remaining())
        return command_line(*arguments)

    def _create(self, create: Callable[..., Any], *arguments: Any) -> Any:
        library, *others = create(*arguments)
        if self.remaining() <= 0:
            raise _TooLate
        self._library = library
        return _Unlocked(library) if hasattr(library, "optimizeNogil") else library, *others

    def _fill(self, add_block: Callable[..., Any], *arguments: Any) -> Any:
        """HiGHS prints its banner at the first edit, before Pyomo has given it any option."""
        if hasattr(self.held, "setOptionValue"):
            self.held.setOptionValue("output_flag", False)
        return add_block(*arguments)

    @property
    def held(self) -> Any:
        """The model inside a solver that is a library; else None."""
        return held_model(self._interface) if self._library is None else self._library

    def _patience(self) -> float:
        """The seconds until the solver is ended by force. Once its time is up, it is asked to stop."""
        if self._dialect.takes_ctrl_c:
            _take_back_ctrl_c()
        remaining = self.remaining()
        if remaining > 0:
            return remaining
        if self._dialect.answers_interrupt:
            self._ask()
        elif self._clock.interrupted:
            return remaining
        grace = min(self._clock.remaining(grace=True) - remaining, _LONGEST_GRACE)
        return remaining + _PATIENCE * grace

    def _ask(self) -> None:
        """Ask it to stop with the best answer that it has. This may be called again and again."""
        if self._aborter is not None:
            self._aborter.abort()
        held = self.held
        for name in ("terminate", "interruptSolve", "interrupt"):  # Gurobi, SCIP, Xpress
            with contextlib.suppress(Exception):
                getattr(held, name)()
        if hasattr(held, "setOptionValue"):  # HiGHS
            held.setOptionValue("time_limit", 0.0)
        for program in self._programs():
            if program.pid not in self._asked:
                self._asked.add(program.pid)
                with contextlib.suppress(psutil.Error, ValueError):
                    program.send_signal(signal.SIGINT)

    def _end(self) -> None:
        self._ask()
        for program in self._programs():
            with contextlib.suppress(psutil.Error):
                program.kill()

    def _programs(self) -> list[psutil.Process]:
        """This process's children that run the interface's command, and theirs. No other is touched."""
        files = {word for word in command_of(self._interface) if ".pyomo" in word or word.endswith((".script", ".nl"))}
        found = []
        for child in psutil.Process().children() if files else ():
            with contextlib.suppress(psutil.Error):
                if files & set(child.cmdline()):
                    found += [child, *child.children(recursive=True)]
        return found


def _take_back_ctrl_c() -> None:
    """Install Python's handler again. Xpress puts its own in its place for each solve, and that ends the process."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)


class _Unlocked:
    """A PySCIPOpt model that solves in silence, lets other threads run meanwhile, and leaves Ctrl-C to us."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def optimize(self) -> None:
        self._model.setParam("misc/catchctrlc", False)
        self._model.hideOutput()
        self._model.optimizeNogil()
