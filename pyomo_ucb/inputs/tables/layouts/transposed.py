"""A transposed table: a row for each item, and a column for each observation."""

from dataclasses import replace

import numpy as np

from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.dates import date_readings
from pyomo_ucb.inputs.tables.headers import Matcher
from pyomo_ucb.inputs.tables.layouts.items import Items, holds_numbers
from pyomo_ucb.inputs.tables.sheet import Field, Sheet, as_cells
from pyomo_ucb.inputs.tables.totals import is_summary_word


def has_dated_headers(sheet: Sheet) -> bool:
    return sum(bool(date_readings(header)) for header in sheet.headers) >= max(2, len(sheet.fields) / 3)


def observation_columns(sheet: Sheet, items: Items) -> list[Field]:
    """The columns in which the items have numbers, and any other under a date. Text, such as a unit, is none."""
    used = np.flatnonzero(np.isin(items.codes, [label for label, _ in items.places.values()]))
    others = [field for field in sheet.fields if field not in items.keys and not field.is_index]
    return [field for field in others if date_readings(field.header) or holds_numbers(field.take(used))]


def transposed(sheet: Sheet, items: Items | None, matcher: Matcher) -> Sheet:
    """Without `items`, the rows are taken in the order of the names."""
    if items is None:
        columns = [field for field in sheet.fields if holds_numbers(field) and not field.is_index]
        headers = [str(row) for row in range(len(sheet))]
    else:
        columns = observation_columns(sheet, items)
        names = {label: matcher.header_for(name) for name, (label, _) in items.places.items()}
        headers = [names.get(code, items.labels[code].strip(",")) for code in items.codes]
    if not columns:
        raise DataError(f"{sheet.source} has no column of numbers beside the items. Give one for each observation.")
    for field in columns if has_dated_headers(sheet) else ():
        if not date_readings(field.header) and not is_summary_word(field.header):
            raise DataError(
                f"{sheet.source} has a column for each date, and {field.header!r}, which is no date. Delete that "
                "column, or give it its date."
            )
    cells = np.column_stack([field.cells for field in columns])

    def row_as_field(row: int) -> Field:
        return replace(columns[0], header=headers[row], cells=cells[row], place=lambda at: columns[at].place(row))

    fields = [row_as_field(row) for row in range(len(sheet))]
    if sheet.has_header:
        titles = as_cells([field.header for field in columns])
        fields.append(Field("", titles, lambda at: f"{sheet.source}, the header", sheet.source, is_index=True))
    note = "transposed from a column each" + ("" if items is None else f", with the items in {items}")
    return Sheet(sheet.source, fields, has_header=items is not None, notes=(note,))
