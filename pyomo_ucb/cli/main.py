"""The `pyomo-ucb` command. It exits 0 with an answer, 2 for bad input, and 1 otherwise."""

import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from pyomo_ucb import checks, views
from pyomo_ucb.backends.mpi import finalize, is_echo, world
from pyomo_ucb.backends.watch import any_left_running
from pyomo_ucb.cli.commands import COMMANDS
from pyomo_ucb.cli.flags import Arguments, Parser, add_problem_flags
from pyomo_ucb.cli.loading import Source
from pyomo_ucb.errors import Error, NothingPassedError, OptionError, SolverError, UserCodeError
from pyomo_ucb.files import check_writable, replacing
from pyomo_ucb.version import __version__

_OUTPUTS = {
    "json": "save the whole outcome",
    "csv": "save its main table",
    "report": "write a self-contained HTML page",
    "plot": "draw it, as PNG, SVG or PDF",
}


def _parser(name: str) -> Parser:
    command = COMMANDS[name]
    parser = Parser(prog=f"pyomo-ucb {name}", usage="%(prog)s MODEL [options]", description=command.help)
    add_problem_flags(parser)
    command.add_flags(parser)
    add = parser.add_argument_group("output").add_argument
    for output in ("json", "csv", *command.outputs):
        add(f"--{output}", metavar="FILE", help=_OUTPUTS[output])
    add("--debug", action="store_true", help="show the traceback of any error")
    return parser


def _overview() -> str:
    lines = [f"  {name:<22}{command.help}" for name, command in COMMANDS.items()]
    return "\n".join(
        ["usage: pyomo-ucb COMMAND MODEL [options]", "", *lines, "", "pyomo-ucb COMMAND --help lists the options."]
    )


def _check_outputs(arguments: Arguments) -> None:
    taken: dict[Path, str] = {
        Path(arguments[name]).resolve(): name
        for name in ("model", "data", "new_data", "checkpoint", "scenario_tree")
        if name in arguments
    }
    taken |= {Path(path).resolve(): "instance" for path in arguments.get("instance", ())}
    for name in (name for name in _OUTPUTS if name in arguments):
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
    with comm.guard():
        if not words:
            raise OptionError(f"Name a command.\n{_overview()}")
        name = words[0].replace("_", "-")
        if words[0] in ("-h", "--help", "--version"):
            text = f"pyomo-ucb {__version__}" if name == "--version" else _overview()
        else:
            checks.choice("command", name, COMMANDS)
            parser = _parser(name)
            text = parser.format_help() if {"-h", "--help"} & set(words) else ""
        if text:
            print(text, file=sys.stdout if comm.rank == 0 else io.StringIO())
            return
        source = Source(words[1:], parser)
        arguments = source.arguments
        if comm.rank == 0:
            _check_outputs(arguments)
        comm.broadcast(None)
        outcome = COMMANDS[name].run(source, arguments)
    if comm.rank == 0:
        _write(outcome, arguments)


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


def command() -> NoReturn:
    """The program itself. It does not wait for a solver that has ignored its limit."""
    code = main()
    if any_left_running():
        sys.stdout.flush()
        sys.stderr.flush()
        finalize()
        os._exit(code)
    sys.exit(code)


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal's encoding lacks
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"pyomo-ucb: warning: {message}", file=sys.stderr)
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
