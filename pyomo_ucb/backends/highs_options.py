"""The user's options for HiGHS, which are of two kinds.

A limit, a tolerance or a choice of algorithm changes what a solver run returns, and is meant for one run on the whole
problem. Any other option, such as a seed or a log, is harmless. It is set on every HiGHS object of the solve.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_CHANGES_THE_ANSWER = re.compile(
    r"limit|gap|tolerance|_max_|^objective_|^infinite_|_matrix_value$|^solver$|^solve_relaxation$|^run_crossover$"
)

_harmless: ContextVar[Mapping[str, Any] | None] = ContextVar("harmless HiGHS options", default=None)


def changes_the_answer(name: str) -> bool:
    return bool(_CHANGES_THE_ANSWER.search(name))


def harmless_options() -> Mapping[str, Any]:
    """Those of the call in progress on this thread."""
    return _harmless.get() or {}


@contextmanager
def using(options: Mapping[str, Any]) -> Iterator[None]:
    """Apply the harmless ones among `options` to each HiGHS object that this thread makes."""
    token = _harmless.set({name: value for name, value in options.items() if not changes_the_answer(name)})
    try:
        yield
    finally:
        _harmless.reset(token)
