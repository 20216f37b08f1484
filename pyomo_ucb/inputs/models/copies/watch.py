"""Run a user's rules again, see which Params' values they read, and leave everything as it was."""

import contextlib
import functools
import inspect
import io
import logging
import random
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core.base.initializer import ConstantInitializer, ItemInitializer
from pyomo.core.base.param import ParamData

from pyomo_ucb.errors import ModelError

REMEDY = "Pass the function that builds the model to from_builder (--builder), which builds it again for each row."


class CopiedValueError(ModelError):
    """A part of the model holds a number that was worked out from an uncertain Param."""

    immutable: str | None = None  # the Param, if it would be followed were it mutable


@contextlib.contextmanager
def reads_reported(report: Callable[[Any], None]) -> Iterator[None]:
    """Call `report(param)` whenever the number in any mutable Param is asked for."""
    original = ParamData.__call__

    @functools.wraps(original)
    def reported(param: Any, *arguments: Any, **keywords: Any) -> Any:
        report(param)
        return original(param, *arguments, **keywords)

    ParamData.__call__ = reported
    try:
        yield
    finally:
        ParamData.__call__ = original


@contextlib.contextmanager
def values_restored(params: Sequence[Any]) -> Iterator[None]:
    saved = [param._value for param in params]
    try:
        yield
    finally:
        put(params, saved)


def put(params: Sequence[Any], values: Sequence[Any]) -> None:
    """Set the Params without their domains' checks, which the data have passed or been excused."""
    for param, value in zip(params, values, strict=True):
        param._value = value


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without the prints and logs of code that the user has already run once."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            yield
    finally:
        logging.disable(level)


def innermost(rule: Any) -> Any:
    """The initializer inside those that Pyomo wraps around it for bounds, domains and sets."""
    for name in ("_initializer", "_set", "_init"):
        if hasattr(rule, name):
            return innermost(getattr(rule, name))
    return rule


def is_function(rule: Any) -> bool:
    return callable(rule := innermost(rule)) and not isinstance(rule, ConstantInitializer | ItemInitializer)


class Randomness:
    """The states of the global generators, and of those that a rule can see, so that no run of it moves them on."""

    def __init__(self, rule: Any) -> None:
        self._resets: list[Callable[[], None]] = []
        function = getattr(innermost(rule), "_fcn", rule)
        near: list[Any] = [random, np.random]
        if inspect.isfunction(function):
            with contextlib.suppress(ValueError):  # a variable around it has been deleted
                near += [cell.cell_contents for cell in function.__closure__ or ()]
            near += [*(function.__defaults__ or ()), *map(function.__globals__.get, function.__code__.co_names)]
        for each in near:
            if each is random or type(each) is random.Random:
                self._resets.append(functools.partial(each.setstate, each.getstate()))
            elif each is np.random or isinstance(each, np.random.RandomState):
                self._resets.append(functools.partial(each.set_state, each.get_state()))
            elif isinstance(each, np.random.Generator):
                self._resets.append(functools.partial(setattr, each.bit_generator, "state", each.bit_generator.state))

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        try:
            yield
        finally:
            for reset in self._resets:
                reset()
