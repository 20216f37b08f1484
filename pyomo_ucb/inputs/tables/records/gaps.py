"""Drop or impute what the records do not show, and say what was done."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.imputation.completion import FEWEST_EXACT
from pyomo_ucb.inputs.tables.cells.numbers import missing_cells, read_numbers
from pyomo_ucb.inputs.tables.sheet import Field, Sheet, counted
from pyomo_ucb.inputs.tables.table import TableOptions
from pyomo_ucb.program.data.observations import ANYWHERE, MISSING_REMEDY, check_rows, checked_probabilities
from pyomo_ucb.program.data.recorded import Recorded

_BY_CHANCE = 1e-4  # the probability of an item's first run of zeros, below which it had not been launched


def read_outcomes(fields: Sequence[Field], options: TableOptions) -> Floats:
    """A column for each field. With missing=, a value that is missing is NaN."""
    if options.missing is None:
        return np.column_stack(read_numbers(fields, options.decimal, MISSING_REMEDY))
    present = [np.flatnonzero(~missing_cells(field)) for field in fields]
    columns = read_numbers([field.take(rows) for field, rows in zip(fields, present, strict=True)], options.decimal)
    values = np.full((len(fields[0].cells), len(fields)), np.nan)
    for at, (rows, column) in enumerate(zip(present, columns, strict=True)):
        values[rows, at] = column
    return values


def before_launches(values: Floats, names: Sequence[str], options: TableOptions) -> tuple[Floats, list[str]]:
    """Where absent rows count as zeros, those before an item's launch are missing values instead."""
    if not (options.absent or options.period) or not len(values):
        return values, []
    is_zero = values == 0
    leading = np.argmin(is_zero, axis=0)
    later_share = (is_zero.sum(axis=0) - leading + 1) / (len(values) - leading + 2)
    is_late = (later_share**leading < _BY_CHANCE / len(names)) & (leading > 2)
    if not is_late.any():
        return values, []
    late = listing(f"the first {leading[at]:,} of {names[at]}" for at in np.flatnonzero(is_late).tolist())
    if options.missing is None:
        return values, [f"counting {late} as 0 (if it was not yet on sale, pass missing=)"]
    is_before = (np.arange(len(values))[:, None] < leading) & is_late
    return np.where(is_before, np.nan, values), [f"taking {late} as missing because it was not yet on sale"]


def with_features_filled(sheet: Sheet, features: Sequence[Field], observed: Ints) -> Sheet:
    """Each missing feature of the `observed` rows takes its last value before, or else its first."""
    filled, count = {}, 0
    for field in features:
        present = np.flatnonzero(~missing_cells(field)[observed])
        if 0 < len(present) < len(observed):
            latest = present[(np.searchsorted(present, np.arange(len(observed)), "right") - 1).clip(min=0)]
            cells = field.cells.copy()
            cells[observed] = cells[observed[latest]]
            filled[field] = replace(field, cells=cells)
            count += len(observed) - len(present)
    if not count:
        return sheet
    sheet = replace(sheet, fields=[filled.get(field, field) for field in sheet.fields])
    return sheet.noting(f"with {counted(count, 'missing feature value')} taken from the period before")


def without_an_item(items: Field, values: Sequence[Field], options: TableOptions) -> list[str]:
    """Refuse a sale of no item, which would be lost where absent rows count as zeros; or say that it is ignored."""
    has_value = np.any([~field.blanks() for field in values], axis=0) if values else True
    rows = np.flatnonzero(items.blanks() & has_value)
    if len(rows) and not options.missing:
        raise DataError(
            f"In {items.place(rows[0])} is empty. Name the row's item, or pass missing='drop' (--missing) to ignore "
            "such rows."
        )
    return [f"ignoring {counted(len(rows), 'row')} without an item"] if len(rows) else []


def kept_probabilities(probabilities: Any, kept: Ints, count: int) -> Any:
    """Those of the observations that are kept, divided by their sum."""
    if probabilities is None or len(kept) == count:
        return probabilities
    remaining = checked_probabilities(probabilities, count)[kept]
    return remaining / remaining.sum() if remaining.any() else remaining


def complete_rows(is_missing: Bools, source: str) -> tuple[Ints, list[str]]:
    """The observations in which nothing is missing, and what to say of the others."""
    kept = np.flatnonzero(~is_missing.any(axis=1))
    if len(is_missing) and not len(kept):
        raise DataError(f"Every row of {source} has a missing value, so missing='drop' leaves none. Use 'impute'.")
    dropped = len(is_missing) - len(kept)
    return kept, [f"after dropping {counted(dropped, 'incomplete row')} with missing values"] if dropped else []


def check_imputable(recorded: Recorded, probabilities: Any, names: Sequence[str], source: str) -> None:
    if np.ptp(checked_probabilities(probabilities, len(recorded.values))) > 0:
        raise DataError(
            f"The rows of {source} have unequal probabilities, but censored= and missing='impute' need a sample of "
            "equally likely observations. Leave the probabilities out."
        )
    if np.isinf(recorded.values).any():
        check_rows(np.where(recorded.missing, 0, recorded.values), names, ANYWHERE)
    exact = (~recorded.imputed).sum(axis=0)
    for at in np.flatnonzero((exact < FEWEST_EXACT) & recorded.imputed.any(axis=0))[:1]:
        cause = "censored" if recorded.censored[:, at].any() else "missing"
        raise DataError(
            f"In {source}, {names[at]} is {cause} in all but {exact[at]} of {len(recorded.values):,} rows. It takes "
            f"at least {FEWEST_EXACT} exact values to estimate the others. Add periods in which it was fully observed."
        )


def imputation_notes(recorded: Recorded, flags: Mapping[str, Field], names: Sequence[str]) -> list[str]:
    notes = []
    if count := int(recorded.missing.sum()):
        notes.append(f"with {counted(count, 'missing value')} imputed")
    if count := int(recorded.censored.sum()):
        which = listing((names[at] for at in np.flatnonzero(recorded.censored.any(axis=0)).tolist()), 3)
        notes.append(f"with demand estimated for {counted(count, 'censored (sold-out) value')} of {which}")
    elif flags:
        notes.append("with no value flagged as censored")
    return notes
