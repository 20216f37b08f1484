"""Observations that are no random sample, as they are copies of one another or the points of a grid."""

import math

import numpy as np
from scipy.special import bdtrc

from pyomo_ucb.arrays import Floats, Ints

_BY_CHANCE = 1e-6  # the probability below which a repetition is no accident


def row_labels(data: Floats) -> Ints:
    """The same number for observations that are the same."""
    mixed = (data * np.random.default_rng(0).uniform(1, 2, data.shape[1])).sum(axis=1)
    return np.unique(mixed, return_inverse=True)[1]


def has_copies(labels: Ints) -> bool:
    """Whether observations repeat in a way that chance cannot explain, however few distinct ones there are."""
    count, sizes = len(labels), np.bincount(labels)
    if len(sizes) in (1, count):
        return False
    chance = float(sizes @ (sizes - 1)) / (count * (count - 1))  # that two observations are the same
    # Each value counts once, so that spells at a cap or at zero are not taken for copies.
    neighbours = len(np.unique(labels[1:][labels[1:] == labels[:-1]]))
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
    """Whether the data hold every combination of some columns' values once each, as no sample would."""
    if labels.max() + 1 < len(data) or data.shape[1] < 2:
        return False
    product, factors = 1, 0
    for column in data.T:
        levels = len(np.unique(column))
        product, factors = product * levels, factors + (levels > 1)
        if product > len(data):
            return False
    return product == len(data) and factors > 1
