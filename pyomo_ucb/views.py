"""How outcomes show themselves. `report/` registers the views, so that imports still point down."""

from functools import singledispatch
from typing import Any


@singledispatch
def text(outcome: Any) -> str:
    return repr(outcome)


@singledispatch
def html(outcome: Any) -> str:
    """For a notebook."""
    raise TypeError(f"A {type(outcome).__name__} has no HTML view.")


@singledispatch
def page(outcome: Any, baseline: Any = None) -> str:
    raise TypeError(f"A {type(outcome).__name__} has no report.")


@singledispatch
def figure(outcome: Any) -> Any:
    raise TypeError(f"A {type(outcome).__name__} has no plot.")


@singledispatch
def tables(outcome: Any) -> dict[str, dict[str, Any]]:
    """Named tables, each a dict of columns; the first is the main one."""
    raise TypeError(f"A {type(outcome).__name__} has no tables.")
