"""The flags that several subcommands share. So that --help is quick, this imports nothing of the library."""

import argparse
import re
from collections.abc import Iterable
from typing import Any, NoReturn

from pyomo_ucb.errors import OptionError

_MOST_NUMBERS = 100_000
_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
_SEVERAL: dict[str, Any] = {"action": "extend", "nargs": "+"}
Arguments = dict[str, Any]  # only the flags that were given


class Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"allow_abbrev": False, "argument_default": argparse.SUPPRESS, **keywords})
        self._negative_number_matcher = re.compile(r"-(?:\.?\d|inf)")  # so that -inf and -1,-2 are values

    def error(self, message: str) -> NoReturn:
        raise OptionError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def numbers(text: str) -> list[float]:
    """1,2,3; or FIRST:LAST:COUNT for evenly spaced ones."""
    if text.count(":") == 2:
        first, last, count = text.split(":")
        if not 1 <= int(count) <= _MOST_NUMBERS:
            raise OptionError(f"COUNT must be an integer from 1 to {_MOST_NUMBERS:,}, not {count}.")
        step = (float(last) - float(first)) / max(int(count) - 1, 1)
        return [round(float(first) + at * step, 12) for at in range(int(count))]
    return [float(part) for part in text.split(",")]


def pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name.strip(), value.strip()


def pairs(text: str) -> list[tuple[str, str]]:
    """NAME=VALUE, or several with commas between them."""
    return [pair(part) for part in re.split(r",(?=[^,=\[\]]+(?:\[[^\]]*\])?=)", text)]


def names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def window(text: str) -> int | None:
    return None if text.lower() in ("all", "none") else int(text)


def flat(lists: Iterable[list[Any]]) -> list[Any]:
    return [value for each in lists for value in each]


def given(arguments: Arguments, *names: str) -> Arguments:
    return {name: arguments[name] for name in names if name in arguments}


def add_problem_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a Python file or module with a Pyomo model or a builder, an mpi-sppy module, or an SMPS core",
    )
    add = parser.add_argument_group("model").add_argument
    add("--first-stage", action="append", metavar="NAME", help="for a model that is not annotated; repeatable")
    add("--uncertain", action="append", metavar="NAME", help="a Param, or a builder's column; repeatable")
    add("--expectation", action="append", metavar="CONSTRAINT", help="it must hold on average; repeatable")
    add("--cvar", action="append", metavar="CONSTRAINT=LEVEL", help="on average over the worst scenarios; repeatable")
    add("--chance", action="append", metavar="CONSTRAINT=PROBABILITY", help="in this share of scenarios; repeatable")
    add("--builder", metavar="NAME", help="a function in MODEL that makes the model of one observation")
    add("--instance", action="append", metavar="FILE", help="the .dat file of an AbstractModel; repeatable")
    add("--scenario-tree", metavar="FILE", help="ScenarioStructure.dat, where MODEL is PySP's ReferenceModel.py")
    add("--support", nargs=2, type=numbers, metavar=("LOWER", "UPPER"), help="each a number, or a list: 0,0 20,14")
    add("--support-of", nargs=3, action="append", metavar=("NAME", "LOWER", "UPPER"), help="by name; repeatable")
    add("--num-scens", type=int, help="for an mpi-sppy module, whose own options are taken too")
    add("--samples", type=int, help="draw this many of an SMPS problem's scenarios")
    add("--stoch", metavar="FILE", help="the SMPS stoch file, where there are several")
    add("--seed", type=int, help="for everything random; by default 0")
    add = parser.add_argument_group("data").add_argument
    add("--data", action="append", metavar="FILE", help="CSV, a workbook, JSON or Parquet; several are joined")
    add("--column", type=pair, action="append", metavar="PARAM=HEADER", help="repeatable")
    add("--probabilities", metavar="HEADER", help="the column of the observations' probabilities, or: equal")
    add("--decimal", metavar="MARK", help=". or , where the file leaves that open")
    add("--sheet", help="of a workbook")
    add("--layout", help="wide, long, transposed, series or plain, where the table leaves that open")
    add("--items", type=names, action="append", metavar="HEADER", help="the column that names a long table's items")
    add("--time", metavar="HEADER", help="the column that orders the observations; for SMPS, the time file")
    add("--dayfirst", **_SWITCH, help="whether 01/02/2024 is in February, where the dates leave that open")
    add("--absent", metavar="zero", help="the table lists only the items that sold, so an absent row means 0")
    add("--period", help="sum a log of transactions by day, week, month or a pandas alias")
    add("--missing", metavar="drop|impute", help="leave out the observations that lack a value, or estimate it")
    add("--censored", action="append", metavar="[PARAM=]HEADER", help="flags the periods that sold out; repeatable")
    add("--feature", "--features", **_SEVERAL, type=names, metavar="HEADER", help="known before the decision")
    add("--known", **_SEVERAL, type=names, metavar="PARAM", help="read for each period, and known before the decision")
    add(
        "--given", **_SEVERAL, type=pairs, metavar="NAME=VALUE", help="the features and known Params of the next period"
    )
    add(
        "--window",
        type=window,
        metavar="COUNT",
        help="how many of the latest observations to predict or backtest from, or: all",
    )


def add_run_flags(parser: argparse.ArgumentParser, solves: bool = True, method: bool = True) -> None:
    add = parser.add_argument_group("solving").add_argument
    if solves and method:
        add("--method", help="auto, extensive, lshaped, ph; by default auto")
        add("--no-fallback", dest="fallback", action="store_false", help="run that method alone, even if it stalls")
        add("--batch-size", type=int, help="scenarios in a subproblem of ph")
        add("--rho", type=float, help="ph's penalty on the decision")
        add("--sigma", type=float, help="ph's penalty on the costs")
    if solves:
        add("--gap", type=float, help="relative; by default 1e-6")
        add("--max-iterations", type=int)
        add(
            "--solver-option",
            "--solver-options",
            dest="solver_options",
            type=pair,
            action="append",
            metavar="NAME=VALUE",
        )
    add("--solver", help="any Pyomo solver's name; by default HiGHS")
    add("--time-limit", type=float, metavar="SECONDS")
    add("--checkpoint", metavar="FILE", help="kept up to date; the same command resumes from it")
    add("--progress", **_SWITCH, help="log on standard error; by default only long runs do")


def add_formulation_flags(parser: argparse.ArgumentParser, several: bool = False) -> None:
    """With `several`, the flags that can be swept take lists."""
    add = parser.add_argument_group("formulation").add_argument
    swept: Any = {"type": numbers, "nargs": "+", "action": "extend"} if several else {"type": float}
    add(
        "--formulation",
        action="append",
        help="saa, smoothed, apub, tro, robust-saa, hoeffding, betting, scenario, validated; by default apub",
    )
    add("--confidence", **swept, help="by default 0.95")
    add("--certify", type=float, metavar="CONFIDENCE", help="a certificate earned out of sample, for any formulation")
    add("--no-certify", dest="certify", action="store_false", help="no certificate, and none of its cost")
    add("--scenarios", type=int, help="smoothed: how many to draw from the fitted distribution")
    add("--resamples", type=int, help="apub")
    add("--counts", metavar="FILE", help="apub: explicit resamples")
    add("--theta", **swept, help="tro: the weight of the worst case")
    add(
        "--shape",
        help="tro: total-variation, burg, kl, chi2, modified_chi2, phi, cvar, worst-case, wasserstein, "
        "mean-variance, mean-interval",
    )
    add("--radius", **swept, help="of the shape")
    add("--level", **swept, help="of the shape cvar")
    add("--kind", help="of the shape phi: burg, kl, chi2, modified_chi2")
    add("--norm", type=float, help="of the shape wasserstein: 1, 2 or inf")
    add("--on-sample", **_SWITCH, help="wasserstein moves mass between the observations only")
    add("--test", help="robust-saa: chi2, g, ks, kuiper, cvm, watson, ad, lcx, lcx_full, moments")
    add("--threshold", **swept, help="robust-saa: instead of the confidence's")
    add("--points", nargs="+", action="extend", help="robust-saa: the finite support, as numbers or a file")
    add("--second-moment", type=float, help="robust-saa with lcx")
    add("--shuffle", **_SWITCH, help="hoeffding, betting, validated")
    add("--discard", type=int, help="scenario")
    add("--probability", type=float, help="validated")
    add("--path", help="validated: scenario, fast, saa, phi, wasserstein, moment, polyhedral, ellipsoid")
    add("--validator", help="validated: supremum, normalized, univariate, binomial")
    add("--split", type=float, help="validated: the share of the observations that builds the path")
    add("--mesh", type=numbers, nargs="+", action="extend", help="validated: the path's parameters")
    add("--divergence", help="validated: the ball of the path phi")
    add("--anchor", type=pair, action="append", metavar="NAME=VALUE", help="validated: a safe decision for fast")
