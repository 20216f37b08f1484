"""Check a solver's answer against the program itself, with tolerances that do not depend on its units."""

from typing import Any

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.backends.model import Linear


def rounded(program: Linear, values: Floats) -> Floats:
    """The values with integers rounded, and with those beyond a bound, or within rounding of it, put on it."""
    values = np.where(program.integer_mask, np.round(values), values)
    near = tolerances.ROUNDING * (1 + np.abs(values))
    values = np.where(values - program.lower < near, program.lower, values)
    return np.where(program.upper - values < near, program.upper, values) + 0.0


def broken_rows(
    program: Linear,
    values: Floats,
    floor: Any,
    relative: float = tolerances.VIOLATION,
    sizes: Any = None,
    far: Any = tolerances.FAR,
) -> Bools:
    """The rows that the values break by more than `floor`, and by more than a share of the row's terms.

    Integers are exact, and so earn no share: a big-M must not widen the tolerance of its own row. Nor must a value
    that has run up to one: beyond `far` it earns only its rounding. `sizes` is the matrix without its signs.
    """
    sizes = abs(program.matrix) if sizes is None else sizes
    activity = program.matrix @ values
    lengths = np.abs(values)
    inexact = np.maximum(relative * np.minimum(lengths, far), tolerances.ROUNDING * lengths)
    allowed = floor + sizes @ np.where(program.integer_mask, 4 * tolerances.EPSILON * lengths, inexact)
    return (activity < program.row_lower - allowed) | (activity > program.row_upper + allowed)


def dual_bound(program: Linear, duals: Floats, values: Floats, least_cost: float, sizes: Any = None) -> float:
    """The lower bound that these row duals prove for the program without its integrality; -inf if they prove none.

    Any duals give one, by Lagrangian duality (Neumaier and Shcherbina, 2004). A reduced cost that is rounding, beside
    its own terms or the program's `least_cost`, is charged at the variable's present value instead of its bound.
    """
    sides = np.where(duals > 0, program.row_lower, program.row_upper)
    if (is_open := np.isinf(sides)).any():
        duals, sides = np.where(is_open, 0.0, duals), np.where(is_open, 0.0, sides)
    sizes = abs(program.matrix) if sizes is None else sizes
    reduced = program.cost - program.matrix.T @ duals
    terms = np.abs(program.cost) + sizes.T @ np.abs(duals)
    is_noise = np.abs(reduced) <= tolerances.DUAL_NOISE * (terms + least_cost)
    cheapest = np.where(is_noise, values, np.where(reduced > 0, program.lower, program.upper))
    rounding = tolerances.EPSILON * (np.abs(duals) @ np.abs(sides) + np.abs(reduced) @ np.abs(cheapest))
    return float(duals @ sides + reduced @ cheapest - rounding) + program.constant
