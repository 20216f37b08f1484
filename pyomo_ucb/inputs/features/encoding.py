"""Features as a matrix of numbers, and whether a day is like those that were seen."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats, Ints

Features = Mapping[str, Any]
"""For each feature, an array of floats or of text. The last entry is the day to predict; the others are the past."""

_MOST_CODES = 12  # distinct whole numbers that may stand for categories, as weekdays and months do
_ROWS_A_CODE = 4
_REACH = 0.25  # of a feature's range: how far beyond it a prediction is trusted
_STRANGE = 2.5  # times the distance of the most unusual past day from the centre


def _is_text(values: Any) -> bool:
    return values.dtype.kind != "f"


def _indicators(values: Any) -> dict[Any, Floats]:
    """A column of 0 and 1 for each value of the past."""
    return {level: (values == level).astype(float) for level in np.unique(values[:-1]).tolist()}


def plain_columns(features: Features) -> dict[str, Floats]:
    """Numbers as they are, and categories as indicators."""
    columns: dict[str, Floats] = {}
    for name, values in features.items():
        if _is_text(values):
            columns |= {f"{name}={level}": column for level, column in _indicators(values).items()}
        else:
            columns[name] = values
    return columns


def balanced_matrix(features: Features, days: int) -> tuple[Floats, Ints]:
    """Columns of like size, and each one's group: a number is one, and so are a feature's indicators together."""
    groups = [[np.zeros(days)]]
    for values in features.values():
        groups += [list(_indicators(values).values())] if _is_text(values) else _from_numbers(values)
    columns = [column for group in groups for column in group]
    return np.column_stack(columns), np.repeat(np.arange(len(groups)), list(map(len, groups)))


def _from_numbers(values: Floats) -> list[list[Floats]]:
    past = values[:-1]
    levels = np.unique(past)
    low, high = levels[0], levels[-1]
    if len(levels) == 1:
        return []
    if len(levels) == 2:
        return [[(np.clip(values, low, high) - low) / (high - low)]]
    scale = 2 * past.std()  # which makes a number as wide as an even indicator (Gelman, 2008)
    is_code = (levels % 1 == 0).all() and len(levels) <= min(_MOST_CODES, len(past) / _ROWS_A_CODE)
    if is_code:
        return [[np.clip(values, low, high) / scale], list(_indicators(values).values())]
    reach = _REACH * (high - low)
    return [[np.clip(values, low - reach, high + reach) / scale]]


def novelties(features: Features) -> list[str]:
    """The ways in which the last day is unlike all before it."""
    found = []
    for name, values in features.items():
        past, today = values[:-1], values[-1]
        if _is_text(values):
            if today not in past:
                found.append(f"{name} was never {str(today)!r}")
        elif abs(today - np.clip(today, past.min(), past.max())) > _REACH * np.ptp(past):
            found.append(f"{name} is {today:g}, and was always from {past.min():g} to {past.max():g}")
    return found or _strange_together(features)


def _strange_together(features: Features) -> list[str]:
    """By Mahalanobis's distance."""
    numbers = {name: values for name, values in features.items() if not _is_text(values) and np.ptp(values[:-1]) > 0}
    if len(numbers) < 2:
        return []
    matrix = np.column_stack(list(numbers.values()))
    standard = (matrix - matrix[:-1].mean(axis=0)) / matrix[:-1].std(axis=0)
    covariance = np.cov(standard[:-1].T) + 0.01 * np.eye(len(numbers))
    distances = np.sqrt((standard * np.linalg.solve(covariance, standard.T).T).sum(axis=1))
    if distances[-1] <= _STRANGE * distances[:-1].max():
        return []
    return [f"{' and '.join(numbers)} never came in such a combination"]
