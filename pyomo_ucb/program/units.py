"""The sizes of a program's variables and costs, and its recourse in the units that suit a solver.

A program stays in the user's units. Each solver scales what it is given, and takes its hints from here.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats, edited
from pyomo_ucb.backends.linear.big_m import BIG
from pyomo_ucb.backends.linear.scaling import CostRange, Outline, equilibrate
from pyomo_ucb.program.batch import Batch, FirstStage, Varying
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import LinearProgram, Program
from pyomo_ucb.tolerances import Tolerances

_SAMPLE = 200  # scenarios, whose sizes stand for all


@dataclass(frozen=True)
class Units:
    """`decision` holds a power of two for each first-stage variable, and `costs` are those of one such unit."""

    decision: Floats
    costs: CostRange
    is_usual: bool = True  # whether the user's own units suit a solver, and there is no big-M
    big_m_rows: tuple[str, ...] = ()

    def tolerances(self, gap: float) -> Tolerances:
        return Tolerances.of(gap, self.costs.smallest)


def typical(part: Varying) -> Floats:
    """The vector with each varying entry at its mean size, signed as its mean is."""
    if not part.varies or not len(part.values):
        return part.base
    values = part.values[:_SAMPLE]
    finite = np.where(np.isfinite(values), values, 0.0)
    return edited(part.base, part.index, np.copysign(np.abs(finite).mean(axis=0), finite.sum(axis=0)))


def _outline(batch: Batch, first: FirstStage, units: Floats | None) -> Outline:
    """One typical scenario: x and then y. With `units`, x is held in them, and the first stage's rows are left out."""
    rows = [batch.t_rows, batch.w_rows]
    columns = [batch.t_columns, len(first) + batch.w_columns]
    entries = [typical(batch.technology), typical(batch.recourse)]
    row_lower, row_upper = [typical(batch.row_lower)], [typical(batch.row_upper)]
    if units is None:
        rows.append(batch.rows + np.repeat(np.arange(len(first.row_lower)), np.diff(first.matrix.indptr)))
        columns.append(first.matrix.indices)
        entries.append(first.matrix.data)
        row_lower.append(first.row_lower)
        row_upper.append(first.row_upper)
    else:
        entries[0] = entries[0] * units[batch.t_columns]
    held = first.integer if units is None else np.ones(len(first), dtype=bool)
    lower, upper = [first.lower, typical(batch.lower)], [first.upper, typical(batch.upper)]
    parts: Any = rows, columns, entries, row_lower, row_upper, lower, upper, [held, batch.integer_columns()]
    return Outline(*map(np.concatenate, parts))


def _measure(first: FirstStage, batch: Batch) -> Units:
    outline = _outline(batch, first, None)
    scaling = equilibrate(outline)
    units = np.ones(len(outline.lower)) if scaling is None else scaling.columns
    sizes = np.abs(outline.entries) * (1.0 if scaling is None else scaling.rows[outline.rows])
    big = np.unique(outline.rows[outline.held[outline.columns] & (sizes > BIG)])
    names = batch.row_names + first.row_names
    direct = np.abs(first.cost) + np.abs(typical(batch.first_cost))
    costs = CostRange.of(np.concatenate([direct, typical(batch.cost)]) * units)
    is_usual = scaling is None and not len(big) and costs.is_usual and not costs.is_wide
    return Units(units[: len(first)], costs, is_usual, tuple(names[row] for row in big))


@once_a_program
def units_of(program: Program) -> Units:
    """Collective at the first call."""
    if not program.is_linear:
        return Units(np.ones(len(program.first)), CostRange(), is_usual=False)
    return program.comm.broadcast(_measure(program.first, program.linear().batch) if program.comm.rank == 0 else None)


def cost_unit(program: Program) -> float:
    """A power of two to divide costs by, so that a solver's absolute tolerances suit them. Collective."""
    return units_of(program).costs.unit()


def _times(part: Varying, factors: Floats) -> Varying:
    return Varying(part.base * factors, part.index, part.values * factors[part.index])


def in_units(batch: Batch, decision: Floats, cost: float) -> Batch:
    """The same function Q, with x counted in the units `decision` and Q in the unit `cost`."""
    return replace(
        batch,
        cost=batch.cost.mapped(lambda costs: costs / cost),
        constant=batch.constant.mapped(lambda costs: costs / cost),
        first_cost=_times(batch.first_cost, decision / cost),
        technology=_times(batch.technology, decision[batch.t_columns]),
    )


def scaled(batch: Batch, first: FirstStage, units: Floats) -> tuple[Batch, Floats]:
    """The same function Q of x in units that suit a solver, and those of the recourse variables."""
    scaling = equilibrate(_outline(batch, replace(first, lower=first.lower / units, upper=first.upper / units), units))
    if scaling is None:
        return batch, np.ones(batch.columns)
    rows, columns = scaling.rows, scaling.columns[len(first) :]
    batch = replace(
        batch,
        cost=_times(batch.cost, columns),
        lower=_times(batch.lower, 1 / columns),
        upper=_times(batch.upper, 1 / columns),
        row_lower=_times(batch.row_lower, rows),
        row_upper=_times(batch.row_upper, rows),
        technology=_times(batch.technology, rows[batch.t_rows]),
        recourse=_times(batch.recourse, rows[batch.w_rows] * columns[batch.w_columns]),
    )
    return batch, columns


@once_a_program
def scaled_batch(program: LinearProgram) -> Batch:
    """This rank's scenarios, scaled. Collective at the first call."""
    units = units_of(program)
    return program.batch if units.is_usual else scaled(program.batch, program.first, units.decision)[0]


def with_capped_penalties(program: LinearProgram, cap: float) -> LinearProgram | None:
    """A relaxation in which no unit of a variable costs more than `cap`; None if none does. Collective.

    Only the cost of moving away from a bound is lowered, so that no decision costs more than it did. Where the
    capped penalties still go unpaid, the optimum is the same, and a solver can see the small costs beside them.
    """
    batch, first, units = program.batch, program.first, units_of(program).decision
    scaling = equilibrate(_outline(batch, first, None))
    own = np.ones(batch.columns) if scaling is None else scaling.columns[len(first) :]
    costs, offsets = _capped(batch.cost.dense(), batch.lower.dense(), batch.upper.dense(), cap / own)
    direct, offset = _capped(first.cost, first.lower, first.upper, cap / units)
    changed = (direct != first.cost).any() or (costs != batch.cost.dense()).any()
    if not any(program.comm.allgather(bool(changed))):
        return None
    if len(batch):
        batch = replace(batch, cost=Varying.of(costs), constant=Varying.of(batch.constant.dense() + offsets[:, None]))
    first = replace(first, cost=direct, constant=first.constant + float(offset))
    return replace(program, first=first, arrays=batch, template=None)


def _capped(costs: Floats, lower: Floats, upper: Floats, caps: Floats) -> tuple[Floats, Floats]:
    """The capped costs, and the constants that keep their value at the cheap bounds."""
    cheap = np.where(costs > 0, lower, upper)
    capped = np.where(np.isfinite(cheap), np.clip(costs, -caps, caps), costs)
    return capped, ((costs - capped) * np.where(np.isfinite(cheap), cheap, 0.0)).sum(axis=-1)
