"""A first decision, from the extensive form of a few scenarios."""

from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.methods.recourse.diagnose import infeasibility, joint_program
from pyomo_ucb.methods.run.task import cost_unit
from pyomo_ucb.program.program import Program


def spaced(total: int, count: int) -> Ints:
    """`count` scenarios from all over the list, in no pattern that an enumeration could share."""
    return np.sort(np.random.default_rng(0).choice(total, min(count, total), replace=False))


def sampled_start(program: Program) -> Floats:
    """A decision that meets the first stage's constraints, integers aside. Collective."""
    size = program.scenario_size()
    batch = program.batch_of(spaced(len(program), int(np.clip(10_000 // max(size, 1), 1, 20))))
    unit, x = cost_unit(program), None
    if program.comm.rank == 0:
        joint = replace(joint_program(program.first, batch).in_units(unit), integer=None)
        solved = Highs(joint).solve()
        if solved.status == "unbounded":
            solved = Highs(replace(joint, cost=np.zeros(len(joint.cost)))).solve()
        x = None if solved.values is None else solved.values[: len(program.first)]
    x = program.comm.broadcast(x)
    if x is None:
        raise infeasibility(program)
    return np.clip(x, program.first.lower, program.first.upper)
