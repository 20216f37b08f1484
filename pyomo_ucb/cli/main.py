"""The `pyomo-ucb` command. It exits 0 with an answer, 2 for bad input, 3 if a guard fails, and 1 otherwise.

The library is imported only once there is work for it, so that --help answers at once.
"""

import contextlib
import io
import sys
from collections.abc import Sequence
from typing import NoReturn

from pyomo_ucb.cli.subcommands import help_for
from pyomo_ucb.launch import import_scipy_alone, launched_rank


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if text := help_for(words):
        if launched_rank() == 0:
            with contextlib.suppress(BrokenPipeError):
                sys.stdout.write(f"{text}\n")
        return 0
    import_scipy_alone()
    from pyomo_ucb.cli.running import run

    return run(words)


def command() -> NoReturn:
    """The program itself. It alone may change the process, which it ends; `main` leaves all as it was."""
    if help_for(sys.argv[1:]):
        sys.exit(main())
    import_scipy_alone()
    from pyomo_ucb.cli.running import leave

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a name that the terminal's encoding lacks
    leave(main())
