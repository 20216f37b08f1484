"""The public interface as plain data: names, arguments, members, flags and plugin options.

A release keeps its own in `stored/`: PYTHONPATH=tests python -m interface > tests/stored/interface_RELEASE.json
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re

import pyomo.environ as pyo

import pyomo_ucb as ucb
from models import newsvendor
from pyomo_ucb.cli.main import main

TRANSFORMATIONS = ("saa", "apub", "tro", "robust_saa", "scenario")


def arguments(function):
    """[name, kind, default] for each argument, in order."""
    listed = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, None if each.default is each.empty else repr(each.default)] for each in listed]


def members(thing):
    """The public attributes, with the arguments of those that are methods."""
    kind = thing if inspect.isclass(thing) else type(thing)
    names = {*dir(thing), *(each.name for each in (dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()))}
    found = {name: getattr(kind, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: arguments(each) if inspect.isroutine(each) else [] for name, each in found.items()}


def exports():
    for module in (ucb, ucb.input_uncertainty):
        for name in module.__all__:
            yield f"{module.__name__.rpartition('.')[2]}.{name}", getattr(module, name)


def returned():
    """Objects whose classes are not exported, but which users hold."""
    problem = newsvendor.model._ucb_problem.with_data([[float(row * 7 % 12 + 1)] for row in range(12)])
    result = ucb.solve(problem)
    yield "problem", problem
    yield "evaluation", ucb.evaluate(problem, result)
    yield "comparison", ucb.compare(problem, [ucb.SAA()])
    yield "bound", ucb.optimum_bound(problem, resamples=200)
    yield "information", ucb.value_of_information(problem)
    yield "price", ucb.price_of_data(problem, ucb.RobustSAA(), 2)
    yield "study", ucb.study(problem, newsvendor.sample, [ucb.SAA()], 5, 2, 10)
    yield "solver", pyo.SolverFactory("ucb")


def help_text(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        main([*words, "--help"])
    return text.getvalue()


def flags():
    commands = re.findall(r"^  ([a-z-]+) ", help_text(), re.MULTILINE)
    return {command: sorted(set(re.findall(r"(?<=[ ,])--[a-z-]+[a-z]", help_text(command)))) for command in commands}


def plugin_options():
    options = {name: list(pyo.TransformationFactory(f"ucb.{name}").CONFIG) for name in TRANSFORMATIONS}
    return {**options, "solver": list(pyo.SolverFactory("ucb").CONFIG)}


def describe():
    exported = dict(exports())
    errors = {name: each for name, each in exported.items() if inspect.isclass(each) and issubclass(each, Exception)}
    callables = {name: each for name, each in exported.items() if callable(each) and name not in errors}
    classes = {name: each for name, each in callables.items() if inspect.isclass(each)}
    return {
        "names": list(exported),
        "bases": {name: [base.__name__ for base in each.__mro__] for name, each in errors.items()},
        "arguments": {name: arguments(each) for name, each in callables.items()},
        "members": {name: members(each) for name, each in (*classes.items(), *returned())},
        "flags": flags(),
        "plugins": plugin_options(),
    }


if __name__ == "__main__":
    print(json.dumps(describe()))
