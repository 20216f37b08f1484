"""Score every candidate on observations that its decisions have not seen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial

import numpy as np

from pyomo_ucb import limits
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.assess.backtest.walk import Walk
from pyomo_ucb.assess.comparison.candidates import Families
from pyomo_ucb.errors import Error, StoppedError, UserCodeError
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.formulations.smoothed import Smoothed
from pyomo_ucb.formulations.tro import TRO, Wasserstein
from pyomo_ucb.methods.recourse.continuous import restarted
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.recourse.marked import outcomes_of
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.constraints.requirements import marked_program
from pyomo_ucb.program.program import Program

_PERIODS_A_FOLD = 6
_MOST_KEPT = 5000  # scenarios, over all folds, whose solvers are kept from one family to the next
NO_TIME = "There was no time to try it."


@dataclass(frozen=True)
class Split:
    """The scenarios to decide from, which are made when asked for, and the observations to be judged on."""

    training: Callable[[], Program]
    rows: Ints


def folds_of(program: Program, folds: int, ordered: bool) -> list[Split]:
    """In time order, a fold of the later two thirds is predicted from all before it."""
    rows = np.arange(len(program))
    later = rows[max(2, len(rows) // 3) :] if ordered else rows
    parts = np.array_split(later, min(folds, len(later)))
    return [
        Split(partial(program.take, rows[: part[0]] if ordered else np.setdiff1d(rows, part)), part) for part in parts
    ]


def periods_of(walk: Walk, folds: int) -> list[Split]:
    """A backtest's steps. With features each period takes a solve of its own, so only the latest are judged."""
    rows = np.arange(walk.start, len(walk.program))
    if walk.history is None:
        steps = np.array_split(rows, min(folds, len(rows)))
    else:
        steps = list(rows[-_PERIODS_A_FOLD * folds :, None])
    return [Split(cache(partial(walk.scenarios, walk.before(step[0]), walk.given(step[0]))), step) for step in steps]


class CrossValidation:
    """Scores families of formulations on the splits of one program, and keeps their solvers between families."""

    def __init__(self, program: Program, splits: list[Split], run: Run, gap: float) -> None:
        self._program, self._splits, self._run = program, splits, run
        # Ranks that share a large fold take another path than one rank does, so a wide gap would show in its scores.
        is_widened = program.nonzeros <= limits.COPIED_NONZEROS
        self._gap = max(run.options.gap, gap * is_widened)
        self._width = 1 + 2 * len(marked_program(program).sizes) if program.marks else 1
        is_kept = len(program) * len(splits) <= _MOST_KEPT
        self._programs = lru_cache(maxsize=len(splits) if is_kept else 0)(self._made)

    def _made(self, at: int) -> tuple[Program, Program]:
        return self._splits[at].training(), self._program.take(self._splits[at].rows)

    def scores(self, families: Families, label: str) -> tuple[dict[str, Floats], str]:
        """For each family that there was time for: settings × validated observations × `Outcomes.table`. Collective.

        Without marked constraints, the table is the cost alone. It is NaN where a solve failed.
        """
        listed, splits = list(families.values()), self._splits
        shape = max(map(len, listed)), max(len(split.rows) for split in splits), self._width

        def fold(at: int) -> Floats:
            return self._fold(listed[at // len(splits)], at % len(splits), shape).reshape(shape[0], -1)

        done = self._run.replicate(fold, len(listed) * len(splits), label, together=self._program.comm.size > 1)
        values, scores = done.values.reshape(-1, *shape), {}
        for at, name in enumerate(list(families)[: len(values) // len(splits)]):
            own = values[at * len(splits) : (at + 1) * len(splits), : len(families[name])]
            scores[name] = np.hstack([table[:, : len(split.rows)] for table, split in zip(own, splits, strict=True)])
        return scores, done.status

    def stop_reason(self) -> str:
        """Collective."""
        return self._run.stop_reason() or "time_limit"

    def _fold(self, family: list[Formulation], at: int, shape: tuple[int, int, int]) -> Floats:
        comm, (training, validation) = self._program.comm, map(_afresh, self._programs(at))
        inner, tables = self._run.inner(comm, gap=self._gap), np.full(shape, np.nan)
        for table, formulation in zip(tables, family, strict=False):
            inner.sharing = _shares_cuts(formulation)
            if isinstance(formulation, Smoothed) and formulation.scenarios is None:
                formulation = formulation._for_folds(len(training), len(training.first))
            try:
                with comm.guard():
                    solution = formulation._solve(training, inner)
            except (StoppedError, UserCodeError):
                raise
            except Error:
                continue
            if validation.marks:
                table[: len(validation)] = outcomes_of(validation.following(solution.policy), solution.x).table()
            else:
                table[: len(validation), 0] = total_costs(validation, solution.x, self._run.inner(comm))
        return tables


def _shares_cuts(formulation: Formulation) -> bool:
    """A Wasserstein ball that leaves the sample needs cuts of its own at each radius."""
    shape = formulation.shape if isinstance(formulation, TRO) else None
    return not isinstance(shape, Wasserstein) or shape.on_sample


def _afresh(program: Program) -> Program:
    """With its solvers set up but nothing learnt, so that a family's scores do not depend on who went before."""
    is_plain = program.is_linear and not program.has_integer_recourse and not program.marks
    return restarted(program.linear()) if is_plain and program.comm.size == 1 else replace(program)


def why_not(program: Program, formulation: Formulation, splits: list[Split], run: Run) -> Error:
    """The error that left the formulation without a score. Collective."""
    for training in (lambda: program, *(split.training for split in splits)):
        try:
            with program.comm.guard():
                formulation._solve(training(), run.inner(program.comm))
        except Error as error:
            return error
    return StoppedError(NO_TIME)
