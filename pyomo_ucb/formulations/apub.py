"""The average percentile upper bound (APUB), and Efron's percentile bound that it averages."""

import math
import os
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ucb import checks, limits
from pyomo_ucb.ambiguity.weights.bootstrap import BootstrapTail, draw_counts
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.errors import DataError
from pyomo_ucb.formulations.base import OneTask, require_equally_likely
from pyomo_ucb.inputs.tables import read_matrix
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.program import Program

Counts = ArrayLike | str | os.PathLike[str]


@dataclass(frozen=True, repr=False, eq=False)
class APUB(OneTask):
    """Minimise the mean of the worst `1 - confidence` share of bootstrap means.

    That objective is the paper's bound. It is in-sample, so the certificate is a separate one, earned out of sample.

    Args:
        confidence: of the objective and of the certificate. At 0 the formulation is SAA.
        resamples: how many bootstrap resamples to draw.
        seed: of those draws.
        counts: instead of drawing them, an M×N matrix (or its file) of how often each resample holds each observation.

    Raises:
        OptionError: if an argument is out of range.
        DataError: if a row of `counts` is no resample of N observations.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> result = ucb.solve(newsvendor(), ucb.APUB(confidence=0.9))
        >>> result.certificate.confidence, result.objective < result.sample_average
        (0.9, True)
    """

    confidence: float = 0.95
    resamples: int = 2000
    seed: int = 0
    counts: Counts | None = None

    def __post_init__(self) -> None:
        checks.fraction("confidence", self.confidence, zero=True)
        checks.count("resamples", self.resamples, most=limits.RESAMPLES)
        checks.count("seed", self.seed, 0)
        if self.counts is not None:
            self._set("counts", _checked_counts(self.counts))

    def _counts(self, observations: int) -> Ints:
        if self.counts is None:
            return draw_counts(observations, self.resamples, self.seed)
        counts = np.asarray(self.counts)
        if counts.shape[1] != observations:
            raise DataError(f"counts has {counts.shape[1]} columns for {observations} observations. Give one for each.")
        return counts

    def _task(self, program: Program) -> Task:
        require_equally_likely(program, "APUB's bootstrap")
        if self.confidence == 0 and self.counts is None:
            return Task.of(program)
        # The memo keeps the formulation, and so its counts, alive: their id cannot be reused.
        key = ("bootstrap", self.resamples, self.seed, id(self.counts))
        _, tail = program.cache.get(key, lambda: (self, BootstrapTail(self._counts(len(program)), 0.0)))
        return Task.of(program, program.cache.get((key, self.confidence), lambda: tail.at_level(self.confidence)))

    @property
    def _certified_at(self) -> float | None:
        return self.confidence or None

    def _for_folds(self, rows: int, variables: int) -> "APUB":
        """Fewer resamples make a decision a little worse, and so err on the safe side."""
        fewest = np.clip(5000 // rows, 8, 20)
        in_tail = np.clip(10_000 // (rows * max(variables, 2)), fewest, 100)
        return APUB(self.confidence, min(self.resamples, math.ceil(in_tail / (1 - self.confidence))), self.seed)


def _checked_counts(counts: Counts) -> Ints:
    try:
        given = read_matrix(counts) if isinstance(counts, str | os.PathLike) else np.asarray(counts)
        is_valid = given.ndim == 2 and given.size and ((given >= 0) & (given % 1 == 0)).all()
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise DataError("counts must be a matrix of integers, none negative, with a row for each resample.")
    for row in np.flatnonzero(given.sum(axis=1) != given.shape[1]):
        raise DataError(
            f"Row {row} of counts sums to {given[row].sum():g}. Each row is one resample of the "
            f"{given.shape[1]} observations in the columns, and must sum to that."
        )
    return given.astype(np.min_scalar_type(int(given.max())))


def _vector(costs: ArrayLike) -> Floats:
    try:
        vector = np.asarray(costs, dtype=float)
    except (TypeError, ValueError):
        raise DataError("costs must be a vector of numbers.") from None
    if vector.ndim != 1 or not len(vector) or not np.isfinite(vector).all():
        raise DataError("costs must be a vector of at least one number, with no NaN or infinity.")
    return vector


@checks.keywords_checked
def apub_bound(
    costs: ArrayLike, confidence: float = 0.95, resamples: int = 2000, seed: int = 0, counts: Counts | None = None
) -> float:
    """Compute APUB's upper confidence bound on the mean behind a sample.

    Args:
        costs: a sample of costs.
        confidence: of the bound.
        resamples: how many bootstrap resamples to draw.
        seed: of those draws.
        counts: instead of drawing them, a matrix (or its file) of how often each resample holds each cost.

    Returns:
        The mean of the highest `1 - confidence` share of the bootstrap means.

    Raises:
        DataError: if `costs` is no vector of finite numbers, or `counts` does not suit it.
        OptionError: if another argument is out of range.

    Example:
        >>> import pyomo_ucb as ucb
        >>> ucb.apub_bound([0.0, 4.0], confidence=0.5, counts=[[2, 0], [1, 1], [1, 1], [0, 2]])
        3.0
    """
    vector, options = _vector(costs), APUB(confidence, resamples, seed, counts)
    if confidence == 0 and counts is None:
        return float(vector.mean())
    return BootstrapTail(options._counts(len(vector)), confidence).value(vector)


@checks.keywords_checked
def efron_bound(
    costs: ArrayLike, confidence: float = 0.95, resamples: int = 2000, seed: int = 0, counts: Counts | None = None
) -> float:
    """Compute Efron's percentile bound on the mean behind a sample. It is at most APUB's.

    Args:
        costs: a sample of costs.
        confidence: of the bound.
        resamples: how many bootstrap resamples to draw.
        seed: of those draws.
        counts: instead of drawing them, a matrix (or its file) of how often each resample holds each cost.

    Returns:
        The `confidence` quantile of the bootstrap means.

    Raises:
        DataError: if `costs` is no vector of finite numbers, or `counts` does not suit it.
        OptionError: if another argument is out of range.

    Example:
        >>> import pyomo_ucb as ucb
        >>> ucb.efron_bound([0.0, 4.0], confidence=0.5, counts=[[2, 0], [1, 1], [1, 1], [0, 2]])
        2.0
    """
    vector, options = _vector(costs), APUB(confidence, resamples, seed, counts)
    means = np.sort(BootstrapTail(options._counts(len(vector)), confidence).means(vector))
    return float(means[max(0, int(np.ceil(confidence * len(means) - 1e-9)) - 1)])
