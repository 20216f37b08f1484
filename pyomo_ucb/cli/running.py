"""Run one subcommand, write what it finds, and turn any error into a message and an exit code."""

import contextlib
import io
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

from pyomo_ucb import checks, views
from pyomo_ucb.backends.mpi import finalize, is_echo, world
from pyomo_ucb.backends.watch import any_left_running
from pyomo_ucb.cli.commands import CALLS
from pyomo_ucb.cli.flags import Arguments
from pyomo_ucb.cli.loading import Source
from pyomo_ucb.cli.subcommands import OUTPUTS, overview, parser_of
from pyomo_ucb.errors import Error, NothingPassedError, OptionError, SolverError, UserCodeError
from pyomo_ucb.files import check_writable, replacing


def _check_outputs(arguments: Arguments) -> None:
    taken: dict[Path, str] = {
        Path(arguments[name]).resolve(): name
        for name in ("model", "new_data", "checkpoint", "scenario_tree")
        if name in arguments
    }
    taken |= {Path(path).resolve(): name for name in ("data", "instance") for path in arguments.get(name, ())}
    for name in (name for name in OUTPUTS if name in arguments):
        path = Path(arguments[name])
        check_writable(path, f"--{name}")
        if taken.setdefault(path.resolve(), name) != name and not path.is_char_device():
            raise OptionError(
                f"--{name} would overwrite {path}, the {taken[path.resolve()]} file. Choose another path."
            )
    if "plot" in arguments:
        checks.choice("kind of plot file", Path(arguments["plot"]).suffix.lower(), (".png", ".svg", ".pdf"))


def _write(outcome: Any, arguments: Arguments) -> None:
    """The files first, as they hold more than is printed; but a failure to write one must not lose the rest."""
    try:
        for name, write in (("json", "save"), ("csv", "to_csv"), ("report", "report")):
            if name in arguments:
                getattr(outcome, write)(arguments[name])
        if "plot" in arguments:
            with replacing(arguments["plot"]) as file:
                views.figure(outcome).savefig(file, format=Path(arguments["plot"]).suffix[1:].lower(), dpi=150)
    finally:
        print(outcome, flush=True)


def _run(words: list[str]) -> None:
    comm = world()
    with comm.guard(), _warnings_held() as held:
        if not words:
            raise OptionError(f"Name a command.\n{overview()}")
        name = words[0].replace("_", "-")
        checks.choice("command", name, CALLS)
        source = Source(words[1:], parser_of(name))
        if comm.rank == 0:
            _check_outputs(source.arguments)
        comm.broadcast(None)
        outcome = CALLS[name](source, source.arguments)
        if held:
            printed = "".join(str(outcome).split())
            held[:] = [text for text in held if "".join(text.split()) not in printed]
    if comm.rank == 0:
        _write(outcome, source.arguments)


@contextlib.contextmanager
def _warnings_held() -> Iterator[list[str]]:
    """Those that are still in the list at the end are then shown, once each."""
    held: list[str] = []
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: held.append(str(message))
            yield held
    finally:
        for text in dict.fromkeys(held if world().rank == 0 else ()):
            print(f"pyomo-ucb: warning: {text}", file=sys.stderr)


def _report(error: BaseException, debug: bool) -> None:
    if debug:
        traceback.print_exception(error)
    elif isinstance(error, UserCodeError):
        print(error.trace, end="", file=sys.stderr)
    message = str(error)
    if isinstance(error, KeyboardInterrupt | MemoryError):
        message = (
            "Interrupted."
            if isinstance(error, KeyboardInterrupt)
            else "Out of memory. Use more ranks or fewer scenarios."
        )
    elif not isinstance(error, Error):
        message = f"Unexpected {type(error).__name__}: {error}. --debug shows where it arose."
    print(f"pyomo-ucb: error: {message}", file=sys.stderr, flush=True)


def leave(code: int) -> NoReturn:
    """Without waiting for a solver that has ignored its limit."""
    if any_left_running():
        sys.stdout.flush()
        sys.stderr.flush()
        finalize()
        os._exit(code)
    sys.exit(code)


def run(words: list[str]) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal's encoding lacks
    try:
        _run(words)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (Exception, KeyboardInterrupt) as error:
        if not is_echo(error):
            _report(error, "--debug" in words)
        return (
            1
            if isinstance(error, SolverError | UserCodeError | NothingPassedError) or not isinstance(error, Error)
            else 2
        )
    return 0
