"""A first row of numbers, which may be a header or an observation."""

import re
from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.numbers import is_number, numbers_if_any
from pyomo_ucb.inputs.tables.headers import Matcher, header_text
from pyomo_ucb.inputs.tables.sheet import Sheet

_SAMPLE = 50  # rows
_PLAIN = "If it is an observation, pass layout='plain' (--layout)."


def without_header(sheet: Sheet) -> Sheet:
    """The columns in their order, whatever they are called."""
    return replace(sheet, has_header=False)


def check_first_row(sheet: Sheet, matcher: Matcher) -> None:
    """Refuse a file's first row if it was taken for one of the two, and looks like the other."""
    if not sheet.is_grid or len(sheet.fields) != len(matcher.names):
        return
    first = sheet.headers if sheet.has_header else [header_text(field.cells[0]) for field in sheet.fields]
    if not all(map(is_number, first)) or not all(text.lstrip("-").isdecimal() for text in first):
        return
    columns = [numbers_if_any(field, ".") for field in sheet.fields]
    columns = [numbers_if_any(f, ",") if c is None else c for f, c in zip(sheet.fields, columns, strict=True)]
    if any(column is None for column in columns):
        return
    row, below = np.array(first, float), np.column_stack(columns)[not sheet.has_header :]  # type: ignore[arg-type]
    opening = f"{sheet.source} is ambiguous: its first row ({listing(first)}) may be a header, or an observation."
    if sheet.has_header and not matcher.chose and _looks_observed(row, below):
        raise DataError(f"{opening} If it is a header, pass layout='wide'. {_PLAIN}")
    if not sheet.has_header and _looks_like_a_header(row, below, sheet, matcher):
        raise DataError(
            f"{opening} As a header it does not name {listing(matcher.names)}: correct it, or list the headers in "
            f"their order with columns=[{listing(first, 3)}]. {_PLAIN}"
        )


def _looks_observed(row: Floats, below: Floats) -> bool:
    """Whether numbers that name every item, out of order, are as usual as the rows below."""
    if len(below) < 3 or (len(row) > 1 and (np.diff(row) > 0).all()) or (below % 1).any():
        return False
    return bool(((below.min(axis=0) - 1 <= row) & (row <= below.max(axis=0) + 1)).all())


def _looks_like_a_header(row: Floats, below: Floats, sheet: Sheet, matcher: Matcher) -> bool:
    """Whether these integers are distinct, and unlike the rows below. The more regular, the less it takes."""
    if not len(below) or len(set(row)) < len(row):
        return False
    if _counts_up(row) and not any(map(_counts_up, below[:_SAMPLE])):
        return True
    cells = [cell for field in sheet.fields for cell in field.cells[1:_SAMPLE]]
    all_have_decimals = len(cells) > 1 and all(isinstance(cell, str) and re.search("[.,]", cell) for cell in cells)
    are_fractions = len(cells) >= 6 and (all_have_decimals or np.mean(below % 1 > 0) > 0.8)
    distance = _distance(row, below)
    is_usual_start = row[0] in (0, 1) or 1900 <= row[0] <= 2100
    if len(row) == 1:  # pandas calls an unnamed column 0
        return bool((row[0] == 0 and all_have_decimals) or (is_usual_start and len(below) > 5 and distance[0] > 2))
    if (is_usual_start and (np.diff(row) == 1).all()) or 2 * len(matcher.found(row.tolist())) > len(row):
        return bool(are_fractions or np.median(distance) > 0.5)
    return bool((are_fractions and len(cells) >= 30 and len(row) > 2) or distance.min() > (2 if len(below) > 5 else 20))


def _counts_up(row: Floats) -> bool:
    """As 1, 2, 3 do, or 0, 15, 30, 45."""
    steps = np.diff(row)
    return bool(len(row) > 2 and steps[0] > 0 and not np.ptp(steps) and (steps[0] == 1 or len(row) > 3))


def _distance(row: Floats, below: Floats) -> Floats:
    """How far each number lies outside the range of its column, in lengths of that range."""
    if len(below) < 3:
        return np.zeros(len(row))
    beyond = np.maximum(below.min(axis=0) - row, row - below.max(axis=0))
    return beyond / np.maximum(np.ptp(below, axis=0), 0.1 * np.abs(below).max(axis=0) + 1e-9)
