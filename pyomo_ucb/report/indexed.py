"""Pyomo's names, such as `plant[north].ship[a,2]`, split into a component and its indices."""

import contextlib
import re
from collections.abc import Iterable, Mapping
from typing import Any

from pyomo_ucb.report.summary import Columns

Index = tuple[Any, ...]

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_QUOTED_OR_BRACKETS = re.compile(rf"""{_QUOTED}|\[((?:{_QUOTED}|[^\]'"])*)\]""")
_ENTRY = re.compile(rf"{_QUOTED}|[^,]+")
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]?\d+)?")
_MOST_COLUMNS = 30  # of a table that has one for each value of the last index


def split_name(name: str) -> tuple[str, Index]:
    """The name without its brackets, and what stood in them."""
    indices: list[Any] = []

    def taken_out(found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0]
        indices.extend(_entry(text) for text in _ENTRY.findall(found[1]))
        return ""

    return _QUOTED_OR_BRACKETS.sub(taken_out, name), tuple(indices)


def _entry(text: str) -> Any:
    """Pyomo quotes text that holds punctuation or could be taken for a number."""
    if text[0] in "'\"":
        return re.sub(r"""\\(['"\\])""", r"\1", text[1:-1])
    if _NUMBER.fullmatch(text):
        with contextlib.suppress(ValueError):
            return int(text)
        return float(text)
    return text


def index_columns(names: Iterable[str]) -> Columns:
    """`component`, `index_1`, `index_2` and so on; nothing if no name has an index."""
    parts = [split_name(name) for name in names]
    width = max((len(index) for _, index in parts), default=0)
    columns: Columns = {"component": [component for component, _ in parts]} if width else {}
    for at in range(width):
        columns[f"index_{at + 1}"] = [index[at] if at < len(index) else None for _, index in parts]
    return columns


def by_component(names: Iterable[str]) -> dict[str, dict[str, Index]]:
    """For each component, its entries' names and indices."""
    components: dict[str, dict[str, Index]] = {}
    for name in names:
        component, index = split_name(name)
        components.setdefault(component, {})[name] = index
    return components


def label(index: Index) -> str:
    return ", ".join(map(str, index))


def as_matrix(component: str, values: Mapping[Index, Any], most: int = _MOST_COLUMNS) -> Columns | None:
    """A row for each first index and a column for each second; None unless that suits. Absent entries are None."""
    if {len(index) for index in values} != {2}:
        return None
    rows, columns = (list(dict.fromkeys(side)) for side in zip(*values, strict=True))
    headers = [component, *map(str, columns)]
    if len(columns) > most or len(set(headers)) < len(headers):
        return None
    return {component: rows} | {str(column): [values.get((row, column)) for row in rows] for column in columns}
