"""Short hashes of observations, by which a later assessment can tell that a decision has seen them."""

import base64
import zlib

import numpy as np

from pyomo_ucb.arrays import Bools, Ints
from pyomo_ucb.program.hashes.identity import scenario_marks
from pyomo_ucb.program.program import Program

_MOST_KEPT = 2000


def _hashes(program: Program, count: int) -> Ints:
    if program.observations is None:
        return np.array([zlib.crc32(mark) for mark in scenario_marks(program, count)], dtype="<u4")
    rows = np.ascontiguousarray(program.observations.rows(range(count)) + 0.0, dtype="<f8")
    return np.array([zlib.crc32(row.tobytes()) for row in rows], dtype="<u4")


def row_hashes(program: Program) -> str:
    """Of the first observations, in order. Collective."""
    return base64.b64encode(_hashes(program, min(len(program), _MOST_KEPT)).tobytes()).decode()


def seen_before(program: Program, trained_on: str) -> Bools:
    """The observations of `program` that look reused from the training sample. Collective.

    Discrete data repeat by chance, so an observation counts only inside a run that repeats in order and is too
    long for chance; where the observations are all distinct, any repeat counts.
    """
    if not trained_on:
        return np.zeros(len(program), dtype=bool)
    old, new = np.frombuffer(base64.b64decode(trained_on), dtype="<u4"), _hashes(program, len(program))
    if len(old) == len(new) and (np.sort(old) == np.sort(new)).all():
        return np.ones(len(new), dtype=bool)
    repeats = sum(len(part) - len(np.unique(part)) for part in (old, new))
    matched = np.isin(new, old)
    if not repeats and matched.sum() > 2:
        return matched
    pairs = sum(len(part) * (len(part) - 1) / 2 for part in (old, new))
    equal = sum(
        (counts * (counts - 1) / 2).sum() for counts in (np.unique(p, return_counts=True)[1] for p in (old, new))
    )
    chance = min((equal + 1) / (pairs + 2), 0.95)
    length = int(np.ceil(np.log(1e-6 / (len(old) * len(new))) / np.log(chance)))
    length = min(length, len(old), len(new))
    known = {old[at : at + length].tobytes() for at in range(len(old) - length + 1)}
    seen = np.zeros(len(new), dtype=bool)
    for at in np.flatnonzero(matched[: len(new) - length + 1]):
        if new[at : at + length].tobytes() in known:
            seen[at : at + length] = True
    return seen
