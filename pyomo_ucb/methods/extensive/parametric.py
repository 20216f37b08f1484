"""Solve one model for many values of a parameter that enters its constraints linearly."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.model import Model, Solved
from pyomo_ucb.methods.run.context import Run


def solve_model(model: Model, run: Run) -> Solved:
    if model.cones:
        from pyomo_ucb.backends.cones import solve_conic

        return solve_conic(model)
    return _highs(model.linear(), run).solve(run.expired)


def _highs(program: Any, run: Run) -> Highs:
    return Highs(program, mip_rel_gap=run.options.gap / 2, mip_abs_gap=run.options.gap / 2)


class Family:
    """Builds the model twice, and from then on only combines matrices; an LP also keeps its basis."""

    def __init__(self, build: Callable[[float], Model], run: Run) -> None:
        models = build(1.0), build(2.0)
        self._run, self._conic = run, bool(models[0].cones)
        self._solver: Highs | None = None
        self._ends: list[Any]
        if self._conic:
            from pyomo_ucb.backends.cones import ConicForm

            self._ends = [ConicForm.of(model) for model in models]
        else:
            self._ends = [model.linear() for model in models]

    def solve(self, value: float) -> Solved:
        one, two = self._ends
        changed = {"matrix": one.matrix * (2 - value) + two.matrix * (value - 1)}
        for name in ("offset",) if self._conic else ("row_lower", "row_upper"):
            start, finite = getattr(one, name), np.isfinite(getattr(one, name))
            changed[name] = start.copy()
            changed[name][finite] += (value - 1) * (getattr(two, name)[finite] - start[finite])
        program = replace(one, **changed)
        if self._conic:
            from pyomo_ucb.backends.cones import solve_conic

            return solve_conic(program)
        previous, self._solver = self._solver, _highs(program, self._run)
        if previous is not None and not previous.is_integer:
            self._solver.start_from(previous.basis())
        return self._solver.solve(self._run.expired if self._solver.is_integer else None)
