"""The constraints that a user marks as chance or expectation constraints, among a program's rows."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.checks import listing, suggestion
from pyomo_ucb.errors import ModelError
from pyomo_ucb.program.batch import Batch, Varying
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.constraints.marks import is_entry_of
from pyomo_ucb.program.program import LinearProgram, Program
from pyomo_ucb.program.structure.blocks import independent_blocks
from pyomo_ucb.program.units import units_of


@dataclass(frozen=True)
class Sides:
    """The finite sides of the marked constraints, each as `g = lines·(1, x) <= 0` if it holds no recourse."""

    rows: Ints
    signs: Floats  # 1 for an upper side, -1 for a lower

    def lines(self, batch: Batch) -> Floats:
        """Scenarios × sides × (1 + first-stage variables)."""
        lines = np.zeros((len(batch), len(self.rows), 1 + batch.first_columns))
        lower, upper = (part.select(self.rows).dense() for part in (batch.row_lower, batch.row_upper))
        lines[:, :, 0] = np.where(self.signs > 0, -upper, lower)
        for side, (row, sign) in enumerate(zip(self.rows, self.signs, strict=True)):
            entries = np.flatnonzero(batch.t_rows == row)
            lines[:, side, 1 + batch.t_columns[entries]] = sign * batch.technology.select(entries).dense()
        return lines


class UncertainConstraints:
    """The marked rows of a program, whose `batch` here has the same rows on every rank. Making one is collective."""

    def __init__(self, program: Program, names: tuple[str, ...]) -> None:
        self.program = program.linear().aligned()
        self.units = units_of(self.program).decision
        self.example = self.program.comm.broadcast(self.program.batch.take(slice(1)))  # one scenario
        batch = self.example
        self.mask: Bools = np.zeros(batch.rows, dtype=bool)
        for name in names:
            found = [is_entry_of(row, name) for row in batch.row_names]
            if not any(found) and not any(is_entry_of(row, name) for row in program.first.row_names):
                known = {
                    n for row in (*batch.row_names, *program.first.row_names) for n in (row, row.partition("[")[0])
                }
                raise ModelError(f"The model has no active Constraint {name!r}. {suggestion(name, sorted(known))}")
            self.mask |= np.array(found, dtype=bool)
        if not self.mask.any():
            raise ModelError(
                f"{listing(names)} is the same in every observation. Mark a constraint that holds an uncertain Param."
            )
        self.rows, self.others = np.flatnonzero(self.mask), np.flatnonzero(~self.mask)
        touched = [block for block in independent_blocks(batch) if self.mask[block[0]].any()]
        self._reach = tuple(np.sort(np.concatenate(side)) for side in zip(*touched, strict=True))
        self.recourse = [batch.column_names[at] for at in np.unique(batch.w_columns[self.mask[batch.w_rows]])]
        finite = [(np.isfinite(part.base) | part.mask())[self.rows] for part in (batch.row_upper, batch.row_lower)]
        self.sides = Sides(
            np.concatenate([self.rows[each] for each in finite]),
            np.repeat([1.0, -1.0], [each.sum() for each in finite]),
        )

    def feasibility(self, batch: Batch) -> Batch:
        """The marked constraints with the recourse that they reach, at no cost."""
        part = batch.select(*self._reach)
        free = {
            name: Varying.fixed(np.zeros(len(getattr(part, name).base)), len(part))
            for name in ("cost", "first_cost", "constant")
        }
        return replace(part, **free)  # type: ignore[arg-type]

    def excess(self, batch: Batch, side: int) -> Batch:
        """Scenarios whose Q is the least that any recourse makes of this side's g."""
        row, sign = self.sides.rows[side], self.sides.signs[side]
        part = self.feasibility(batch)
        lines, entries = self.sides.lines(batch)[:, side], np.flatnonzero(batch.w_rows == row)
        cost = np.zeros((len(batch), part.columns))
        cost[:, np.searchsorted(self._reach[1], batch.w_columns[entries])] = (
            sign * batch.recourse.select(entries).dense()
        )
        part = replace(
            part, cost=Varying.of(cost), constant=Varying.of(lines[:, :1]), first_cost=Varying.of(lines[:, 1:])
        )
        return part.select(np.flatnonzero(~self.mask[self._reach[0]]))

    def lifted(self, batch: Batch, where: Bools) -> Batch:
        """The batch without the marked rows in the scenarios `where`."""
        if not where.any():
            return batch
        sides = {}
        for name, absent in (("row_lower", -np.inf), ("row_upper", np.inf)):
            dense = getattr(batch, name).dense()
            dense[np.ix_(where, self.rows)] = absent
            sides[name] = Varying.of(dense)
        return replace(batch, **sides)  # type: ignore[arg-type]


@once_a_program
def marked_in(program: Program, names: tuple[str, ...]) -> UncertainConstraints:
    """Collective at the first call."""
    return UncertainConstraints(program, names)


def without_rows(program: LinearProgram, names: tuple[str, ...]) -> LinearProgram:
    """The program without these constraints. Collective."""
    marked, program = UncertainConstraints(program, names), replace(program, marks=())
    if program.template is not None:
        return replace(program, template=program.template.select(marked.others), arrays=None)
    return replace(program, arrays=marked.program.batch.select(marked.others))
