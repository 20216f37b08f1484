"""Sample average approximation."""

from dataclasses import dataclass

from pyomo_ucb.formulations.base import OneTask
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.program import Program


@dataclass(frozen=True, repr=False)
class SAA(OneTask):
    """Minimise the mean cost over the observations, weighted by their probabilities. It promises nothing."""

    def _task(self, program: Program) -> Task:
        return Task.of(program)
