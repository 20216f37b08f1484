"""Sample average approximation."""

from dataclasses import dataclass

from pyomo_ucb.formulations.base import OneTask
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.program import Program


@dataclass(frozen=True, repr=False)
class SAA(OneTask):
    """The sample average approximation: minimise the mean cost over the observations.

    Unequal probabilities are honoured. The objective is optimistic on few observations, and there is no certificate
    unless you ask for one with `solve(certify=...)`.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> result = ucb.solve(newsvendor(), ucb.SAA())
        >>> result.status, result.certificate
        ('optimal', None)
    """

    def _task(self, program: Program) -> Task:
        return Task.of(program)
