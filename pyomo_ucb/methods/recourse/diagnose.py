"""Say which scenarios and constraints make a problem infeasible, or its recourse unbounded."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.checked import CheckedLP
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.linear.scaling import Outline, equilibrate
from pyomo_ucb.backends.linear.solver import EXACT, CheckedSolver
from pyomo_ucb.backends.model import Linear
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import Error, InfeasibleError, SolverError, UnboundedError
from pyomo_ucb.methods.recourse.continuous import recourse_of
from pyomo_ucb.methods.recourse.integer import integer_costs
from pyomo_ucb.methods.recourse.lp.stacks import stacked_program
from pyomo_ucb.program.batch import Batch, FirstStage
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.structure.blocks import recession
from pyomo_ucb.program.units import scaled, units_of

_MOST_CULPRITS = 60


def joint_program(first: FirstStage, batch: Batch, weights: Floats | None = None) -> Linear:
    """The extensive form of the batch's mean or weighted cost: x, then each scenario's recourse."""
    weights = np.full(len(batch), 1 / max(len(batch), 1)) if weights is None else weights
    recourse = stacked_program(batch, np.zeros((len(batch), batch.rows)), integer=True)
    above = sp.hstack([first.matrix, sp.csr_array((first.matrix.shape[0], len(recourse.cost)))], format="csr")
    below = sp.hstack([batch.stacked_technology(), recourse.matrix], format="csr")
    return Linear(
        np.concatenate(
            [first.cost + batch.first_cost.weighted(weights), recourse.cost * np.repeat(weights, batch.columns)]
        ),
        np.concatenate([first.lower, recourse.lower]),
        np.concatenate([first.upper, recourse.upper]),
        sp.vstack([above, below], format="csr"),
        np.concatenate([first.row_lower, recourse.row_lower]),
        np.concatenate([first.row_upper, recourse.row_upper]),
        np.concatenate([first.integer, np.asarray(recourse.integer)]),
        first.constant + float(batch.constant.weighted(weights)[0]),
    )


def _feasible_decision(first: FirstStage, batch: Batch) -> Floats | None:
    joint = joint_program(first, batch)
    values = CheckedSolver(replace(joint, cost=np.zeros(len(joint.cost)))).solve().values
    return None if values is None else first.tidy(values[: len(first)])


def _conflict(first: FirstStage, batch: Batch) -> str:
    """Where the least violation of an infeasible extensive form lies."""
    joint = joint_program(first, batch)
    for at in np.flatnonzero(joint.lower > joint.upper):
        return f"the bounds of {(first.names + batch.column_names * len(batch))[at]} cross"
    names = first.row_names + batch.row_names * len(batch)
    for at in np.flatnonzero(joint.row_lower > joint.row_upper):
        return f"the bounds of {names[at]} cross"
    scaling = equilibrate(Outline.of(joint))
    joint = joint if scaling is None else scaling.applied(joint)
    elastic = Highs(joint.elastic()).solve()
    if not names or elastic.duals is None or elastic.objective < tolerances.FEASIBILITY:
        return "no integer values fit"
    involved = dict.fromkeys(names[at] for at in np.flatnonzero(np.abs(elastic.duals) > tolerances.FEASIBILITY))
    subject = "the constraints {} cannot all" if len(involved) > 1 else "the constraint {} cannot"
    return f"{subject.format(listing(involved, 8))} hold within the variables' bounds"


def feasible_or_culprits(program: LinearProgram) -> Floats | list[int]:
    """A decision that is feasible in every scenario, or an irreducible list that no decision serves. Collective."""
    first = program.first
    culprits: list[int] = []
    while len(culprits) <= _MOST_CULPRITS + len(first):
        batch = program.batch_of(np.array(culprits, dtype=int))
        x = program.comm.broadcast(_feasible_decision(first, batch) if program.comm.rank == 0 else None)
        if x is None:
            kept = list(range(len(culprits)))
            for at in range(len(culprits)):
                fewer = [other for other in kept if other != at]
                if _feasible_decision(first, batch.take(fewer)) is None:
                    kept = fewer
            return program.comm.broadcast(sorted(culprits[at] for at in kept))
        violations = program.comm.concatenate(recourse_of(program).at(x, complete=False).violations)
        if not violations.any() and program.has_integer_recourse:
            costs = program.comm.concatenate(integer_costs(recourse_of(program), x, gap=1.0)[0])
            violations = (costs == np.inf).astype(float)
        if not violations.any():
            return x
        culprits.append(int(violations.argmax()))
    raise InfeasibleError("The problem is infeasible: no one decision has a feasible recourse in all scenarios.")


def infeasibility(program: LinearProgram) -> Error:
    """The error for a program that a solver found infeasible. Collective."""
    culprits = feasible_or_culprits(program)
    if not isinstance(culprits, list):
        return SolverError("The solver found the problem infeasible, yet it has a feasible decision. Rescale it.")
    return _infeasible(program, culprits)


def _infeasible(program: LinearProgram, culprits: list[int]) -> InfeasibleError:
    reason = _conflict(program.first, program.batch_of(np.array(culprits, dtype=int)))
    names = listing(map(program.name, culprits))
    remedy = "Check the data there, or give the recourse a penalised slack variable."
    if not culprits:
        return InfeasibleError(f"The first stage is infeasible, whatever the data: {reason}. Check the model.")
    if len(culprits) == 1:
        return InfeasibleError(f"The problem is infeasible in {names}, whatever the decision: {reason}. {remedy}")
    return InfeasibleError(f"The problem is infeasible: no one decision suits {names} together: {reason}. {remedy}")


def feasible_decision(program: LinearProgram) -> Floats:
    """Some decision that is feasible in every scenario, or InfeasibleError. Collective."""
    found = feasible_or_culprits(program)
    if isinstance(found, list):
        raise _infeasible(program, found)
    return found


def unbounded_recourse(program: LinearProgram, scenario: int) -> UnboundedError:
    """The error for a scenario whose recourse has no lower bound. Collective."""
    if program.has_integers:
        feasible_decision(program)
    batch = recession(scaled(program.batch_of(np.array([scenario])), program.first, units_of(program).decision)[0])
    cone = stacked_program(batch, np.zeros((1, batch.rows)))
    box = replace(cone, lower=np.maximum(cone.lower, -1), upper=np.minimum(cone.upper, 1))
    ray = CheckedLP(box, EXACT).solve().values
    moves = [
        f"{name} {'rises' if step > 0 else 'falls'}"
        for name, step in zip(batch.column_names, np.zeros(batch.columns) if ray is None else ray, strict=True)
        if abs(step) > tolerances.VIOLATION
    ]
    return UnboundedError(
        f"The recourse of {program.name(scenario)} is unbounded: its objective improves without limit in the "
        f"direction where {listing(moves, 8)}. Bound those variables, or check the objective's sense and signs."
    )
