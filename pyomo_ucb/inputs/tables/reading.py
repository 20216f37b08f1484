"""From any kind of data to an array with one column for each uncertain entry."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.imputation.completion import completed, heavier_tails
from pyomo_ucb.inputs.tables import totals
from pyomo_ucb.inputs.tables.cells.numbers import missing_cells, read_numbers
from pyomo_ucb.inputs.tables.cells.periods import period_named
from pyomo_ucb.inputs.tables.cells.times import Times, check_distinct, is_dated, read_times, time_text
from pyomo_ucb.inputs.tables.entries import entry_header, fields_for
from pyomo_ucb.inputs.tables.features import feature_fields, feature_names, read_features
from pyomo_ucb.inputs.tables.headers import Matcher, find_header, the_header
from pyomo_ucb.inputs.tables.joining import combined, stacked_alike
from pyomo_ucb.inputs.tables.layouts.choose import widened
from pyomo_ucb.inputs.tables.probabilities import EQUAL, found_probabilities, named_probabilities
from pyomo_ucb.inputs.tables.records import gaps
from pyomo_ucb.inputs.tables.records.absent import with_empty_periods
from pyomo_ucb.inputs.tables.records.censoring import flag_fields, read_flags, unused_flags
from pyomo_ucb.inputs.tables.records.order import order_in_time
from pyomo_ucb.inputs.tables.records.transactions import summed, with_time
from pyomo_ucb.inputs.tables.sheet import Field, Sheet, counted
from pyomo_ucb.inputs.tables.sources.frames import as_pandas
from pyomo_ucb.inputs.tables.sources.objects import is_series, read_array
from pyomo_ucb.inputs.tables.sources.opening import from_file, open_sheets
from pyomo_ucb.inputs.tables.table import Table, TableOptions
from pyomo_ucb.program.data.observations import ANYWHERE, Support
from pyomo_ucb.program.data.recorded import Recorded


def read_observations(data: Any, names: Sequence[str], options: TableOptions, probabilities: Any) -> tuple[Floats, Any]:
    """A new N×d array with one column for each of `names`, and the probabilities, read if they name a column."""
    table = read_table(data, names, options, probabilities)
    return table.rows, table.weights


def read_matrix(path: Any) -> Floats:
    """Every column of a file of numbers, with or without a header."""
    sheet = from_file(path, Matcher([], None))[0]
    rows = np.column_stack(read_numbers(sheet.fields, None))
    if sheet.has_header:
        totals.check_last_row(rows, sheet.fields[0], [])
    return rows


def read_table(
    data: Any, columns: Sequence[str], options: TableOptions, probabilities: Any = None, support: Support = ANYWHERE
) -> Table:
    """The observations of `columns`, in any layout and from any number of files or frames.

    Imputed values keep within the `support`.
    """
    data, probabilities = as_pandas(data), as_pandas(probabilities)
    probability = probabilities if isinstance(probabilities, str) else None
    further = [options.time, *options.per_entry, *options.items, None if probability == EQUAL else probability]
    matcher = Matcher(columns, None if options.layout == "plain" else options.columns, list(filter(None, further)))
    sheets = open_sheets(data, Matcher([], None) if options.layout == "plain" else matcher, options.sheet)
    if sheets is None:
        table = _from_array(data, matcher, options, None if probability == EQUAL else probabilities, support)
    else:
        if is_series(probabilities) and hasattr(data, "columns"):
            probabilities = _by_label(probabilities, data)
        options = with_time(sheets, options) if options.period else options
        table = _from_sheet(_one_wide_sheet(sheets, matcher, options), matcher, options, probabilities, support)
    return replace(table, is_adjusted=any((options.absent, options.period, options.missing, options.censored)))


def _one_wide_sheet(sheets: list[Sheet], matcher: Matcher, options: TableOptions) -> Sheet:
    if options.period or options.absent:  # a period may run on from one file into the next
        sheets = stacked_alike(sheets)
    if options.period:
        sheets = [summed(sheet, matcher, options) for sheet in sheets]
    sheets = [widened(sheet, matcher, options, alone=len(sheets) == 1) for sheet in sheets]
    if options.absent and not options.period:
        sheets = [with_empty_periods(sheet, matcher, options) for sheet in sheets]
    for sheet in sheets if len(sheets) > 1 else ():  # a totals row has no date to be joined on
        found = [sheet.fields[hits[0]] for hits in matcher.found(sheet.headers).values()]
        totals.check_labels(_unasked(sheet, found, matcher, options), found, options.decimal)
    return combined(sheets, matcher, options)


def _from_array(data: Any, matcher: Matcher, options: TableOptions, probabilities: Any, support: Support) -> Table:
    for name in matcher.others[:1]:
        remedy = "Pass the probabilities themselves." if isinstance(probabilities, str) else "Pass a DataFrame."
        raise DataError(f"An array has no column named {name!r}. {remedy}")
    if options.layout in ("long", "series") or options.period:
        option = f"period={options.period!r}" if options.period else f"layout={options.layout!r}"
        raise DataError(f"An array has no labels, which {option} needs. Pass a DataFrame.")
    is_transposed = options.layout == "transposed"
    rows = read_array(np.transpose(np.array(data, dtype=object)) if is_transposed else data, matcher.names)
    table = Table(np.ascontiguousarray(rows), probabilities)
    notes: list[str] = []
    if options.missing == "drop":
        kept, notes = gaps.complete_rows(np.isnan(rows), "the array")
        table = Table(rows[kept], gaps.kept_probabilities(probabilities, kept, len(rows)))
    elif options.missing == "impute":
        table, notes = _imputed(table, {}, matcher, support, "the array")
    count = counted(len(table.rows), "column" if is_transposed else "row")
    return replace(table, reading=", ".join([f"{count} of an array", *notes]))


def _by_label(probabilities: Any, frame: Any) -> Any:
    labels = getattr(frame, "index", None)
    is_shuffled = labels is not None and labels.is_unique and set(labels) == set(probabilities.index)
    return probabilities.reindex(labels) if is_shuffled and probabilities.index.is_unique else probabilities


def _unasked(sheet: Sheet, outcomes: list[Field], matcher: Matcher, options: TableOptions) -> list[Field]:
    """The columns that hold no outcomes, features or flags."""
    taken = {*outcomes, *fields_for(sheet, options.per_entry, matcher)}
    return [field for field in sheet.fields if field not in taken]


def _from_sheet(sheet: Sheet, matcher: Matcher, options: TableOptions, probabilities: Any, support: Support) -> Table:
    outcomes = _outcome_fields(sheet, matcher)
    others = _unasked(sheet, outcomes, matcher, options)
    totals.check_labels(others, outcomes, options.decimal)
    feature_columns = fields_for(sheet, options.features, matcher)
    times = _read_times(sheet, options, outcomes)
    if times is None:
        order, notes, unordered = order_in_time([*others, *feature_columns], len(sheet), options.dayfirst)
    else:
        order, notes, unordered = np.argsort(times.instants, kind="stable"), [], None
    observed, upcoming = _observed_and_upcoming(order, outcomes, options)

    rows = gaps.read_outcomes([field.take(observed) for field in outcomes], options)
    if times is None and not len(upcoming) and not notes and sheet.has_header:
        totals.check_last_row(rows, outcomes[0], others)
    rows, on_launches = gaps.before_launches(rows, matcher.names, options)
    weights, on_weights = _weights(sheet, others, probabilities, observed, options)
    sheet = sheet.noting(*notes, *on_launches, *on_weights, *([] if options.censored else unused_flags(others)))

    if options.missing == "drop":
        is_missing = np.column_stack([np.isnan(rows), *(missing_cells(field)[observed] for field in feature_columns)])
        kept, notes = gaps.complete_rows(is_missing, sheet.source)
        weights = gaps.kept_probabilities(weights, kept, len(rows))
        rows, observed, sheet = rows[kept], observed[kept], sheet.noting(*notes)
    elif options.missing == "impute":
        sheet = gaps.with_features_filled(sheet, feature_columns, observed)
    order = np.concatenate([observed, upcoming])

    period = period_named(options.period).name if options.period else None
    table = Table(rows, weights, time=options.time, dayfirst=options.dayfirst, period=period, unordered=unordered)
    if times is not None:
        times = times.take(order)
        table = replace(table, times=times.local[: len(rows)], dayfirst=times.dayfirst)
    features = feature_fields(sheet, options, outcomes, matcher)
    if features or len(upcoming):
        in_order = {name: None if field is None else field.take(order) for name, field in features.items()}
        table = _with_features(table, read_features(in_order, times, options).reindex(range(len(order))), times)
    flags = {name: field.take(observed) for name, field in flag_fields(sheet, matcher, options.censored).items()}
    table, notes = _imputed(table, flags, matcher, support, sheet.source)
    return replace(table, reading=_reading(table, sheet.noting(*notes)))


def _imputed(
    table: Table, flags: dict[str, Field], matcher: Matcher, support: Support, source: str
) -> tuple[Table, list[str]]:
    """The table with estimates in place of its missing and censored values, and what to say of them."""
    censored = np.zeros(table.rows.shape, dtype=bool)
    for at, name in enumerate(matcher.names):
        if name in flags:
            censored[:, at] = read_flags(flags[name]) & ~np.isnan(table.rows[:, at])
    recorded = Recorded(table.rows, censored, support=support)
    notes = gaps.imputation_notes(recorded, flags, matcher.names)
    if not recorded.imputed.any():
        return table, notes
    gaps.check_imputable(recorded, table.weights, matcher.names, source)
    if table.features is not None:
        recorded = replace(recorded, features=_by_entry(table.features, matcher.names))
    if doubtful := [matcher.names[at] for at in heavier_tails(recorded)]:
        notes.append(
            f"which is probably too low for {listing(doubtful)} (more periods sold out than its sales suggest)"
        )
    return replace(table, rows=completed(recorded), recorded=recorded), notes


def _by_entry(features: Any, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Each feature as an array. One that has a value for each entry gets a column for each, constant if it has none."""
    columns = {header: np.array(values.tolist()) for header, values in features.items()}
    arrays = {}
    for feature in feature_names(columns):
        if feature in columns:
            arrays[feature] = columns[feature]
            continue
        own = [columns.get(f"{feature}[{name}]", columns.get(entry_header(feature, name))) for name in names]
        if present := [column for column in own if column is not None]:
            arrays[feature] = np.column_stack([np.zeros_like(present[0]) if each is None else each for each in own])
    return arrays


def _outcome_fields(sheet: Sheet, matcher: Matcher) -> list[Field]:
    if sheet.has_header:
        return [sheet.fields[at] for at in matcher.match(sheet.headers, sheet.source)]
    fields = [field for field in sheet.fields if not field.is_index]
    if matcher.chose:
        return [fields[at] for at in matcher.match([str(at) for at in range(len(fields))], sheet.source)]
    if len(fields) != len(matcher.names):
        turn = " If each row is an item, pass layout='transposed'." * (len(sheet) == len(matcher.names))
        raise DataError(
            f"{sheet.source} has {len(fields)} columns and no header, but {len(matcher.names)} columns are "
            f"needed: {listing(matcher.names)}. Add a header row.{turn}"
        )
    return fields


def _read_times(sheet: Sheet, options: TableOptions, outcomes: list[Field]) -> Times | None:
    if options.time is None:
        return None
    nameless = [field for field in sheet.fields if not field.header and field not in outcomes]
    nameless = [field for field in nameless if field.is_index or is_dated(replace(field, header="date"))]
    if nameless and not find_header(options.time, sheet.headers):
        field = nameless[0]
    else:
        field = sheet.fields[the_header(options.time, sheet.headers, sheet.source, "the time")]
    times = read_times(field, options.dayfirst, options.decimal)
    check_distinct(times, field)
    return times


def _observed_and_upcoming(order: Ints, outcomes: list[Field], options: TableOptions) -> tuple[Ints, Ints]:
    """The rows in order, parted after the last that has an outcome."""
    if not options.time and not options.features:
        return order, order[:0]
    is_empty = np.all([field.blanks() for field in outcomes], axis=0)
    count = np.flatnonzero(~is_empty[order]).max(initial=-1) + 1
    return order[:count], order[count:]


def _weights(
    sheet: Sheet, others: list[Field], probabilities: Any, observed: Ints, options: TableOptions
) -> tuple[Any, list[str]]:
    """The probabilities of the observed rows, and what to say of them."""
    if isinstance(probabilities, str):
        if probabilities == EQUAL and EQUAL not in sheet.headers:
            return None, []
        field = sheet.fields[the_header(probabilities, sheet.headers, sheet.source, "the probabilities")]
        weights = named_probabilities(field.take(observed), options.decimal)
    elif probabilities is not None:
        is_one_a_row = np.ndim(np.array(probabilities, dtype=object)) == 1 and len(probabilities) == len(observed)
        return np.asarray(probabilities)[np.argsort(np.argsort(observed))] if is_one_a_row else probabilities, []
    elif sheet.has_header and (found := found_probabilities([f.take(observed) for f in others], options.decimal)):
        field, weights = found
    else:
        return None, []
    return weights, [f"with the probabilities in {field.header!r}"]


def _with_features(table: Table, features: Any, times: Times | None) -> Table:
    """`features` and `times` run on into the upcoming rows."""
    import pandas as pd

    count = len(table.rows)
    upcoming = features.iloc[count:].reset_index(drop=True)
    if times is not None:
        upcoming.index = pd.Index(times.local[count:], name=table.time)
    past = features.iloc[:count].copy() if features.shape[1] else None
    return replace(table, features=past, upcoming=upcoming if len(upcoming) else None)


def _reading(table: Table, sheet: Sheet) -> str:
    parts = [f"{counted(len(table.rows), 'row')} of {sheet.source}", *sheet.notes]
    if not sheet.has_header:
        parts.append("with the columns taken in order")
    if table.times is not None and len(table.times):
        parts.append(f"from {time_text(table.times[0])} to {time_text(table.times[-1])}")
    if table.features is not None:
        parts.append(f"with the features {listing(feature_names(table.features.columns), 8)}")
    if table.upcoming is not None:
        parts.append(f"and {counted(len(table.upcoming), 'upcoming row')} without outcomes")
    return ", ".join(parts)
