"""The scenarios of independent factors, enumerated or sampled, made only for the rows that are asked for."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from pyomo_ucb.arrays import Floats
from pyomo_ucb.inputs.smps.core import Core
from pyomo_ucb.inputs.smps.stoch import Factor
from pyomo_ucb.program.data.observations import Observations, Support, evened

_OUT_OF_REACH = 1e15  # stands for the core's missing bound, in an outcome that does not set it


class FactorRows(Observations):
    """A column for each entry of each factor, in order. Row n of a sample depends only on n and the seed."""

    def __init__(self, core: Core, factors: list[Factor], samples: int | None, seed: int) -> None:
        self._samples, self._seed = samples, seed
        self._laws = [factor.law for factor in factors]
        self._probabilities = [np.array(factor.probabilities) for factor in factors]
        self._tables = [_table(core, factor) for factor in factors]

    def __len__(self) -> int:
        return self._samples or math.prod(map(len, self._probabilities))

    def identity(self) -> list[Any]:
        return [self._samples, self._seed, self._laws, *self._probabilities, *self._tables]

    def probabilities(self) -> Floats:
        if self._samples:
            return np.full(self._samples, 1 / self._samples)
        product = np.ones(1)
        for probabilities in self._probabilities:
            sums_to_one = abs(math.fsum(probabilities) - 1) <= 1e-12  # any other sum is taken as written
            are_equal = sums_to_one and np.ptp(probabilities) <= 4e-6 * probabilities.mean()
            product = np.outer(product, evened(probabilities) if are_equal else probabilities).ravel()
        return product

    def support(self) -> Support:
        """The box that the file's laws allow."""
        ends = []
        for law, table in zip(self._laws, self._tables, strict=True):
            if law == "NORMAL":
                table = np.outer([-np.inf, np.inf], np.ones(table.shape[1]))
            elif law == "UNIFORM":
                table = np.cumsum(table, axis=0)
            ends.append([table.min(axis=0), table.max(axis=0)])
        lower, upper = np.hstack(ends)
        return lower, upper

    def rows(self, span: range) -> Floats:
        blocks = []
        if self._samples is None:
            rest = np.arange(span.start, span.stop)
            for table in reversed(self._tables):
                rest, outcome = np.divmod(rest, len(table))
                blocks.append(table[outcome])
            return np.hstack(blocks[::-1])
        stream = np.random.PCG64(self._seed).advance(span.start * len(self._tables))
        uniforms = np.random.Generator(stream).random((len(span), len(self._tables))).T
        for law, table, probabilities, draws in zip(
            self._laws, self._tables, self._probabilities, uniforms, strict=True
        ):
            if law == "DISCRETE":
                steps = np.cumsum(probabilities)
                blocks.append(table[np.searchsorted(steps / steps[-1], draws, side="right")])
            else:
                blocks.append(table[0] + np.outer(ndtri(draws + 2.0**-55) if law == "NORMAL" else draws, table[1]))
        return np.hstack(blocks)


def _table(core: Core, factor: Factor) -> Floats:
    """A row for each outcome; for a continuous law, a row of locations and one of scales."""
    base = np.array([core.value(entry) for entry in factor.entries])
    if factor.law == "DISCRETE":
        rows = [[outcome.get(e, b) for e, b in zip(factor.entries, base, strict=True)] for outcome in factor.outcomes]
        return np.clip(np.array(rows).reshape(len(rows), len(base)), -_OUT_OF_REACH, _OUT_OF_REACH)
    first, second = factor.parameters
    line = np.outer([first, math.sqrt(second) if factor.law == "NORMAL" else second - first], np.ones(len(base)))
    if factor.mode == "ADD":
        line[0] += base
    return line * base if factor.mode == "MULTIPLY" else line
