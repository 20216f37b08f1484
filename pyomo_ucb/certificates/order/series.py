"""Tests of drift and of serial dependence in the columns of a table. They are made on ranks."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtri

from pyomo_ucb.arrays import Bools, Floats

FEWEST = 10  # observations that can be tested

# How often independent observations raise each alarm.
_FALSE_DRIFT = 0.01
_FALSE_CLEAR_DRIFT = 0.003
_FALSE_DEPENDENCE = 0.02
_FALSE_PATTERN = 0.003

_MOST_NUMBERS = 300_000  # that are ranked; beyond them, only some columns are tested
_MOST_COLUMNS = 100
_MOST_LAGS = 7
_FEW_LEVELS = 0.1  # of the observations: a column with no more distinct values changes in steps, as a price does


@dataclass(frozen=True)
class Series:
    """What the order of the observations shows, with an entry for each column."""

    trends: Floats  # the absolute z-score of its trend where that is significant, and else 0
    clear: Bools  # whether that trend is beyond reasonable doubt
    dependent: Bools
    inflations: Floats  # the variance of its mean, over what that would be for independent observations
    is_sorted: bool = False  # whether some column looks sorted, and so was not tested

    @property
    def drifting(self) -> Bools:
        return self.trends > 0


def examine(data: Floats, is_dated: bool = False, alarms: float = 1.0) -> Series:
    """Spearman's test against the observation's number, and tests of autocorrelation.

    Each is made on every column. The columns that pass are then tested together, which finds what is weak in each but
    common to all. `alarms` scales how often independent observations are called dependent.
    """
    count, width = data.shape
    varied = np.ptp(data, axis=0) > 0
    is_sorted = np.zeros(width, dtype=bool) if is_dated or count < FEWEST else _sorted_columns(data, varied)
    found = Series(np.zeros(width), np.zeros(width, bool), np.zeros(width, bool), np.ones(width), bool(is_sorted.any()))
    tested = np.flatnonzero(varied & ~is_sorted)
    if count < FEWEST or not len(tested):
        return found
    most = max(3, min(_MOST_COLUMNS, _MOST_NUMBERS // count))
    tested = tested[:: -(-len(tested) // most)]

    ranks = _standard(_ranks(data[:, tested]))
    times = _standard(np.arange(count, dtype=float)[:, None])[:, 0]
    trends, correlations = times @ ranks, ranks.T @ ranks
    inflations, dependent = _dependence(_standard(ranks - np.outer(times, trends)), correlations, alarms)
    found.inflations[tested], found.dependent[tested] = inflations, dependent
    found.trends[tested], found.clear[tested] = _drift(trends, correlations, (count - 1) / inflations)
    return found


def _sorted_columns(data: Floats, varied: Bools) -> Bools:
    """Those that never turn, in the uneven steps of a sample that was sorted."""
    steps = np.diff(data, axis=0)
    never_turns = (steps.min(axis=0) >= 0) | (steps.max(axis=0) <= 0)
    is_uneven = steps.std(axis=0) > 0.5 * np.abs(steps.mean(axis=0))
    changes = np.count_nonzero(steps, axis=0)
    has_many_levels = changes > (1 if never_turns[varied].all() else max(_FEW_LEVELS * len(data), 3))
    return never_turns & is_uneven & has_many_levels


def _ranks(data: Floats) -> Floats:
    """Ties share their mean rank."""
    ordered = np.sort(data, axis=0)
    columns = [
        own.searchsorted(values, "left") + own.searchsorted(values, "right")
        for own, values in zip(ordered.T, data.T, strict=True)
    ]
    return np.array(columns, dtype=float).T


def _standard(columns: Floats) -> Floats:
    """Of mean 0 and length 1."""
    centred = columns - columns.mean(axis=0)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-9)


def _levels(total: float, columns: int) -> tuple[float, float]:
    """The share of the false alarms for each column, and for all together. One column is its own whole."""
    return (total, total) if columns == 1 else (total / 2 / columns, total / 2)


def _drift(trends: Floats, correlations: Floats, sizes: Floats) -> tuple[Floats, Bools]:
    """Each column's z-score where it is significant, and whether it is clearly so. `sizes` are the effective ones."""
    alarm, joint_alarm = (-ndtri(level / 2) for level in _levels(_FALSE_DRIFT, len(trends)))
    clear, jointly_clear = (-ndtri(level / 2) for level in _levels(_FALSE_CLEAR_DRIFT, len(trends)))
    scores = np.abs(trends) * np.sqrt(sizes)
    rest = scores <= alarm
    joint = 0.0
    if rest.any():
        variance = max(correlations[np.ix_(rest, rest)].sum(), 1e-9)
        joint = abs(trends[rest] @ np.sqrt(sizes[rest])) / np.sqrt(variance)
    return np.where(rest, joint * (joint > joint_alarm), scores), np.where(rest, joint > jointly_clear, scores > clear)


def _dependence(series: Floats, correlations: Floats, alarms: float) -> tuple[Floats, Bools]:
    """Each column's variance inflation, and whether it is found dependent, by itself or with the others."""
    count, columns = series.shape
    lags = np.arange(1, min(_MOST_LAGS, count // 4) + 1)
    # Taking out a mean and a trend lowers each autocorrelation by about 2/N.
    autocorrelations = np.array([np.einsum("ij,ij->j", series[lag:], series[:-lag]) for lag in lags]) + 2 / count
    own, joint = zip(
        _levels(alarms * _FALSE_DEPENDENCE, columns), _levels(alarms * _FALSE_PATTERN, columns), strict=True
    )
    inflations, dependent = _inflations(autocorrelations, 1 / np.sqrt(count), count, *own)
    if rest := np.flatnonzero(~dependent).tolist():
        by_chance = (1 - 1 / len(rest)) / count
        overlap = max((correlations[np.ix_(rest, rest)] ** 2).mean() - by_chance, 1 / len(rest))
        mean = autocorrelations[:, rest].mean(axis=1, keepdims=True)
        inflations[rest], dependent[rest] = _inflations(mean, np.sqrt(overlap / count), count, *joint)
    return inflations, dependent


def _inflations(
    autocorrelations: Floats, error: float, count: int, false_dependence: float, false_pattern: float
) -> tuple[Floats, Bools]:
    """From a row of autocorrelations for each lag, and their standard error."""
    lags, first = np.arange(1, len(autocorrelations) + 1), autocorrelations[0]
    persists = first / error > -ndtri(false_dependence)
    portmanteau = ((autocorrelations / error) ** 2 * ((count + 2) / (count - lags))[:, None]).sum(axis=0)
    has_pattern = portmanteau > chdtri(len(lags), false_pattern)
    memory = np.clip(first * (1 + 4 / count) + error / 2, 0.0, 0.99)  # the estimate is biased low, and uncertain
    by_memory = np.where(persists, (1 + memory) / (1 - memory), 1.0)
    # A weekly pattern would even out in the mean, but what has one often has seasons too, which few weeks cannot show.
    strongest = np.clip(autocorrelations.max(axis=0), 0.0, 0.5)
    by_pattern = np.maximum(1 + 2 * autocorrelations.sum(axis=0), (1 + strongest) / (1 - strongest))
    return np.maximum(by_memory, np.where(has_pattern, by_pattern, 1.0)), persists | has_pattern
