"""A program that has its observations but no formula in them: a new scenario is had by building its model."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.errors import ModelError
from pyomo_ucb.program.batch import Batch, FirstStage, stack
from pyomo_ucb.program.constraints.requirements import with_marks
from pyomo_ucb.program.program import LinearProgram, Program, Source


class RowSource(Source, Protocol):
    def _program_on(self, rows: Floats, probabilities: Floats | None, comm: Comm) -> Program: ...

    def _row_batch(self, row: Floats, first: FirstStage) -> Batch: ...

    def _row_batch_if_any(self, row: Floats, first: FirstStage) -> Batch | None: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class BuiltProgram(LinearProgram):
    source: RowSource
    column_names: tuple[str, ...] | None  # of the recourse, if all the scenarios' models have the same
    opacity: str  # why the cost is not known as a function of the observation, and the remedy

    def require_template(self, who: str) -> Any:
        """No formulation gets one. "This", the caller that only wants scenarios at other points, gets a stand-in."""
        if who == "This":
            return _PointByPoint(self.source, self.first)
        raise ModelError(f"{who} needs the cost as a formula in the observation, {self.opacity}")

    def at(self, points: Floats, probabilities: Floats | None = None, comm: Comm | None = None) -> Self:
        """Collective, over `comm`."""
        rows = np.array(points, dtype=float).reshape(len(points), len(self.columns))
        built: Any = self.source._program_on(rows, probabilities, comm or self.comm)
        built = with_marks(built, self.marks).following(self.policy)
        return replace(built, support=self.support, notes=self.notes).fixing(self.fixed)

    def then(self, other: Program) -> Self:
        return self.at(np.vstack([self.data, other.data]))

    def single(self, scenario: int) -> Batch:
        if scenario in self.owned and self.batch.column_names == self.column_names:
            return self.batch.take([scenario - self.owned.start])
        return self.source._row_batch(self.data[scenario], self.first)


class _PointByPoint:
    """As much of a `Template` as an evaluation needs: which points have a model, and the scenarios at those."""

    curved = True  # so that each point is tried

    def __init__(self, source: RowSource, first: FirstStage) -> None:
        self._source, self._first = source, first
        self._built: dict[bytes, Batch | None] = {}
        self.maps = {"model": self}

    def __call__(self, points: Floats) -> Floats:
        """NaN for each point at which the builder fails, and 0 for the others."""
        for point in points:
            self._built[point.tobytes()] = self._source._row_batch_if_any(point, self._first)
        return np.array([[np.nan if self._built[point.tobytes()] is None else 0.0] for point in points])

    def batch(self, points: Floats) -> Batch:
        known = (self._built.get(point.tobytes()) for point in points)
        pairs = zip(points, known, strict=True)
        return stack(
            [self._source._row_batch(point, self._first) if batch is None else batch for point, batch in pairs]
        )
