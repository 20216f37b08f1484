"""The certificate that comes with a decision, or the reason why none does."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import betaincinv

from pyomo_ucb import checks
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.certificate import Certificate, percent
from pyomo_ucb.certificates.evidence import Evidence, evidence_of, for_the_period, forecast_of
from pyomo_ucb.certificates.folds import cross_fit
from pyomo_ucb.certificates.grounds import Grounds, NoGrounds, grounds_for
from pyomo_ucb.certificates.imputed import check_exact
from pyomo_ucb.certificates.mean_bound import mean_bound
from pyomo_ucb.certificates.sample import Sample, sample_of
from pyomo_ucb.certificates.tails.unseen import Unseen, unseen_costs
from pyomo_ucb.errors import DataError, InfeasibleError, StoppedError, UnboundedError
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.portion import portion
from pyomo_ucb.program.constraints.uncertain_constraints import without_rows
from pyomo_ucb.program.program import Program

SOLVE_SHARE = 0.75  # of the time limit, where the rest is kept for the certificate
_FEW = 30  # observations, below which the confidence has been measured to fall short
_MOST_INFLATION = 1.5  # of the variance, that a formulation's own guarantee is taken to withstand
_STOPPED = "The run was stopped before its decision could be tested out of sample. Allow more time, or a wider gap."


def check_certify(certify: Any) -> None:
    if certify is not None and not isinstance(certify, bool | np.bool_):
        checks.fraction("certify", certify)


def level_of(formulation: Formulation, certify: Any) -> float | None:
    """The confidence of the cross-fitted certificate, if that is wanted."""
    if certify is None:
        return formulation._certified_at
    if isinstance(certify, bool | np.bool_):
        return (getattr(formulation, "confidence", None) or 0.95) if certify else None
    return float(certify)


def certified(formulation: Formulation, program: Program, run: Run, certify: Any = None) -> Solution:
    """The formulation's solution, with its certificate. Collective."""
    level = level_of(formulation, certify)
    # A search over integers often takes all the time that it is given, and mostly for its proof.
    with portion(run, SOLVE_SHARE if level is not None and program.has_integers else 1.0):
        solution = formulation._solve(program, run)
    if level is not None:
        return with_certificate(formulation, program, solution, level, run)[0]
    if certify is not None or solution.certificate is None:
        return replace(solution, certificate=None)
    try:
        return replace(solution, certificate=_own_certificate(formulation, program, solution, run))
    except NoGrounds as refusal:
        return _refused(solution, refusal, run)


def with_certificate(
    formulation: Formulation, program: Program, solution: Solution, confidence: float, run: Run
) -> tuple[Solution, Evidence | None]:
    """The solution with the cross-fitted certificate, and the evidence for that if there is one. Collective."""
    try:
        evidence = evidence_for(formulation, program, solution, confidence, run)
    except NoGrounds as refusal:
        return _refused(solution, refusal, run), None
    if solution.certificate is not None and solution.certificate.subject != "cost":
        try:
            run.note(f"Apart from its cost: {_own_certificate(formulation, program, solution, run)}")
        except NoGrounds as refusal:
            run.note(f"Apart from its cost: {refusal.note}")
    return replace(solution, certificate=evidence.certificate(program.sense, confidence)), evidence


def _refused(solution: Solution, refusal: NoGrounds, run: Run) -> Solution:
    run.note(refusal.note)
    return replace(solution, certificate=None, details=solution.details | refusal.details)


def _own_certificate(formulation: Formulation, program: Program, solution: Solution, run: Run) -> Certificate:
    """A formulation's own guarantee cannot be widened, so it stands or falls with the observations."""
    certificate = solution.certificate
    assert certificate is not None
    check_exact(program, type(formulation).__name__)
    if program.is_spread and program.observations is None:  # the scenarios are read as one table
        return program.on_first_rank(lambda whole: _own_certificate(formulation, whole, solution, run.inner()))
    rows = sample_of(program.following(solution.policy), solution.costs)
    cost = rows.cost_of(solution.x, solution.costs, run) if certificate.subject == "cost" else None
    confidence = None if certificate.kind == "finite-sample" else min(certificate.confidence, 0.95)
    grounds = grounds_for(program, rows, cost, confidence)
    remedy = "This guarantee needs independent observations from one distribution; certify=0.95 allows for that."
    if grounds.order.drifting:
        raise NoGrounds(f"{grounds.drift} {remedy}")
    if grounds.order.inflation > _MOST_INFLATION:
        raise NoGrounds(f"{grounds.dependence} {remedy}")
    forecast = forecast_of(program)
    return certificate if forecast is None else for_the_period(certificate, forecast)


def grounds_in(program: Program, costs: Floats, confidence: float, run: Run, x: Floats | None = None) -> Grounds:
    """The observations, if they support a bound. Without the decision x, any column's drift counts. Collective."""
    rows = sample_of(program, costs)
    return _noted(grounds_for(program, rows, None if x is None else rows.cost_of(x, costs, run), confidence), run)


def _noted(grounds: Grounds, run: Run) -> Grounds:
    for caution in grounds.cautions:
        run.note(caution)
    return grounds


def evidence_for(
    formulation: Formulation, program: Program, solution: Solution, confidence: float, run: Run
) -> Evidence:
    """Cross-fit, and add the observation not yet seen. Raises NoGrounds. Collective."""
    if program.marks:  # the certificate is for new observations, whose recourse follows the policy
        program = program.following(solution.policy)
        solution = replace(solution, costs=formulation._costs(program, solution.x, run))
    rows = _sample_for(formulation, program, solution.costs)
    cost = rows.cost_of(solution.x, solution.costs, run)
    try:
        with run.comm.guard():
            grounds = _noted(grounds_for(program, sample_of(program, solution.costs), cost, confidence), run)
            if run.stop_reason():
                raise NoGrounds(_STOPPED)
            unseen = unseen_costs(rows, cost, "fit" in solution.details, is_hurried=solution.status == "time_limit")
            is_safe = unseen.infeasible_at is None and bool(np.isfinite(solution.costs).all())
            crossed = cross_fit(formulation, program, solution, grounds.order.is_sorted, run, apart=not is_safe)
    except StoppedError:
        raise NoGrounds(_STOPPED) from None
    except (InfeasibleError, UnboundedError, DataError) as error:
        raise NoGrounds(f"Without some of its observations, the problem has no decision. {error}") from None
    if not is_safe or not np.isfinite(crossed.costs).all():
        costs = np.where(np.isfinite(solution.costs), crossed.costs, np.inf)
        raise _may_be_infeasible(costs, solution.costs, unseen, grounds, program.sense, confidence)
    if len(program) < _FEW:
        run.note(f"With fewer than {_FEW} observations, the true confidence can fall short of the stated one.")
    return evidence_of(program, grounds, cost, crossed.fair_costs(solution.costs), unseen, confidence)


def held_out_evidence(program: Program, x: Floats, costs: Floats, held: Ints, confidence: float, run: Run) -> Evidence:
    """For a decision that never saw the `held` observations. `costs` are on all, which all tell of the tails."""
    grounds = grounds_in(program, costs, confidence, run, x)
    cost = grounds.rows.cost_of(x, costs, run)
    unseen = unseen_costs(grounds.rows, cost)
    if unseen.infeasible_at is not None or not np.isfinite(costs).all():
        raise _may_be_infeasible(costs[held], costs[held], unseen, grounds, program.sense, confidence)
    return evidence_of(program, grounds, cost, costs[held], unseen, confidence)


def _sample_for(formulation: Formulation, program: Program, costs: Floats) -> Sample:
    """A formulation's costs are without the constraints that it lets fail. Collective."""
    names = formulation._marked
    return sample_of(program if names is None else without_rows(program.linear(), names), costs)


def _may_be_infeasible(
    costs: Floats, own: Floats, unseen: Unseen, grounds: Grounds, sense: int, confidence: float
) -> NoGrounds:
    """What can be said instead, from `costs` out of sample and the decision's `own`. The two claims share the risk."""
    level, inflation = (1 + confidence) / 2, grounds.order.inflation
    feasible = costs[np.isfinite(costs)]
    failed = len(costs) - len(feasible)
    cause = f"at {unseen.infeasible_at}" if unseen.infeasible_at else f"in {failed} observations that it had not seen"
    reason = (
        f"The decision has no feasible recourse {cause}, so its expected cost may be infinite. "
        "Give the recourse a penalised slack variable, or state a support that rules such outcomes out."
    )
    if len(feasible) < 2 or grounds.order.drifting:
        return NoGrounds(reason)
    chance = float(betaincinv(failed / inflation + 1, len(feasible) / inflation, level))  # Clopper and Pearson's
    # A fold's decision may be cheaper just because it fails more often, so no cost counts for less than its own.
    counted = np.where(np.isfinite(costs), np.maximum(costs, own), own)
    value = sense * mean_bound(counted[np.isfinite(counted)], unseen.highest, level, inflation)
    claim = "cost on the others is at most" if sense == 1 else "profit on the others is at least"
    return NoGrounds(
        f"{reason} With {percent(confidence)} confidence, the probability of an infeasible observation is at most "
        f"{chance:.1%}, and the expected {claim} {value:,.6g}.",
        {"infeasible_probability": chance, "feasible_bound": value},
    )
