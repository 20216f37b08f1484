"""Array aliases, and a matrix that is sparse only where that pays."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def matrix_of(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    """For products with dense arrays. Making a small sparse matrix costs more than all its uses."""
    if shape[0] * shape[1] > 20_000:
        return sp.csr_array((values, (rows, columns)), shape=shape)
    return np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape).astype(float)


def edited(values: Floats, at: Any, new: Any) -> Floats:
    """A copy with `new` at `at`."""
    values = values.copy()
    values[at] = new
    return values
