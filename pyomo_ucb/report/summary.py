"""What is said of an outcome, whether it is then printed or shown as HTML."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any

Columns = dict[str, Sequence[Any]]
_MOST_ROWS = 40


@dataclass(frozen=True)
class Summary:
    title: str
    figures: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Columns] = field(default_factory=dict)
    lead: str = ""  # the one sentence to act on
    explanation: Sequence[str] = ()
    assumptions: Sequence[str] = ()
    notes: Sequence[str] = ()


@singledispatch
def summary(outcome: Any) -> Summary:
    raise TypeError(f"A {type(outcome).__name__} has no summary.")


def shown(value: Any) -> str:
    """A cell as a reader wants it."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return (
            "-" if math.isnan(value) else f"{value + 0.0:,.0f}" if 1e7 <= abs(value) < 1e15 else f"{value + 0.0:,.7g}"
        )
    return f"{value:,}" if isinstance(value, int) else str(value)


def rough(value: float) -> float:
    """To the two digits that a standard error has."""
    return float(f"{value:.2g}")


def as_columns(rows: Sequence[Mapping[str, Any]]) -> Columns:
    return {key: [row[key] for row in rows] for key in rows[0]}


def shortened(columns: Columns, most: int = _MOST_ROWS) -> tuple[list[tuple[Any, ...]], int]:
    """The first rows, and how many were left out."""
    rows = list(zip(*columns.values(), strict=True))
    return rows[:most], max(0, len(rows) - most)


def noun(outcome: Any) -> str:
    return "cost" if outcome.sense == "minimize" else "profit"
