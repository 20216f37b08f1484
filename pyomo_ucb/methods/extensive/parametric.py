"""Solve one model for many values of a parameter that enters its constraints linearly."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb.backends.linear.checked import CheckedLP
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.scaling import Outline, equilibrate
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Linear, Model, SolverResult
from pyomo_ucb.tolerances import Tolerances


def solve_model(model: Model, accuracy: Tolerances) -> SolverResult:
    if model.cones:
        from pyomo_ucb.backends.cones import solve_conic

        return solve_conic(model)
    return CheckedSolver(model.linear(), accuracy).solve(search=True)


class Family:
    """Builds the model twice, and from then on only combines matrices; an LP also keeps its basis."""

    def __init__(self, build: Callable[[float], Model], accuracy: Tolerances) -> None:
        models = build(1.0), build(2.0)
        self._accuracy, self._conic = accuracy, bool(models[0].cones)
        self._live: Highs | None = None
        self._ends: list[Any]
        if self._conic:
            from pyomo_ucb.backends.cones import ConicForm

            self._ends = [ConicForm.of(model) for model in models]
        else:
            self._ends = [model.linear() for model in models]
        self._is_usual = not self._conic and equilibrate(Outline.of(self._ends[0])) is None
        one, two = (end.matrix for end in self._ends)
        self._matrix = one + 1j * (two - one)  # one sparsity pattern for the matrix at 1 and for its rate of change
        self._matrix.sum_duplicates()

    def _open(self, program: Linear) -> Highs:
        if self._live is None or program.integer_mask.any():
            self._live = Highs(program)
        else:
            basis = self._live.basis()
            self._live.load(program)
            self._live.start_from(basis)
        return self._live

    def solve(self, value: float) -> SolverResult:
        one, two = self._ends
        both = self._matrix
        entries = both.data.real + (value - 1) * both.data.imag
        changed = {"matrix": type(both)((entries, both.indices, both.indptr), both.shape)}
        for name in ("offset",) if self._conic else ("row_lower", "row_upper"):
            start, finite = getattr(one, name), np.isfinite(getattr(one, name))
            changed[name] = start.copy()
            changed[name][finite] += (value - 1) * (getattr(two, name)[finite] - start[finite])
        program = replace(one, **changed)
        if self._conic:
            from pyomo_ucb.backends.cones import solve_conic

            return solve_conic(program)
        if self._is_usual and not program.integer_mask.any():
            return CheckedLP(program, self._accuracy, self._open).solve()
        solver = CheckedSolver(program, self._accuracy, self._open)
        return solver.solve(search=solver.is_integer)
