"""Stop an outside solver, whether it is a library in this process or a program that Pyomo has started."""

import contextlib
import signal
from typing import Any

import psutil


class Stopper:
    """For one solve on one of Pyomo's interfaces."""

    def __init__(self, interface: Any) -> None:
        self._interface = interface
        self._asked: set[int] = set()
        self._aborter = None
        held: Any = getattr(interface, "_solver_model", None)
        if hasattr(held, "use_aborter"):  # CPLEX must be given one beforehand
            import cplex

            self._aborter = held.get_aborter() or held.use_aborter(cplex.Aborter())
            self._aborter.clear()

    def ask(self) -> None:
        """Ask it to stop with the best answer that it has. This may be called again and again."""
        if self._aborter is not None:
            self._aborter.abort()
        held: Any = getattr(self._interface, "_solver_model", None)
        for name in ("terminate", "interruptSolve"):  # Gurobi, SCIP
            with contextlib.suppress(Exception):
                getattr(held, name)()
        if hasattr(held, "setOptionValue"):  # HiGHS
            held.setOptionValue("time_limit", 0.0)
        for program in self._programs():
            if program.pid not in self._asked:
                self._asked.add(program.pid)
                with contextlib.suppress(psutil.Error, ValueError):
                    program.send_signal(signal.SIGINT)

    def kill(self) -> None:
        for program in self._programs():
            with contextlib.suppress(psutil.Error):
                program.kill()

    def _programs(self) -> list[psutil.Process]:
        """This process's children that run the interface's command, and theirs. No other is touched."""
        command = getattr(getattr(self._interface, "_command", None), "cmd", None) or ()
        files = {word for word in map(str, command) if ".pyomo." in word or word.endswith((".script", ".nl"))}
        found = []
        for child in psutil.Process().children() if files else ():
            with contextlib.suppress(psutil.Error):
                if files & set(child.cmdline()):
                    found += [child, *child.children(recursive=True)]
        return found
