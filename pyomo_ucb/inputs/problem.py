"""`Problem`, which the user holds. Each solve compiles it to a `Program`."""

from abc import ABC, abstractmethod
from typing import Any

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.errors import ModelError
from pyomo_ucb.inputs.models.reading import model_text
from pyomo_ucb.inputs.stated_sides import with_stated_sides
from pyomo_ucb.program.batch import Batch, FirstStage
from pyomo_ucb.program.constraints.marks import Mark
from pyomo_ucb.program.constraints.requirements import with_marks
from pyomo_ucb.program.hashes.identity import check_same_everywhere, shared_identity
from pyomo_ucb.program.program import Program, ScenarioModel


class Problem(ABC):
    """A two-stage model with its observations. Made by `annotate`, `from_builder`, `from_creator` or a reader."""

    _marks: tuple[Mark, ...] = ()  # on the constraints that hold across scenarios

    @abstractmethod
    def __len__(self) -> int:
        """The number of observations or scenarios."""

    @abstractmethod
    def _compile(self, comm: Comm) -> Program:
        """The model as it now is, with its scenarios spread over `comm`. Collective."""

    def _scenario_model(self, name: str | None, row: Floats | None) -> ScenarioModel:
        """A new Pyomo model of the scenario with this name or, failing that, this observation."""
        raise ModelError("This problem was not given as a Pyomo model. Use annotate, from_builder or from_creator.")

    def _scenario_text(self, name: str | None, row: Floats | None) -> list[Any]:
        """All that defines that model, for a hash."""
        return model_text(self._scenario_model(name, row).model)

    def _scenario_batch(self, name: str, first: FirstStage) -> Batch:
        """The named scenario, built on this rank whoever owns it, net of the costs in `first`."""
        raise ModelError("This problem has no named scenarios.")


def as_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        problem = getattr(problem, "_ucb_problem", problem)  # an annotated model stands for its problem
    if not isinstance(problem, Problem):
        raise ModelError(
            f"Expected a problem, not a {type(problem).__name__}. Make one with annotate, from_builder, "
            "from_creator, read_pysp or read_smps."
        )
    return problem


def compile_problem(problem: Any, comm: Comm) -> Program:
    """The arrays of `problem`, checked to be the same problem on every rank. Collective."""
    problem = as_problem(problem)
    program = with_stated_sides(with_marks(problem._compile(comm), problem._marks))
    if comm.size > 1:
        check_same_everywhere(comm, shared_identity(program), "models or data")
    return program
