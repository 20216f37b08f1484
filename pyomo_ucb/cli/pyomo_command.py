"""`pyomo ucb ...`, the same as `pyomo-ucb ...`. Pyomo imports this through the `pyomo.command` entry point."""

import argparse
from typing import Any

from pyomo.scripting.pyomo_parser import add_subparser

from pyomo_ucb.cli.main import main


def _run(options: Any) -> int:
    return main(options.words)


# With another prefix than "-", every flag is left to `main`.
_parser = add_subparser(
    "ucb", func=_run, help="Decide from scarce data with pyomo_ucb.", add_help=False, prefix_chars="\0"
)
_parser.add_argument("words", nargs=argparse.REMAINDER)
