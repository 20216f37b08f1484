"""The one judge of every answer. Methods offer it decisions and bounds; it alone says what they amount to."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.certificate import Certificate
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import SolverError, StoppedError
from pyomo_ucb.methods.run.checkpoint import UNSAVED, Section
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.task import EvaluatedDecision, Task
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.units import units_of
from pyomo_ucb.service import Policy, ServiceLevel

Evaluate = Callable[[Floats, Floats | None], EvaluatedDecision | None]
"""From a decision, and perhaps costs that a checked recourse attains there, to its costs; None if infeasible."""


@dataclass(frozen=True)
class Solution:
    """A decision with all that is known of it, in the minimising sense.

    Only a judge makes one. A formulation then adds its certificate and details.
    """

    x: Floats
    objective: float
    costs: Floats  # total, for each scenario
    weights: Floats | None  # None where the worst case moves the observations themselves
    bound: float
    gap: float
    status: str
    method: str
    recourse: Callable[[int], dict[str, float]] | None = None  # a scenario's second-stage values, by name
    task: Task | None = field(default=None, kw_only=True)  # that was minimised, from which the duals are found
    certificate: Certificate | None = None
    details: dict[str, Any] = field(default_factory=dict)  # in the user's sense
    service_levels: tuple[ServiceLevel, ...] = ()  # of the marked constraints
    policy: Policy | None = None  # for the recourse of new observations, if constraints are marked
    excess: Floats | None = None  # scenarios × sides: each marked constraint's g


class Judge:
    """Keeps the best decision and the best bound of one minimisation. Every rank has one, and all agree."""

    def __init__(
        self, program: Program, run: Run, evaluate: Evaluate, cutoff: float = np.inf, share: float = 1.0
    ) -> None:
        """It asks for this `share` of the run's gap."""
        self._first, self._run, self._evaluate, self._cutoff = program.first, run, evaluate, cutoff
        self._units = units_of(program)
        self.tolerances = self._asked = self._units.tolerances(run.options.gap).share(share)
        self.best: EvaluatedDecision | None = None
        self.objective, self.bound = np.inf, -np.inf
        self.stop: str | None = None  # the limit or signal that has ended the search
        self.failure: SolverError | None = None  # the first numerical failure of a strategy
        self.iterations = 0  # in this call, which is what `max_iterations` limits
        self._superior: Judge | None = None

    def offer(self, x: Floats, attained: Floats | None = None) -> EvaluatedDecision | None:
        """Round a decision, check it against the constraints, and evaluate it; None if infeasible. Collective."""
        x = self._first.tidy(x)
        if self._first.broken_row(x, self._units.decision) is not None:
            return None
        evaluated = self._evaluate(x, attained)
        if evaluated is not None and evaluated.objective < self.objective:
            self._keep(evaluated)
        return evaluated

    def _keep(self, evaluated: EvaluatedDecision) -> None:
        self.best, self.objective = evaluated, evaluated.objective
        self.tolerances = self._asked.with_terms(evaluated.size)

    def prove(self, bound: float) -> None:
        """Take a lower bound that comes from checked duals, or from a solver's search."""
        self.bound = max(self.bound, bound)

    def withdraw_bound(self, why: str) -> None:
        self.bound = -np.inf
        self._run.withdraw_bounds()
        self._run.note(why)

    def agree(self) -> None:
        """Take rank 0's view, after an error that may have reached the ranks at different points. Collective."""
        best, self.bound, self.iterations, self._run.iterations = self._run.comm.broadcast(
            (self.best, self.bound, self.iterations, self._run.iterations)
        )
        self.best, self.objective = None, np.inf
        if best is not None:
            self._keep(best)

    @property
    def is_contradicted(self) -> bool:
        """Whether the bound lies above an evaluated decision, so that one of the two is wrong."""
        return self.bound > self.objective and self.tolerances.contradicts(self.objective, self.bound)

    @property
    def gap(self) -> float:
        return np.inf if self.is_contradicted else self.tolerances.distance(self.objective, self.bound)

    @property
    def is_settled(self) -> bool:
        """Whether the gap is closed, or the optimum is proved to be no better than the cutoff."""
        return self.gap <= self.tolerances.gap or (self.bound >= self._cutoff and not self.is_contradicted)

    @property
    def is_finished(self) -> bool:
        """Whether a method has nothing more to do."""
        return self.is_settled or self.is_contradicted or self.stop is not None

    @property
    def reported_bound(self) -> float:
        """A bound that passes the objective by no more than rounding is the objective."""
        return -np.inf if self.is_contradicted else min(self.bound, self.objective)

    def report_to(self, superior: "Judge") -> None:
        """This one judges a relaxation of the superior's task: its iterations and bounds are the superior's."""
        self._superior = superior

    def end_iteration(self) -> None:
        """Log an iteration, and look at the limits. Collective."""
        self.iterations += 1
        if self._superior is not None:
            self._superior.prove(self.reported_bound)
            self._superior.end_iteration()
            self.stop = self._superior.stop
            return
        self._run.record(self.objective, self.reported_bound, self.gap)
        self.stop = self.stop or self._run.stop_reason(self.iterations)

    def dismiss_contradiction(self) -> None:
        if self.is_contradicted:
            self.withdraw_bound(
                "A bound contradicted an evaluated decision, through rounding in a solver, and was dropped."
            )

    def verdict(self, method: str, recourse: Callable[[int], dict[str, float]] | None = None) -> Solution:
        """The best decision with its status; an error if there is none."""
        self.dismiss_contradiction()
        best = self.best
        if best is None:
            raise self._no_decision()
        status = "optimal" if self.gap <= self.tolerances.gap else self.stop or "feasible"
        bound = self.reported_bound
        return Solution(best.x, best.objective, best.costs, best.weights, bound, self.gap, status, method, recourse)

    def _no_decision(self) -> SolverError:
        if self.stop is not None:
            return StoppedError(f"Stopped ({self.stop}) before any feasible decision was found. Raise the limit.")
        if rows := self._units.big_m_rows:
            return SolverError(
                f"No decision was found that meets {listing(rows)} once its integers are rounded. The constant there "
                "is too large for a solver: lower it, or bound the variables that it switches."
            )
        return SolverError(
            "The solver gave no decision that is feasible in every scenario. Raise any limit in solver_options, "
            "or rescale the model."
        )


def verdict_on(
    evaluated: EvaluatedDecision,
    bound: float,
    program: Program,
    run: Run,
    method: str,
    stop: str | None,
    recourse: Callable[[int], dict[str, float]] | None = None,
) -> Solution:
    """For a formulation that has evaluated its decision in a way of its own. Collective."""
    judge = Judge(program, run, lambda x, attained: evaluated)
    judge.offer(evaluated.x)
    judge.prove(bound)
    judge.stop = stop
    return judge.verdict(method, recourse)


@dataclass(frozen=True)
class Job:
    """What a strategy is given. It returns nothing: it tells the judge what it finds."""

    task: Task
    run: Run
    judge: Judge
    section: Section  # of the checkpoint, for the state of a method
    minimise: Callable[[Task, Run], Solution]  # solves a further task
    groups: int | None = None  # of cuts, for L-shaped; by default as many as suit the program
    verdict_section: Section = UNSAVED
    tried: list[str] = field(default_factory=list)  # the exact methods that have run, in order

    @property
    def method(self) -> str:
        """The method that a result names: the one that the user asked for, or else the last to run."""
        asked = self.run.options.method
        return self.tried[-1] if asked == "auto" and self.tried else asked

    def part(self, name: str) -> "Job":
        """This job, with a part of the checkpoint of its own."""
        return replace(self, section=self.section.part(name))
