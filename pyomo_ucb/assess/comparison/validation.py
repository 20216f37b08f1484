"""Score every candidate on rows that its decisions have not seen."""

import numpy as np

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.assess.comparison.candidates import Families
from pyomo_ucb.errors import Error, StoppedError, UserCodeError
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.methods.recourse.pricing import total_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.program import Program

NO_TIME = "There was no time to try it."


def splits_of(count: int, folds: int, ordered: bool) -> list[tuple[Ints, Ints]]:
    """(training, validation) rows. In time order, a fold of the later two thirds is predicted from all before it."""
    rows = np.arange(count)
    later = rows[max(2, count // 3) :] if ordered else rows
    parts = np.array_split(later, min(folds, len(later)))
    return [(rows[: part[0]] if ordered else np.setdiff1d(rows, part), part) for part in parts]


def cross_validate(
    program: Program, families: Families, splits: list[tuple[Ints, Ints]], run: Run
) -> tuple[dict[str, Floats], str]:
    """For each family that there was time for, its settings × the validated rows' costs; NaN where a solve failed."""
    listed = list(families.values())
    shape = max(map(len, listed)), max(len(rows) for _, rows in splits)

    def fold(at: int) -> Floats:
        training, validation = (program.take(rows) for rows in splits[at % len(splits)])
        costs = np.full(shape, np.nan)
        for row, formulation in zip(costs, listed[at // len(splits)], strict=False):
            try:
                x = formulation._answer(training, run.inner()).solution.x
            except (StoppedError, UserCodeError):
                raise
            except Error:
                continue
            row[: len(validation)] = total_costs(validation, x, run.inner())
        return costs

    done, scores = run.replicate(fold, len(listed) * len(splits), "folds"), {}
    for at, name in enumerate(list(families)[: len(done.values) // len(splits)]):
        own = done.values[at * len(splits) : (at + 1) * len(splits), : len(families[name])]
        scores[name] = np.hstack([costs[:, : len(rows)] for costs, (_, rows) in zip(own, splits, strict=True)])
    return scores, done.status


def why_not(program: Program, formulation: Formulation, splits: list[tuple[Ints, Ints]], run: Run) -> Error:
    for rows in (np.arange(len(program)), *(training for training, _ in splits)):
        try:
            formulation._answer(program.take(rows), run.inner())
        except Error as error:
            return error
    return StoppedError(NO_TIME)


def rank(costs: Floats) -> tuple[float, float]:
    """First the number of infeasible rows, then the mean of the others. A candidate that failed comes last."""
    finite = costs[np.isfinite(costs)]
    failures = np.inf if np.isnan(costs).any() else len(costs) - len(finite)
    return failures, float(f"{finite.mean():.9g}") if len(finite) else 0.0


def charge_for_choosing(scores: dict[str, Floats], splits: list[tuple[Ints, Ints]]) -> float:
    """How much the best of many scores flatters: each fold's choice is made again from the other folds alone."""
    costs = np.vstack(list(scores.values()))
    costs = costs[np.isfinite(costs).all(axis=1)]
    if len(costs) < 2 or len(splits) < 2:
        return 0.0
    fold_of = np.repeat(np.arange(len(splits)), [len(rows) for _, rows in splits])
    total = 0.0
    for fold in range(len(splits)):
        chosen = costs[:, fold_of != fold].mean(axis=1).argmin()
        total += costs[chosen, fold_of == fold].sum()
    return max(0.0, total / costs.shape[1] - costs.mean(axis=1).min())
