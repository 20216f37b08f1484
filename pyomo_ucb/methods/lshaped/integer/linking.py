"""The first-stage variables that the recourse sees. Their kind decides which cuts can be exact."""

import numpy as np

from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.structure.blocks import first_stage_clusters

_FEW = 100


@once_a_program
def linking_variables(program: LinearProgram) -> Bools:
    """Those that are not fixed, and on which some scenario's cost depends. Collective at the first call."""
    batch, first = program.batch, program.first
    mine = batch.first_cost.mask() | (batch.first_cost.base != 0)
    mine[batch.t_columns] = True
    return np.any(program.comm.allgather(mine), axis=0) & (first.lower < first.upper)


def is_linked_by_integers(program: LinearProgram) -> bool:
    """Whether they are all integers with both bounds."""
    first = program.first
    return bool((first.integer & np.isfinite(first.lower) & np.isfinite(first.upper))[linking_variables(program)].all())


def is_linked_by_binaries(program: LinearProgram) -> bool:
    first = program.first
    return bool((first.integer & (first.lower >= 0) & (first.upper <= 1))[linking_variables(program)].all())


def is_widely_linked(program: LinearProgram) -> bool:
    """Whether so many act on the costs together that cuts need more passes than there are scenarios. Collective."""
    sizes = np.bincount(first_stage_clusters(program)[linking_variables(program)])
    return bool(sizes.max(initial=0) > max(_FEW, len(program)))


def flip_directions(program: LinearProgram, x: Floats) -> Floats:
    """`directions·(u - x)` counts the linking binaries in which u differs from x."""
    return np.where(linking_variables(program), 1 - 2 * x, 0.0)
