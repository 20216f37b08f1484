"""The expected cost under a distribution that is fitted to the observations."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_ucb import checks, limits
from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import InfeasibleError, UnboundedError
from pyomo_ucb.fitting.scenarios import Fit, NothingToFit, default_count, with_draws
from pyomo_ucb.formulations.base import OneTask
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.methods.minimise import minimise
from pyomo_ucb.methods.recourse.evaluation import scenarios_of, total_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.program import Program

_WORTH = 400  # observations, as many as the fitted distribution counts for beside the real ones
_FOR_FOLDS = 256  # scenarios
_PLOTTED_COLUMNS, _PLOTTED_VALUES = 12, 200


class _Drawn(NamedTuple):
    fit: Fit
    draws: Floats
    program: Program  # the observations, and then the draws


@dataclass(frozen=True, repr=False)
class Smoothed(OneTask):
    """Fit a distribution to the observations, and minimise the mean cost over many scenarios drawn from it.

    On few observations its decision usually costs less than that of the sample average. The result's `objective`
    is the cost under the fitted distribution, while its `costs` and `sample_average` are on the real observations.
    It has no certificate unless you pass `certify=` to `solve`, or call `decide`.

    Where the scenarios have stated probabilities, or are fewer than five, it is SAA, and a note says so.

    Args:
        scenarios: How many to draw. The default is 512, or 1,024 from more than 64 observations. With 0 it is SAA.
        seed: The seed of the draws.

    Raises:
        OptionError: If an argument is not a whole number of at least 0.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> result = ucb.solve(newsvendor(30), ucb.Smoothed())
        >>> result.status, len(result.costs), result.details["fit"]["scenarios"]
        ('optimal', 30, 512)
    """

    scenarios: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.scenarios is not None:
            checks.count("scenarios", self.scenarios, 0, most=limits.SCENARIOS)
        checks.count("seed", self.seed, 0)

    def _for_folds(self, rows: int, variables: int) -> "Smoothed":
        """Fewer scenarios make a decision a little worse, and so err on the safe side."""
        return replace(self, scenarios=min(self._count(rows), _FOR_FOLDS))

    def _count(self, observations: int) -> int:
        return default_count(observations) if self.scenarios is None else self.scenarios

    def _drawn(self, program: Program) -> _Drawn:
        """Raises NothingToFit. Collective."""
        if not (count := self._count(len(program))):
            raise NothingToFit("No scenarios were to be drawn.")

        def drawn() -> _Drawn:
            fit, draws, both = with_draws(program, count, self.seed)
            return _Drawn(fit, draws, _weighted(both, fit, draws))

        return program.cache.get(("smoothed", count, self.seed), drawn)

    def _task(self, program: Program) -> Task:
        try:
            return Task.of(self._drawn(program).program)
        except NothingToFit:
            return Task.of(program)

    def _solve(self, program: Program, run: Run) -> Solution:
        try:
            drawn = self._drawn(program)
        except NothingToFit as reason:
            run.note(f"No distribution was fitted, and this is the sample average's decision. {reason}")
            return SAA()._solve(program, run)
        try:
            with run.comm.guard():
                solution = minimise(Task.of(drawn.program), run)
        except (InfeasibleError, UnboundedError):
            plain = SAA()._solve(program, run)
            if (served := _served_by(plain, drawn, run)) is None:
                run.note("The fitted scenarios leave no best decision, so this is the sample average's decision.")
                return plain
            run.note(
                f"No decision suits all the fitted scenarios, so {len(drawn.draws) - len(served.draws):,} of them were "
                "left out. Give the recourse a penalised slack variable, or state a support that rules them out."
            )
            drawn, solution = served, minimise(Task.of(served.program), run)
        details = _details(drawn)
        run.note(details["description"])
        return replace(
            solution,
            costs=solution.costs[: len(program)],
            weights=None,
            recourse=_recourse(program, solution, run),
            details=solution.details | {"fit": details},
        )


def _weighted(both: Program, fit: Fit, draws: Floats) -> Program:
    """The observations keep a share of the probability, which grows with their number and where the fit is poor."""
    observed, drawn = len(fit.rows), len(draws)
    share = max(observed / (observed + min(_WORTH, drawn)), both.comm.broadcast(fit.distribution.doubt(draws)))
    weights = np.r_[np.full(observed, share / observed), np.full(drawn, (1 - share) / drawn)]
    return replace(both, probabilities=weights / weights.sum())


def _served_by(plain: Solution, drawn: _Drawn, run: Run) -> _Drawn | None:
    """Only the draws on which the sample average's decision has a finite cost; None if that is all or none."""
    observed = len(plain.costs)
    is_kept = np.isfinite(total_costs(drawn.program.following(plain.policy), plain.x, run))
    is_kept[:observed] = True
    if is_kept.all() or not is_kept[observed:].any():
        return None
    return _Drawn(drawn.fit, drawn.draws[is_kept[observed:]], drawn.program.take(np.flatnonzero(is_kept)))


def _recourse(program: Program, solution: Solution, run: Run) -> Any:
    """Of the observations, under their own names. A drawn program that has only arrays knows no names."""
    if program.is_linear and program.linear().template is None and not program.marks:
        return scenarios_of(program, run).second_stage(solution.x)
    return solution.recourse


def _details(drawn: _Drawn) -> dict[str, Any]:
    """The fit in a sentence, and for some columns the quantiles of the data and of the draws."""
    fit = drawn.fit
    free = fit.distribution.free
    plotted = free[np.linspace(0, len(free) - 1, min(len(free), _PLOTTED_COLUMNS)).astype(int)]

    def quantiles(rows: Floats, column: int) -> list[float]:
        count = min(len(rows), _PLOTTED_VALUES)
        places = ((np.arange(count) + 0.5) * len(rows) / count).astype(int)
        return np.sort(rows[:, column])[places].tolist()

    observed, fitted = fit.shown(fit.rows), fit.shown(drawn.draws)
    return {
        "description": f"The decision rests on {len(drawn.draws):,} scenarios from a distribution fitted to "
        f"{fit.subject.format(len(fit.rows))}, in which {fit.distribution.description}.",
        "scenarios": len(drawn.draws),
        "columns": [
            {"name": fit.names[at], "observed": quantiles(observed, at), "fitted": quantiles(fitted, at)}
            for at in plotted
        ],
    }
