"""Every public function, class and method is documented and typed. Its examples run."""

import dataclasses
import doctest
import inspect
import re
import typing

import pytest

import pyomo_ucb as ucb
from pyomo_ucb.base_result import BaseResult
from pyomo_ucb.datasets import newsvendor

EXPORTS = {name: getattr(module, name) for module in (ucb, ucb.input_uncertainty) for name in module.__all__}
FUNCTIONS = {name: each for name, each in EXPORTS.items() if inspect.isfunction(each)}
CLASSES = {name: each for name, each in EXPORTS.items() if inspect.isclass(each)}
METHODS = {
    each.__qualname__: each
    for owner in CLASSES.values()
    for name, each in inspect.getmembers(owner, inspect.isroutine)
    if not name.startswith("_") and getattr(each, "__module__", None) and each.__module__.startswith("pyomo_ucb")
}
MADE_BY_USERS = {
    name: each
    for name, each in CLASSES.items()
    if isinstance(each, type(ucb.Formulation)) and not inspect.isabstract(each)
}


def each_of(*groups):
    merged = {name: each for group in groups for name, each in group.items()}
    return pytest.mark.parametrize("thing", merged.values(), ids=merged)


def parameters(thing):
    return {name: each for name, each in inspect.signature(thing).parameters.items() if name not in ("self", "cls")}


def explained(thing, heading):
    """The names that have an entry under this heading of the docstring."""
    section = re.search(rf"^{heading}:\n((?:    .*\n?|\n)*)", inspect.getdoc(thing) or "", re.MULTILINE)
    return set(re.findall(r"^    \**(\w+):", section[1], re.MULTILINE)) if section else set()


def is_vague(annotation):
    """Whether it is missing or holds `Any`, other than inside one of NumPy's types."""
    if getattr(annotation, "__module__", "").startswith("numpy"):
        return False
    parts = annotation if isinstance(annotation, list) else typing.get_args(annotation)
    return annotation in (typing.Any, inspect.Parameter.empty) or any(map(is_vague, parts))


@each_of(FUNCTIONS, METHODS, MADE_BY_USERS)
def test_every_argument_is_explained_and_typed(thing):
    assert inspect.getdoc(thing)
    assert explained(thing, "Args") == set(parameters(thing))
    assert [name for name, each in parameters(thing).items() if is_vague(each.annotation)] == []


@each_of(FUNCTIONS, METHODS)
def test_the_result_is_explained_and_typed(thing):
    returned = inspect.signature(thing).return_annotation
    assert returned is None or "Returns:" in inspect.getdoc(thing)
    assert not is_vague(returned)


@each_of(FUNCTIONS)
def test_a_function_lists_its_errors(thing):
    assert explained(thing, "Raises")


@each_of(FUNCTIONS, MADE_BY_USERS)
def test_there_is_an_example(thing):
    assert ">>> " in inspect.getdoc(thing)


DOCUMENTED = {**FUNCTIONS, **CLASSES, **METHODS, "newsvendor": newsvendor}


@each_of({name: each for name, each in DOCUMENTED.items() if ">>> " in (each.__doc__ or "")})
def test_the_example_gives_what_it_shows(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), {}, thing.__name__, None, None)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0


@each_of({name: each for name, each in CLASSES.items() if name not in MADE_BY_USERS and dataclasses.is_dataclass(each)})
def test_every_attribute_of_an_outcome_is_explained(thing):
    public = {part.name for part in dataclasses.fields(thing) if not part.name.startswith("_")}
    assert public - explained(thing, "Attributes") == set()


def test_every_outcome_that_a_function_returns_is_exported():
    returned = [inspect.signature(each).return_annotation for each in FUNCTIONS.values()]
    outcomes = {each for each in returned if inspect.isclass(each) and issubclass(each, BaseResult)}
    assert outcomes <= set(CLASSES.values())
