"""Checks on options, with errors that suggest the right spelling or scale."""

import difflib
import functools
import inspect
import math
import numbers
import traceback
from abc import ABCMeta
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import numpy as np

from pyomo_ucb.errors import Error, OptionError, UserCodeError

P = ParamSpec("P")
R = TypeVar("R")


def suggestion(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, or lists them."""
    names = list(known)
    by_case = {name.lower(): name for name in names}
    close = difflib.get_close_matches(str(word).lower(), by_case, n=1)
    if close:
        return f"Did you mean {by_case[close[0]]!r}?"
    return f"Choose from: {listing(names, 12)}." if names else "There is none to choose from."


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few of `items`, comma-separated, and how many were left out."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def choice(name: str, value: object, known: Iterable[str]) -> None:
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise OptionError(f"Unknown {name} {value!r}. {suggestion(value, names)}")


def _briefly(value: object) -> str:
    """The value as it would be typed or, if that is as long as a table, its type."""
    text = repr(value)
    return text if len(text) <= 60 and "\n" not in text else f"a {type(value).__name__}"


def number(name: str, value: Any, least: float = 0.0, *, strict: bool = False) -> None:
    """`value` must be a finite number of at least `least`, or above it if `strict`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise OptionError(f"{name} must be a finite number, not {_briefly(value)}.")
    if float(value) < least or (strict and value == least):
        raise OptionError(f"{name} must be {'above' if strict else 'at least'} {least:g}, not {value!r}.")


def fraction(name: str, value: Any, *, zero: bool = False, one: bool = False) -> None:
    """`value` must lie between 0 and 1; `zero` and `one` admit the ends."""
    number(name, value, -math.inf)
    if not (0 < value < 1 or (zero and value == 0) or (one and value == 1)):
        span = f"{'[' if zero else '('}0, 1{']' if one else ')'}"
        keyword = "" if " " in name else f"{name}="
        hint = f" Did you mean {keyword}{value / 100:g}?" if 1 < value < 100 else ""
        raise OptionError(f"{name} must lie in {span}, not {value!r}.{hint}")


def count(name: str, value: Any, least: int = 1, most: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise OptionError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise OptionError(f"{name}={value:,} is past the limit of {most:,}. Ask for fewer.")


def _bind(
    function: Callable[..., Any], name: str, args: tuple[Any, ...], keywords: dict[str, Any], more: Iterable[str] = ()
) -> None:
    signature = _signature(function)
    known = [key for key, each in signature.parameters.items() if key != "self" and each.kind is not each.VAR_KEYWORD]
    known += more
    if more or not any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values()):
        for key in keywords:
            if key not in known:
                raise OptionError(f"{name} has no option {key!r}. {suggestion(key, known)}")
    try:
        signature.bind(*args, **keywords)
    except TypeError as error:
        raise OptionError(f"{name}: {error}.") from None


_signature = functools.cache(inspect.signature)


def keywords_checked(function: Callable[P, R], more: Iterable[str] = ()) -> Callable[P, R]:
    """Make a misspelt keyword of a public function an OptionError. `more` are what its `**` takes."""

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> R:
        _bind(function, f"{function.__name__}()", args, keywords, more)
        return function(*args, **keywords)

    return checked


class KeywordsChecked(ABCMeta):
    """Metaclass that makes a misspelt keyword of a constructor an OptionError, and NumPy's scalars Python's."""

    def __call__(cls, *args: Any, **keywords: Any) -> Any:
        _bind(_constructor(cls), cls.__name__, (None, *args), keywords)
        return super().__call__(*map(_native, args), **{key: _native(each) for key, each in keywords.items()})

    @property
    def __signature__(cls) -> inspect.Signature:
        signature = _signature(_constructor(cls))
        return signature.replace(parameters=list(signature.parameters.values())[1:])


def _native(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _constructor(cls: Any) -> Callable[..., None]:
    return cls.__init__


@contextmanager
def user_code(what: str) -> Iterator[None]:
    """Run the user's own code; if it raises, say in `what`, and keep its traceback."""
    try:
        yield
    except Error:
        raise
    except (Exception, SystemExit) as error:
        wrapped = UserCodeError(f"{what} raised {type(error).__name__}: {error}")
        wrapped.trace = "".join(traceback.format_exception(error))
        raise wrapped from error
