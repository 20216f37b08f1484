"""Observations from arrays, DataFrames, dicts and files, matched to Params by column name."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from ..checks import listing
from ..errors import DataError


def read_observations(data: Any, names: Sequence[str], columns: Any, probabilities: Any) -> tuple[Floats, Any]:
    """A new N×d array with one column for each of `names`, and the probabilities, read if they name a column."""
    if isinstance(data, str | os.PathLike | Mapping) or hasattr(data, "columns"):
        import pandas as pd

        frame = pd.read_csv(data) if isinstance(data, str | os.PathLike) else pd.DataFrame(data)
        headers = []
        for name in names:
            stem, _, index = name.rstrip("]").partition("[")
            spellings = [(columns or {}).get(name), name, f"{stem}_{index}", stem + index, index]
            headers += [spelling for spelling in spellings if spelling in frame.columns][:1]
        if isinstance(probabilities, str):
            probabilities = frame[probabilities].to_numpy()
        data = frame[headers]
    rows = np.array(data, dtype=float)
    if rows.ndim == 1 and len(names) == 1:
        rows = rows[:, None]
    if rows.ndim != 2 or rows.shape[1] != len(names):
        raise DataError(f"The data have shape {rows.shape}, but need {len(names)} columns: {listing(names)}.")
    return rows, probabilities


def read_matrix(path: Any) -> Floats:
    return np.loadtxt(path, delimiter=",")
