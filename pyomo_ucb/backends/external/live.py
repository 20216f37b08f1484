"""A program's rows as Pyomo constraints, and the edits that a persistent interface must be told of."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_ucb.backends.external.export import expressions
from pyomo_ucb.backends.external.solver import NamedSolver
from pyomo_ucb.backends.internals.interfaces import held_constraint, held_model
from pyomo_ucb.backends.internals.patches import setting_up_a_solver
from pyomo_ucb.backends.model import Affine, Linear

Row = dict[str, Any]  # a constraint for each of its senses. Gurobi would add a column for every two-sided one


def _sides(low: float, high: float) -> dict[str, float]:
    if low == high:
        return {"==": float(low)}
    return {sense: float(side) for sense, side in ((">=", low), ("<=", high)) if np.isfinite(side)}


def _relation(body: Any, sense: str, side: float) -> Any:
    return body == side if sense == "==" else body >= side if sense == ">=" else body <= side


class LiveModel:
    """A Pyomo model with one interface. A row without variables has no constraint: the caller checks its sides."""

    def __init__(self, solver: NamedSolver) -> None:
        self._solver, self.interface = solver, solver.open()
        self.model = pyo.ConcreteModel()
        self.model.rows = pyo.ConstraintList()
        self.model.objective = pyo.Objective(expr=0.0)
        self.variables: list[Any] = []
        self.rows: list[Row] = []
        self._is_held = False  # whether a persistent interface holds the model

    def push(self, method: str, component: Any) -> None:
        if self._is_held:
            with self._solver.refusals():
                getattr(self.interface, method)(component)

    def set_objective(self, program: Linear) -> None:
        """The last edit before a solve."""
        self.model.objective.expr = expressions(Affine(program.cost[None], program.constant), self.variables)[0]
        self.push("set_objective", self.model.objective)
        if isinstance(self.interface, PersistentSolver) and not self._is_held:
            self._is_held = True
            with setting_up_a_solver():
                self.push("set_instance", self.model)

    def add_rows(self, part: Linear) -> None:
        self.rows += self._written(part)

    def delete_rows(self, rows: Iterable[int]) -> None:
        gone = set(rows)
        for at in sorted(gone):
            self._erase(self.rows[at])
        self.rows = [row for at, row in enumerate(self.rows) if at not in gone]

    def move_sides(self, rows: Iterable[int], program: Linear) -> None:
        """Give these rows the sides that they have in `program`."""
        moved = []
        for at in rows:
            row, sides = self.rows[at], _sides(program.row_lower[at], program.row_upper[at])
            if row.keys() == sides.keys() and self._can_move():
                for sense, constraint in row.items():
                    constraint.set_value(_relation(constraint.body, sense, sides[sense]))
                    moved.append((constraint, sides[sense]))
            else:
                self._erase(row)
                self.rows[at] = self._written(program.only_rows([at]))[0]
        if moved and self._is_held:
            self._push_sides(moved)

    def _can_move(self) -> bool:
        return not self._is_held or self.interface.type in ("gurobi_persistent", "cplex_persistent")

    def _push_sides(self, moved: list[tuple[Any, float]]) -> None:
        """Pyomo can only remove a row and add it again, which is slow and costs the solver its basis."""
        held, sides = held_model(self.interface), [side for _, side in moved]
        rows = [held_constraint(self.interface, constraint) for constraint, _ in moved]
        if self.interface.type == "cplex_persistent":
            held.linear_constraints.set_rhs(list(zip(rows, sides, strict=True)))
        else:
            held.setAttr("RHS", rows, sides)

    def duals(self) -> Any:
        """Of each row, after a solve; None if the solver gave none."""
        found = self.model.component("dual")
        if found is None or not len(found):
            return None
        return np.array([sum(found.get(each, 0.0) for each in row.values()) for row in self.rows], dtype=float)

    def _written(self, part: Linear) -> list[Row]:
        bodies, written = expressions(Affine(part.matrix), self.variables), []
        for body, low, high in zip(bodies, part.row_lower, part.row_upper, strict=True):
            sides = {} if isinstance(body, int | float) else _sides(low, high)
            row = {sense: self.model.rows.add(_relation(body, sense, side)) for sense, side in sides.items()}
            for constraint in row.values():
                self.push("add_constraint", constraint)
            written.append(row)
        return written

    def _erase(self, row: Row) -> None:
        for constraint in row.values():
            self.push("remove_constraint", constraint)
            del self.model.rows[constraint.index()]
