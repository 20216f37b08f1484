"""Each subcommand: its own flags, and the call of the library that it stands for."""

import argparse
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo_ucb import checks
from pyomo_ucb.assess import input_uncertainty
from pyomo_ucb.assess.bounds import COUPLINGS, METHODS, gap_bound, optimum_bound
from pyomo_ucb.assess.comparison.compare import compare
from pyomo_ucb.assess.evaluation import evaluate
from pyomo_ucb.assess.information import price_of_data, value_of_information
from pyomo_ucb.assess.study import study
from pyomo_ucb.backends.mpi import world
from pyomo_ucb.cli.flags import (
    Arguments,
    add_formulation_flags,
    add_run_flags,
    flat,
    formulation_of,
    given,
    pair,
    refuse_unused,
    run_options,
)
from pyomo_ucb.cli.loading import Source
from pyomo_ucb.errors import OptionError
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.inputs.problem import Problem
from pyomo_ucb.outcome import Outcome, on_rank
from pyomo_ucb.report.results import Sweep
from pyomo_ucb.solve import solve, sweep

_SWEPT = ("theta", "confidence", "radius", "level", "threshold")
Parser = argparse.ArgumentParser


@dataclass(frozen=True)
class Command:
    help: str
    add_flags: Callable[[Parser], None]
    run: Callable[[Source, Arguments], Outcome]
    outputs: tuple[str, ...] = ()  # beyond --json and --csv


def _names(source: Source, arguments: Arguments) -> list[str]:
    """APUB by default; but SAA where the scenarios are the distribution itself, and no sample of it."""
    if "formulation" in arguments:
        return [name for each in arguments["formulation"] for name in each.split(",")]
    if "theta" in arguments or "shape" in arguments:
        return ["tro"]
    return ["saa" if source.is_distribution and "confidence" not in arguments else "apub"]


def _formulations(source: Source, problem: Problem, arguments: Arguments, several: bool) -> list[Formulation]:
    """With `several`, one for each name and each value of the listed flags that it takes."""
    names, listed = _names(source, arguments), {}
    used: set[str] = set()
    lists = {name: flat(arguments[name]) for name in _SWEPT if name in arguments and several}
    for name in names:
        for values in itertools.product(*lists.values()):
            chosen = {**arguments, **dict(zip(lists, values, strict=True))}
            formulation = formulation_of(name, chosen, used, len(getattr(problem, "columns", "1")))
            listed[repr(formulation)] = formulation
    refuse_unused(arguments, used, names)
    if len(listed) > 1 and not several:
        raise OptionError("Give one --formulation. To try several, use compare or study.")
    return list(listed.values())


def _solve_flags(parser: Parser) -> None:
    add_formulation_flags(parser)
    add_run_flags(parser)


def _solve(source: Source, arguments: Arguments) -> Outcome:
    problem, options = source.problem(), run_options(arguments) | given(arguments, "certify")
    result = solve(problem, _formulations(source, problem, arguments, False)[0], **options)
    if "report" in arguments and result._baseline is None and result.status != "interrupted":
        baseline = solve(problem, **given(options, "gap", "time_limit", "solver", "solver_options"))
        object.__setattr__(result, "_baseline", lambda: baseline)
    return result


def _sweep_flags(parser: Parser) -> None:
    parser.epilog = "One of --theta, --confidence, --radius, --level and --threshold takes a list: 0 0.5 1, or 0:1:11."
    add_formulation_flags(parser, several=True)
    add_run_flags(parser)


def _sweep(source: Source, arguments: Arguments) -> Outcome:
    problem = source.problem()
    names = _names(source, arguments)
    swept = [name for name in _SWEPT if len(flat(arguments.get(name, []))) > 1]
    if not swept:
        swept = ["theta" if names[0].lower() == "tro" else "confidence"]
        usual = [step / 10 for step in range(11)] if swept == ["theta"] else [0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99]
        arguments = {swept[0]: [usual], "formulation": ["apub"] if names == ["saa"] else names, **arguments}
    if len(swept) > 1 or len(names) > 1:
        raise OptionError("A sweep varies one thing. Give one --formulation, and a list to one flag only.")
    options = run_options(arguments) | given(arguments, "certify")
    results = sweep(problem, _formulations(source, problem, arguments, True), **options)
    values = list(dict.fromkeys(flat(arguments[swept[0]])))
    return on_rank(Sweep(swept[0], values[: len(results)], results), world().rank)


def _add_decision(parser: Parser, required: bool = True) -> None:
    parser.add_argument(
        "--decision", "--result", action="append", required=required, metavar="FILE",
        help="a saved result or a JSON dict; or NAME=VALUE, repeatable",
    )  # fmt: skip


def _decision(arguments: Arguments) -> Any:
    texts = arguments["decision"]
    if len(texts) == 1 and ("=" not in texts[0] or texts[0].endswith(".json")):
        return texts[0]
    return {name.strip(): value for name, _, value in (text.rpartition("=") for text in texts)}


def _evaluate_flags(parser: Parser) -> None:
    _add_decision(parser)
    parser.add_argument("--confidence", type=float, help="of the interval; by default 0.95")
    add_run_flags(parser, method=False)


def _evaluate(source: Source, arguments: Arguments) -> Outcome:
    problem, data = source.problem_and_data()
    return evaluate(problem, _decision(arguments), **data, **given(arguments, "confidence"), **run_options(arguments))


def _bound_flags(parser: Parser) -> None:
    parser.add_argument("--method", help=f"{', '.join(METHODS)}; by default bagging")
    parser.add_argument("--confidence", type=float, help="by default 0.95")
    parser.add_argument("--size", type=int, help="of a resample or batch")
    parser.add_argument("--resamples", type=int)
    parser.add_argument("--replace", action=argparse.BooleanOptionalAction, help="draw with replacement")
    add_run_flags(parser, method=False)


def _bound_options(arguments: Arguments) -> Arguments:
    return given(arguments, "confidence", "size", "resamples", "replace", "seed", "coupling") | run_options(arguments)


def _gap_flags(parser: Parser) -> None:
    _add_decision(parser)
    parser.add_argument("--coupling", help=f"{', '.join(COUPLINGS)}; by default crn")
    parser.add_argument("--new-data", metavar="FILE", help="the fresh rows, if --data holds those that chose it")
    _bound_flags(parser)


def _gap(source: Source, arguments: Arguments) -> Outcome:
    problem = source.problem()
    return gap_bound(problem, _decision(arguments), arguments.get("new_data"), **_bound_options(arguments))


def _price_flags(parser: Parser) -> None:
    parser.add_argument("--rows", type=int, help="how many rows to add in turn; by default all, up to 200")
    _solve_flags(parser)


def _price(source: Source, arguments: Arguments) -> Outcome:
    problem = source.problem()
    formulation = _formulations(source, problem, arguments, False)[0]
    return price_of_data(
        problem, formulation, arguments.get("rows"), **given(arguments, "seed", "certify"), **run_options(arguments)
    )


def _input_flags(parser: Parser) -> None:
    parser.epilog = "MODEL may instead define `simulator`, a pyomo_ucb.input_uncertainty.Simulator."
    _add_decision(parser, required=False)
    parser.add_argument("--method", help="variance (the default), fel, eel or bel")
    parser.add_argument("--input", type=pair, action="append", metavar="NAME=PARAM", help="group Params; repeatable")
    parser.add_argument("--subsample", type=int, help="variance: by default 30; 0 for whole resamples")
    parser.add_argument("--resamples", type=int, help="variance")
    parser.add_argument("--runs", type=int)
    parser.add_argument("--evaluations", type=int, help="fel, eel, bel")
    parser.add_argument("--confidence", type=float, help="fel, eel, bel")
    add_run_flags(parser, solves=False)


def _input(source: Source, arguments: Arguments) -> Outcome:
    options = run_options(arguments) | given(
        arguments, "subsample", "resamples", "runs", "evaluations", "confidence", "seed"
    )
    method, solver = options.pop("method", "variance"), options.pop("solver", None)
    checks.choice("method", method, ("variance", "fel", "eel", "bel"))
    if "decision" in arguments:
        inputs: dict[str, list[str]] = {}
        for name, member in arguments.get("input", ()):
            inputs.setdefault(name, []).append(member)
        simulator = input_uncertainty.recourse_cost(
            source.problem(), _decision(arguments), inputs or None, solver=solver
        )
    else:
        simulator = source.attribute("simulator", "a Simulator; or pass --decision, to use that decision's cost")
    options |= {"subsample": None} if options.get("subsample") == 0 else {}
    return getattr(input_uncertainty, "variance_bootstrap" if method == "variance" else method)(simulator, **options)


def _study_flags(parser: Parser) -> None:
    parser.epilog = "MODEL must define `sample(size, rng)`. --formulation is repeatable; by default saa and apub."
    parser.add_argument("--size", type=int, required=True, help="observations in each replication")
    parser.add_argument("--replications", type=int, help="by default 200")
    parser.add_argument("--test-size", type=int, help="rows that stand for the true distribution")
    add_formulation_flags(parser, several=True)
    add_run_flags(parser)


def _study(source: Source, arguments: Arguments) -> Outcome:
    problem, sampler = source.problem(), source.attribute("sample", "a function of (size, rng) that returns rows")
    listed = _formulations(source, problem, {"formulation": ["saa", "apub"], **arguments}, True)
    return study(
        problem,
        sampler,
        listed,
        **given(arguments, "size", "replications", "test_size", "seed", "certify"),
        **run_options(arguments),
    )


def _compare_flags(parser: Parser) -> None:
    parser.add_argument("--confidence", type=float, help="of the certificate; by default 0.95")
    parser.add_argument("--folds", type=int, help="by default 5")
    parser.add_argument("--holdout", type=float, help="a share of the rows to keep out of the choice; by default none")
    parser.add_argument("--ordered", action=argparse.BooleanOptionalAction, help="the rows are in time order")
    add_run_flags(parser)


def _compare(source: Source, arguments: Arguments) -> Outcome:
    own = given(arguments, "confidence", "folds", "holdout", "ordered", "seed")
    return compare(source.problem(), **own, **run_options(arguments))


COMMANDS = {
    "solve": Command("find a decision, and what may be promised of it", _solve_flags, _solve, ("report", "plot")),
    "compare": Command(
        "try every formulation that suits, and recommend one", _compare_flags, _compare, ("report", "plot")
    ),
    "sweep": Command("value and decision against theta, or a confidence", _sweep_flags, _sweep, ("plot",)),
    "evaluate": Command("what a decision costs on given data", _evaluate_flags, _evaluate),
    "value-of-information": Command(
        "the value of the stochastic solution, and of perfect information",
        add_run_flags,
        lambda source, arguments: value_of_information(source.problem(), **run_options(arguments)),
    ),
    "optimum-bound": Command(
        "a confidence bound on the true optimum",
        _bound_flags,
        lambda source, arguments: optimum_bound(source.problem(), **_bound_options(arguments)),
    ),
    "gap-bound": Command("a confidence bound on a decision's distance from the best", _gap_flags, _gap),
    "price-of-data": Command("what one more observation is worth", _price_flags, _price),
    "input-uncertainty": Command("which input needs more data", _input_flags, _input),
    "study": Command("how often each promise holds on a known distribution", _study_flags, _study),
}
