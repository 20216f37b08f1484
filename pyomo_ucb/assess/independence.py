"""Signs that rows are not independent draws from one distribution, which every guarantee assumes."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import chi2, norm, rankdata

from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import listing

_FALSE_ALARMS = 0.01  # for each of the two tests, over all columns


def independence_warnings(data: Floats, names: Sequence[str]) -> list[str]:
    """Spearman's test against the row number, and Ljung and Box's on up to seven lags; both on ranks."""
    count, varied = len(data), np.flatnonzero(np.ptp(data, axis=0) > 0)
    if count < 10 or not len(varied):
        return []
    ranks, level = rankdata(data[:, varied], axis=0), _FALSE_ALARMS / len(varied)
    ranks = (ranks - ranks.mean(axis=0)) / (ranks.std(axis=0) * np.sqrt(count))
    times = np.arange(count) - (count - 1) / 2
    drifting = np.abs(times @ ranks) / np.linalg.norm(times) * np.sqrt(count - 1) > norm.isf(level / 2)
    lags = np.arange(1, min(7, count // 4) + 1)
    squares = np.array([(ranks[lag:] * ranks[:-lag]).sum(axis=0) ** 2 / (count - lag) for lag in lags])
    squares *= count * (count + 2)
    dependent = (squares.sum(axis=0) > chi2.isf(level / 2, len(lags))) | (squares[0] > chi2.isf(level / 2, 1))
    findings = (
        (drifting, "drift: there is a trend in {}", "Use recent rows only, or remove the trend."),
        (
            dependent,
            "look dependent: earlier values predict later ones in {}",
            "Model the pattern, such as the weekday.",
        ),
    )
    return [
        f"The rows {what.format(listing(names[at] for at in varied[found]))}. Every guarantee assumes independent "
        f"rows from one distribution, so the stated confidence may not hold. {remedy}"
        for found, what, remedy in findings
        if found.any()
    ]
