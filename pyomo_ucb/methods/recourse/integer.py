"""Each scenario's cost with its integers kept whole, one integer program a scenario."""

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.branching import Branching
from pyomo_ucb.backends.linear.checked import CheckedLP
from pyomo_ucb.backends.linear.engine import Opener
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.model import Solved
from pyomo_ucb.backends.mpi import is_shared
from pyomo_ucb.errors import SolverError, StoppedError
from pyomo_ucb.methods.recourse.continuous import Recourse
from pyomo_ucb.methods.recourse.stacks import stacked_program
from pyomo_ucb.program.batch import Batch, FirstStage
from pyomo_ucb.tolerances import Tolerances


def solve_scenario(
    recourse: Recourse, scenario: int, x: Floats, gap: float, allowed: float, opener: Opener = Highs
) -> Solved:
    """One scenario's recourse, in the evaluator's units. If it is infeasible, its rows are widened by `allowed`."""
    batch = recourse.batch.take([scenario])
    accuracy, activity = Tolerances.of(gap, recourse.costs.smallest), batch.activity(x).dense()
    for slack in (0.0, allowed):
        program = stacked_program(batch, activity, True, slack)
        if program.whole.any():
            solved = Branching(program, accuracy, opener, search=False).solve()
        else:
            solved = CheckedLP(program, accuracy, opener, strict=True).solve()
        if solved.status != "infeasible":
            break
    return solved


def integer_costs(
    recourse: Recourse,
    x: Floats,
    gap: float = tolerances.PRICING_GAP,
    allowed: float = tolerances.VIOLATION,
    attained: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Q(x) from above and from below. Costs that are known to be `attained` stand in once the run is overdue."""
    batch, question = recourse.batch, (x.tobytes(), gap, allowed)
    if recourse.last_whole is not None and recourse.last_whole[0] == question:
        return recourse.last_whole[1]
    direct = batch.constant.dense()[:, 0] + batch.first_cost.dense() @ x
    upper, lower = np.full(len(batch), np.inf), np.full(len(batch), -np.inf)
    try:
        for at in range(len(batch)):
            recourse.poll()
            solved = solve_scenario(recourse, at, x, gap, allowed)
            if solved.status == "infeasible":
                lower[at] = np.inf
            else:
                upper[at], lower[at] = -np.inf if solved.status == "unbounded" else solved.objective, solved.bound
    except StoppedError as error:
        if attained is None or is_shared(error):
            raise
    upper = upper + direct if attained is None else np.minimum(upper + direct, attained)
    recourse.last_whole = question, (upper, lower + direct)
    return upper, lower + direct


def batch_costs(recourse: Recourse, x: Floats, allowed: float = tolerances.VIOLATION) -> Floats:
    """Q(x) of the evaluator's scenarios; nothing is relaxed."""
    if recourse.batch.integer_columns().any():
        return integer_costs(recourse, x, allowed=allowed)[0]
    return recourse.at(x, allowed=allowed).values


def second_stage(scenario: Batch, first: FirstStage, units: Floats, x: Floats, name: str) -> dict[str, float]:
    """One scenario's optimal recourse at x, by name."""
    recourse = Recourse(scenario, first, units)
    solved = solve_scenario(recourse, 0, x, tolerances.PRICING_GAP, tolerances.LENIENCY)
    if solved.values is None:
        raise SolverError(f"At this decision, the recourse of {name} is {solved.status}.")
    return dict(zip(scenario.column_names, (solved.values * recourse.column_units).tolist(), strict=True))
