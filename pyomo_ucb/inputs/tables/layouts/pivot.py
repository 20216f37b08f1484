"""Which row of a long table holds each observation of each item."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Bools, Ints
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.clock import HOUR_WORDS
from pyomo_ucb.inputs.tables.cells.numbers import numbers_if_any
from pyomo_ucb.inputs.tables.cells.times import times_if_any
from pyomo_ucb.inputs.tables.headers import words
from pyomo_ucb.inputs.tables.layouts.items import Items, coded, filled_down
from pyomo_ucb.inputs.tables.records.gaps import without_an_item
from pyomo_ucb.inputs.tables.sheet import ABSENT, Field, Sheet, counted
from pyomo_ucb.inputs.tables.table import TableOptions

_SUM_THEM = "If the rows are transactions, sum them with period='day', 'week' or 'month' (--period)."
_STEP_WORDS = {*HOUR_WORDS, "h", "t", "period", "step", "slot", "interval"}  # a series gives its steps no header
_WEEKS_A_YEAR = 52


class Groups:
    """The rows of each observation, which are those alike in `fields`; or without any, each item's nth row."""

    def __init__(self, fields: Sequence[Field], items: Items, dayfirst: bool | None = None) -> None:
        import pandas as pd

        self.fields = [filled_down(field) for field in fields]
        if not fields:
            self.codes = pd.Series(items.codes).groupby(items.codes).cumcount().to_numpy()
            self.labels = [f"observation {at + 1}" for at in range(self.codes.max() + 1)]
            return
        self.codes, self.labels = coded(self.fields)
        firsts = np.unique(self.codes, return_index=True)[1]
        if len(fields) == 1 and (times := times_if_any(self.fields[0].take(firsts), dayfirst)):
            _, spellings, in_order = np.unique(times.instants, return_index=True, return_inverse=True)
            self.codes, self.labels = in_order[self.codes], [self.labels[at] for at in spellings]

    def __len__(self) -> int:
        return len(self.labels)

    def first_rows(self, field: Field) -> Ints:
        """Each observation's first row in which the field has a value, or else its first row."""
        rows = np.argsort(field.blanks(), kind="stable")
        return rows[np.unique(self.codes[rows], return_index=True)[1]]

    def odd_row(self, field: Field) -> int | None:
        """A row whose cell differs from another of its observation."""
        cells = coded([field])[0]
        differs = (cells != cells[self.first_rows(field)][self.codes]) & ~field.blanks()
        return int(differs.argmax()) if differs.any() else None


class Pivot:
    """The rows of the labels that are `used`. It refuses an absent or repeated row, unless the options allow for it.

    `values` are the columns that hold the outcomes.
    """

    def __init__(
        self, sheet: Sheet, items: Items, groups: Groups, used: list[int], values: list[Field], options: TableOptions
    ) -> None:
        self._source, self._items, self._groups, self._options = sheet.source, items, groups, options
        self._used = used
        self._places = np.full(len(items.labels), ABSENT)
        self._places[used] = np.arange(len(used))
        self._rows, self._twins = self._arranged()
        # An observation with no value at all may be yet to come.
        is_blank = np.all([field.blanks() for field in values], axis=0) if values else np.zeros(len(sheet), dtype=bool)
        self._is_absent = (self._rows == ABSENT) & (np.bincount(groups.codes, ~is_blank) > 0)
        self._check_absent()
        may_lose_sales = options.absent and not options.period
        self._on_unnamed = without_an_item(items.keys[-1], values, options) if may_lose_sales else []

    def _arranged(self) -> tuple[Ints, Ints]:
        """For each label and observation, its row; and its other row, where the clocks went back."""
        rows = np.flatnonzero(self._places[self._items.codes] != ABSENT)
        labels, observations = self._places[self._items.codes[rows]], self._groups.codes[rows]
        table, twins = np.full((2, len(self._used), len(self._groups)), ABSENT)
        table[labels, observations] = rows
        repeated = np.flatnonzero(table[labels, observations] != rows)
        twins[labels[repeated], observations[repeated]] = rows[repeated]
        is_twice = twins != ABSENT
        are_hours = any(not key.header or words(key.header) in _STEP_WORDS for key in self._items.keys)
        is_clock_change = are_hours and _is_clock_change(is_twice) and is_twice.sum() == len(repeated)
        if len(repeated) and not (is_clock_change and self._options.missing):
            at = repeated[0]
            raise self._repeat_refusal(rows[at], table[labels[at], observations[at]], is_clock_change)
        return table, twins

    def _repeat_refusal(self, row: int, twin: int, is_clock_change: bool) -> DataError:
        items, groups = self._items, self._groups
        if_clocks_changed = (
            "If the clocks changed then, pass missing='impute' to take the mean of the two, or missing='drop' to "
            "leave that day out (--missing)."
        )
        return DataError(
            f"{self._source} has {items.labels[items.codes[row]]!r} twice for {groups.labels[groups.codes[row]]}: in "
            f"{items.keys[-1].place(row)}, and in {items.keys[-1].place(twin)}. Keep one row. "
            f"{if_clocks_changed if is_clock_change else _SUM_THEM}"
        )

    def _check_absent(self) -> None:
        if not self._is_absent.any():
            return
        if not (self._options.absent or self._options.missing):
            observation, at = np.argwhere(self._is_absent.T)[0]
            raise DataError(
                f"{self._source} has no row with {self._items.labels[self._used[at]]!r} in {self._items} for "
                f"{self._groups.labels[observation]} ({counted(int(self._is_absent.sum()), 'row')} missing in all). If "
                "that means that none was sold, pass absent='zero' (--absent). If the value is unknown, pass "
                f"missing='drop' or 'impute' (--missing). {_SUM_THEM}"
            )
        if not self._groups.fields:
            raise DataError(
                f"{self._source} has more rows for some items than for others, and no column that tells which period "
                "each row is of. Name that column with time= (--time)."
            )

    def column(self, header: str, label: int, field: Field) -> Field:
        """The field's cell for this label in each observation."""

        def absent(observation: int) -> str:
            return f"{self._source}, {self._items.labels[label]!r} of {self._groups.labels[observation]}"

        return replace(field.take(self._rows[self._places[label]], absent), header=header)

    def outcomes(self, header: str, label: int, field: Field) -> Field:
        """Likewise, with the values that the options give to absent rows and to a repeated hour."""
        column, at = self.column(header, label, field), self._places[label]
        if self._options.absent:
            column.cells[self._is_absent[at]] = 0.0
        for observation in np.flatnonzero(self._twins[at] != ABSENT):
            rows = np.array([self._rows[at, observation], self._twins[at, observation]])
            pair = numbers_if_any(field.take(rows), self._options.decimal)
            column.cells[observation] = np.nan if pair is None or self._options.missing == "drop" else pair.mean()
        return column

    def notes(self) -> list[str]:
        notes = list(self._on_unnamed)
        if self._options.absent and self._is_absent.any():
            notes.append(f"counting {counted(int(self._is_absent.sum()), 'absent row')} as zero")
        if days := [self._groups.labels[at] for at in np.flatnonzero((self._twins != ABSENT).any(axis=0))]:
            treatment = "as missing" if self._options.missing == "drop" else "at its mean"
            notes.append(f"taking the hour that a clock change repeats on {listing(days)} {treatment}")
        return notes


def _is_clock_change(is_twice: Bools) -> bool:
    """Whether the labels could be the steps of whole days or weeks, of which an hour comes twice about once a year."""
    labels, observations = is_twice.shape
    repeats = is_twice.sum(axis=0)
    is_rare = np.count_nonzero(repeats) <= 1 + observations // _WEEKS_A_YEAR
    return bool(labels % 24 == 0 and repeats.max() <= labels // 24 and is_rare)
