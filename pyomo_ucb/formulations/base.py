"""What a formulation is: something to minimise, and what may be certified of the minimiser."""

from abc import abstractmethod
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.certificate import Certificate
from pyomo_ucb.checks import KeywordsChecked
from pyomo_ucb.errors import DataError
from pyomo_ucb.methods.extensive.imposed import lifted_costs
from pyomo_ucb.methods.minimise import minimise
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.constraints.uncertain_constraints import marked_in
from pyomo_ucb.program.program import Program


def _short(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size > 12:
        return f"<{'×'.join(map(str, value.shape))} array>"
    return repr(value.tolist() if isinstance(value, np.ndarray) else value)


@dataclass(frozen=True, repr=False, eq=False)
class Formulation(metaclass=KeywordsChecked):
    """The base of `SAA`, `APUB` and the other formulations, each of which says what is to be minimised.

    A formulation is immutable and holds no data, so one object can serve many problems. Use this class in type
    annotations. To add a worst case of your own, subclass `Shape` instead.
    """

    @abstractmethod
    def _solve(self, program: Program, run: Run) -> Solution:
        """Solve the program under this formulation. Collective."""

    def _identity(self, program: Program) -> list[Any]:
        """For `Run.identify`."""
        return [type(self).__name__, *(getattr(self, part.name) for part in fields(self))]

    @property
    def _certified_at(self) -> float | None:
        """The confidence of the cross-fitted certificate that it has unasked, if any."""
        return None

    @property
    def _marked(self) -> tuple[str, ...] | None:
        """The constraints that it lets fail in some observations."""
        return getattr(self, "chance", None) or getattr(self, "expectation", None)

    def _for_folds(self, rows: int, variables: int) -> "Formulation":
        """What to solve on a part of so many rows: this, or something as good that is cheaper."""
        return self

    def _costs(self, program: Program, x: Floats, run: Run) -> Floats:
        """The decision's total cost on each scenario, as this formulation counts it. Collective."""
        if self._marked is None or not program.is_linear:
            return total_costs(program, x, run)
        return lifted_costs(marked_in(program.linear(), self._marked), x, everywhere=not getattr(self, "chance", None))

    def _reseeded(self, shift: int) -> "Formulation":
        """The same formulation with other random draws, if it makes any."""
        return replace(self, seed=self.seed + shift) if hasattr(self, "seed") else self  # type: ignore[call-arg]

    def _set(self, name: str, value: Any) -> None:
        """For `__post_init__`, to store an argument in its normal form."""
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        shown = []
        for part in fields(self):
            text = _short(getattr(self, part.name))
            if part.name in ("confidence", "test", "path") or part.default is MISSING or text != _short(part.default):
                shown.append(f"{part.name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"


class OneTask(Formulation):
    """A formulation that is one worst-case minimisation, and so also has a Pyomo form."""

    @abstractmethod
    def _task(self, program: Program) -> Task:
        """The scenarios of the task's program begin with those of `program`. Collective."""

    def _certificate(self, program: Program, solution: Solution, run: Run) -> Certificate | None:
        return None

    def _solve(self, program: Program, run: Run) -> Solution:
        task = self._task(program)
        full = minimise(task, run)
        solution = replace(full, costs=full.costs[: len(program)])
        weights = None if task.terms or full.weights is None else full.weights[: len(program)]
        return replace(solution, weights=weights, certificate=self._certificate(program, solution, run))


def require_equally_likely(program: Program, who: str) -> None:
    if not program.equally_likely:
        raise DataError(
            f"{who} needs equally likely observations, as a random sample has, and these have unequal "
            "probabilities. Draw a sample from them, or use SAA or TRO, which honour probabilities."
        )
