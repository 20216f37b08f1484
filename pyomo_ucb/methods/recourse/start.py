"""A first decision, from the extensive form of a few scenarios."""

from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.methods.recourse.diagnose import infeasibility, joint_program
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.units import cost_unit, units_of

_SIZE = 5000  # rows and columns. The time grows faster than they do, and only one rank is at work


def spaced(total: int, count: int) -> Ints:
    """`count` scenarios from all over the list, in no pattern that an enumeration could share."""
    return np.sort(np.random.default_rng(0).choice(total, min(count, total), replace=False))


def sampled_start(program: LinearProgram) -> Floats:
    """A decision that meets the first stage's constraints, integers aside. Collective."""
    first, count = program.first, int(np.clip(_SIZE // max(program.scenario_size, 1), 1, 20))
    batch, is_usual = program.batch_of(spaced(len(program), count)), units_of(program).is_usual
    x = None
    if program.comm.rank == 0:
        joint = replace(joint_program(first, batch), integer=None)
        for cost in (joint.cost / cost_unit(program), np.zeros(len(joint.cost))):  # the second, if it is unbounded
            solved = (Highs if is_usual else CheckedSolver)(replace(joint, cost=cost)).solve()
            if solved.status != "unbounded":
                break
        x = None if solved.values is None else solved.values[: len(first)]
    x = program.comm.broadcast(x)
    if x is None:
        raise infeasibility(program)
    return np.clip(x, first.lower, first.upper)
