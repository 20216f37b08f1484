"""The formulation, the number of scenarios and the gap that `decide` chooses."""

from dataclasses import dataclass

from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.portion import portion
from pyomo_ucb.program.program import Program


@dataclass(frozen=True, repr=False)
class Automatic(Formulation):
    """The decision of `decide`, without its certificate."""

    def _solve(self, program: Program, run: Run) -> Solution:
        return best_decision(program, run)[1]


def best_decision(program: Program, run: Run, share: float = 1.0) -> tuple[Formulation, Solution]:
    """The formulation that was chosen, and its solution, within this `share` of the time. Collective."""
    with portion(run, share):
        return SAA(), SAA()._solve(program, run)
