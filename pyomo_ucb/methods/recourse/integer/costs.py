"""Every scenario's cost at a decision, with nothing relaxed."""

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.mpi import is_shared
from pyomo_ucb.errors import SolverError, StoppedError
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.methods.recourse.integer.brackets import with_integers
from pyomo_ucb.program.batch import Batch, FirstStage


def integer_costs(
    recourse: Recourse,
    x: Floats,
    gap: float = tolerances.EVALUATION_GAP,
    allowed: float = tolerances.VIOLATION,
    attained: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Q(x) from above and from below. Costs that are known to be `attained` stand in after the hard deadline."""
    integers, bracket = with_integers(recourse), None
    try:
        bracket = integers.bracket(x, allowed)
        for scenario in integers.unsettled(bracket, gap):
            integers.narrow(x, scenario, gap, allowed)
    except StoppedError as error:
        if attained is None or is_shared(error):
            raise
        if bracket is None:
            return attained, np.full(len(attained), -np.inf)
    direct = integers.direct(x)
    upper = bracket.upper + direct
    return upper if attained is None else np.minimum(upper, attained), bracket.lower + direct


def batch_costs(recourse: Recourse, x: Floats, allowed: float = tolerances.VIOLATION) -> Floats:
    """Q(x) of the evaluator's scenarios; nothing is relaxed."""
    if recourse.batch.integer_columns().any():
        return integer_costs(recourse, x, allowed=allowed)[0]
    return recourse.at(x, allowed=allowed).values


def second_stage(scenario: Batch, first: FirstStage, units: Floats, x: Floats, name: str) -> dict[str, float]:
    """One scenario's optimal recourse at x, by name."""
    recourse = Recourse(scenario, first, units)
    solved = with_integers(recourse).solve(x, 0, tolerances.EVALUATION_GAP, tolerances.LENIENCY)
    if solved.values is None:
        raise SolverError(f"At this decision, the recourse of {name} is {solved.status}.")
    return dict(zip(scenario.column_names, (solved.values * recourse.column_units).tolist(), strict=True))
