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
def tables(outcome: Any) -> dict[str, Any]:
    """Named tables; the first is the main one. Each is a dict of columns or, if it takes work, a function for one."""
    raise TypeError(f"A {type(outcome).__name__} has no tables.")


@singledispatch
def workbook(outcome: Any) -> bytes:
    """The content of an .xlsx file."""
    raise TypeError(f"A {type(outcome).__name__} has no workbook.")
