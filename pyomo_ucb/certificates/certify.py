"""The certificate that comes with a decision, or the reason why none does."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import betaincinv

from pyomo_ucb import checks
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.certificate import Certificate, percent
from pyomo_ucb.certificates.evidence import Evidence, for_the_day, forecast_of
from pyomo_ucb.certificates.folds import cross_fit
from pyomo_ucb.certificates.forecasts import prediction_margin
from pyomo_ucb.certificates.grounds import cautions, dependence, objection
from pyomo_ucb.certificates.mean_bound import mean_bound
from pyomo_ucb.certificates.sample import Sample, sample_of
from pyomo_ucb.certificates.unseen import Unseen, unseen_costs
from pyomo_ucb.errors import DataError, InfeasibleError, StoppedError, UnboundedError
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.program.program import LinearProgram, Program
from pyomo_ucb.program.uncertain_constraints import without_rows

_FEW = 30  # rows, below which the confidence has been measured to fall short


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


class NoGrounds(Exception):
    """Its text says why, and what would help. `details` hold what can be said instead."""

    def __init__(self, reason: str, details: dict[str, Any] | None = None) -> None:
        super().__init__(reason)
        self.details = details or {}

    @property
    def note(self) -> str:
        return f"There is no certificate, and no confidence is claimed. {self}"


def certified(formulation: Formulation, program: Program, run: Run, certify: Any = None) -> Solution:
    """The formulation's solution, with what may be promised of it. Collective."""
    solution, level = formulation._solve(program, run), level_of(formulation, certify)
    try:
        if level is not None:
            evidence = evidence_for(formulation, program, solution, level, run)
            if solution.certificate is not None and solution.certificate.subject != "cost":
                run.note(f"Apart from its cost: {_own_promise(program, solution)}")
            return replace(solution, certificate=evidence.certificate(program.sense, level))
        if certify is not None or solution.certificate is None:
            return replace(solution, certificate=None)
        return replace(solution, certificate=_own_certificate(program, solution))
    except NoGrounds as refusal:
        run.note(refusal.note)
        return replace(solution, certificate=None, details=solution.details | refusal.details)


def _own_promise(program: Program, solution: Solution) -> str:
    try:
        return str(_own_certificate(program, solution))
    except NoGrounds as refusal:
        return refusal.note


def _own_certificate(program: Program, solution: Solution) -> Certificate:
    """A formulation's own guarantee cannot be widened, so it stands or falls with the rows."""
    assert solution.certificate is not None
    if program.is_spread and program.observations is None:  # the scenarios are read as one table
        return program.on_first_rank(lambda whole: _own_certificate(whole, solution))
    rows, is_exact = sample_of(program, solution.costs), solution.certificate.kind == "finite-sample"
    if reason := objection(program, rows, None if is_exact else min(solution.certificate.confidence, 0.95)):
        raise NoGrounds(reason)
    if rows.order.redundancy > 1.5:
        raise NoGrounds(f"{dependence(rows)} This guarantee needs independent rows; certify=0.95 allows for that.")
    forecast = forecast_of(program)
    return solution.certificate if forecast is None else for_the_day(solution.certificate, forecast)


def grounds_in(program: Program, costs: Floats, confidence: float, run: Run) -> Sample:
    """The rows, if they support a promise. Collective."""
    rows = sample_of(program, costs)
    if reason := objection(program, rows, confidence):
        raise NoGrounds(reason)
    for caution in cautions(rows):
        run.note(caution)
    return rows


def evidence_for(
    formulation: Formulation, program: Program, solution: Solution, confidence: float, run: Run
) -> Evidence:
    """Cross-fit, and add the row not yet seen. Raises NoGrounds. Collective."""
    rows = grounds_in(program, solution.costs, confidence, run)
    if run.stop_reason():
        raise NoGrounds(_STOPPED)
    try:
        with run.comm.guard():
            unseen = unseen_for(formulation, program, rows, solution.x, solution.costs, run)
            is_safe = unseen.infeasible_at is None and bool(np.isfinite(solution.costs).all())
            crossed = cross_fit(formulation, program, solution, rows, run, apart=not is_safe)
    except StoppedError:
        raise NoGrounds(_STOPPED) from None
    except (InfeasibleError, UnboundedError, DataError) as error:
        raise NoGrounds(f"Without some of its rows, the problem has no decision. {error}") from None
    if not is_safe or not np.isfinite(crossed.costs).all():
        costs = np.where(np.isfinite(solution.costs), crossed.costs, np.inf)
        raise may_be_infeasible(costs, unseen, rows, program.sense, confidence)
    if len(program) < _FEW:
        run.note(f"With fewer than {_FEW} observations, the true confidence can fall short of the stated one.")
    evidence = Evidence(crossed.fair_costs(solution.costs), unseen.highest, rows.order.redundancy, unseen.assumptions)
    return _with_forecast(evidence, program, rows, solution.x, confidence, run)


def _with_forecast(
    evidence: Evidence, program: Program, rows: Sample, x: Floats, confidence: float, run: Run
) -> Evidence:
    if (forecast := forecast_of(program)) is None:
        return evidence
    doubt = prediction_margin(forecast, rows, x, confidence, run, _is_dear(program))
    if doubt == np.inf:
        raise NoGrounds("If the prediction is a little off, the recourse is infeasible. Give it a penalised slack.")
    return replace(evidence, forecast=forecast, doubt=doubt)


def _is_dear(program: Program) -> bool:
    """Whether pricing one row takes long. Collective."""
    return not isinstance(program, LinearProgram) or program.has_integer_recourse


def held_out_evidence(program: Program, x: Floats, costs: Floats, held: Ints, confidence: float, run: Run) -> Evidence:
    """For a decision that never saw the `held` rows. `costs` are on all rows, which all tell of the tails."""
    rows = grounds_in(program, costs, confidence, run)
    unseen = unseen_for(SAA(), program, rows, x, costs, run)
    if unseen.infeasible_at is not None or not np.isfinite(costs).all():
        raise may_be_infeasible(costs[held], unseen, rows, program.sense, confidence)
    return Evidence(costs[held], unseen.highest, rows.order.redundancy, unseen.assumptions)


_STOPPED = "The run was stopped before its decision could be tested out of sample. Allow more time, or a wider gap."


def unseen_for(formulation: Formulation, program: Program, rows: Sample, x: Floats, costs: Floats, run: Run) -> Unseen:
    """Collective."""
    if (names := formulation._marked) is not None:  # its costs are without the rows that it lets fail
        rows = sample_of(without_rows(program.linear(), names), costs)
    return unseen_costs(rows, x, costs, run, _is_dear(program))


def may_be_infeasible(costs: Floats, unseen: Unseen, rows: Sample, sense: int, confidence: float) -> NoGrounds:
    """What can be said instead, from costs on rows that the decisions had not seen. The two claims share the risk."""
    level, redundancy = (1 + confidence) / 2, rows.order.redundancy
    feasible = costs[np.isfinite(costs)]
    failed = len(costs) - len(feasible)
    cause = f"at {unseen.infeasible_at}" if unseen.infeasible_at else f"in {failed} rows that it had not seen"
    reason = (
        f"The decision has no feasible recourse {cause}, so its expected cost may be infinite. "
        "Give the recourse a penalised slack variable, or state a support that rules such outcomes out."
    )
    if len(feasible) < 2:
        return NoGrounds(reason)
    chance = float(betaincinv(failed / redundancy + 1, len(feasible) / redundancy, level))  # Clopper and Pearson's
    value = sense * mean_bound(feasible, unseen.highest, level, redundancy)
    claim = "cost on the others is at most" if sense == 1 else "profit on the others is at least"
    return NoGrounds(
        f"{reason} With {percent(confidence)} confidence, the probability of an infeasible observation is at most "
        f"{chance:.1%}, and the expected {claim} {value:,.6g}.",
        {"infeasible_probability": chance, "feasible_bound": value},
    )
