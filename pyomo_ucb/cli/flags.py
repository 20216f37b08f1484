"""The flags that several subcommands share, and the formulations that they describe."""

import argparse
import re
from collections.abc import Iterable
from dataclasses import MISSING, fields
from typing import Any, NoReturn

import numpy as np

from pyomo_ucb import checks
from pyomo_ucb.ambiguity.weights.divergence import KINDS, PhiDivergence
from pyomo_ucb.ambiguity.weights.tails import CVaR, TotalVariation, WorstCase
from pyomo_ucb.errors import OptionError
from pyomo_ucb.formulations.apub import APUB
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.formulations.betting import BettingUCB
from pyomo_ucb.formulations.constraints.paths import PATHS
from pyomo_ucb.formulations.constraints.scenario import ScenarioApproach
from pyomo_ucb.formulations.constraints.validated import Validated
from pyomo_ucb.formulations.constraints.validators import VALIDATORS
from pyomo_ucb.formulations.hoeffding import HoeffdingUCB
from pyomo_ucb.formulations.robust_saa.formulation import TESTS, RobustSAA
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.formulations.tro import TRO, MeanInterval, MeanVariance, Wasserstein
from pyomo_ucb.inputs.tables import read_matrix
from pyomo_ucb.methods.run.options import METHODS, Options

FORMULATIONS: dict[str, Any] = {
    "saa": SAA, "apub": APUB, "tro": TRO, "robust-saa": RobustSAA, "hoeffding": HoeffdingUCB,
    "betting": BettingUCB, "scenario": ScenarioApproach, "validated": Validated,
}  # fmt: skip
SHAPES: dict[str, Any] = {
    "total-variation": TotalVariation, **dict.fromkeys((*KINDS, "phi"), PhiDivergence), "cvar": CVaR,
    "worst-case": WorstCase, "wasserstein": Wasserstein, "mean-variance": MeanVariance, "mean-interval": MeanInterval,
}  # fmt: skip
_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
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
        checks.count("COUNT", int(count), most=100_000)
        return np.linspace(float(first), float(last), int(count)).round(12).tolist()
    return [float(part) for part in text.split(",")]


def pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name.strip(), value.strip()


def flat(lists: Iterable[list[float]]) -> list[float]:
    return [value for each in lists for value in each]


def given(arguments: Arguments, *names: str) -> Arguments:
    return {name: arguments[name] for name in names if name in arguments}


def add_problem_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a Python file or module with a Pyomo model or a builder, an mpi-sppy module, or an SMPS core",
    )
    add = parser.add_argument_group("problem").add_argument
    add("--data", metavar="FILE", help="the observations: CSV, TSV, xlsx or Parquet")
    add("--first-stage", action="append", metavar="NAME", help="for a model that is not annotated; repeatable")
    add("--uncertain", action="append", metavar="NAME", help="a Param, or a builder's column; repeatable")
    add("--builder", metavar="NAME", help="a function in MODEL that makes the model of one row")
    add("--instance", action="append", metavar="FILE", help="the .dat file of an AbstractModel; repeatable")
    add("--scenario-tree", metavar="FILE", help="ScenarioStructure.dat, where MODEL is PySP's ReferenceModel.py")
    add("--support", nargs=2, type=numbers, metavar=("LOWER", "UPPER"), help="each a number, or a list: 0,0 20,14")
    add("--column", type=pair, action="append", metavar="PARAM=HEADER", help="repeatable")
    add("--probabilities", metavar="HEADER", help="the column of the rows' probabilities")
    add("--decimal", metavar="MARK", help=". or , where the file leaves that open")
    add("--sheet", help="of a workbook")
    add("--num-scens", type=int, help="for an mpi-sppy module, whose own options are taken too")
    add("--samples", type=int, help="draw this many of an SMPS problem's scenarios")
    add("--stoch", metavar="FILE", help="the SMPS stoch file, where there are several")
    add("--seed", type=int, help="for everything random; by default 0")


def add_run_flags(parser: argparse.ArgumentParser, solves: bool = True, method: bool = True) -> None:
    add = parser.add_argument_group("solving").add_argument
    if solves and method:
        add("--method", help=f"{', '.join(METHODS)}; by default auto")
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


def _typed(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return {"true": True, "false": False}.get(text.lower(), text)


def run_options(arguments: Arguments) -> Arguments:
    options = given(arguments, *(part.name for part in fields(Options)))
    if "solver_options" in options:
        options["solver_options"] = {name: _typed(value) for name, value in options["solver_options"]}
    return options


def add_formulation_flags(parser: argparse.ArgumentParser, several: bool = False) -> None:
    """With `several`, the flags that can be swept take lists."""
    add = parser.add_argument_group("formulation").add_argument
    swept: Any = {"type": numbers, "nargs": "+", "action": "extend"} if several else {"type": float}
    add("--formulation", action="append", help=f"{', '.join(FORMULATIONS)}; by default apub")
    add("--confidence", **swept, help="by default 0.95")
    add("--certify", type=float, metavar="CONFIDENCE", help="a certificate earned out of sample, for any formulation")
    add("--no-certify", dest="certify", action="store_false", help="no certificate, and none of its cost")
    add("--resamples", type=int, help="apub")
    add("--counts", metavar="FILE", help="apub: explicit resamples")
    add("--theta", **swept, help="tro: the weight of the worst case")
    add("--shape", help=f"tro: {', '.join(SHAPES)}")
    add("--radius", **swept, help="of the shape")
    add("--level", **swept, help="of the shape cvar")
    add("--kind", help=f"of the shape phi: {', '.join(KINDS)}")
    add("--norm", type=float, help="of the shape wasserstein: 1, 2 or inf")
    add("--on-sample", **_SWITCH, help="wasserstein moves mass between the observations only")
    add("--test", help=f"robust-saa: {', '.join(TESTS)}")
    add("--threshold", **swept, help="robust-saa: instead of the confidence's")
    add("--points", nargs="+", action="extend", help="robust-saa: the finite support, as numbers or a file")
    add("--second-moment", type=float, help="robust-saa with lcx")
    add("--shuffle", **_SWITCH, help="hoeffding, betting, validated")
    add("--chance", action="append", metavar="CONSTRAINT", help="scenario, validated; repeatable")
    add("--expectation", action="append", metavar="CONSTRAINT", help="validated; repeatable")
    add("--discard", type=int, help="scenario")
    add("--probability", type=float, help="validated")
    add("--path", help=f"validated: {', '.join(PATHS)}")
    add("--validator", help=f"validated: {', '.join(VALIDATORS)}")
    add("--split", type=float, help="validated: the share of the rows that builds the path")
    add("--mesh", type=numbers, nargs="+", action="extend", help="validated: the path's parameters")
    add("--divergence", help="validated: the ball of the path phi")
    add("--anchor", type=pair, action="append", metavar="NAME=VALUE", help="validated: a safe decision for fast")


def _lookup(what: str, name: str, kinds: dict[str, Any]) -> str:
    """By its own name or its class's, however that is punctuated."""
    spellings = (
        {kind.__name__: key for key, kind in kinds.items()} | {"tv": "total-variation"} | {key: key for key in kinds}
    )
    plain = {re.sub("[-_]", "", spelling.lower()): key for spelling, key in spellings.items() if key in kinds}
    key = plain.get(re.sub("[-_]", "", name.lower()), name)
    checks.choice(what, key, kinds)
    return key


def _built(kind: Any, label: str, values: Arguments, used: set[str]) -> Any:
    names = [part.name for part in fields(kind)]
    for part in fields(kind):
        if part.default is MISSING and part.name not in values:
            raise OptionError(f"{label} needs --{part.name}.")
    used.update(names)
    return kind(**given(values, *names))


def _points(texts: list[str], width: int) -> Any:
    try:
        points = flat(map(numbers, texts))
    except ValueError:
        return read_matrix(texts[0])
    return np.reshape(points, (-1, width)) if len(points) % width == 0 else points


def formulation_of(name: str, arguments: Arguments, used: set[str], width: int) -> Formulation:
    """`used` gains the flags that it takes. `width` is the number of uncertain entries."""
    name, values = _lookup("formulation", name, FORMULATIONS), dict(arguments)
    if "points" in values:
        values["points"] = _points(values["points"], width)
    if "mesh" in values:
        values["mesh"] = flat(values["mesh"])
    if "anchor" in values:
        values["anchor"] = dict(values["anchor"])
    if name == "tro" and "shape" in values:
        shape = _lookup("shape", values["shape"], SHAPES)
        if shape == "phi" and "divergence" in values:
            values["kind"] = values["divergence"]
            used.add("divergence")
        values |= {"kind": shape} if shape in KINDS else {}
        values["shape"] = _built(SHAPES[shape], f"--shape {shape}", values, used)
    return _built(FORMULATIONS[name], f"--formulation {name}", values, used)


def refuse_unused(arguments: Arguments, used: set[str], names: list[str]) -> None:
    takers = {part.name: kind.__name__ for kind in (*SHAPES.values(), *FORMULATIONS.values()) for part in fields(kind)}
    for flag in sorted(takers.keys() & arguments.keys() - used - {"seed"}):
        raise OptionError(
            f"--{flag.replace('_', '-')} does not apply to {' or '.join(names)}: it is an option of, for example, "
            f"{takers[flag]}. Leave it out, or choose another --formulation or --shape."
        )
