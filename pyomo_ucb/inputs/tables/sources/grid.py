"""Find the header and the rows among the cells of a text file or a workbook."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb import limits
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.dates import date_readings
from pyomo_ucb.inputs.tables.cells.numbers import is_number
from pyomo_ucb.inputs.tables.headers import Matcher, header_text
from pyomo_ucb.inputs.tables.sheet import Sheet, as_cells, is_blank, sheet_of

HEAD = 100  # rows in which the header is looked for
_WIDE = 12  # cells
Rows = Iterable[tuple[int, Sequence[Any]]]  # each with its number in the file
Book = dict[str, Callable[[], Rows]]  # each sheet's rows, on demand


def trimmed(row: Sequence[Any]) -> Sequence[Any]:
    end = len(row)
    while end and is_blank(row[end - 1]):
        end -= 1
    return row[:end]


def _filled(row: Sequence[Any]) -> list[Any]:
    return [cell for cell in row if not is_blank(cell)]


def _is_value(cell: Any) -> bool:
    return is_number(cell) or bool(date_readings(cell))


class Head:
    """The first rows, and the likeliest header among them."""

    def __init__(self, rows: Rows, matcher: Matcher) -> None:
        self._matcher = matcher
        self.rows = [trimmed(row) for _, row in itertools.islice(rows, HEAD)]
        self._places = [at for at, row in enumerate(self.rows) if row]
        scores = self._scores()
        if any(map(any, scores.values())):
            self.at = max(scores, key=lambda at: (scores[at], not self._is_numeric(at), len(self.rows[at]), -at))
        else:
            self.at = self._first_of_the_body()
        self.named, self.hinted = scores.get(self.at, (0, 0))

    def mentioned(self) -> int:
        """How many names stand anywhere in these rows."""
        if self.named == len(self._matcher.names):
            return self.named
        texts = {cell for row in self.rows for cell in row if isinstance(cell, str) and not is_number(cell)}
        return max(self.named, len(self._matcher.found(texts)))

    def is_header(self) -> bool:
        """Whether the row at `at` names the columns, rather than being the first of the data."""
        first, *others = row = self.rows[self.at]
        if self.named or self.hinted or not any(map(is_number, row)):
            return True
        if is_number(first) or date_readings(first) or self._matcher.found([first]):
            return False
        below = [each[0] for each in self.rows[self.at + 1 :] if each]
        if len(row) > len(self._matcher.names) > 0 and below and all(map(is_number, below)):
            return True  # a word above the items' numbers
        texts = [header_text(cell) for cell in others if is_number(cell)]  # as in "product, 2023, 2024"
        counts = [int(text) for text in texts if text.isdecimal()]
        return len(counts) == len(texts) > 1 and counts == sorted(set(counts))

    def _is_numeric(self, at: int) -> bool:
        return all(map(is_number, _filled(self.rows[at])))

    def _scores(self) -> dict[int, tuple[int, int]]:
        """For each row that may be the header, how many names and how many other words it matches."""
        scores, widest, data_rows, count = {}, 0, 0, len(self._matcher.names)
        for at in self._places:
            row = self.rows[at]
            found = self._matcher.found(row)
            matched = {hit for hits in found.values() for hit in hits}
            has_values = any(_is_value(cell) for column, cell in enumerate(row) if column not in matched)
            names_all = len(found) == count > 0
            # A row with values is data that mentions an item, unless it names them all and nothing above is as wide.
            if (names_all and len(_filled(row)) > widest) or not (has_values or self._is_numeric(at)):
                scores[at] = len(found), self._matcher.hinted(row)
            elif names_all and not has_values:
                scores[at] = count, 0
            if self._is_numeric(at):  # a row of numbers is a header only if it is the first such, as "1,2,3" may be
                break
            if len(row) >= _WIDE and 2 * sum(map(is_number, row[:_WIDE])) > _WIDE:
                data_rows += 1
                if data_rows == 3:  # no title looks like this, and matching many cells is slow
                    break
            widest = max(widest, len(_filled(row)))
        return scores

    def _first_of_the_body(self) -> int:
        """The row above the first with a number, if it may be its header; titles are narrower than the table."""
        if not self._places:
            return len(self.rows)
        usual = Counter(len(self.rows[at]) for at in reversed(self._places)).most_common(1)[0][0]
        body = [at for at in self._places if len(self.rows[at]) >= usual or self._is_numeric(at)]
        first = next((at for at in body if any(map(is_number, self.rows[at]))), body[0])
        above = [at for at in body if at < first][-1:]
        return next((at for at in above if len(self.rows[at]) >= len(self.rows[first])), first)


def from_rows(rows: Rows, source: str, matcher: Matcher, delimiter: str | None = None) -> Sheet:
    """The rows of a text file are lists, and may not be wider than the header."""
    rows = iter(rows)
    first_rows = list(itertools.islice(rows, HEAD))
    head = Head(first_rows, matcher)
    if head.at == len(first_rows):
        raise DataError(f"{source} is empty. It needs a header, and a row for each observation.")
    named, top = head.is_header(), first_rows[head.at][1]
    headers = [header_text(cell) for cell in top]
    numbers, columns = _body(itertools.chain(first_rows[head.at + named :], rows), top, source)
    if not named:
        columns = [column for column in columns if not all(map(is_blank, column))]
    return replace(sheet_of(source, headers if named else None, columns, numbers, delimiter=delimiter), is_grid=True)


def _body(rows: Rows, top: Sequence[Any], source: str) -> tuple[list[int], list[np.ndarray]]:
    """The numbers of the rows that are not empty, and their cells in as many columns as the `top` row has."""
    is_text, width = isinstance(top, list), len(top)
    numbers: list[int] = []
    cells: list[Any] = []
    for number, row in rows:
        # Most rows pass this test at once. The others may be empty, or have to be cut or padded.
        if len(row) != width or not row[0] or (isinstance(row[0], str) and row[0].isspace()):
            is_lone_gap = is_text and width == 1 and row == [""]  # how a writer marks an empty cell that stands alone
            if not (filled := len(trimmed(row))) and not is_lone_gap:
                continue
            if is_text and filled > width:
                raise DataError(
                    f"{source}, row {number} has {filled} cells for {width} columns: column {width + 1} "
                    f"holds {row[width]!r}. Quote any cell that holds the delimiter, or give the column a header."
                )
            row = [*row[:width], *[None] * (width - len(row))]
        numbers.append(number)
        cells += row
    while width == 1 and cells and is_blank(cells[-1]):
        del cells[-1], numbers[-1]
    check_row_count(len(numbers), source)
    return numbers, list(as_cells(cells).reshape(-1, width).T)


def check_row_count(count: int, source: str) -> None:
    if count > limits.SCENARIOS:
        raise DataError(f"{source} is past the limit of {limits.SCENARIOS:,} rows. Use a part of it, or sum it first.")
