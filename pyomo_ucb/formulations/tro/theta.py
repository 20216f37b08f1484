"""A theta that is chosen from the data, by what its decisions cost on rows that they have not seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import DataError, InfeasibleError, StoppedError, UnboundedError
from pyomo_ucb.formulations.base import Formulation, require_equally_likely
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.program import Program

THETAS = (0.0, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0)
FOLDS = 5
_TIE = 1e-3  # of the mean cost's standard error: a larger theta must gain more than this


@dataclass(frozen=True)
class Choice:
    """`validated` is the mean cost out of sample under each of THETAS, if the folds were all solved."""

    theta: float
    note: str
    validated: Floats | None = None

    def details(self, sense: int) -> dict[str, Any]:
        if self.validated is None:
            return {"theta": self.theta}
        return {"theta": self.theta, "thetas": list(THETAS), "validated": (sense * self.validated).tolist()}


def held_out_costs(formulations: Sequence[Formulation], program: Program, run: Run) -> Floats:
    """Formulations × observations: each one's cost under a decision that was made without its fold. Collective.

    It is +inf where that decision is infeasible, or where there is none. A fold is every fifth observation, which
    suits a sorted table too.
    """
    pool, fold_of = program.for_folds(), np.arange(len(program)) % FOLDS

    def fold(at: int) -> Floats:
        training, held = pool.take(fold_of != at), pool.take(fold_of == at)
        inner = run.inner(pool.comm, max_iterations=None)
        costs = np.zeros((len(formulations), len(pool)))
        for row, formulation in zip(costs, formulations, strict=True):
            try:
                solution = formulation._solve(training, inner)
                row[fold_of == at] = total_costs(held.following(solution.policy), solution.x, inner)
            except (InfeasibleError, UnboundedError):
                row[fold_of == at] = np.inf
        return costs

    done = run.replicate(fold, FOLDS, "folds", together=pool.comm.size > 1)
    if done.status != "complete":
        raise StoppedError(f"Stopped ({done.status}) before every fold was solved. Allow more time.")
    return done.values.sum(axis=0)


def choose_theta(candidates: Sequence[Formulation], program: Program, run: Run) -> Choice:
    """`candidates` are the formulation at each of THETAS. Collective."""
    require_equally_likely(program, "Choosing theta by cross-validation")
    if len(program) < FOLDS:
        raise DataError(f"theta='auto' needs {FOLDS} observations, one a fold, not {len(program)}. Give a number.")
    notes = list(run.notes)
    try:
        costs = held_out_costs(candidates, program, run)
    except StoppedError:
        run.notes[:] = notes
        theta = min(1.0, 10 / len(program))
        rule = "10 divided by the number of observations, and at most 1"
        return Choice(theta, f"The run was stopped before theta was chosen, so it is {theta:.3g} ({rule}).")
    theta = THETAS[_best(costs)]
    return Choice(theta, f"Cross-validation chose theta = {theta:g}.", costs.mean(axis=1))


def _best(costs: Floats) -> int:
    """Of those with the fewest infeasible observations, the first that is cheapest where all are feasible."""
    failures = np.isinf(costs).sum(axis=1)
    contenders = np.flatnonzero(failures == failures.min())
    evaluated = costs[contenders][:, np.isfinite(costs[contenders]).all(axis=0)]
    if not evaluated.size:
        return int(contenders[0])
    means = evaluated.mean(axis=1)
    tie = _TIE * evaluated[means.argmin()].std() / np.sqrt(evaluated.shape[1])
    return int(contenders[np.argmax(means <= means.min() + tie)])
