"""Run one subcommand, write what it finds, and turn any error into a message and an exit code."""

import contextlib
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn

from pyomo_ucb import checks, views
from pyomo_ucb.backends.mpi import finalize, is_echo, world
from pyomo_ucb.backends.watch import any_left_running
from pyomo_ucb.cli.commands import CALLS
from pyomo_ucb.cli.flags import Arguments
from pyomo_ucb.cli.guards import check_guards, unmet
from pyomo_ucb.cli.sources.loading import Source
from pyomo_ucb.cli.subcommands import OUTPUTS, overview, parser_of
from pyomo_ucb.errors import Error, NothingPassedError, OptionError, SolverError, UserCodeError
from pyomo_ucb.files import check_suffix, check_writable, replacing
from pyomo_ucb.report.text import text_table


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
        check_suffix(path, is_workbook=name == "xlsx")
        if taken.setdefault(path.resolve(), name) != name and not path.is_char_device():
            raise OptionError(
                f"--{name} would overwrite {path}, the {taken[path.resolve()]} file. Choose another path."
            )
    if "table" in arguments and "csv" not in arguments:
        raise OptionError("--table chooses what --csv writes. Give --csv FILE too.")
    if "plot" in arguments:
        checks.choice("kind of plot file", Path(arguments["plot"]).suffix.lower(), (".png", ".svg", ".pdf"))


def _save_plot(outcome: Any, path: str) -> None:
    with replacing(path) as file:
        views.figure(outcome).savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)


def _write(outcome: Any, arguments: Arguments) -> list[Exception]:
    """Write every output that can be written, and print the summary. Returns the failures."""
    steps: dict[str, Callable[[Any], object]] = {
        "duals": lambda _: outcome.duals,  # first, so that the files have them
        "json": outcome.save,
        "csv": lambda path: outcome.to_csv(path, arguments.get("table")),
        "xlsx": outcome.to_excel,
        "report": lambda path: outcome.report(path),
        "plot": lambda path: _save_plot(outcome, path),
    }
    failures: dict[str, Exception] = {}
    try:
        for name in (name for name in steps if name in arguments):
            try:
                steps[name](arguments[name])
            except Exception as error:
                failures[name] = error
    finally:
        _print(str(outcome))
    if "duals" in arguments and "duals" not in failures:
        _print("\n" + text_table("Duals", {"constraint": list(outcome.duals), "dual": list(outcome.duals.values())}))
    return list(failures.values())


def _print(text: str) -> None:
    """Whatever the terminal's encoding is, and even if the reader of a pipe has gone."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    with contextlib.suppress(BrokenPipeError):
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _run(words: list[str]) -> int:
    comm = world()
    with comm.guard(), _warnings_held() as held:
        if not words:
            raise OptionError(f"Name a command.\n{overview()}")
        name = words[0].replace("_", "-")
        checks.choice("command", name, CALLS)
        source = Source(words[1:], parser_of(name))
        check_guards(source.arguments)
        if comm.rank == 0:
            _check_outputs(source.arguments)
        comm.broadcast(None)
        outcome = CALLS[name](source, source.arguments)
        if held:
            printed = "".join(str(outcome).split())
            held[:] = [text for text in held if "".join(text.split()) not in printed]
    cause = unmet(outcome, source.arguments)
    failures = _write(outcome, source.arguments) if comm.rank == 0 else []
    for failure in failures:
        _report(failure, "--debug" in words)
    if cause and comm.rank == 0:
        print(f"pyomo-ucb: error: {cause}", file=sys.stderr, flush=True)
    return _exit_code(failures[0]) if failures else 3 if cause else 0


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


def _exit_code(error: BaseException) -> int:
    is_bad_input = isinstance(error, Error) and not isinstance(error, SolverError | UserCodeError | NothingPassedError)
    return 2 if is_bad_input else 1


def leave(code: int) -> NoReturn:
    """End the process, without waiting for a solver that has ignored its limit."""
    try:
        sys.stdout.flush()
    except BrokenPipeError:  # Python would try again as it ends, and complain
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if any_left_running():
        sys.stderr.flush()
        finalize()
        os._exit(code)
    sys.exit(code)


def run(words: list[str]) -> int:
    """Run the command, and return its exit code."""
    try:
        return _run(words)
    except BrokenPipeError:
        return 0
    except (Exception, KeyboardInterrupt) as error:
        if not is_echo(error):
            _report(error, "--debug" in words)
        return _exit_code(error)
