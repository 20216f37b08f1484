"""Rare events that have struck some entries of a Param, and may yet strike the others.

A supplier that has not failed in the sample tends to get the whole order, so its failure is the outcome to allow for.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.fitting.pooling import groups_of

_RARE = 0.25  # of the observations: the most that an event can be
_ALIKE = 0.25  # how far, relatively, the medians of Params without an index may differ if they are to be of one kind


def unseen_events(data: Floats, names: Sequence[str], sign: int) -> Floats:
    """For each column, the value to which others' high events would take it, or low ones for a `sign` of -1.

    It is NaN where the column has had such an event itself, or no column of its kind has.
    """
    ordered, medians = np.sort(sign * data, axis=0), np.median(data, axis=0)
    has_event, extremes = _has_outliers(ordered), sign * ordered[-1]
    values = np.full(len(medians), np.nan)
    for group in groups_of(names):
        struck = group[has_event[group]]
        for column in group[~has_event[group]] if len(struck) else ():
            alike = struck[np.sign(medians[struck]) == np.sign(medians[column])]
            if "[" not in names[column]:
                alike = alike[np.abs(medians[alike] - medians[column]) <= _ALIKE * abs(medians[column])]
            if len(alike):
                scales = medians[column] / medians[alike] if medians[column] else 1.0
                values[column] = np.median(extremes[alike] * scales)
    return values


def _has_outliers(ordered: Floats) -> Bools:
    """Whether a gap sets each column's highest values apart, and is wider than the range of all those below it."""
    count = max(1, int(_RARE * len(ordered)))
    below = ordered[-count - 1 : -1]
    return (ordered[-count:] - below > below - ordered[0]).any(axis=0)
