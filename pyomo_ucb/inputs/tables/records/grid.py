"""The cells into which a log is summed: one for each period and item."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_ucb import limits
from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.periods import Period
from pyomo_ucb.inputs.tables.cells.times import time_text
from pyomo_ucb.inputs.tables.layouts.items import coded
from pyomo_ucb.inputs.tables.sheet import ABSENT, Field


@dataclass(frozen=True)
class Grid:
    """The cells run through the items, period by period."""

    period: Period
    edges: np.ndarray  # the periods' starts, followed by the last one's end
    labels: list[str]  # of the items
    periods: Ints  # the period of each row of the log
    items: Ints  # and its item

    def __len__(self) -> int:
        return len(self.starts) * len(self.labels)

    @property
    def starts(self) -> np.ndarray:
        return self.edges[:-1]

    @property
    def period_text(self) -> str:
        """Such as "day", or "week from Monday"."""
        return f"week from {self.edges[0].item():%A}" if self.period.name == "week" else self.period.name

    @cached_property
    def cells(self) -> Ints:
        """The cell of each row of the log."""
        return self.periods * len(self.labels) + self.items

    def sums(self, values: Floats | Bools) -> Floats:
        return np.bincount(self.cells, values, len(self)).astype(float)

    def has_rows(self, among: Bools | None = None) -> Bools:
        """Whether each period has any row of the log, or any of those that are selected."""
        return np.bincount(self.periods, among, len(self.starts)) > 0

    def last_rows(self, among: Bools) -> Ints:
        """Each cell's last row among those that are selected."""
        rows = np.full(len(self), ABSENT)
        rows[self.cells[among]] = np.flatnonzero(among)
        return rows

    def item_rows(self) -> Ints:
        """For each cell, a row of the log that names its item."""
        return np.tile(np.unique(self.items, return_index=True)[1], len(self.starts))

    def field(self, original: Field, cells: np.ndarray) -> Field:
        """A column of the log with these cells in place of its own."""

        def place(cell: int) -> str:
            period, item = divmod(cell, len(self.labels))
            of_item = f" of {self.labels[item]!r}" if self.labels[item] else ""
            return f"{original.source}, {original.header!r}{of_item} for {time_text(self.starts[period])}"

        return replace(original, cells=cells, place=place)


def grid_of(times: np.ndarray, period: Period, keys: Sequence[Field], source: str) -> Grid:
    """For a log with these times, whose items are named in the columns `keys`."""
    items, labels = coded(keys) if keys else (np.zeros(len(times), dtype=int), [""])
    periods, edges = period.numbered(times)
    grid = Grid(period, edges, labels, periods, items)
    if len(grid) > limits.SCENARIOS:
        raise DataError(
            f"{source} runs from {time_text(times.min())} to {time_text(times.max())}, so that a row for each "
            f"{period.name} and item is past the limit of {limits.SCENARIOS:,}. Check the dates."
        )
    return grid
