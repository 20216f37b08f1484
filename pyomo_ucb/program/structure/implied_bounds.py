"""Constraints that hold at every integer decision, and that make the linear relaxation tighter.

A variable is switched by a first-stage integer z if z = 0 forces it to 0, as `sum(ship) <= capacity * z` does to each
`ship`. Any other limit on it may then be multiplied by z. From `ship <= demand` follows the implied bound
`ship <= demand * z`, and from `make - stock <= demand` follows `make - stock <= demand * z`, a flow cover inequality.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.program.batch import Batch, Varying
from pyomo_ucb.program.program import LinearProgram

_LONGEST_CHAIN = 3  # of constraints from an integer to a variable that it switches
_MOST_GROWTH = 10  # entries of the implied constraints, for each entry of the recourse


class _Inequalities:
    """Each side of each constraint, and each recourse variable's upper bound, as `entries·(x, y) <= limit`.

    The recourse's come first. What is said of a sign or a limit holds in every scenario. Collective.
    """

    def __init__(self, program: LinearProgram) -> None:
        batch, first, self._comm = program.batch, program.first, program.comm
        count, own = len(batch), first.matrix.tocoo()
        height = batch.rows + len(first.row_lower)
        rows = np.concatenate([batch.t_rows, batch.w_rows, batch.rows + own.row])
        columns = np.concatenate([batch.t_columns, len(first) + batch.w_columns, own.col])
        entries = batch.technology.then(batch.recourse).then(Varying.fixed(own.data, count))
        above = batch.row_upper.then(Varying.fixed(first.row_upper, count))
        below = batch.row_lower.then(Varying.fixed(first.row_lower, count))
        bounded = np.arange(batch.columns)

        self.rows = np.concatenate([rows, height + rows, 2 * height + bounded])
        self.columns = np.concatenate([columns, columns, len(first) + bounded])
        self.entries = entries.then(entries.mapped(np.negative)).then(Varying.fixed(np.ones(batch.columns), count))
        self.limits = above.then(below.mapped(np.negative)).then(batch.upper)
        self.names = 2 * (batch.row_names + first.row_names) + batch.column_names
        self.shape = len(self.names), len(first) + batch.columns
        self.opposite = np.concatenate([height + np.arange(height), np.arange(height), 2 * height + bounded])
        self.is_recourse = np.concatenate([*[np.arange(height) < batch.rows] * 2, np.ones(batch.columns, dtype=bool)])

        least, most = self.least(self.entries), self.most(self.entries)
        self.is_positive, self.is_negative = (least >= 0) & (most > 0), least < 0
        self.is_strict = least > 0
        self.highest_limits = self.most(self.limits)
        # Leaving out a term is safe only where its variable cannot be negative and its sign is known.
        self.lowest_values = np.concatenate([first.lower, self.least(batch.lower)])
        is_unsafe = (self.lowest_values[self.columns] < 0) | ((least < 0) & (most > 0))
        self.is_plain = self.per_row(is_unsafe) == 0

    def least(self, part: Varying) -> Floats:
        return self._over_scenarios(part, np.min, np.inf)

    def most(self, part: Varying) -> Floats:
        return self._over_scenarios(part, np.max, -np.inf)

    def _over_scenarios(self, part: Varying, pick: Callable[..., Floats], neutral: float) -> Floats:
        mine = part.base.copy() if len(part.values) else np.full(len(part.base), neutral)
        mine[part.index] = pick(part.values, axis=0, initial=neutral)
        return pick(self._comm.allgather(mine), axis=0)

    def per_row(self, chosen: Bools) -> Ints:
        return np.bincount(self.rows[chosen], minlength=self.shape[0])

    def pattern(self, chosen: Bools) -> sp.csr_array:
        return sp.csr_array((np.ones(chosen.sum()), (self.rows[chosen], self.columns[chosen])), shape=self.shape)


def implied_constraints(program: LinearProgram) -> Batch | None:
    """This rank's scenarios with only the implied constraints; None if there are none. Collective.

    The ranks' batches must have the same pattern. With these constraints, no integer decision's cost changes.
    """
    batch, first, sides = program.batch, program.first, _Inequalities(program)
    switches = _switches(sides, first.integer)
    terms, limits = _limited_terms(sides, program)
    pairs = switches[sides.columns[terms]].tocoo()
    terms = terms[pairs.row]
    # One constraint for each inequality and each integer that switches some of its terms, but is not in it.
    keys = sides.rows[terms].astype(np.int64) * sides.shape[1] + pairs.col
    is_new = ~np.isin(keys, sides.rows.astype(np.int64) * sides.shape[1] + sides.columns)
    keys, owners = np.unique(keys[is_new], return_inverse=True)
    sources, integers = np.divmod(keys, sides.shape[1])
    negative = np.flatnonzero(sides.is_negative)
    size = len(owners) + sides.per_row(sides.is_negative)[sources].sum()
    if not len(keys) or size > _MOST_GROWTH * (len(batch.w_rows) + len(batch.t_rows)):
        return None

    negatives_by_row = sp.csr_array((np.ones(len(negative)), (sides.rows[negative], negative)))
    negatives_by_row.resize(sides.shape[0], len(sides.rows))
    kept = negatives_by_row[sources].tocoo()
    copied = np.concatenate([terms[is_new], kept.col])
    entries = sides.entries.select(copied).then(limits.select(sources).mapped(lambda limit: -np.maximum(limit, 0.0)))
    rows = np.concatenate([owners, kept.row, np.arange(len(keys))])
    columns = np.concatenate([sides.columns[copied], integers])
    in_first, in_recourse = np.flatnonzero(columns < len(first)), np.flatnonzero(columns >= len(first))
    return replace(
        batch,
        row_lower=Varying.fixed(np.full(len(keys), -np.inf), len(batch)),
        row_upper=Varying.fixed(np.zeros(len(keys)), len(batch)),
        technology=entries.select(in_first),
        recourse=entries.select(in_recourse),
        t_rows=rows[in_first],
        t_columns=columns[in_first],
        w_rows=rows[in_recourse],
        w_columns=columns[in_recourse] - len(first),
        row_names=tuple(f"{sides.names[row]} with {first.names[z]}" for row, z in zip(sources, integers, strict=True)),
    )


def first_stage_switches(program: LinearProgram) -> sp.csr_array:
    """A matrix with an entry at (v, z) if the first-stage integer z switches the first-stage variable v. Collective."""
    width = len(program.first)
    return _switches(_Inequalities(program.aligned()), program.first.integer)[:width, :width]


def _switches(sides: _Inequalities, is_integer: Bools) -> sp.csr_array:
    """A matrix with an entry at (v, z) if the first-stage integer z switches the variable v."""
    is_switch = sides.is_plain & (sides.highest_limits <= 0) & (sides.per_row(sides.is_negative) == 1)
    in_switch = is_switch[sides.rows]
    parents = sides.pattern(in_switch & sides.is_strict).T @ sides.pattern(in_switch & sides.is_negative)
    ancestors = parents
    for _ in range(_LONGEST_CHAIN - 1):
        ancestors = parents + parents @ ancestors
    integers = np.zeros(sides.shape[1])
    integers[: len(is_integer)] = is_integer
    switches = sp.csr_array(ancestors @ sp.diags_array(integers))
    switches.eliminate_zeros()
    return switches


def _limited_terms(sides: _Inequalities, program: LinearProgram) -> tuple[Ints, Varying]:
    """The positive terms of the recourse's inequalities that a limit holds down, and each inequality's limit.

    A constraint `sum(ship) >= demand` counts as such a limit for each `ship` that costs something and that no other
    constraint needs, since some optimal recourse then ships no more than it must.
    """
    batch, width = program.batch, len(program.first)
    is_active = sides.least(sides.limits) < np.inf
    needs = np.bincount(sides.columns[sides.is_negative & is_active[sides.rows]], minlength=sides.shape[1])
    is_spare = np.zeros(sides.shape[1], dtype=bool)
    is_spare[width:] = (
        (sides.least(batch.cost) >= 0) & (sides.most(batch.integer) == 0) & (sides.most(batch.lower) == 0)
    )
    is_spare &= needs == 1

    is_limit = np.isfinite(sides.highest_limits)
    needed = sides.limits.select(sides.opposite).mapped(np.negative)
    most_needed = sides.most(needed)
    is_demand = ~is_active & is_limit[sides.opposite]
    limits = sides.limits.then(needed).select(np.arange(len(is_demand)) + len(is_demand) * is_demand)

    is_usable = sides.is_plain & sides.is_recourse & (np.where(is_demand, most_needed, sides.highest_limits) > 0)
    is_held = is_limit[sides.rows] | (is_demand[sides.rows] & is_spare[sides.columns])
    return np.flatnonzero(sides.is_positive & is_held & is_usable[sides.rows]), limits


def with_constraints(batch: Batch, more: Batch) -> Batch:
    """The batch, followed by the constraints of another on the same scenarios and variables."""
    return replace(
        batch,
        **{name: getattr(batch, name).then(getattr(more, name)) for name in ("row_lower", "row_upper")},
        technology=batch.technology.then(more.technology),
        recourse=batch.recourse.then(more.recourse),
        t_rows=np.concatenate([batch.t_rows, batch.rows + more.t_rows]),
        t_columns=np.concatenate([batch.t_columns, more.t_columns]),
        w_rows=np.concatenate([batch.w_rows, batch.rows + more.w_rows]),
        w_columns=np.concatenate([batch.w_columns, more.w_columns]),
        row_names=batch.row_names + more.row_names,
    )
