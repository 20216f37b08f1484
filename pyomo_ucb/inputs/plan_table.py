"""A first-stage decision in a CSV file or a workbook."""

import contextlib
import os
from collections import Counter

from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables import TableOptions, read_observations
from pyomo_ucb.inputs.tables.cells.numbers import read_numbers
from pyomo_ucb.inputs.tables.headers import Matcher, find_header, header_text, param_of
from pyomo_ucb.inputs.tables.sheet import Sheet
from pyomo_ucb.inputs.tables.sources.opening import from_file
from pyomo_ucb.program.batch import FirstStage

_SHEET, _HEADERS = "Decision", ("variable", "value")  # as a result writes them


def read_plan(path: str | os.PathLike[str], first: FirstStage) -> dict[str, float]:
    """The values by name. The file may be laid out as a result writes it, or as one observation of a table may be."""
    sheet = _main_sheet(path)
    name_column, value_column = (find_header(header, sheet.headers) for header in _HEADERS)
    if name_column and value_column:
        names = [header_text(cell) for cell in sheet.fields[name_column[0]].cells]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise DataError(f"{path} lists {listing(repeated)} more than once. Give each variable one value.")
        if set(names) <= set(first.names):
            return dict(zip(names, read_numbers([sheet.fields[value_column[0]]], None)[0].tolist(), strict=True))

    free = [name for name, low, high in zip(first.names, first.lower, first.upper, strict=True) if low < high]
    variables = list(dict.fromkeys(map(param_of, free)))
    if len(variables) == 1 or not all(find_header(variable, sheet.headers) for variable in variables):
        return _one_row(path, free)
    plan: dict[str, float] = {}
    for variable in variables:  # each has a column of its own, beside the index that they share
        plan |= _one_row(path, [name for name in free if param_of(name) == variable], {variable: variable})
    return plan


def _main_sheet(path: str | os.PathLike[str]) -> Sheet:
    matcher = Matcher([], None, _HEADERS)
    with contextlib.suppress(DataError):
        return from_file(path, matcher, _SHEET)[0]
    return from_file(path, matcher)[0]


def _one_row(path: str | os.PathLike[str], names: list[str], columns: dict[str, str] | None = None) -> dict[str, float]:
    remedy = "Give it the columns 'variable' and 'value', with one line for each first-stage variable."
    try:
        rows = read_observations(path, names, TableOptions(columns), None)[0]
    except DataError as error:
        cause = str(error).partition(". ")[0]  # its remedy names keywords that a decision does not have
        raise DataError(f"{path} could not be read as a decision ({cause}). {remedy}") from None
    if len(rows) != 1:
        raise DataError(f"{path} has {len(rows)} values for each variable, and a decision has one. {remedy}")
    return dict(zip(names, rows[0].tolist(), strict=True))
