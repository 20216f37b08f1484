"""Find the big-M rows of an integer program, and lower each M to what its row can need.

A solver counts a binary of 1e-6 as 0, and `order <= 1e9 * opened` then lets 1,000 units through for nothing.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.backends.linear.checked import CheckedLP
from pyomo_ucb.backends.model import Linear
from pyomo_ucb.errors import SolverError
from pyomo_ucb.tolerances import Tolerances

BIG = 2.0**13  # an integer's coefficient, in a scaled program
_ROUNDS = 8  # of passing bounds from row to row
_MOST_PROGRAMS = 100  # LPs that bound one row each; more rows are bounded together
_MOST_WORK = 100_000  # the same, in those LPs' nonzeros


def big_entries(program: Linear, least: float = BIG) -> tuple[Ints, Ints, Floats]:
    """The rows, columns and values of the large coefficients of integers that are not fixed."""
    matrix = sp.coo_array(program.matrix)
    free = program.integer_mask & (program.lower < program.upper)
    big = free[matrix.col] & (np.abs(matrix.data) > least)
    return matrix.row[big], matrix.col[big], matrix.data[big]


def without_fixed(program: Linear) -> Linear:
    """The fixed variables' terms moved to the sides, so that a solver never sees their M."""
    fixed = program.lower == program.upper
    shift = program.matrix @ np.where(fixed, program.lower, 0.0)
    matrix = sp.csr_array(sp.csr_array(program.matrix) @ sp.diags_array(1.0 - fixed))
    matrix.eliminate_zeros()
    return replace(program, matrix=matrix, row_lower=program.row_lower - shift, row_upper=program.row_upper - shift)


def switched_off(program: Linear, rows: Ints) -> Linear:
    """The program without the effect of these rows: a relaxation that holds none of their numbers."""
    return program.only_rows(np.setdiff1d(np.arange(len(program.row_lower)), rows))


def tightened(program: Linear, cutoff: float, by_programs: bool = True) -> Linear:
    """A program with smaller big-Ms, that keeps every solution whose objective is at most `cutoff` and adds none.

    Without `by_programs` it solves no LP, and goes only by the bounds that pass from row to row.
    """
    rows, columns, entries = big_entries(program)
    program = _with_one_side(program, np.unique(rows))
    rows, columns, entries = big_entries(program)
    sign = np.where(np.isfinite(program.row_upper[rows]), 1.0, -1.0)  # so that each row reads `... <= side`
    side, entries = np.where(sign > 0, program.row_upper[rows], -program.row_lower[rows]), sign * entries
    # The row binds where its switch is at `tight`, and is meant to be idle one step from there and beyond.
    tight = np.where(entries < 0, program.lower[columns], program.upper[columns])
    usable = np.isfinite(side) & np.isfinite(tight)
    # Of several switches in a row, all but the most restrictive one can only relax it further.
    others = np.bincount(rows, np.where(usable, entries * np.where(usable, tight, 0.0), np.inf))[rows]
    usable &= np.isfinite(others)
    if not usable.any():
        return program
    rows, columns = rows[usable], columns[usable]
    entries, sign, tight = entries[usable], sign[usable], tight[usable]
    binding_side = side[usable] - others[usable]
    shape = program.matrix.shape
    rest = sp.csr_array(program.matrix) - sp.csr_array((sign * entries, (rows, columns)), shape)
    highest = _highest(program, sp.csr_array(sp.diags_array(sign) @ rest[rows]), cutoff, by_programs)
    needed = np.maximum(highest - binding_side, 0.0)
    lowered = np.sign(entries) * np.minimum(np.abs(entries), 1.01 * needed + 1e-6 * np.abs(binding_side) + 1.0)
    new_side = binding_side + np.bincount(rows, lowered * tight)[rows]
    row_lower, row_upper = program.row_lower.copy(), program.row_upper.copy()
    row_upper[rows[sign > 0]], row_lower[rows[sign < 0]] = new_side[sign > 0], -new_side[sign < 0]
    matrix = rest + sp.csr_array((sign * lowered, (rows, columns)), shape)
    return replace(program, matrix=matrix, row_lower=row_lower, row_upper=row_upper)


def _with_one_side(program: Linear, rows: Ints) -> Linear:
    """Those of the rows that have two sides, each as two rows."""
    both = rows[np.isfinite(program.row_lower[rows]) & np.isfinite(program.row_upper[rows])]
    if not len(both):
        return program
    row_lower = program.row_lower.copy()
    row_lower[both] = -np.inf
    copies = sp.csr_array(program.matrix)[both]
    return replace(program, row_lower=row_lower).with_rows(copies, program.row_lower[both])


def _highest(program: Linear, lines: sp.csr_array, cutoff: float, by_programs: bool) -> Floats:
    """For each line, a value that it does not exceed at any solution whose objective is at most `cutoff`."""
    relaxed = switched_off(program, big_entries(program)[0])
    if np.isfinite(cutoff) and program.cost.any():
        size = np.abs(program.cost).max()
        margin = tolerances.LENIENCY * (abs(cutoff) + abs(program.constant))
        relaxed = relaxed.with_rows(program.cost[None] / size, upper=(cutoff + margin - program.constant) / size)
    lower, upper = _propagated(relaxed)
    highest, lowest = _extreme(lines, lower, upper), -_extreme(-lines, lower, upper)
    loose = np.flatnonzero(highest > BIG)
    if not len(loose) or not by_programs:
        return highest
    solver = CheckedLP(replace(relaxed, constant=0.0), Tolerances(0.01, 1.0))

    def by_program(chosen: Ints) -> float:
        solver.set_costs(slice(None), -lines[chosen].sum(axis=0))
        try:
            return -solver.solve(search=True).bound
        except SolverError as error:
            if error.is_final:
                raise
            return np.inf

    if len(loose) <= min(_MOST_PROGRAMS, _MOST_WORK / max(sp.csr_array(relaxed.matrix).nnz, 1)):
        highest[loose] = np.minimum(highest[loose], [by_program(loose[[at]]) for at in range(len(loose))])
    elif len(loose := loose[np.isfinite(lowest[loose])]):
        highest[loose] = np.minimum(highest[loose], by_program(loose) - lowest[loose].sum() + lowest[loose])
    return highest


def _extreme(lines: sp.csr_array, lower: Floats, upper: Floats) -> Floats:
    """Each line's highest value within the bounds."""
    entries = sp.coo_array(lines)
    entries.eliminate_zeros()
    ends = np.where(entries.data > 0, upper[entries.col], lower[entries.col])
    return np.bincount(entries.row, entries.data * ends, lines.shape[0]).astype(float)


def _propagated(program: Linear) -> tuple[Floats, Floats]:
    """The variables' bounds, narrowed by what each row leaves a variable when the others ask least of it."""
    matrix = sp.csr_array(program.matrix)
    sides = np.concatenate([program.row_upper, -program.row_lower])
    entries = sp.coo_array(sp.vstack([matrix, -matrix], format="csr")[np.flatnonzero(np.isfinite(sides))])
    entries.eliminate_zeros()
    rows, columns, values, sides = entries.row, entries.col, entries.data, sides[np.isfinite(sides)]
    lower, upper = program.lower.copy(), program.upper.copy()
    for _ in range(_ROUNDS):
        least = values * np.where(values > 0, lower[columns], upper[columns])
        endless: Bools = np.isinf(least)
        least[endless] = 0.0
        others_finite = np.bincount(rows, endless, len(sides))[rows] == endless
        rounding = tolerances.FEASIBILITY * (np.abs(sides) + np.bincount(rows, np.abs(least), len(sides)))
        limits = ((sides + rounding - np.bincount(rows, least, len(sides)))[rows] + least) / values
        above, below = others_finite & (values > 0), others_finite & (values < 0)
        np.minimum.at(upper, columns[above], limits[above])
        np.maximum.at(lower, columns[below], limits[below])
    return np.minimum(lower, upper), np.maximum(lower, upper)
