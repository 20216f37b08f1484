"""The one door through which the dataframes of other libraries become those of pandas."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_ucb.errors import DataError

_ORDINARY = ("builtins", "numpy", "pandas", "pathlib")  # modules whose objects need no conversion


def as_pandas(data: Any) -> Any:
    """A pandas DataFrame or Series for one of polars, Arrow or any library that Narwhals knows.

    Those inside a dict or a list are converted too, and a lazy frame is collected. Anything else is returned as it is.
    """
    if isinstance(data, Mapping):
        converted = {key: as_pandas(value) for key, value in data.items()}
        return data if all(converted[key] is value for key, value in data.items()) else converted
    if isinstance(data, list | tuple):
        return [as_pandas(part) for part in data] if any(map(_is_foreign, set(map(type, data)))) else data
    return _converted(data) if _is_foreign(type(data)) else data


def _is_foreign(kind: type) -> bool:
    modules = {each.__module__.partition(".")[0] for each in kind.__mro__[:-1]}
    return modules.isdisjoint(_ORDINARY) and kind.__module__ != "datetime"


def _converted(data: Any) -> Any:
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "to_pandas"):
        return data.to_pandas()  # which also restores the index of a frame that came from pandas
    import narwhals as nw
    import pandas as pd

    frame = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.Series):
        return _column(frame)
    if isinstance(frame, nw.DataFrame):
        if frame.implementation.is_pandas_like():
            return frame.to_pandas()
        return pd.DataFrame({name: _column(frame[name]) for name in frame.columns})
    if hasattr(type(data), "to_pandas") and hasattr(data, "columns"):
        return data.to_pandas()
    return _from_arrow_stream(data) if hasattr(data, "__arrow_c_stream__") else data


def _column(series: Any) -> Any:
    """This does without pyarrow, which the libraries' own conversions need."""
    import narwhals as nw
    import pandas as pd

    kind = series.dtype
    if kind.is_integer() or kind.is_float() or kind == nw.Date:
        return pd.Series(np.asarray(series.to_numpy()), name=series.name or None)
    if kind == nw.Datetime and kind.time_zone is None:
        return pd.Series(series.to_numpy(), name=series.name or None)
    is_category = kind in (nw.Categorical, nw.Enum)
    return pd.Series(series.to_list(), name=series.name or None, dtype="category" if is_category else None)


def _from_arrow_stream(data: Any) -> Any:
    return needed_pyarrow(f"A {type(data).__name__}").table(data).to_pandas()


def needed_pyarrow(what: str) -> Any:
    """The module, which is large and therefore optional."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise DataError(
            f"{what} is read with pyarrow, which is not installed. Run: pip install 'pyomo_ucb[parquet]' "
            "(or pip install pyarrow)."
        ) from None
    return pyarrow
