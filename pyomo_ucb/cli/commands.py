"""The call of the library that each subcommand stands for."""

import contextlib
import itertools
from collections.abc import Callable, Iterable
from typing import Any

from pyomo_ucb import checks, input_uncertainty
from pyomo_ucb.assess.backtest.backtest import backtest
from pyomo_ucb.assess.bounds import gap_bound, optimum_bound
from pyomo_ucb.assess.comparison.compare import compare
from pyomo_ucb.assess.evaluation import evaluate
from pyomo_ucb.assess.information import price_of_data, value_of_information
from pyomo_ucb.assess.optimum_interval import optimum_interval
from pyomo_ucb.assess.study import study
from pyomo_ucb.backends.mpi import world
from pyomo_ucb.base_result import BaseResult, on_rank
from pyomo_ucb.cli.flags import Arguments, flat, given, pair
from pyomo_ucb.cli.options import formulation_of, refuse_unused, run_options
from pyomo_ucb.cli.plans import described, one_plan, plans_of
from pyomo_ucb.cli.sources.loading import Source
from pyomo_ucb.errors import Error, OptionError
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.inputs.problem import Problem
from pyomo_ucb.inputs.tables.cells.numbers import is_number
from pyomo_ucb.report.backtests import Backtests
from pyomo_ucb.report.results import Sweep
from pyomo_ucb.result import Result
from pyomo_ucb.solving.decide import decide
from pyomo_ucb.solving.solve import solve, sweep

_SWEPT = ("theta", "confidence", "radius", "level", "threshold")
_INPUT_METHODS: dict[str, Any] = {
    "variance": input_uncertainty.variance_bootstrap,
    "fel": input_uncertainty.fel,
    "eel": input_uncertainty.eel,
    "bel": input_uncertainty.bel,
    "percentile": input_uncertainty.percentile_bootstrap,
    "normal": input_uncertainty.variance_interval,
}


def _plain_default(arguments: Arguments) -> Arguments:
    """For a subcommand whose default is SAA."""
    return {"formulation": ["tro" if given(arguments, "theta", "shape") else "saa"], **arguments}


def _names(source: Source, arguments: Arguments) -> list[str]:
    """APUB by default; but SAA where the scenarios are the distribution itself, and no sample of it."""
    if "formulation" in arguments:
        return [name for each in arguments["formulation"] for name in each.split(",")]
    if "theta" in arguments or "shape" in arguments:
        return ["tro"]
    return ["saa" if source.is_distribution and "confidence" not in arguments else "apub"]


def _formulations(
    source: Source, problem: Problem, arguments: Arguments, used: Iterable[str] = ()
) -> list[Formulation]:
    """One for each name, and each value of the flags that hold lists. The subcommand has `used` some flags itself."""
    names, taken, formulations = _names(source, arguments), set(used), {}
    lists = {name: flat(arguments[name]) for name in _SWEPT if isinstance(arguments.get(name), list)}
    for name in names:
        for values in itertools.product(*lists.values()):
            chosen = {**arguments, **dict(zip(lists, values, strict=True))}
            formulation = formulation_of(name, chosen, taken, len(getattr(problem, "columns", "1")))
            formulations[repr(formulation)] = formulation
    refuse_unused(arguments, taken, names)
    return list(formulations.values())


def _formulation(source: Source, problem: Problem, arguments: Arguments, used: Iterable[str] = ()) -> Formulation:
    formulations = _formulations(source, problem, arguments, used)
    if len(formulations) > 1:
        raise OptionError("Give one --formulation. To try several, use compare, backtest or study.")
    return formulations[0]


def _what_if(arguments: Arguments) -> Arguments:
    return {flag: one_plan(arguments[flag], flag) for flag in ("fix", "start") if flag in arguments}


def _solve(source: Source, arguments: Arguments) -> BaseResult:
    problem, options = source.problem(), run_options(arguments) | _what_if(arguments)
    result = solve(problem, _formulation(source, problem, arguments), **options, **given(arguments, "certify"))
    if "report" in arguments:
        _solve_baseline_together(result, problem, options)
    return result


def _solve_baseline_together(result: Result, problem: Problem, options: Arguments) -> None:
    """Where no rank holds all the scenarios, the report cannot solve SAA by itself. Collective."""
    if result._baseline is not None or result.status == "interrupted" or result.formulation == "SAA()":
        return
    explanation = result._explained("baseline")
    seconds = world().broadcast(explanation.seconds_left)
    if seconds > 0:
        with contextlib.suppress(Error), explanation.timed():
            changed: Arguments = {"time_limit": seconds, "checkpoint": None, "progress": False}
            baseline = solve(problem, **options | changed)
            object.__setattr__(result, "_baseline", lambda: baseline)


def _sweep(source: Source, arguments: Arguments) -> BaseResult:
    problem = source.problem()
    names = _names(source, arguments)
    swept = [name for name in _SWEPT if len(flat(arguments.get(name, []))) > 1]
    if not swept:
        swept = ["theta" if names[0].lower() == "tro" else "confidence"]
        usual = [step / 10 for step in range(11)] if swept == ["theta"] else [0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99]
        arguments = {swept[0]: [usual], "formulation": ["apub"] if names == ["saa"] else names, **arguments}
    if len(swept) > 1 or len(names) > 1:
        raise OptionError("A sweep varies one thing. Give one --formulation, and a list to one flag only.")
    options = run_options(arguments) | given(arguments, "certify") | _what_if(arguments)
    results = sweep(problem, _formulations(source, problem, arguments), **options)
    values = list(dict.fromkeys(flat(arguments[swept[0]])))
    return on_rank(Sweep(swept[0], values[: len(results)], results), world().rank)


def _decision(arguments: Arguments, flag: str = "decision") -> Any:
    return one_plan(arguments[flag], flag)


def _against(arguments: Arguments) -> Arguments:
    return {"against": _decision(arguments, "against")} if "against" in arguments else {}


def _decide(source: Source, arguments: Arguments) -> BaseResult:
    own = given(arguments, "confidence") | _against(arguments) | _what_if(arguments)
    return decide(source.problem(), **own, **run_options(arguments))


def _evaluate(source: Source, arguments: Arguments) -> BaseResult:
    plans: list[Any] = [*plans_of(arguments["decision"]), *_against(arguments).values()]
    if len(plans) > 2:
        raise OptionError(f"evaluate compares two plans at most, and --decision and --against give {len(plans)}.")
    problem, data = source.problem_and_data()
    own = given(arguments, "confidence") | ({"against": plans[1]} if len(plans) == 2 else {})
    evaluation = evaluate(problem, plans[0], **data, **own, **run_options(arguments))
    if len(plans) == 2 and "against" not in arguments:
        first, second = map(described, plans)
        evaluation.notes.append(f"The decision is the first plan ({first}). The current plan is the second ({second}).")
    return evaluation


def _bound_options(arguments: Arguments) -> Arguments:
    return given(arguments, "confidence", "size", "resamples", "replace", "seed", "coupling") | run_options(arguments)


def _gap(source: Source, arguments: Arguments) -> BaseResult:
    problem = source.problem()
    return gap_bound(problem, _decision(arguments), arguments.get("new_data"), **_bound_options(arguments))


def _price(source: Source, arguments: Arguments) -> BaseResult:
    problem = source.problem()
    formulation = _formulation(source, problem, arguments)
    return price_of_data(
        problem, formulation, arguments.get("rows"), **given(arguments, "seed", "certify"), **run_options(arguments)
    )


def _input(source: Source, arguments: Arguments) -> BaseResult:
    options = run_options(arguments) | given(
        arguments, "subsample", "resamples", "runs", "evaluations", "confidence", "seed"
    )
    method, solver = options.pop("method", "variance"), options.pop("solver", None)
    checks.choice("method", method, _INPUT_METHODS)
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
    return _INPUT_METHODS[method](simulator, **options)


def _study(source: Source, arguments: Arguments) -> BaseResult:
    problem, sampler = source.problem(), source.attribute("sample", "a function of (size, rng) that returns rows")
    formulations = _formulations(source, problem, {"formulation": ["saa", "apub"], **arguments})
    return study(
        problem,
        sampler,
        formulations,
        **given(arguments, "size", "replications", "test_size", "seed", "certify"),
        **run_options(arguments),
    )


def _compare(source: Source, arguments: Arguments) -> BaseResult:
    own = given(arguments, "confidence", "folds", "holdout", "ordered", "seed")
    return compare(source.problem(), **own, **run_options(arguments))


def _backtest(source: Source, arguments: Arguments) -> BaseResult:
    problem = source.history()
    names = _names(source, _plain_default(arguments))
    others = {**arguments, "formulation": [name for name in names if name != "decide"]}
    formulations: list[Any] = ["decide"] * ("decide" in names) + _formulations(
        source, problem, others, used={"confidence"}
    )
    if len(formulations) > 1 and given(arguments, "report", "plot"):
        raise OptionError("--report and --plot show one backtest. Give one --formulation, or use --json.")
    own = given(arguments, "start", "window", "every", "confidence", "carry")
    if against := arguments.get("against"):
        own["against"] = against[0] if len(against) == 1 and "=" not in against[0] else _past_decisions(against)
    outcomes: Any = backtest(problem, formulations, **own, given=source.day, **run_options(arguments))
    return outcomes[0] if len(formulations) == 1 else on_rank(Backtests(outcomes), world().rank)


def _past_decisions(words: list[str]) -> dict[str, Any]:
    """VARIABLE=HEADER names a column, and VARIABLE=NUMBER a value for every period."""
    if not all("=" in word for word in words):
        raise OptionError("Give --against once, or each time as VARIABLE=HEADER.")
    headers = dict(map(pair, words))
    return {name: float(value) for name, value in headers.items()} if all(map(is_number, headers.values())) else headers


def _information(source: Source, arguments: Arguments) -> BaseResult:
    return value_of_information(source.problem(), **run_options(arguments))


def _optimum_bound(source: Source, arguments: Arguments) -> BaseResult:
    return optimum_bound(source.problem(), **_bound_options(arguments))


def _optimum_interval(source: Source, arguments: Arguments) -> BaseResult:
    problem = source.problem()
    formulation = _formulation(source, problem, _plain_default(arguments), used={"confidence"})
    return optimum_interval(problem, formulation, **given(arguments, "confidence"), **run_options(arguments))


CALLS: dict[str, Callable[[Source, Arguments], BaseResult]] = {
    "decide": _decide,
    "solve": _solve,
    "compare": _compare,
    "backtest": _backtest,
    "sweep": _sweep,
    "evaluate": _evaluate,
    "value-of-information": _information,
    "optimum-bound": _optimum_bound,
    "optimum-interval": _optimum_interval,
    "gap-bound": _gap,
    "price-of-data": _price,
    "input-uncertainty": _input,
    "study": _study,
}
