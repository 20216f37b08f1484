"""What a report is made of, and its templates."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from pyomo_ucb.backends.internals.patches import warnings_silenced
from pyomo_ucb.report.summary import Columns, is_text, shortened, shown


@dataclass(frozen=True)
class Bar:
    """A cell that is drawn as a bar. Its ends are percentages of the cell's width."""

    left: float
    width: float
    is_negative: bool


@dataclass(frozen=True)
class Table:
    """A `folded` table is hidden behind its caption until the reader opens it."""

    columns: Columns
    caption: str = ""
    folded: bool = False


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    figure: Any = None
    tables: Sequence[Table] = ()


def bars(values: Sequence[float]) -> list[Bar]:
    """On one scale, from a common zero."""
    low, high = min([0.0, *values]), max([0.0, *values])
    scale = 100 / (high - low) if high > low else 0.0
    return [Bar((min(value, 0.0) - low) * scale, abs(value) * scale, value < 0) for value in values]


def with_rest_folded(columns: Columns, shown_rows: int, caption: str = "") -> list[Table]:
    """The first rows, and behind a fold the others; all of them if only a few would be hidden."""
    rest = max(map(len, columns.values())) - shown_rows
    if rest <= 3:
        return [Table(columns, caption)]
    return [
        Table({header: values[:shown_rows] for header, values in columns.items()}, caption),
        Table({header: values[shown_rows:] for header, values in columns.items()}, f"{rest:,} more", folded=True),
    ]


@cache
def template(name: str) -> Any:
    import jinja2

    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True)
    environment.filters |= {"shown": shown, "shortened": shortened, "image": _image}
    environment.tests |= {"text": is_text, "bar": lambda cell: isinstance(cell, Bar)}
    return environment.get_template(name)


def _image(figure: Any) -> str:
    import matplotlib

    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "pyomo_ucb"}), warnings_silenced():
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
