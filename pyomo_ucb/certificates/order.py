"""What the order of the rows shows: drift, dependence, or copies. Every guarantee assumes that there is none."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import bdtrc, chdtri, ndtri

from pyomo_ucb.arrays import Bools, Floats, Ints

_FALSE_DRIFT, _FALSE_DEPENDENCE, _FALSE_PATTERN = 0.015, 0.02, 0.003  # how often independent rows raise each alarm
_BY_CHANCE = 1e-6  # below which a repetition is no accident
_MOST_NUMBERS = 300_000  # that are ranked; beyond them, only some columns are
_MOST_LAGS = 7


@dataclass(frozen=True)
class Order:
    """`redundancy` is how many of the rows are worth one independent row."""

    drifting: tuple[str, ...] = ()
    dependent: tuple[str, ...] = ()
    redundancy: float = 1.0
    is_sorted: bool = False


def order_of(data: Floats, names: Sequence[str]) -> Order:
    """Spearman's test against the row number, and tests of autocorrelation, all on ranks.

    Each is made on every column, and on all of them together, which finds what is weak in each but common to all.
    """
    count, varied = len(data), np.flatnonzero(np.ptp(data, axis=0) > 0)
    if count < 10 or not len(varied):
        return Order()
    varied = varied[:: -(-len(varied) // max(3, min(100, _MOST_NUMBERS // count)))]
    data, labels = data[:, varied], np.array([*(names[at] for at in varied.tolist()), "the columns together"])
    if _is_sorted(data):
        return Order(is_sorted=True)
    ranks = _standard(_ranks(data))
    times = _standard(np.arange(count, dtype=float)[:, None])[:, 0]
    trends = times @ ranks
    correlations = ranks.T @ ranks
    redundancies, dependent = _dependence(_standard(ranks - np.outer(times, trends)), correlations)
    together = trends.sum() / np.sqrt(max(correlations.sum(), 1e-9))
    scores = np.abs(np.append(trends, together)) * np.sqrt((count - 1) / redundancies)
    drifting = scores > -ndtri(_levels(_FALSE_DRIFT, len(varied)) / 2)
    return Order(_named(labels, drifting), _named(labels, dependent), float(redundancies.max()))


def _named(labels: Any, found: Bools) -> tuple[str, ...]:
    return tuple(labels[:-1][found[:-1]].tolist() or labels[found].tolist())


def _levels(total: float, columns: int) -> Floats:
    """A share of the false alarms for each column, and last for all together. One column is its own whole."""
    return np.full(2, total) if columns == 1 else np.append(np.full(columns, total / 2 / columns), total / 2)


def _is_sorted(data: Floats) -> bool:
    """Whether some column never turns, in the uneven steps of a sample that was sorted."""
    steps = np.diff(data, axis=0)
    never_turns = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)
    is_uneven = steps.std(axis=0) > 0.5 * np.abs(steps.mean(axis=0))
    return bool((never_turns & is_uneven & (np.count_nonzero(steps, axis=0) > 1)).any())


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


def _dependence(series: Floats, correlations: Floats) -> tuple[Floats, Bools]:
    """For each column, and last for all together: its redundancy, and whether it is found dependent."""
    count, columns = series.shape
    lags = np.arange(1, min(_MOST_LAGS, count // 4) + 1)
    # Taking out a mean and a trend lowers each autocorrelation by about 2/N.
    own = np.array([np.einsum("ij,ij->j", series[lag:], series[:-lag]) for lag in lags]) + 2 / count
    autocorrelations = np.column_stack([own, own.mean(axis=1)])
    chance_overlap = (1 - 1 / columns) / count
    errors = np.append(np.ones(columns), np.sqrt(max((correlations**2).mean() - chance_overlap, 1 / columns)))
    errors /= np.sqrt(count)
    first = autocorrelations[0]
    persists = first / errors > -ndtri(_levels(_FALSE_DEPENDENCE, columns))
    portmanteau = ((autocorrelations / errors) ** 2 * ((count + 2) / (count - lags))[:, None]).sum(axis=0)
    has_pattern = portmanteau > chdtri(len(lags), _levels(_FALSE_PATTERN, columns))
    memory = np.clip(first * (1 + 4 / count) + errors / 2, 0.0, 0.99)  # the estimate is biased low, and uncertain
    redundancies = np.where(persists, (1 + memory) / (1 - memory), 1.0)
    # A weekly pattern would even out in the mean, but what has one often has seasons too, which few rows cannot show.
    strongest = np.clip(autocorrelations.max(axis=0), 0.0, 0.5)
    by_pattern = np.maximum(1 + 2 * autocorrelations.sum(axis=0), (1 + strongest) / (1 - strongest))
    redundancies = np.maximum(redundancies, np.where(has_pattern, by_pattern, 1.0))
    return redundancies, persists | has_pattern


def row_labels(data: Floats) -> Ints:
    """The same number for rows that are the same."""
    mixed = (data * np.random.default_rng(0).uniform(1, 2, data.shape[1])).sum(axis=1)
    return np.unique(mixed, return_inverse=True)[1]


def has_copies(labels: Ints) -> bool:
    """Whether rows repeat in a way that chance cannot explain, however few distinct ones there are."""
    count, sizes = len(labels), np.bincount(labels)
    if len(sizes) in (1, count):
        return False
    chance = float(sizes @ (sizes - 1)) / (count * (count - 1))  # that two rows are the same
    neighbours = np.count_nonzero(labels[1:] == labels[:-1])
    if len(sizes) >= 8 and np.ptp(sizes) == 0:
        return True
    if neighbours and len(sizes) > count / 4 and bdtrc(neighbours - 1, count - 1, chance) < _BY_CHANCE:
        return True
    length = math.ceil(math.log(_BY_CHANCE / count**2) / math.log(chance))
    return length < count and _repeats_a_run(labels, length)


def _repeats_a_run(labels: Ints, length: int) -> bool:
    """Whether two windows of this length are the same. One that is mostly one value is a spell, and no copy."""
    codes = np.random.default_rng(0).integers(2**63, size=labels.max() + 1, dtype=np.uint64)[labels]
    starts = len(labels) - length + 1
    hashes = np.zeros(starts, dtype=np.uint64)
    for at in range(min(length, 400)):
        hashes = hashes * np.uint64(0x9E3779B97F4A7C15) + codes[at : at + starts]
    changes = np.concatenate([[0], np.cumsum(labels[1:] != labels[:-1])])
    lively = hashes[changes[length - 1 :] - changes[:starts] >= (length - 1) / 2]
    return len(np.unique(lively)) < len(lively)


def is_grid(data: Floats, labels: Ints) -> bool:
    """Whether the rows are every combination of some columns' values, once each, as no sample would be."""
    if labels.max() + 1 < len(data) or data.shape[1] < 2:
        return False
    product, factors = 1, 0
    for column in data.T:
        levels = len(np.unique(column))
        product, factors = product * levels, factors + (levels > 1)
        if product > len(data):
            return False
    return product == len(data) and factors > 1
