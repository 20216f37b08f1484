"""TRO's objective: a mix of the sample average and the worst case over a shape."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from pyomo_ucb import checks
from pyomo_ucb.ambiguity.base import WeightSet
from pyomo_ucb.ambiguity.weights.shape import Around, Shape
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.errors import OptionError
from pyomo_ucb.formulations.base import OneTask
from pyomo_ucb.formulations.convex_cost import Worst
from pyomo_ucb.formulations.tro.generalisation import UniformBound
from pyomo_ucb.formulations.tro.shapes import MovingShape
from pyomo_ucb.formulations.tro.theta import THETAS, Choice, choose_theta
from pyomo_ucb.methods.run.checkpoint import FinePrint
from pyomo_ucb.methods.run.context import Run, start
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.task import Task, nominal
from pyomo_ucb.program.constraints.marks import refuse_marks
from pyomo_ucb.program.program import Program


@dataclass(frozen=True, repr=False, eq=False)
class TRO(OneTask):
    """Trade-off robust optimisation: a mix of the sample average and the worst case over a set of distributions.

    It minimises `(1 - theta)` times the sample average plus `theta` times the worst expected cost over `shape` (Tsang
    and Shehadeh). It has no certificate, unless you ask for one with `guarantee` or with `solve(certify=...)`.

    Args:
        theta: The weight of the worst case, from 0 to 1. With "auto", five-fold cross-validation chooses it, and the
            result's `details["theta"]` says which it chose.
        shape: The set of distributions, such as `TotalVariation(0.2)`, `Wasserstein(5)` or a subclass of `Shape`.
        guarantee: A confidence, for a finite-sample certificate from the paper's generalisation bound. That needs a
            bounded support.

    Raises:
        OptionError: If `theta` or `guarantee` is out of range, or `shape` is no shape.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> plain, cautious = ucb.sweep(newsvendor(), [ucb.SAA(), ucb.TRO(0.5, ucb.CVaR(0.9))])
        >>> cautious.first_stage["order"] < plain.first_stage["order"]
        True
    """

    theta: float | Literal["auto"]
    shape: Shape | MovingShape
    guarantee: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.theta, str):
            checks.fraction("theta", self.theta, zero=True, one=True)
        elif self.theta != "auto":
            raise OptionError(f"theta must be a number from 0 to 1, or 'auto', not {self.theta!r}.")
        if not isinstance(self.shape, Shape | MovingShape):
            raise OptionError(
                "shape must be a shape such as TotalVariation(0.2), or of your own subclass of Shape, not "
                f"{self.shape!r}."
            )
        if self.guarantee is not None:
            checks.fraction("guarantee", self.guarantee)

    def _identity(self, program: Program) -> list[Any]:
        """A repr need not tell a user's shapes apart, so each is also known by what it does."""
        parts = [type(self).__name__, self.theta, self.shape, *([self.guarantee] if self.guarantee else [])]
        if not isinstance(self.shape, Shape) or self._is_built_in:
            return parts
        probe = Around(self.shape, program.probabilities)
        costs = np.random.default_rng(0).normal(size=(3, len(program))) * [[1], [100], [0.01]]
        return [*parts, FinePrint([probe.worst_case(z).round(9) for z in costs])]

    @property
    def _is_built_in(self) -> bool:
        return type(self.shape).__module__.startswith("pyomo_ucb.")

    def _worst(self, program: Program) -> Worst | WeightSet:
        shape = self.shape
        if isinstance(shape, MovingShape) and not getattr(shape, "on_sample", False):
            refuse_marks(program.marks, f"TRO with the shape {type(shape).__name__}, which moves the observations,")

        def build() -> Worst | WeightSet:
            return Around(shape, program.probabilities) if isinstance(shape, Shape) else shape._worst(program)

        # Equal shapes share one set, and so their cuts. A user's is known by identity, and kept alive for that.
        return program.cache.get(("shape", shape if self._is_built_in else id(shape)), lambda: (shape, build()))[1]

    def _choice(self, program: Program, run: Run) -> Choice:
        """From this program's rows alone. Collective."""
        self._worst(program)  # a shape that does not suit the model is refused before any fold is solved
        candidates = [TRO(theta, self.shape) for theta in THETAS]
        return program.cache.get(("theta", self), lambda: choose_theta(candidates, program, run))

    def _task(self, program: Program) -> Task:
        if isinstance(self.theta, str):
            with start(SERIAL, progress=False) as run:
                chosen = TRO(self._choice(program, run).theta, self.shape)
            # On a copy, so that no fold is solved as other weights on this program, with no say in its own theta.
            return chosen._task(replace(program))
        theta, worst = self.theta, self._worst(program)
        if theta == 0:
            return Task.of(program)
        if isinstance(worst, WeightSet):
            return Task(program, ((1 - theta, nominal(program)), (theta, worst))[theta == 1 :])
        sets = ((1 - theta, nominal(worst.program)),)[theta == 1 :]
        return Task(worst.program, sets, tuple((theta, term) for term in worst.terms))

    def _solve(self, program: Program, run: Run) -> Solution:
        if self.guarantee is not None:
            refuse_marks(program.marks, "TRO's guarantee")
        bound = None if self.guarantee is None else UniformBound(program, self.guarantee)
        if isinstance(self.theta, str):
            choice = self._choice(program, run)
            run.note(choice.note)
            solution = TRO(choice.theta, self.shape)._solve(program, run)
            solution = replace(solution, details=choice.details(program.sense))
        else:
            solution = super()._solve(program, run)
        return solution if bound is None else bound.certified(solution, run)
