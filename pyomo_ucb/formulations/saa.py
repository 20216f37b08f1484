"""Sample average approximation."""

from dataclasses import dataclass

from ..methods.task import Task
from ..problem.program import Program
from .base import OneTask


@dataclass(frozen=True, repr=False)
class SAA(OneTask):
    """Minimise the mean cost over the observations, weighted by their probabilities. It promises nothing."""

    def _task(self, program: Program) -> Task:
        return Task.of(program)
