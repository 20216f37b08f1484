"""DataFrames, Series, dicts, records and arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.numbers import read_numbers
from pyomo_ucb.inputs.tables.headers import Matcher, header_text, words
from pyomo_ucb.inputs.tables.sheet import Sheet, sheet_of


def is_series(data: Any) -> bool:
    return hasattr(data, "to_frame") and hasattr(data, "index") and not hasattr(data, "columns")


def from_object(data: Any, source: str, matcher: Matcher) -> Sheet | None:
    """A sheet of whatever has labels; None for anything else."""
    first = data[0] if isinstance(data, list | tuple) and len(data) else None
    if is_series(data):
        frame = _of_series(data, matcher)
    elif isinstance(data, Mapping):
        frame = _of_columns(_flattened(data, matcher.names))
    elif isinstance(first, Mapping):
        frame = _of_records(data, matcher.names)
    elif is_series(first):
        frame = _of_several_series(data, matcher)
    elif hasattr(data, "columns") or (isinstance(data, np.ndarray) and data.dtype.names):
        import pandas as pd

        frame = pd.DataFrame(data)
    else:
        frame = None
    return None if frame is None else _from_frame(frame, source)


def _from_frame(frame: Any, source: str) -> Sheet:
    """The index becomes the last columns, unless it only counts the rows."""
    import pandas as pd

    unnamed = isinstance(frame.columns, pd.RangeIndex)
    has_labels = not pd.api.types.is_numeric_dtype(frame.index) or any(frame.index.names)
    is_dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    kept = np.flatnonzero(frame.notna().any(axis=1) | (frame.shape[1] == 1) | is_dated)
    frame = frame.iloc[kept] if len(kept) < len(frame) else frame
    parts = [frame.iloc[:, at] for at in range(frame.shape[1])]
    headers = [header_text(header) for header in frame.columns]
    width = len(headers)
    for level, name in enumerate(frame.index.names if has_labels else ()):
        parts.append(frame.index.get_level_values(level).to_series())
        headers.append("" if header_text(name) in headers else header_text(name))
    columns = [part.to_numpy(float, na_value=np.nan) if part.dtype.kind in "fiub" else _objects(part) for part in parts]
    sheet = sheet_of(source, headers, columns, (kept + 1).tolist(), "data row")
    fields = [
        replace(field, is_category=isinstance(part.dtype, pd.CategoricalDtype), is_index=at >= width)
        for at, (field, part) in enumerate(zip(sheet.fields, parts, strict=True))
    ]
    return Sheet(source, fields, has_header=not unnamed)


def _objects(series: Any) -> np.ndarray:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "M":  # far quicker than making pandas Timestamps
        return series.to_numpy("datetime64[us]").astype(object)
    return np.where(series.isna().to_numpy(), np.array(None), series.astype(object).to_numpy())


def _of_series(series: Any, matcher: Matcher) -> Any:
    if len(matcher.names) == 1 and series.index.nlevels == 1 and not matcher.chose:
        return series.to_frame().set_axis(range(1), axis=1)
    return series.to_frame("value" if series.name is None else series.name)


def _of_several_series(rows: Sequence[Any], matcher: Matcher) -> Any:
    """Series named for the Params are columns, and others rows. Rows alike in labels that name nothing are an array."""
    if not all(map(is_series, rows)):
        return None
    names = [each.name for each in rows]
    if all(isinstance(name, str) for name in names) and len(matcher.found(names)) == len(matcher.names):
        return _of_columns(dict(zip(names, rows, strict=True)))
    are_alike = all(each.index.equals(rows[0].index) for each in rows)
    if are_alike and (_only_counts(rows[0]) or len(matcher.found(rows[0].index)) < len(matcher.names)):
        return None
    return _of_records([each.to_dict() for each in rows], matcher.names)


def _only_counts(series: Any) -> bool:
    return series.index.dtype.kind == "i" and np.array_equal(series.index, np.arange(len(series)))


def _of_records(records: Sequence[Any], names: Sequence[str]) -> Any:
    import pandas as pd

    for at in (at for at, record in enumerate(records) if not isinstance(record, Mapping)):
        raise DataError(f"Record {at + 1} of the data is {str(records[at])[:60]}. Make each a dict, like the first.")
    flat = [_flat_record(record, names) for record in records]
    keys = list(dict.fromkeys(key for record in flat for key in record))
    return pd.DataFrame(flat, columns=pd.Index(keys, dtype=object, tupleize_cols=False))


def _flat_record(record: Mapping[Any, Any], names: Sequence[str], prefix: str = "") -> dict[Any, Any]:
    """A Param's name may lead to a dict by index, or to a list. Any other dict only groups its entries."""
    flat = {}
    for key, value in record.items():
        name = f"{prefix}[{header_text(key)}]" if prefix else key
        if not isinstance(value, Mapping | list | tuple | np.ndarray):
            flat[name] = value
            continue
        entries = [each for each in names if words(each).startswith(words(header_text(name)) + "_")]
        if isinstance(value, Mapping):
            inner = _flat_record(value, names, header_text(name) if entries else "")
            flat |= {f"{name}.{each}" if each in record or each in flat else each: cell for each, cell in inner.items()}
        elif len(cells := np.ravel(np.array(value, dtype=object))) == len(entries):
            flat |= dict(zip(entries, cells, strict=True))
        else:
            flat[name] = str(value)
    return flat


def _flattened(data: Mapping[Any, Any], names: Sequence[str]) -> dict[str, Any]:
    """An indexed Param's name may lead to a dict or DataFrame by index, or to a matrix."""
    import pandas as pd

    columns: dict[str, Any] = {}
    for key, values in data.items():
        name = ",".join(map(str, key)) if isinstance(key, tuple) else str(key)
        entries = [each for each in names if each.startswith(name + "[")]
        if isinstance(values, pd.DataFrame) and entries:
            labels = [header_text(label) for label in values.columns]
            is_named = len(Matcher(entries, None).found(labels)) == len(entries)
            if not isinstance(values.columns, pd.RangeIndex) and (is_named or len(labels) != len(entries)):
                entries = [f"{name}[{label}]" for label in labels]
            elif len(labels) != len(entries):
                read_array(values, entries)
            columns |= {entry: values.iloc[:, at] for at, entry in enumerate(entries)}
        elif isinstance(values, Mapping) and entries:
            columns |= {f"{name}[{index}]": each for index, each in _flattened(values, ()).items()}
        elif entries and np.ndim(np.array(values, dtype=object)) == 2:
            columns |= dict(zip(entries, read_array(values, entries).T, strict=True))
        elif isinstance(values, str) or not hasattr(values, "__len__"):
            raise DataError(f"The data's column {name} is {values!r}. Give a list, with a value for each row.")
        elif isinstance(values, Mapping):
            columns[name] = pd.Series(dict(values), dtype=object)
        else:
            is_typed = hasattr(values, "dtype")
            columns[name] = values if is_series(values) else np.asarray(values, None if is_typed else object)
    return columns


def _of_columns(columns: dict[str, Any]) -> Any:
    """Series are paired by their labels, and all else by position."""
    import pandas as pd

    series = {name: values for name, values in columns.items() if is_series(values)}
    if any(values.index.dtype.kind != "i" for values in series.values()):  # beside real labels, 0, 1, 2 are none
        series = {name: values for name, values in series.items() if not _only_counts(values)}
    leader = next(iter(series), None)
    for name, values in series.items():
        if leader is not None and not values.index.equals(series[leader].index):
            _check_pairable(leader, name, series, all_are_labelled=len(series) == len(columns))
            columns[name] = values.reindex(series[leader].index)
    lengths = {key: len(values) for key, values in columns.items()}
    if len(set(lengths.values())) > 1:
        shown = listing(f"{key} has {length}" for key, length in lengths.items())
        raise DataError(f"The data's columns differ in length: {shown}. Give each a value for every row.")
    bare = {name: values.array if is_series(values) else values for name, values in columns.items()}
    index = None if leader is None else series[leader].index
    return pd.DataFrame(bare, index=index).set_axis(list(columns), axis=1)


def _check_pairable(one: str, other: str, series: dict[str, Any], all_are_labelled: bool) -> None:
    remedy = "Give them the same labels, or pass plain lists to pair them by position."
    for has, lacks in ((one, other), (other, one)):
        labels = series[has].index
        for label in labels[labels.duplicated()][:1]:
            raise DataError(f"In the data, {has} has the label {header_text(label)!r} twice. {remedy}")
        for label in labels[~labels.isin(series[lacks].index)][:1]:
            raise DataError(f"In the data, {has} has a value for {header_text(label)!r}, and {lacks} none. {remedy}")
    if not all_are_labelled:
        raise DataError(
            f"In the data, {one} and {other} have their labels in different orders, so a column without labels "
            "could follow either. Make every column a Series."
        )


def read_array(data: Any, names: Sequence[str]) -> Floats:
    """A new array, from rows of numbers in the order of `names`."""
    try:
        rows = np.array(np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else data, dtype=float)
    except (TypeError, ValueError):
        cells = np.array(data, dtype=object)
        if cells.ndim == 0 or (cells.ndim == 1 and len(names) > 1):
            raise DataError(
                f"The data must be rows of {len(names)} numbers each ({listing(names)}), a DataFrame, a dict or a file."
            ) from None
        sheet = sheet_of("the data", None, list(cells.reshape(len(cells), -1).T), range(1, len(cells) + 1), "data row")
        rows = np.column_stack(read_numbers(sheet.fields, None))
    if rows.ndim == 1 and (len(names) == 1 or not len(rows)):
        rows = rows.reshape(-1, len(names))
    if rows.ndim != 2 or rows.shape[1] != len(names):
        has = f"{rows.shape[1]} columns" if rows.ndim == 2 else f"shape {rows.shape}"
        raise DataError(
            f"The data have {has}, but need {len(names)} columns: {listing(names)}. Give a row for each observation."
        )
    return rows
