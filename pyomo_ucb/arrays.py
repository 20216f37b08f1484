"""Array aliases, and a matrix that is sparse only where that pays."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

_DENSE_CELLS = 20_000


def matrix_of(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    """For products with dense arrays. Making a small sparse matrix costs more than all its uses."""
    if shape[0] * shape[1] > _DENSE_CELLS:
        return sp.csr_array((values, (rows, columns)), shape=shape)
    return np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape).astype(float)


def edited(values: Floats, at: Any, new: Any) -> Floats:
    """A copy with `new` at `at`."""
    values = values.copy()
    values[at] = new
    return values


def stacked_rows(above: Any, below: Any) -> Any:
    """One matrix on another: dense if both are and the result is small, and else sparse by rows."""
    is_small = (above.shape[0] + below.shape[0]) * above.shape[1] <= _DENSE_CELLS
    if is_small and not sp.issparse(above) and not sp.issparse(below):
        return np.vstack([above, below])
    return sp.vstack([sp.csr_array(above), sp.csr_array(below)], format="csr")


def dense_if_small(matrix: Any) -> Any:
    return matrix.toarray() if sp.issparse(matrix) and matrix.shape[0] * matrix.shape[1] <= _DENSE_CELLS else matrix
