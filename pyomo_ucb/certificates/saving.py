"""The saving of a decision over a current plan, from their paired costs."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.certificate import Saving
from pyomo_ucb.certificates.evidence import evidence_of
from pyomo_ucb.certificates.grounds import NoGrounds, grounds_for, is_distribution
from pyomo_ucb.certificates.sample import sample_of
from pyomo_ucb.certificates.tails.unseen import unseen_costs
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.inputs.reused_rows import seen_before
from pyomo_ucb.methods.recourse.marked import policy_costs
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.program import Program
from pyomo_ucb.service import Policy


@dataclass(frozen=True)
class Plan:
    """A first-stage decision with its cost on each observation, in the minimising sense."""

    x: Floats
    costs: Floats
    out_of_sample: Floats  # costs that stand for its own on new observations; the same, unless these chose it
    policy: Policy | None = None  # if constraints are marked


def saving_of(program: Program, new: Plan, current: Plan, confidence: float, run: Run, is_bounded: bool) -> Saving:
    """An interval is given only if the new decision's own cost `is_bounded`, by a certificate. Collective."""
    if np.array_equal(new.x, current.x):
        return Saving(0.0, 0.0, 0.0, confidence)
    likely = program.probabilities > 0
    new_mean, current_mean = (
        float(program.probabilities[likely] @ each.out_of_sample[likely]) for each in (new, current)
    )
    mean = current_mean - new_mean
    if is_distribution(program, sample_of(program, new.costs)):
        return Saving(mean, mean, mean, confidence)
    if not is_bounded:
        return Saving(mean, -np.inf, np.inf, confidence)
    if current_mean == np.inf:
        return Saving(mean, mean, mean, confidence)
    try:
        with run.comm.guard():
            return Saving(mean, *_interval(program, new, current, confidence, run), confidence)
    except (NoGrounds, StoppedError) as refusal:
        run.note(f"There is no interval for the saving. {refusal}")
        return Saving(mean, -np.inf, np.inf, confidence)


def _interval(program: Program, new: Plan, current: Plan, confidence: float, run: Run) -> tuple[float, float]:
    """It is the certificate's interval, for the new decision's excess cost, with the sign turned."""
    rows = sample_of(program, new.costs - current.costs)
    if program.marks:
        followed = {plan.x.tobytes(): program.following(plan.policy) for plan in (new, current)}
        rows = rows.evaluating(lambda batch, x: policy_costs(followed[x.tobytes()], batch, x))
    excess = rows.excess_of(new.x, current.x, new.costs - current.costs, run)
    grounds = grounds_for(program, rows, excess, confidence)
    unseen = unseen_costs(rows, excess)
    evidence = evidence_of(program, grounds, excess, new.out_of_sample - current.out_of_sample, unseen, confidence)
    low, high = evidence.interval(confidence)
    # The folds' decisions may differ from the current plan less than the final one does, and so understate the spread.
    shifted = excess.observed - excess.observed.mean() + evidence.costs.mean()
    own_low, own_high = replace(evidence, costs=shifted).interval(confidence)
    return -max(high, own_high) + 0.0, -min(low, own_low) + 0.0


def note_reuse(program: Program, trained_on: str, run: Run) -> None:
    """Say so if the current plan was chosen on some of these observations. Collective."""
    if reused := int(seen_before(program, trained_on).sum()):
        run.note(f"{reused} of these observations chose the current plan, so the saving over it is understated.")
