"""Run a model's rules in a sandbox, and see which Params' numbers they read."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from types import CodeType, FrameType, FunctionType
from typing import Any

from pyomo_ucb.backends.internals.components import reads_reported
from pyomo_ucb.errors import ModelError

REMEDY = "Pass the function that builds the model to from_builder (--builder), which builds it for each observation."
_CONSTRUCTORS = ("pyomo.core.base.param.construct", "pyomo.core.base.var.construct")


class CopiedValueError(ModelError):
    """A part of the model holds a number that was worked out from an uncertain Param."""

    immutable: str | None = None  # the Param, if it would be followed were it mutable


def callers() -> list[FrameType]:
    """From the caller's own frame outwards."""
    frames, frame = list[FrameType](), sys._getframe().f_back
    while frame is not None:
        frames.append(frame)
        frame = frame.f_back
    return frames


def function_name(frame: FrameType) -> str:
    return f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"


def is_in_a_constructor(frames: Sequence[FrameType]) -> bool:
    """Whether a Param or a Var is being constructed. Their own rules are checked, so what they read is no copy."""
    return any(function_name(frame) in _CONSTRUCTORS for frame in frames)


@contextmanager
def reads_listed(counts: Callable[[], bool] = lambda: True) -> Iterator[list[Any]]:
    """Yields a list that gains each watched Param whose number this thread asks for, if `counts()` at that time."""
    read: list[Any] = []
    with reads_reported(lambda param: read.append(param) if counts() else None):
        yield read


def words_in(function: Any) -> set[str]:
    """The names in a function's source, and in that of the functions of its module that it names."""
    found, waiting, seen = set[str](), [getattr(function, "func", function)], set[int]()
    while waiting:
        each = getattr(waiting[-1], "__func__", waiting[-1])
        waiting.pop()
        if not isinstance(each, FunctionType) or id(each) in seen:
            continue
        seen.add(id(each))
        words = _words_in_code(each.__code__)
        found |= words
        near = [each.__globals__.get(word) for word in words]
        with suppress(ValueError):  # a variable around it has been deleted
            near += [cell.cell_contents for cell in each.__closure__ or ()]
        waiting += [other for other in near if isinstance(other, FunctionType) and other.__module__ == each.__module__]
    return found


def _words_in_code(code: CodeType) -> set[str]:
    inner = (_words_in_code(each) for each in code.co_consts if isinstance(each, CodeType))
    return {*code.co_names, *code.co_freevars}.union(*inner)
