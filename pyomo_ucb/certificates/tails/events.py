"""Rare events that have struck some entries of a Param, and may yet strike the others.

A supplier that has not failed in the sample tends to get the whole order, so its failure is the outcome to allow for.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.fitting.pooling import groups_of

_RARE = 0.25  # of the observations: the most that an event can be
_SPREADS = 1.5  # the allowance for the error in a ratio of two spreads
_ALIKE = 0.25  # how far, relatively, the medians of Params without an index may differ if they are to be of one kind


def unseen_events(data: Floats, names: Sequence[str], sign: int) -> Floats:
    """For each column, the value to which others' high events would take it, or low ones for a `sign` of -1.

    It is NaN where the column has had such an event itself, or no column of its kind has.
    """
    ordered = np.sort(sign * data, axis=0)
    has_event, extremes = _has_outliers(ordered), ordered[-1]
    lower, medians, upper = np.quantile(ordered, [0.25, 0.5, 0.75], axis=0)
    spreads = upper - lower
    values = np.full(len(medians), np.nan)
    for group in groups_of(names):
        struck = group[has_event[group]]
        for column in group[~has_event[group]] if len(struck) else ():
            alike = struck[np.sign(medians[struck]) == np.sign(medians[column])]
            if "[" not in names[column]:
                alike = alike[np.abs(medians[alike] - medians[column]) <= _ALIKE * abs(medians[column])]
            if len(alike):
                # An event is carried over in proportion to the median or to the spread, whichever is milder.
                scales = np.minimum(_ratios(medians, column, alike), _ratios(spreads, column, alike, _SPREADS))
                moves = (extremes - medians)[alike] * np.where(np.isfinite(scales), scales, 1.0)
                values[column] = medians[column] + np.median(moves)
    return sign * values


def _ratios(sizes: Floats, column: int, others: Ints, times: float = 1.0) -> Floats:
    """The column's size over each of the others'; infinite where either is 0."""
    is_known = (sizes[others] != 0) & (sizes[column] != 0)
    return np.divide(times * sizes[column], sizes[others], out=np.full(len(others), np.inf), where=is_known)


def _has_outliers(ordered: Floats) -> Bools:
    """Whether a gap sets each column's highest values apart, and is wider than the range of all those below it.

    Positive columns are judged on their logarithms, so that a skewed one's ordinary tail is no event.
    """
    is_positive = ordered[0] > 0
    ordered = np.where(is_positive, np.log(np.where(is_positive, ordered, 1.0)), ordered)
    count = max(1, int(_RARE * len(ordered)))
    below = ordered[-count - 1 : -1]
    return (ordered[-count:] - below > below - ordered[0]).any(axis=0)
