"""How far a chance constraint can be broken, so that a binary variable can switch it off.

Each row bounds its variables, given the others' bounds. And a recourse variable that gains nothing by growing is no
larger than some row needs.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.backends.model import Affine, Linear, Model
from pyomo_ucb.errors import ModelError
from pyomo_ucb.methods.coupled.search import CoupledTask
from pyomo_ucb.program.batch import Batch

ROUNDS = 4


def big_ms(task: CoupledTask, batch: Batch, model: Model, costs: Affine, excess: Affine) -> Floats:
    """For each entry of `excess`, a value that some optimum does not exceed. `model` holds only x and the recourse."""
    width, requirements = len(task.first), task.requirements
    chances = requirements.places("chance")
    program = replace(model.linear(), cost=np.asarray(costs.coefficients(model.size).sum(axis=0)))
    g = excess.coefficients(model.size)
    for _ in range(ROUNDS):
        program = _dominated(propagated(program), g, width)
    highest = _Terms.of(g, program).highest.total + excess.offset
    sides = np.concatenate([requirements[at].sides for at in chances])
    for row in np.flatnonzero(np.isinf(highest) & np.isin(np.arange(len(highest)) % len(task.marked.sizes), sides)):
        raise _unbounded(task, batch, program, g[[row]], int(row) % len(task.marked.sizes))
    return np.maximum(np.where(np.isfinite(highest), highest, 0.0), 0.0)


def _unbounded(task: CoupledTask, batch: Batch, program: Linear, row: sp.csr_array, side: int) -> ModelError:
    is_open = np.isinf(np.where(row.data > 0, program.upper[row.indices], program.lower[row.indices]))
    at = int((is_open & (row.data != 0)).argmax())
    column, names = row.indices[at], task.first.names
    name = names[column] if column < len(names) else batch.column_names[(column - len(names)) % batch.columns]
    return ModelError(
        f"To let {batch.row_names[task.requirements.rows[side]]} be violated in some scenarios, {name} needs "
        f"{'an upper' if row.data[at] > 0 else 'a lower'} bound. Give it one."
    )


@dataclass(frozen=True)
class _Sums:
    total: Floats  # of each row
    others: Floats  # for each entry, of the rest of its row

    @staticmethod
    def of(rows: Ints, terms: Floats, count: int, infinity: float) -> "_Sums":
        is_open = np.isinf(terms)
        finite = np.where(is_open, 0.0, terms)
        sums, opens = np.bincount(rows, finite, count), np.bincount(rows, is_open, count)
        return _Sums(
            np.where(opens > 0, infinity, sums), np.where(opens[rows] > is_open, infinity, sums[rows] - finite)
        )


@dataclass(frozen=True)
class _Terms:
    """A matrix's entries, and the range of its rows within the variables' bounds."""

    entries: sp.coo_array
    lowest: _Sums
    highest: _Sums

    @staticmethod
    def of(matrix: sp.csr_array, program: Linear) -> "_Terms":
        entries = sp.coo_array(matrix, copy=True)
        entries.eliminate_zeros()
        ends = entries.data * program.lower[entries.col], entries.data * program.upper[entries.col]
        count = matrix.shape[0]
        lowest = _Sums.of(entries.row, np.minimum(*ends), count, -np.inf)
        return _Terms(entries, lowest, _Sums.of(entries.row, np.maximum(*ends), count, np.inf))


def _inequalities(program: Linear) -> tuple[sp.csr_array, Floats]:
    """The rows as `matrix @ v <= sides`."""
    matrix, sides = sp.vstack([program.matrix, -program.matrix], format="csr"), [program.row_upper, -program.row_lower]
    finite = np.flatnonzero(np.isfinite(np.concatenate(sides)))
    return matrix[finite], np.concatenate(sides)[finite]


def propagated(program: Linear) -> Linear:
    """With the bounds that each row implies."""
    matrix, sides = _inequalities(program)
    terms, lower, upper = _Terms.of(matrix, program), program.lower.copy(), program.upper.copy()
    entries = terms.entries
    implied, rises = (sides[entries.row] - terms.lowest.others) / entries.data, entries.data > 0
    np.minimum.at(upper, entries.col[rises], implied[rises])
    np.maximum.at(lower, entries.col[~rises], implied[~rises])
    return replace(program, lower=lower, upper=upper)


def _dominated(program: Linear, g: sp.csr_array, width: int) -> Linear:
    """With bounds on the recourse variables whose growth, in either direction, helps neither the cost nor any g."""
    held = np.asarray(abs(g).sum(axis=0)) > 0
    reduced = _without_slacks(program, (np.arange(len(held)) >= width) & ~held & ~program.integer_mask)
    matrix, sides = _inequalities(reduced)
    terms, ends = _Terms.of(matrix, reduced), {}
    entries = terms.entries
    for sign, own, other in ((1.0, program.upper, program.lower), (-1.0, program.lower, program.upper)):
        needed, asks = sign * other, sign * entries.data < 0
        asked = (terms.highest.others - sides[entries.row]) / np.abs(entries.data)
        np.maximum.at(needed, entries.col[asks], asked[asks])
        needed = np.where(program.integer_mask, np.ceil(needed), needed)
        gains = (sign * reduced.cost < 0) | (np.asarray((sign * g < 0).sum(axis=0)) > 0) | np.isinf(needed)
        is_open = np.isinf(own) & (np.arange(len(held)) >= width) & held & ~gains
        ends[sign] = np.where(is_open, sign * needed, own)
    return replace(program, lower=ends[-1.0], upper=ends[1.0])


def _without_slacks(program: Linear, may_go: Bools) -> Linear:
    """Each equality that has a slack variable of its own becomes an inequality, and the slack's cost the others'."""
    matrix = sp.csc_array(program.matrix)
    is_slack = may_go & (np.diff(matrix.indptr) == 1) & np.isfinite(program.lower)
    columns = np.flatnonzero(is_slack)
    rows, entries = matrix.indices[matrix.indptr[columns]], matrix.data[matrix.indptr[columns]]
    is_equality = (program.row_lower[rows] == program.row_upper[rows]) & (entries != 0)
    rows, first = np.unique(rows[is_equality], return_index=True)
    columns, entries = columns[is_equality][first], entries[is_equality][first]
    ends = entries * program.lower[columns], entries * program.upper[columns]
    sides = program.row_upper[rows]
    reduced = program.with_sides(rows, sides - np.maximum(*ends), sides - np.minimum(*ends))
    cost = program.cost - (program.cost[columns] / entries) @ sp.csr_array(program.matrix)[rows]
    return replace(reduced, cost=cost).with_bounds(columns, 0.0, 0.0)
