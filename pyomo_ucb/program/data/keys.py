"""Builders whose observations are only keys, such as a day's number, by which they look up the real data."""

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.program.batch import FIELDS
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import Program


def is_built(program: Program) -> bool:
    """Whether the program is linear and has observations, but each scenario is a model that was built from one."""
    return program.is_linear and program.observations is not None and program.linear().template is None


@once_a_program
def has_keys(program: Program) -> bool:
    """Whether the columns do not explain the model's coefficients, and one that explains none holds integers.

    A value between or beyond such a column's own tells nothing of outcomes that were not observed. Collective.
    """
    if not is_built(program):
        return False
    data = program.data
    may_be_key = (data % 1 == 0).all(axis=0) & (np.ptp(data, axis=0) > 0)
    if not may_be_key.any():
        return False
    batch = program.linear().opened().serial().batch
    coefficients = np.hstack([getattr(batch, name).values for name in FIELDS if name != "integer"])
    coefficients = coefficients[:, np.isfinite(coefficients).all(axis=0)]
    coefficients = coefficients[:, np.ptp(coefficients, axis=0) > 0]

    sources = np.abs(_standard(data).T @ _standard(coefficients)).argmax(axis=0)
    is_monotone = _is_monotone(coefficients, data[:, sources])
    may_be_key[sources[is_monotone]] = False
    return bool(may_be_key.any()) and not _is_affine(coefficients[:, ~is_monotone], data)


def _standard(columns: Floats) -> Floats:
    centred = columns - columns.mean(axis=0)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)


def _is_monotone(values: Floats, arguments: Floats) -> Bools:
    """For each column of values, whether it is a monotone function of the same column of arguments."""
    order = np.argsort(arguments, axis=0, kind="stable")
    rises, runs = (np.diff(np.take_along_axis(each, order, axis=0), axis=0) for each in (values, arguments))
    return ((rises >= 0).all(axis=0) | (rises <= 0).all(axis=0)) & ((runs > 0) | (rises == 0)).all(axis=0)


def _is_affine(values: Floats, data: Floats) -> bool:
    """Whether all the values are affine functions of the data, as far as there are observations to tell."""
    if not values.size:
        return True
    if len(data) <= data.shape[1] + 1:
        return False
    data, values = _standard(data), _standard(values)
    residuals = values - data @ np.linalg.lstsq(data, values, rcond=None)[0]
    return bool(np.abs(residuals).max() <= tolerances.EXACT_RELATION)
