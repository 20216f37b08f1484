"""An independent part of the recourse, with the solver that suits it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, Ints, matrix_of
from pyomo_ucb.backends.linear.checked import CheckedLP
from pyomo_ucb.backends.linear.engine import Opener
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.solver import EXACT
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.recourse.lp.bunching import Bunching, TooManyBases, suits_bunching
from pyomo_ucb.methods.recourse.lp.dual_pool import DualPool
from pyomo_ucb.methods.recourse.lp.large import LargeScenarios, is_large
from pyomo_ucb.methods.recourse.lp.stacks import CheckedStacks, Inexact, Stacks, stacked_program
from pyomo_ucb.program.batch import Batch
from pyomo_ucb.program.structure.blocks import with_elastic_rows

BUNCH_FROM = 64  # scenarios
_FEW_ROWS = 9  # with more, a pass mostly meets bases that are not yet known


def is_bunched(batch: Batch) -> bool:
    return len(batch) >= BUNCH_FROM and suits_bunching(batch)


class Block:
    """With `checked`, that solver takes every LP and each answer is checked. `slack` widens each scenario's rows."""

    def __init__(
        self,
        batch: Batch,
        cluster: int,
        poll: Callable[[], None],
        checked: Opener | None,
        slack: Floats | None = None,
        bunch: bool = False,
    ) -> None:
        self.batch, self.cluster, self._poll = batch, cluster, poll
        self._checked, self._slack = checked, slack
        self._solver: Bunching | LargeScenarios | Stacks | CheckedStacks
        if checked is not None:
            self._solver = CheckedStacks(batch, poll, checked, slack)
        elif bunch:
            self._solver = Bunching(batch, poll)
        elif is_large(batch) and slack is None:
            self._solver = LargeScenarios(batch, poll)
        else:
            self._solver = Stacks(batch, poll, slack)
        linked, rows = np.unique(batch.t_rows, return_inverse=True)
        self.columns, columns = np.unique(batch.t_columns, return_inverse=True)
        entries, width = batch.technology, len(self.columns)
        count = len(entries.index)
        self._minus_technology = matrix_of(
            np.where(entries.mask(), 0.0, -entries.base), rows, columns, (len(linked), width)
        )
        self._varying_rows = rows[entries.index]
        self._gather = matrix_of(np.ones(count), np.arange(count), columns[entries.index], (count, width))

    def restart(self) -> None:
        self._solver.restart()
        vars(self).pop("elastic", None)

    @property
    def pool(self) -> DualPool | None:
        return self._solver.pool if isinstance(self._solver, LargeScenarios) else None

    @property
    def has_few_bases(self) -> bool:
        return isinstance(self._solver, Bunching) and self.batch.rows <= _FEW_ROWS

    def solve(self, x: Floats, estimate: slice | None = None) -> tuple[Floats, Floats] | None:
        """Values, and slopes in `columns`; None unless every scenario has an optimum."""
        solver, activity = self._solver, self.batch.activity(x)
        try:
            if estimate is not None and isinstance(solver, LargeScenarios):
                solved = solver.estimate(activity, estimate)
            else:
                solved = solver.solve(activity)
        except TooManyBases:
            self._solver = Stacks(self.batch, self._poll)
            return self.solve(x)
        except Inexact:
            self._solver = CheckedStacks(self.batch, self._poll, Highs, self._slack)
            return self.solve(x)
        return None if solved is None else (solved[0], self._slopes(solved[1]))

    def _slopes(self, duals: Floats) -> Floats:
        entries = self.batch.technology
        slopes = duals @ self._minus_technology
        if entries.varies:
            slopes -= (duals[:, self._varying_rows] * entries.values) @ self._gather
        return slopes

    @cached_property
    def elastic(self) -> "Block":
        """Phase one: the least total violation of the rows. It always has an optimum."""
        batch = with_elastic_rows(self.batch)
        return Block(batch, 0, self._poll, self._checked, bunch=is_bunched(batch))

    def solve_some(self, x: Floats, scenarios: Ints, slack: Floats) -> tuple[Floats, Floats]:
        """These scenarios, which are feasible once their rows are widened by `slack`."""
        block = Block(self.batch.take(scenarios), 0, self._poll, self._checked, slack)
        if (solved := block.solve(x)) is not None:
            return solved
        if len(scenarios) > 1:
            halves = np.array_split(np.arange(len(scenarios)), 2)
            values, slopes = zip(*(self.solve_some(x, scenarios[at], slack[at]) for at in halves), strict=True)
            return np.concatenate(values), np.concatenate(slopes)
        program = stacked_program(block.batch, block.batch.activity(x).dense(), slack=slack[0])
        if CheckedLP(program, EXACT, strict=True).solve().status == "unbounded":
            return np.array([-np.inf]), np.zeros((1, len(self.columns)))
        if slack[0] < tolerances.LENIENCY:
            return self.solve_some(x, scenarios, np.maximum(10 * slack, tolerances.FEASIBILITY))
        raise SolverError("HiGHS finds a recourse problem both feasible and infeasible. Rescale the model.")
