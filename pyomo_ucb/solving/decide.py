"""`decide`: one call for the best decision that the library can make, with its certificate."""

from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from pyomo_ucb import checks
from pyomo_ucb.arrays import Floats
from pyomo_ucb.base_result import on_rank
from pyomo_ucb.certificate import Saving
from pyomo_ucb.certificates.certify import SOLVE_SHARE, evidence_for, with_certificate
from pyomo_ucb.certificates.grounds import NoGrounds, is_distribution
from pyomo_ucb.certificates.sample import sample_of
from pyomo_ucb.certificates.saving import Plan, note_reuse, saving_of
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.explain.what_if import blaming_fix, prepared
from pyomo_ucb.formulations.automatic import best_decision, is_long_search
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.formulations.given_policy import note_missed_levels, policy_of
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.formulations.smoothed import Smoothed
from pyomo_ucb.inputs.decision import Decision, Values, current_plan, opened
from pyomo_ucb.inputs.features.history import notes_on_the_period
from pyomo_ucb.inputs.problem import Problem, compile_problem
from pyomo_ucb.inputs.reused_rows import row_hashes
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.run import context
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.options import SolveOptions, takes_options
from pyomo_ucb.methods.run.portion import portion
from pyomo_ucb.program.program import Program
from pyomo_ucb.result import Result
from pyomo_ucb.solving.service.margins import economical, with_margins
from pyomo_ucb.solving.solve import to_result

_MOST_REFITTED = 5000  # numbers in the table; with more, a fit for each fold would take most of the time
_SHARE_WITHOUT_MARGINS = 0.2  # of the time, for the first of the solves that marked constraints need


@dataclass(frozen=True)
class Decided:
    """A solution with its certificate, and how it was made."""

    formulation: Formulation
    solution: Solution
    out_of_sample: Floats | None  # the costs on which the certificate rests, if there is one


@takes_options
def decide(
    problem: Problem,
    confidence: float = 0.95,
    *,
    against: Decision | None = None,
    fix: Values | None = None,
    start: Values | Decision | None = None,
    **options: Unpack[SolveOptions],
) -> Result:
    """Make the best decision that the library can, and certify its expected cost.

    With few observations, it solves on scenarios from a distribution that is fitted to them, as `Smoothed` does. With
    thousands of observations, or an enumerated distribution, it solves `SAA`.

    Args:
        problem: any problem that `SAA` takes.
        confidence: of the certificate, and of the interval for the saving.
        against: the current plan, as a dict by variable name, a result, or the path of a JSON, CSV or xlsx file.
        fix: first-stage variables to hold, as for `solve`.
        start: a decision to start from, as for `solve`.
        **options: those of `solve`. `time_limit` covers the certificate too. Unless `gap` is given, the solve stops
            at a small fraction of the sampling error.

    Returns:
        The decision and its certificate. If the data support no certificate, it is None and a note says why. With
        `against`, the result's `saving` says how much better the decision is.

    Raises:
        OptionError: if an argument is out of range.
        DataError: if `against` cannot be read, or does not name the first-stage variables.
        InfeasibleError: if the problem has no feasible decision, or `against` breaks a first-stage constraint.
        UnboundedError: if the objective has no bound.
        SolverError: if no decision was found, as when the time limit is too short.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> result = ucb.decide(newsvendor(), against={"order": 0})
        >>> result.certificate.confidence, result.saving.is_certified
        (0.95, True)
    """
    with context.start(**options) as run:
        checks.fraction("confidence", confidence)
        unfixed = compile_problem(problem, run.comm)  # `fix` does not bind the current plan
        program = prepared(unfixed, run, fix, start)
        current = None if against is None else current_plan(unfixed, against)[0]  # first, so that a slip costs no solve
        run.identify(lambda: [program, "decide"])
        began = run.begin(program.sense, [*program.notes, *notes_on_the_period(program.source, program.observations)])
        try:
            with blaming_fix(program), run.comm.guard():
                made, saving = decided(program, run, confidence, is_gap_free="gap" not in options), None
                if current is not None:
                    saving = _saving(unfixed, made, current, opened(unfixed, against), confidence, run)
                result = to_result(program, made.solution, repr(made.formulation), run, began, made.formulation)
                return on_rank(replace(result, saving=saving), run.comm.rank)
        finally:
            program.cache.clear()
            unfixed.cache.clear()


def decided(program: Program, run: Run, confidence: float, is_gap_free: bool = True) -> Decided:
    """The decision with its certificate. Unless the gap `is_gap_free`, it is the run's own. Collective."""
    formulation: Formulation
    rows = sample_of(program, np.zeros(len(program)))
    if is_distribution(program, rows):
        formulation, solution = SAA(), SAA()._solve(program, run)
    elif program.marks:
        formulation, solution = best_decision(economical(program), run, is_gap_free, _SHARE_WITHOUT_MARGINS)
        with portion(run, SOLVE_SHARE):
            program, solution = with_margins(formulation, economical(program), solution, confidence, run, is_gap_free)
    else:
        formulation, solution = best_decision(program, run, is_gap_free, SOLVE_SHARE)
    solution, evidence = with_certificate(
        _for_folds(formulation, program, rows.data.size), program, solution, confidence, run
    )
    return Decided(formulation, solution, None if evidence is None else evidence.costs)


def _for_folds(formulation: Formulation, program: Program, cells: int) -> Formulation:
    """What the folds solve, for a table of so many `cells`. A worse decision in a fold errs on the safe side."""
    if not isinstance(formulation, Smoothed):
        return formulation
    if cells > _MOST_REFITTED or is_long_search(program):
        return SAA()
    # Where the size or the time limited the draws, a fold gets half as many, as it has half the observations.
    return formulation if formulation.scenarios is None else replace(formulation, scenarios=formulation.scenarios // 2)


def _saving(program: Program, made: Decided, x: Floats, given: object, confidence: float, run: Run) -> Saving:
    """The saving over the current plan x, which was `given` as a dict or a result. Collective."""
    solution, is_bounded = made.solution, made.out_of_sample is not None
    judged = solution.costs if made.out_of_sample is None else made.out_of_sample
    new = Plan(solution.x, solution.costs, judged, solution.policy)
    try:
        with run.comm.guard():
            policy = policy_of(program, given, x, run)
            costs = total_costs(program.opened().following(policy), x, run)
            note_missed_levels(program.opened(), x, policy, run)
    except StoppedError:
        run.note("The run was stopped before the current plan was evaluated. Allow more time.")
        return Saving(np.nan, -np.inf, np.inf, confidence)
    current = Plan(x, costs, costs, policy)
    if is_bounded and isinstance(given, Result):
        current = _cross_fitted(program, current, given, solution, confidence, run)
    saving = saving_of(program, new, current, confidence, run, is_bounded)
    if not is_bounded and saving.lower < saving.upper:
        run.note("The mean saving is on the observations that chose the decision, so it is optimistic.")
    return saving


def _cross_fitted(program: Program, plan: Plan, result: Result, like: Solution, confidence: float, run: Run) -> Plan:
    """SAA's decision on these very observations is judged out of sample too. Any other reuse is noted. Collective."""
    if result.formulation == repr(SAA()) and result.trained_on == row_hashes(program):
        solution = replace(like, x=plan.x, costs=plan.costs, objective=float(plan.costs.mean()), policy=plan.policy)
        try:
            evidence = evidence_for(SAA(), program, solution, confidence, run.inner(run.comm))
            return replace(plan, out_of_sample=evidence.costs)
        except NoGrounds:
            pass
    note_reuse(program, result.trained_on, run)
    return plan
