"""What is said of an outcome, whether it is then printed or shown as HTML."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import singledispatch
from typing import Any

from pyomo_ucb import tolerances
from pyomo_ucb.certificate import percent
from pyomo_ucb.checks import listing
from pyomo_ucb.precision import plain_number, supported

Columns = dict[str, Sequence[Any]]
_MOST_ROWS = 40
_UNSAID = "resamples", "norm 1", "on_sample False"
_BRIEF = 12  # variables
_SHAPES = {"CVaR": "CVaR", "Wasserstein": "Wasserstein", "PhiDivergence": "divergence"}


@dataclass(frozen=True)
class Summary:
    title: str
    figures: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Columns] = field(default_factory=dict)
    lead: str = ""  # the one sentence to act on
    explanation: Sequence[str] = ()
    assumptions: Sequence[str] = ()
    notes: Sequence[str] = ()
    decision: Columns = field(default_factory=dict)
    watch: str = ""  # the one thing that is most likely to spoil the outcome
    reading: str = ""  # of the table
    saving: str = ""  # over the current plan, in a sentence

    @property
    def brief_decision(self) -> str:
        """The decision in a sentence, with its zeros left out if it is long."""
        pairs = list(zip(*self.decision.values(), strict=True))
        used = [pair for pair in pairs if pair[1] != "0"] if len(pairs) > _BRIEF else pairs
        rest = f", and {len(pairs) - len(used):,} at 0" * (len(used) < len(pairs))
        return listing((f"{name} = {value}" for name, value in used), _BRIEF) + rest if used else "everything at 0"


class Figure(str):
    """A number that is already rounded: it is text, but is aligned as a number."""


@singledispatch
def summary(outcome: Any) -> Summary:
    raise TypeError(f"A {type(outcome).__name__} has no summary.")


def shown(value: Any) -> str:
    """A cell as a reader wants it."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return plain_number(value)
    return f"{value:,}" if isinstance(value, int) else str(value)


def known_to(value: float, error: float) -> Figure:
    return Figure(supported(float(value), error))


def with_error(value: float, error: float) -> Figure:
    spread = f" ± {shown(rough(error))}" if error > 1e-6 * abs(value) else ""
    return Figure(known_to(value, error) + spread)


def decision_table(decision: Mapping[str, float], error: float) -> Columns:
    """One that was fitted to a sample, and so has a standard `error`, deserves fewer digits."""
    digits = 4 if error > 0 else 7
    return {"variable": list(decision), "value": [Figure(plain_number(each, digits)) for each in decision.values()]}


def is_zero(value: float) -> bool:
    """Whether it is no more than a solver's rounding."""
    return abs(value) <= tolerances.ROUNDING


def is_text(cell: Any) -> bool:
    return isinstance(cell, str) and not isinstance(cell, Figure)


def plain_name(formulation: str) -> str:
    """A formulation's repr in words, such as "TRO (theta 0.4, total variation, radius 0.5)"."""
    name, _, settings = formulation.removesuffix(")").partition("(")
    name = re.sub("(?<=[a-z])(?=[A-Z])", " ", name)
    settings = re.sub(r"shape=(\w+)\(", lambda found: f"{_shape_name(found[1])}, ", settings)
    settings = re.sub(r"confidence=([\d.]+)", lambda found: f"at {percent(float(found[1]))}", settings)
    settings = re.sub(r"(test|kind)=|['()]", "", settings).replace("=", " ")
    parts = [part for part in map(str.strip, settings.split(",")) if part and not part.startswith(_UNSAID)]
    return f"{name} ({', '.join(parts)})" if parts else name


def _shape_name(name: str) -> str:
    return _SHAPES.get(name) or re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()


def rough(value: float) -> float:
    """To the two digits that a standard error has."""
    return float(f"{value:.2g}")


def as_columns(rows: Sequence[Mapping[str, Any]]) -> Columns:
    return {key: [row[key] for row in rows] for key in rows[0]}


def columns_of(kind: Any, records: Sequence[Any]) -> Columns:
    """A column for each field of this dataclass."""
    return {part.name: [getattr(record, part.name) for record in records] for part in fields(kind)}


def shortened(columns: Columns, most: int = _MOST_ROWS) -> tuple[list[tuple[Any, ...]], int]:
    """The first rows, and how many were left out."""
    rows = list(zip(*columns.values(), strict=True))
    return rows[:most], max(0, len(rows) - most)


def noun(outcome: Any) -> str:
    return "cost" if outcome.sense == "minimize" else "profit"
