"""A `pyomo.kernel` model, with its first stage and uncertain parameters marked."""

from typing import Any

from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import ModelError
from pyomo_ucb.inputs.models.annotated import AnnotatedProblem
from pyomo_ucb.inputs.models.copies.watch import REMEDY
from pyomo_ucb.inputs.models.rewriting.kernel import Mirror
from pyomo_ucb.inputs.tables import TableOptions
from pyomo_ucb.program.program import Program


class KernelProblem(AnnotatedProblem):
    """Its `model` is the kernel model written with ordinary components, and is brought up to date for each solve."""

    def __init__(self, kernel: Any, first_stage: Any, uncertain: Any, support: Any, table: TableOptions) -> None:
        self._mirror = mirror = Mirror(kernel)
        super().__init__(mirror.model, mirror.own(first_stage), mirror.own(uncertain), support, table)

    def _compile(self, comm: Comm) -> Program:
        self._mirror.update()
        if computed := self._mirror.functional_values:
            raise ModelError(
                f"A functional_value ({listing(map(str, computed))}) is computed by a function, which would not "
                f"follow the data. Write it as an expression of the parameters. Or: {REMEDY}"
            )
        return super()._compile(comm)
