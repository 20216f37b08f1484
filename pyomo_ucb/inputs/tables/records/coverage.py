"""Whether a log covers the whole of its first and last periods."""

import numpy as np

from pyomo_ucb.arrays import Bools, Ints
from pyomo_ucb.inputs.tables.cells.periods import DAY

# A period is incomplete if the part that the log misses usually holds at least this share of a period's rows, and
# this many times that share's standard deviation. The larger the part, the less certain it need be.
_CLEARLY = ((0.02, 2.5), (0.4, 1.5))


def incomplete_ends(times: np.ndarray, numbers: Ints, edges: np.ndarray) -> dict[str, int]:
    """The numbers of the "first" and "last" periods, if they are clearly incomplete.

    The periods between them show when rows usually come. A week whose log ends on Friday is thus complete for a
    business that closes at weekends, and incomplete for one that does not.
    """
    if not len(times):
        return {}
    first, last = int(numbers.min()), int(numbers.max())
    is_inner = (first < numbers) & (numbers < last)
    since_start, until_end = times - edges[numbers], edges[numbers + 1] - times
    one_time = np.empty_like(edges)
    one_time[numbers] = times
    if is_inner.any() and (times == one_time[numbers]).all():
        return {}  # each period has one date, so the rows are already totals
    ends = {}
    for end, number, distances in (("first", first, since_start), ("last", last, until_end)):
        missed = distances[numbers == number].min()
        if is_inner.any():
            is_incomplete = _usually_has_rows(distances[is_inner] < missed, numbers[is_inner])
        else:
            is_incomplete = missed > DAY or (end == "first" and missed == DAY)
        if is_incomplete:
            ends[end] = number
    return ends


def _usually_has_rows(is_in_part: Bools, numbers: Ints) -> bool:
    counts = np.bincount(numbers)
    shares = np.bincount(numbers, is_in_part)[counts > 0] / counts[counts > 0]
    return any(shares.mean() >= max(share, deviations * shares.std()) for share, deviations in _CLEARLY)
