"""Score every candidate on rows that its decisions have not seen."""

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
from pyomo_ucb.formulations.tro import TRO, Wasserstein
from pyomo_ucb.methods.recourse.continuous import restarted
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.program import LinearProgram, Program

_DAYS_A_FOLD = 6
_GAP = 1e-4  # for a decision that is only scored
_MOST_KEPT = 5000  # scenarios, over all folds, whose solvers are kept from one family to the next
NO_TIME = "There was no time to try it."


@dataclass(frozen=True)
class Split:
    """The scenarios to decide from, which are made when asked for, and the rows to be judged on."""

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


def days_of(walk: Walk, folds: int) -> list[Split]:
    """A backtest's steps. With features each day takes a solve of its own, so only the latest are judged."""
    rows = np.arange(walk.start, len(walk.program))
    if walk.history is None:
        steps = np.array_split(rows, min(folds, len(rows)))
    else:
        steps = list(rows[-_DAYS_A_FOLD * folds :, None])
    return [Split(cache(partial(walk.scenarios, walk.before(step[0]), walk.day(step[0]))), step) for step in steps]


def cross_validate(
    program: Program, families: Families, splits: list[Split], run: Run
) -> tuple[dict[str, Floats], str]:
    """For each family that there was time for, its settings × the validated rows' costs; NaN where a solve failed."""
    listed = list(families.values())
    shape = max(map(len, listed)), max(len(split.rows) for split in splits)
    # Ranks that share a large fold take another path than one rank does, so a wide gap would show in its scores.
    is_large = isinstance(program, LinearProgram) and program.nonzeros > limits.COPIED_NONZEROS
    gap = run.options.gap if is_large else max(run.options.gap, _GAP)

    @lru_cache(maxsize=len(splits) if len(program) * len(splits) <= _MOST_KEPT else 0)
    def programs(at: int) -> tuple[Program, Program]:
        return splits[at].training(), program.take(splits[at].rows)

    def fold(at: int) -> Floats:
        training, validation = map(_afresh, programs(at % len(splits)))
        inner = run.inner(program.comm, gap=gap)
        costs = np.full(shape, np.nan)
        for row, formulation in zip(costs, listed[at // len(splits)], strict=False):
            inner.sharing = _shares_cuts(formulation)
            try:
                with program.comm.guard():
                    x = formulation._solve(training, inner).x
            except (StoppedError, UserCodeError):
                raise
            except Error:
                continue
            row[: len(validation)] = total_costs(validation, x, run.inner(program.comm))
        return costs

    done = run.replicate(fold, len(listed) * len(splits), "folds", together=program.comm.size > 1)
    scores = {}
    for at, name in enumerate(list(families)[: len(done.values) // len(splits)]):
        own = done.values[at * len(splits) : (at + 1) * len(splits), : len(families[name])]
        scores[name] = np.hstack([costs[:, : len(split.rows)] for costs, split in zip(own, splits, strict=True)])
    return scores, done.status


def _shares_cuts(formulation: Formulation) -> bool:
    """A Wasserstein ball that leaves the sample needs cuts of its own at each radius."""
    shape = formulation.shape if isinstance(formulation, TRO) else None
    return not isinstance(shape, Wasserstein) or shape.on_sample


def _afresh(program: Program) -> Program:
    """With its solvers set up but nothing learnt, so that a family's scores do not depend on who went before."""
    is_plain = isinstance(program, LinearProgram) and not program.has_integer_recourse
    return restarted(program.linear()) if is_plain and program.comm.size == 1 else replace(program)


def why_not(program: Program, formulation: Formulation, splits: list[Split], run: Run) -> Error:
    for training in (lambda: program, *(split.training for split in splits)):
        try:
            with program.comm.guard():
                formulation._solve(training(), run.inner(program.comm))
        except Error as error:
            return error
    return StoppedError(NO_TIME)


def rank(costs: Floats) -> tuple[float, float]:
    """First the number of infeasible rows, then the mean of the others. A candidate that failed comes last."""
    finite = costs[np.isfinite(costs)]
    failures = np.inf if np.isnan(costs).any() else len(costs) - len(finite)
    return failures, float(f"{finite.mean():.9g}") if len(finite) else 0.0


def charge_for_choosing(scores: dict[str, Floats], splits: list[Split]) -> float:
    """How much the best of many scores flatters: each fold's choice is made again from the other folds alone."""
    costs = np.vstack(list(scores.values()))
    costs = costs[np.isfinite(costs).all(axis=1)]
    if len(costs) < 2 or len(splits) < 2:
        return 0.0
    fold_of = np.repeat(np.arange(len(splits)), [len(split.rows) for split in splits])
    total = 0.0
    for fold in range(len(splits)):
        chosen = costs[:, fold_of != fold].mean(axis=1).argmin()
        total += costs[chosen, fold_of == fold].sum()
    return max(0.0, total / costs.shape[1] - costs.mean(axis=1).min())
