"""Tell a sheet's layout, and turn it into one row an observation."""

from dataclasses import replace

import numpy as np

from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.clock import clock_field, hour_field, with_assumed_dates
from pyomo_ucb.inputs.tables.cells.numbers import is_number
from pyomo_ucb.inputs.tables.cells.times import is_dated, time_field
from pyomo_ucb.inputs.tables.entries import fields_for
from pyomo_ucb.inputs.tables.headers import Matcher, find_header, param_of, the_header
from pyomo_ucb.inputs.tables.layouts import series
from pyomo_ucb.inputs.tables.layouts.items import Items, coded, find_items, holds_numbers, may_count_rows
from pyomo_ucb.inputs.tables.layouts.long import pivoted
from pyomo_ucb.inputs.tables.layouts.market_hours import with_clock_hours
from pyomo_ucb.inputs.tables.layouts.numbered import check_first_row, without_header
from pyomo_ucb.inputs.tables.layouts.transposed import has_dated_headers, observation_columns, transposed
from pyomo_ucb.inputs.tables.sheet import Field, Sheet
from pyomo_ucb.inputs.tables.table import TableOptions
from pyomo_ucb.inputs.tables.totals import check_labels

Found = dict[str, list[int]]  # the names that the headers match, with their columns
_OTHER_LAYOUTS = (
    " If a column names the items, say which with items= (--items). A series fills a Param that has an entry for "
    "each of its steps in a day, week or year; resample it if it has other steps."
)


def widened(sheet: Sheet, matcher: Matcher, options: TableOptions, alone: bool) -> Sheet:
    """A sheet that is not `alone` need not have every name."""
    if options.layout == "plain":
        return without_header(sheet)
    if not len(sheet):
        return sheet
    wide = matcher.found(sheet.headers) if sheet.has_header else {}
    is_complete = len(wide) == len(matcher.names)
    if options.layout == "wide" or (options.layout is None and not options.items and is_complete):
        if options.layout is None and is_complete:
            _check_not_transposed(sheet, wide, matcher, options)
        return _as_it_is(sheet, matcher, options)
    if options.missing or not options.items:
        sheet = with_clock_hours(sheet, matcher.names, options)
    turned = _turned(sheet, {} if options.layout or options.items else wide, matcher, options, alone)
    if turned is not None:
        return turned
    if alone and options.layout == "transposed":
        return _by_position(sheet, matcher)
    if alone and (options.layout or options.items):
        what = "times that fill" if options.layout == "series" else "column that names the items of"
        raise DataError(f"{sheet.source} has no {what} {listing(matcher.names)}.{_OTHER_LAYOUTS}")
    if alone and sheet.has_header and not wide and len(matcher.names) > 1:
        try:
            matcher.match(sheet.headers, sheet.source)
        except DataError as error:
            raise DataError(f"{error}{_OTHER_LAYOUTS}") from None
    return _as_it_is(sheet, matcher, options)


def _as_it_is(sheet: Sheet, matcher: Matcher, options: TableOptions) -> Sheet:
    if options.layout is None or not sheet.has_header:
        check_first_row(sheet, matcher)
    is_numbered = sheet.is_grid and sheet.has_header and all(map(is_number, sheet.headers))
    return sheet.noting("with the first row of numbers as the header") if is_numbered else sheet


def _free_fields(sheet: Sheet, wide: Found, matcher: Matcher, options: TableOptions) -> list[Field]:
    """The columns that have no other use."""
    taken = {
        sheet.fields[at] for hits in (*wide.values(), find_header(options.time or "", sheet.headers)) for at in hits
    }
    taken.update(fields_for(sheet, options.per_entry, matcher))
    return [field for field in sheet.fields if field not in taken]


def _turned(sheet: Sheet, wide: Found, matcher: Matcher, options: TableOptions, alone: bool) -> Sheet | None:
    """The sheet read as long, transposed or a series, if that finds names which its headers do not."""
    items = _items(sheet, wide, matcher, options)
    if options.layout in (None, "series") and (found := _as_series(sheet, wide, items, matcher, options)) is not None:
        return found
    if items is None or options.layout == "series":
        return None
    is_transposed = options.layout == "transposed" or (options.layout is None and _looks_transposed(sheet, items))
    if is_transposed and items.are_numbers and options.layout is None and not options.items:
        if wide and may_count_rows(items.keys[0]):
            return None
        _check_not_counting(sheet, items, matcher)
    turned = transposed(sheet, items, matcher) if is_transposed else pivoted(sheet, items, matcher, options)
    if options.absent and sum(map(bool, items.labels)) <= len(items.places):  # no label can be a misspelt item
        turned = _with_unsold_items(turned, items, matcher)
    if alone:
        _check_has_every_item(turned, items, matcher)
    return turned


def _holds_only_features(sheet: Sheet, matcher: Matcher, options: TableOptions) -> bool:
    """As a second table of the weather does, which has no column of items."""
    lacks_items = bool(options.items) and not any(find_header(name, sheet.headers) for name in options.items)
    return lacks_items and bool(fields_for(sheet, options.features, matcher))


def _items(sheet: Sheet, wide: Found, matcher: Matcher, options: TableOptions) -> Items | None:
    if _holds_only_features(sheet, matcher, options):
        return None
    given = [sheet.fields[the_header(name, sheet.headers, sheet.source, "the items")] for name in options.items]
    free = _free_fields(sheet, wide, matcher, options)
    columns = [field for field in sheet.fields if not field.is_index]
    if options.layout is None and not sheet.has_header and all(map(holds_numbers, columns)):
        # Numbers alone are an array, whatever one of its columns happens to hold.
        free = [field for field in free if field.is_index]
        if len(columns) == len(matcher.names):
            free = [field for field in free if not (may_count_rows(field) and holds_numbers(field))]
    items = find_items(sheet, free, matcher, given)
    return items if items is not None and items.places.keys() - wide.keys() else None


def _looks_transposed(sheet: Sheet, items: Items) -> bool:
    if any(field is not None for _, field in items.places.values()):
        return False
    has_dates = any(is_dated(field) for field in sheet.fields if field not in items.keys)
    return has_dated_headers(sheet) or (items.counts.max() == 1 and not has_dates)


def _as_series(sheet: Sheet, wide: Found, items: Items | None, matcher: Matcher, options: TableOptions) -> Sheet | None:
    """`items` are what the table's own columns name, such as each row's weekday."""
    lacking = [name for name in matcher.names if name not in wide]
    own = items if items is not None and set(lacking) <= items.places.keys() else None
    dates = time_field(sheet, options.time)
    clock = clock_field(sheet) or hour_field(sheet)
    is_undated = clock is not None and (dates is clock or (own is None and not (dates and is_dated(dates))))
    if clock is not None and is_undated:
        dates = with_assumed_dates(clock)
        sheet = replace(sheet, fields=[dates if field is clock else field for field in sheet.fields])
        options = replace(options, time=dates.header or None)
    if dates is None:
        return None
    numeric = [
        field for field in _free_fields(sheet, wide, matcher, options) if field is not dates and holds_numbers(field)
    ]
    if options.layout is None:
        is_long = own is not None and len(coded([dates])[1]) < len(sheet)
        is_wide = own is None and len(numeric) >= len(lacking) and not matcher.hinted(f.header for f in numeric)
        if is_long or is_wide or not (numeric or fields_for(sheet, options.features, matcher)):
            return None
    check_labels([dates], [], None)
    first_row = None if own is None else int(np.argmax(own.codes == own.places[lacking[0]][0]))
    cut = series.cut(sheet, dates, lacking, options, first_row, is_undated)
    if cut is None:
        return None
    own_headers = [] if own is None else [key.header for key in own.keys if key.header]
    slots = [field for field in cut.sheet.fields if field.header in own_headers] or cut.slots
    fields = [field for field in cut.sheet.fields if field in slots or field not in cut.slots]
    long = replace(cut.sheet, fields=fields)
    found = find_items(
        long, [field for field in _free_fields(long, {}, matcher, options) if field is not fields[0]], matcher, slots
    )
    if found is None:
        return None
    return pivoted(long, found, matcher, options, is_series=True)


def _by_position(sheet: Sheet, matcher: Matcher) -> Sheet:
    if len(sheet) != len(matcher.names) or (sheet.has_header and not all(map(holds_numbers, sheet.fields))):
        raise DataError(
            f"{sheet.source} has {len(sheet)} rows, and no column that names the items of {listing(matcher.names)}. "
            "Label a row for each."
        )
    return transposed(sheet, None, matcher)


def _with_unsold_items(turned: Sheet, items: Items, matcher: Matcher) -> Sheet:
    """A column of zeros for each item that has no row at all."""
    found = matcher.found(turned.headers)
    params = {param_of(name) for name in items.places}
    unsold = [name for name in matcher.names if name not in found and (param_of(name) in params or "[" not in name)]
    listed = [turned.fields[found[name][0]] for name in items.places if name in found]
    if not unsold or not listed:  # a table of features lists no outcomes
        return turned
    zeros = np.where(np.all([field.blanks() for field in listed], axis=0), np.nan, 0.0)
    fields = [replace(listed[0], header=matcher.header_for(name), cells=zeros) for name in unsold]
    return replace(turned, fields=[*turned.fields, *fields]).noting(f"with 0 throughout for {listing(unsold)}")


def _check_has_every_item(turned: Sheet, items: Items, matcher: Matcher) -> None:
    found = matcher.found(turned.headers)
    for name in (name for name in matcher.names if name not in found):
        raise DataError(
            f"{turned.source} has no row for {name}: the items in {items} are {listing(filter(None, items.labels), 16)}"
            f". Say which it is: columns={{{name!r}: ITEM}}, or --column '{name}=ITEM'."
        )


def _two_ways(sheet: Sheet, items: Items, wide_remedy: str) -> DataError:
    return DataError(
        f"{sheet.source} is ambiguous: each row may be an observation, with the items in the header; or each column "
        f"may be, with the items in {items}. Choose with {wide_remedy} or layout='transposed' (--layout)."
    )


def _check_not_transposed(sheet: Sheet, wide: Found, matcher: Matcher, options: TableOptions) -> None:
    """Refuse a table whose header and labels both name every item, unless the labels seem only to count its rows."""
    free = _free_fields(sheet, wide, matcher, options)
    labels = [field for field in free if field.is_index or field is sheet.fields[0]]
    if len(sheet) != len(matcher.names) or len(sheet) < 2 or not labels:
        return
    items = find_items(sheet, labels, matcher)
    if items is None or len(items.places) < len(matcher.names):
        return
    has_more_numbers = any(is_number(field.header) for field in free)
    if has_more_numbers or not (items.are_numbers and may_count_rows(items.keys[0])):
        raise _two_ways(sheet, items, "layout='wide'")


def _check_not_counting(sheet: Sheet, items: Items, matcher: Matcher) -> None:
    """Refuse a square table whose labels 1, 2, 3 may as well count the rows, under headers that match nothing."""
    is_square = len(observation_columns(sheet, items)) == len(matcher.names)
    is_in_order = np.array_equal([label for label, _ in items.places.values()], np.arange(len(sheet)))
    may_count = may_count_rows(items.keys[0]) or not sheet.has_header
    if is_square and is_in_order and may_count and not has_dated_headers(sheet):
        raise _two_ways(sheet, items, "columns=[...], which lists the items' headers,")
