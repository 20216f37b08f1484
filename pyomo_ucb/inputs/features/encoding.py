"""Features as a matrix of numbers, and whether a period is like those that were seen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats, Ints

Features = Mapping[str, Any]
"""For each feature, an array of floats or of text. The last row is the period to predict; the others are the past.

A feature with a value for each uncertain entry has a column for each."""

_MOST_CODES = 12  # distinct integers that may stand for categories, as weekdays and months do
_ROWS_A_CODE = 4
_REACH = 0.25  # of a feature's range: how far beyond it a prediction is trusted
_STRANGE = 2.5  # times the distance of the most unusual past period from the centre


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


@dataclass(frozen=True)
class Design:
    """Centred columns of like size, and each one's group: a number is one, and so are a feature's indicators."""

    matrix: Floats
    groups: Ints

    @staticmethod
    def of(features: Features, periods: int) -> "Design":
        """Of the features that have one value in a period."""
        groups = [[np.zeros(periods)]]
        for values in (values for values in features.values() if values.ndim == 1):
            groups += [list(_indicators(values).values())] if _is_text(values) else _from_numbers(values)
        matrix = np.column_stack([column for group in groups for column in group])
        return Design(matrix - matrix[:-1].mean(axis=0), np.repeat(np.arange(len(groups)), list(map(len, groups))))


def entry_columns(features: Features, entries: Ints) -> Floats | None:
    """Periods × entries × columns, of the features that have a value for each entry; None if none has varied."""
    columns: list[Floats] = []
    for values in (values[:, entries] for values in features.values() if values.ndim == 2):
        columns += _indicators(values).values() if _is_text(values) else [np.clip(values, *_trusted_range(values))]
    varied = [column for column in columns if np.ptp(column[:-1], axis=0).any()]
    return np.stack(varied, axis=2) if varied else None


def levels_of(values: Floats) -> Floats:
    """Each entry's mean, if it has one that it varies around in proportion, as a price has; and else 1."""
    is_positive = (values > 0).all(axis=(0, 1))
    return np.where(is_positive, values.mean(axis=0), 1.0)


def _trusted_range(values: Floats) -> tuple[Floats, Floats]:
    """For each entry: the widest that any entry has ranged, for its size, and somewhat beyond."""
    levels = levels_of(values[:-1])
    past = values[:-1] / levels
    reach = _REACH * np.ptp(past)
    return (past.min() - reach) * levels, (past.max() + reach) * levels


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


def novelties(features: Features, entries: Sequence[str]) -> list[str]:
    """The ways in which the last period is unlike all before it."""
    found = []
    for name, values in features.items():
        past, new = values[:-1], values[-1]
        if values.ndim == 2:
            found += _entry_novelties(name, values, entries)[:1]
        elif _is_text(values):
            if new not in past:
                found.append(f"{name} was never {str(new)!r}")
        elif abs(new - np.clip(new, past.min(), past.max())) > _REACH * np.ptp(past):
            found.append(f"{name} is {new:g}, and was always from {past.min():g} to {past.max():g}")
    return found or _strange_together(features)


def _entry_novelties(name: str, values: Any, entries: Sequence[str]) -> list[str]:
    """What has been seen for one entry counts for all, since they share their effects."""
    past, new = values[:-1], values[-1]
    if _is_text(values):
        return [f"{name} was never {str(each)!r}" for each in new[~np.isin(new, past)]]
    low, high = _trusted_range(values)
    is_novel = ((new < low) | (new > high)) & ((new < past.min(axis=0)) | (new > past.max(axis=0)))
    return [
        f"{name} is {new[at]:g} for {entries[at]}, and was always from {past[:, at].min():g} to {past[:, at].max():g}"
        for at in np.flatnonzero(is_novel).tolist()
    ]


def _strange_together(features: Features) -> list[str]:
    """By Mahalanobis's distance."""
    shared = {name: values for name, values in features.items() if values.ndim == 1 and not _is_text(values)}
    numbers = {name: values for name, values in shared.items() if np.ptp(values[:-1]) > 0}
    if len(numbers) < 2:
        return []
    matrix = np.column_stack(list(numbers.values()))
    standard = (matrix - matrix[:-1].mean(axis=0)) / matrix[:-1].std(axis=0)
    covariance = np.cov(standard[:-1].T) + 0.01 * np.eye(len(numbers))
    distances = np.sqrt((standard * np.linalg.solve(covariance, standard.T).T).sum(axis=1))
    if distances[-1] <= _STRANGE * distances[:-1].max():
        return []
    return [f"{' and '.join(numbers)} never came in such a combination"]
