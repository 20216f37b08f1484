"""Robust SAA's test of the linear-convex order, alone or with its lower limit on the second moment (§3.3.2)."""

import numpy as np

from pyomo_ucb import limits
from pyomo_ucb.ambiguity.off_sample.convex_order import ConvexOrder, bootstrap_threshold, moment_threshold
from pyomo_ucb.ambiguity.weights.bootstrap import draw_counts
from pyomo_ucb.ambiguity.weights.thresholds import resamples_for, safe_quantile
from pyomo_ucb.arrays import Floats
from pyomo_ucb.certificate import Kind
from pyomo_ucb.errors import DataError
from pyomo_ucb.formulations.convex_cost import ConvexCost, support_assumption
from pyomo_ucb.formulations.robust_saa.plan import MOMENT_SHARE, REMEDY, Plan
from pyomo_ucb.program.data.observations import Support
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.structure.pieces import Pieces

_IDLE = (
    "On a support that is not bounded, a vanishing mass far out meets any lower limit on the second moment. "
    "So that half of the test is left out, and the other half has all of the risk."
)
_BY_COLUMN = (
    "With several columns, the lower limit on the second moment is imposed through each column's own distribution. "
    "The objective may lie above the worst case of the whole test, and is a bound all the same."
)


def lcx_plan(
    program: Program, confidence: float, threshold: float | None, second_moment: float | None, seed: int, full: bool
) -> Plan:
    """With `full`, both halves of the test (eq. 16). Collective."""
    cost, data = ConvexCost(program, "Robust SAA's lcx test", REMEDY), program.data
    with cost.refusing():
        joint = Pieces.joint(cost.pieces, limits.LCX_PIECES)
    box = program.support[0][joint.columns], program.support[1][joint.columns]
    assumptions, notes, least_moment = [support_assumption(program)], [], None
    if full and not np.isfinite(box).all():
        notes.append(_IDLE)
    elif full:
        risk = MOMENT_SHARE * (1 - confidence)
        confidence += risk
        least_moment = program.comm.broadcast(
            _least_moment(data[:, joint.columns], box, risk, second_moment is not None, seed)
        )
        notes += [_BY_COLUMN] * (len(joint.columns) > 1)
    kind: Kind = "asymptotic"
    if second_moment is not None:
        if len(program) < 2:
            raise DataError("The lcx test with second_moment needs at least two observations.")
        threshold, kind = moment_threshold(len(data), data.shape[1], confidence, second_moment), "finite-sample"
        assumptions.append(f"the mean of the observation's squared length is at most {second_moment:g}")
    elif threshold is None:
        found = bootstrap_threshold(data, confidence, seed) if program.comm.rank == 0 else None
        threshold = float(program.comm.broadcast(found))
        assumptions.append("the bootstrap's threshold, whose supremum is found by a search, is accurate")
    with cost.refusing():
        reach = program.support if threshold else (data[0], data[0])
        worst = cost.over(reach, ConvexOrder(joint, data, program.support, threshold, least_moment))
    details = {} if least_moment is None else {"least_second_moment": least_moment}
    return Plan(worst.task(), threshold, kind, assumptions, tuple(notes), details)


def _least_moment(data: Floats, box: Support, risk: float, finite_sample: bool, seed: int) -> float:
    """A lower confidence bound on the mean of ‖ξ‖²: by the bootstrap, as in eq. 15, or by Hoeffding's inequality."""
    squares = (data**2).sum(axis=1)
    if finite_sample:
        widest = np.square(box).max(axis=0).sum() - np.square(np.clip(0.0, *box)).sum()
        margin = widest * np.sqrt(-np.log(risk) / (2 * len(data)))
    else:
        counts = draw_counts(len(data), resamples_for(1 - risk, 2000), seed)
        excesses = np.einsum("bn,n->b", counts, squares - squares.mean()) / len(data)
        margin = max(safe_quantile(excesses, 1 - risk), 0.0)
    return float(squares.mean() - margin)


def contradicts(data: Floats, second_moment: float) -> bool:
    """Whether the rows' mean squared length is above the bound by more than chance explains."""
    squares = (data**2).sum(axis=1)
    error = squares.std(ddof=1) / np.sqrt(len(squares))
    return bool(squares.mean() > min(second_moment + 2 * error, 2 * second_moment))
