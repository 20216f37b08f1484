"""How outcomes show themselves. `report/` registers the views, so that imports still point down."""

import importlib
from collections.abc import Callable
from functools import singledispatch, wraps
from typing import Any


def _view(default: Callable[..., Any]) -> Any:
    """Like `singledispatch`, but the first call imports `report/`, which no solve needs."""
    dispatch = singledispatch(default)

    @wraps(dispatch)
    def view(*arguments: Any, **keywords: Any) -> Any:
        importlib.import_module("pyomo_ucb.report")
        return dispatch(*arguments, **keywords)

    return view


@_view
def text(outcome: Any) -> str:
    return repr(outcome)


@_view
def html(outcome: Any) -> str:
    """For a notebook."""
    raise TypeError(f"A {type(outcome).__name__} has no HTML view.")


@_view
def page(outcome: Any, baseline: Any = None) -> str:
    raise TypeError(f"A {type(outcome).__name__} has no report.")


@_view
def figure(outcome: Any) -> Any:
    raise TypeError(f"A {type(outcome).__name__} has no plot.")


@_view
def tables(outcome: Any) -> dict[str, Any]:
    """Named tables; the first is the main one. Each is a dict of columns or, if it takes work, a function for one."""
    raise TypeError(f"A {type(outcome).__name__} has no tables.")


@_view
def workbook(outcome: Any) -> bytes:
    """The content of an .xlsx file."""
    raise TypeError(f"A {type(outcome).__name__} has no workbook.")
