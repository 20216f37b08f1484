"""Each subcommand's own flags, and its help. Like `flags`, this imports nothing of the library."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

from pyomo_ucb.cli.flags import Parser, add_formulation_flags, add_problem_flags, add_run_flags, pair
from pyomo_ucb.version import __version__

OUTPUTS = {
    "json": "save the whole outcome",
    "csv": "save its main table",
    "xlsx": "write a formatted Excel workbook",
    "report": "write a self-contained HTML page",
    "plot": "draw it, as PNG, SVG or PDF",
}
_PAGES = ("report", "plot")


@dataclass(frozen=True)
class Subcommand:
    help: str
    add_flags: Callable[[Parser], None]
    outputs: tuple[str, ...] = ()  # beyond --json, --csv and --xlsx
    has_results: bool = False  # whether its outcome holds solved decisions, each with a gap and perhaps a certificate


def _formulation_and_run_flags(parser: Parser) -> None:
    add_formulation_flags(parser)
    add_run_flags(parser)


def _add_what_if(parser: Parser) -> None:
    add = parser.add_argument_group("what-if").add_argument
    add("--fix", action="append", metavar="NAME=VALUE", help="hold a first-stage variable at a value; repeatable")
    add("--start", action="append", metavar="FILE", help="a decision to start from; or NAME=VALUE, repeatable")


def _solve_flags(parser: Parser) -> None:
    _formulation_and_run_flags(parser)
    _add_what_if(parser)


def _sweep_flags(parser: Parser) -> None:
    parser.epilog = "One of --theta, --confidence, --radius, --level and --threshold takes a list: 0 0.5 1, or 0:1:11."
    add_formulation_flags(parser, several=True)
    add_run_flags(parser)
    _add_what_if(parser)


def _add_decision(parser: Parser, required: bool = True) -> None:
    parser.add_argument(
        "--decision", "--result", action="append", required=required, metavar="FILE",
        help="a saved result, or a JSON, CSV or xlsx file; or NAME=VALUE, repeatable",
    )  # fmt: skip


def _add_against(parser: Parser) -> None:
    parser.add_argument(
        "--against", action="append", metavar="FILE",
        help="the current plan, for the saving over it: a JSON, CSV or xlsx file; or NAME=VALUE, repeatable",
    )  # fmt: skip


def _decide_flags(parser: Parser) -> None:
    parser.epilog = "Without --gap, the solve stops at a small fraction of the sampling error."
    parser.add_argument("--confidence", type=float, help="of the certificate and the saving; by default 0.95")
    _add_against(parser)
    add_run_flags(parser)
    _add_what_if(parser)


def _evaluate_flags(parser: Parser) -> None:
    parser.epilog = "Give --decision twice to compare two plans: the saving is that of the first over the second."
    _add_decision(parser)
    _add_against(parser)
    parser.add_argument("--confidence", type=float, help="of the interval; by default 0.95")
    add_run_flags(parser, method=False)


def _bound_flags(parser: Parser) -> None:
    parser.add_argument("--method", help="bagging, batching, single; by default bagging")
    parser.add_argument("--confidence", type=float, help="by default 0.95")
    parser.add_argument("--size", type=int, help="of a resample or batch")
    parser.add_argument("--resamples", type=int)
    parser.add_argument("--replace", action=argparse.BooleanOptionalAction, help="draw with replacement")
    add_run_flags(parser, method=False)


def _gap_flags(parser: Parser) -> None:
    _add_decision(parser)
    parser.add_argument("--coupling", help="crn, bonferroni; by default crn")
    parser.add_argument(
        "--new-data", metavar="FILE", help="the fresh observations, if --data holds those that chose it"
    )
    _bound_flags(parser)


def _price_flags(parser: Parser) -> None:
    parser.add_argument("--rows", type=int, help="how many observations to add in turn; by default all, up to 200")
    _formulation_and_run_flags(parser)


def _input_flags(parser: Parser) -> None:
    parser.epilog = "MODEL may instead define `simulator`, a pyomo_ucb.input_uncertainty.Simulator."
    _add_decision(parser, required=False)
    parser.add_argument(
        "--method", help="variance (the default); or for an interval fel, eel, bel, percentile or normal"
    )
    parser.add_argument("--input", type=pair, action="append", metavar="NAME=PARAM", help="group Params; repeatable")
    parser.add_argument("--subsample", type=int, help="variance: by default 30; 0 for full resamples")
    parser.add_argument("--resamples", type=int, help="variance, percentile, normal")
    parser.add_argument("--runs", type=int)
    parser.add_argument("--evaluations", type=int, help="for an interval")
    parser.add_argument("--confidence", type=float, help="for an interval")
    add_run_flags(parser, solves=False)


def _study_flags(parser: Parser) -> None:
    parser.epilog = "MODEL must define `sample(size, rng)`. --formulation is repeatable; by default saa and apub."
    parser.add_argument("--size", type=int, required=True, help="observations in each replication")
    parser.add_argument("--replications", type=int, help="by default 200")
    parser.add_argument("--test-size", type=int, help="observations that stand for the true distribution")
    add_formulation_flags(parser, several=True)
    add_run_flags(parser)


def _compare_flags(parser: Parser) -> None:
    parser.add_argument("--confidence", type=float, help="of the certificate; by default 0.95")
    parser.add_argument("--folds", type=int, help="by default 5")
    parser.add_argument(
        "--holdout", type=float, help="a share of the observations to keep out of the choice; by default none"
    )
    parser.add_argument("--ordered", action=argparse.BooleanOptionalAction, help="the observations are in time order")
    add_run_flags(parser)


def _backtest_flags(parser: Parser) -> None:
    parser.epilog = "--formulation is repeatable, and may be decide; by default saa. --window is 120 by default."
    parser.add_argument("--start", type=int, help="observations before the first decision; by default 120, or half")
    parser.add_argument("--every", type=int, help="renew the observations after so many periods; by default 1")
    parser.add_argument(
        "--carry", type=pair, action="append", metavar="PARAM=NAME",
        help="set a Param each period from the last period's variable or Expression; repeatable",
    )  # fmt: skip
    parser.add_argument(
        "--against", action="append", metavar="HEADER",
        help="the current policy: a column of past decisions, VARIABLE=HEADER (repeatable), or a file",
    )  # fmt: skip
    add_formulation_flags(parser)
    add_run_flags(parser)


SUBCOMMANDS = {
    "decide": Subcommand(
        "make the best decision from the data, and certify it", _decide_flags, _PAGES, has_results=True
    ),
    "solve": Subcommand("find the decision under a formulation of your choice", _solve_flags, _PAGES, has_results=True),
    "compare": Subcommand(
        "try every formulation that suits, and recommend one", _compare_flags, _PAGES, has_results=True
    ),
    "backtest": Subcommand("decide for each past period from those before it", _backtest_flags, _PAGES),
    "sweep": Subcommand("value and decision against theta, or a confidence", _sweep_flags, ("plot",), has_results=True),
    "evaluate": Subcommand("what a decision costs on given data", _evaluate_flags),
    "value-of-information": Subcommand(
        "the value of the stochastic solution, and of perfect information", add_run_flags
    ),
    "optimum-bound": Subcommand("a confidence bound on the true optimum", _bound_flags),
    "optimum-interval": Subcommand("a confidence interval for the true optimum", _formulation_and_run_flags),
    "gap-bound": Subcommand("a confidence bound on a decision's distance from the best", _gap_flags),
    "price-of-data": Subcommand("what one more observation is worth", _price_flags),
    "input-uncertainty": Subcommand("which input needs more data", _input_flags),
    "study": Subcommand("how often each certificate holds on a known distribution", _study_flags),
}


def parser_of(name: str) -> Parser:
    command = SUBCOMMANDS[name]
    parser = Parser(prog=f"pyomo-ucb {name}", usage="%(prog)s MODEL [options]", description=command.help)
    add_problem_flags(parser)
    command.add_flags(parser)
    add = parser.add_argument_group("output").add_argument
    for output in ("json", "csv", "xlsx", *command.outputs):
        add(f"--{output}", metavar="FILE", help=OUTPUTS[output])
    add("--table", metavar="NAME", help="another table for --csv, such as observations, duals or expressions")
    if name in ("solve", "decide"):
        add("--duals", action="store_true", help="print the duals and put them in the files, however long they take")
    add("--debug", action="store_true", help="show the traceback of any error")
    if command.has_results:
        guards = parser.add_argument_group(
            "guards", "If one fails, every output is still written, and the exit code is 3."
        )
        guards.add_argument("--require-certificate", action="store_true", help="the decision must have a certificate")
        guards.add_argument("--require-gap", type=float, metavar="G", help="the proved relative gap must be at most G")
    return parser


def overview() -> str:
    lines = [f"  {name:<22}{command.help}" for name, command in SUBCOMMANDS.items()]
    return "\n".join(
        ["usage: pyomo-ucb COMMAND MODEL [options]", "", *lines, "", "pyomo-ucb COMMAND --help lists the options."]
    )


def help_for(words: list[str]) -> str | None:
    """The text, if these words ask for help or for the version."""
    first = words[0].replace("_", "-") if words else ""
    if first == "--version":
        return f"pyomo-ucb {__version__}"
    if first in ("-h", "--help"):
        return overview()
    return parser_of(first).format_help() if first in SUBCOMMANDS and {"-h", "--help"} & set(words) else None
