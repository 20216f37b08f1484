"""A two-sided interval for the true optimal value, from the limit law of TRO's (Tsang and Shehadeh, Theorem 9)."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
from scipy.special import stdtrit

from pyomo_ucb import checks
from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.given import program_on
from pyomo_ucb.base_result import BaseResult, on_rank
from pyomo_ucb.certificates.certify import NoGrounds, evidence_for, grounds_in
from pyomo_ucb.certificates.evidence import Evidence
from pyomo_ucb.errors import DataError, InfeasibleError, ModelError, OptionError, StoppedError
from pyomo_ucb.formulations.base import Formulation, require_equally_likely
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.formulations.tro import TRO
from pyomo_ucb.inputs.problem import Problem
from pyomo_ucb.methods.run.context import Run, start
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.options import SolveOptions, takes_options
from pyomo_ucb.program.constraints.marks import refuse_marks
from pyomo_ucb.program.program import Program

_MOST_SHIFT = 0.5  # standard errors, by which theta may move the optimal value
_CONDITIONS = (
    "the best decision is unique",
    "the decisions can be bounded, and the cost is Lipschitz in them and has a finite variance",
)


@dataclass(frozen=True, eq=False)
class OptimumInterval(BaseResult):
    """A two-sided confidence interval for the true optimal value. It is asymptotic.

    Attributes:
        lower: Its lower end.
        upper: Its upper end.
        estimate: The formulation's own optimal value.
        standard_error: The standard error of that value, by Theorem 9 of Tsang and Shehadeh.
        confidence: The level of the interval.
        formulation: The formulation that was solved.
        sense: "minimize" or "maximize".
        assumptions: What must be true for the interval to hold.
        notes: Anything else that you should know.
    """

    lower: float
    upper: float
    estimate: float
    standard_error: float
    confidence: float
    formulation: str
    sense: str
    assumptions: list[str]
    notes: list[str]
    _format = "pyomo_ucb optimum interval"


@takes_options
def optimum_interval(
    problem: Problem, formulation: Formulation | None = None, confidence: float = 0.95, **options: Unpack[SolveOptions]
) -> OptimumInterval:
    """Find a confidence interval for the best expected cost that any decision has.

    The interval lies around the optimal value of SAA or of a TRO. That value is optimistic on few or skewed
    observations, so the interval's worse end is at least the decision's certificate, with half of the risk.

    Args:
        problem: An annotated model, or another problem with its observations.
        formulation: `SAA()`, which is the default, or a `TRO` with a small theta.
        confidence: The level of the interval.
        **options: The options of `solve`, such as `time_limit` and `checkpoint`.

    Returns:
        The interval, with its assumptions.

    Raises:
        OptionError: If the formulation is another one, or its theta is too large for the theorem.
        DataError: If the observations support no interval, for instance because they drift.
        ModelError: If the cost can jump as a continuous first-stage variable moves.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> interval = ucb.optimum_interval(newsvendor())
        >>> interval.lower < interval.estimate < interval.upper
        True
    """
    with start(**options) as run:
        checks.fraction("confidence", confidence)
        chosen = SAA() if formulation is None else formulation
        if not isinstance(chosen, SAA | TRO):
            raise OptionError(f"optimum_interval takes SAA() or a TRO, whose limit law is known; not {chosen!r}.")
        program = program_on(problem, None, run)
        refuse_marks(program.marks, "optimum_interval")
        require_equally_likely(program, "An interval for the optimum")
        _require_lipschitz(program)
        run.identify(lambda: ["optimum interval", program, *chosen._identity(program), confidence])
        plain = TRO(chosen.theta, chosen.shape) if isinstance(chosen, TRO) else chosen  # without its guarantee
        solution = _optimal(plain, program, run)
        try:
            worth = grounds_in(program, solution.costs, confidence, run, solution.x).effective_size
        except NoGrounds as refusal:
            raise DataError(f"These observations support no interval. {refusal}") from None
        error = _standard_error(solution.costs, worth)
        if isinstance(plain, TRO):
            _require_small_shift(solution, _optimal(SAA(), program, run), error)
        evidence, level = _evidence(plain, program, solution, confidence, run), (1 + confidence) / 2
        quantile = float(stdtrit(worth - 1, level))
        low = solution.bound - quantile * error
        high = max(solution.objective + quantile * error, evidence.bound(level))
        lower, upper = sorted(float(program.sense * end) for end in (low, high))
        figures = lower, upper, float(program.sense * solution.objective), error, confidence
        assumptions = [*evidence.certificate(program.sense, level).assumptions, *_CONDITIONS]
        interval = OptimumInterval(*figures, repr(chosen), program.sense_name, assumptions, run.notes)
        return on_rank(interval, run.comm.rank)


def _standard_error(costs: Floats, independent_rows: float) -> float:
    return float(costs.std(ddof=1) / np.sqrt(independent_rows))


def _require_lipschitz(program: Program) -> None:
    if program.has_integer_recourse and not program.first.integer.all():
        raise ModelError(
            "The interval needs a cost that is Lipschitz in the decision, and with an integer recourse it can jump "
            "as a continuous first-stage variable moves. Use optimum_bound, and solve's certify, for the two ends."
        )


def _optimal(formulation: Formulation, program: Program, run: Run) -> Solution:
    solution = formulation._solve(program, run)
    if solution.status == "feasible" and not np.isfinite(solution.bound):
        raise ModelError("The interval needs the global optimum, and no bound on this model's could be proved.")
    if solution.status not in ("optimal", "feasible"):
        raise StoppedError(f"Stopped ({solution.status}) before the optimal value was known. Allow more time.")
    return solution


def _require_small_shift(solution: Solution, average: Solution, error: float) -> None:
    """The theorem's condition on theta is a rate. On one sample, its effect is what can be checked."""
    shift = max(solution.bound - average.objective, average.bound - solution.objective)
    if shift > _MOST_SHIFT * error + 1e-9 * abs(average.objective):
        raise OptionError(
            "The interval needs a theta that vanishes faster than one over the root of the sample size. This one "
            f"moves the optimal value by {shift:.3g}, and at most {_MOST_SHIFT:g} of the standard error of "
            f"{error:.3g} is allowed. Lower theta or the shape's radius, or use SAA()."
        )


def _evidence(formulation: Formulation, program: Program, solution: Solution, confidence: float, run: Run) -> Evidence:
    try:
        return evidence_for(formulation, program, solution, confidence, run)
    except NoGrounds as refusal:
        if stop := run.stop_reason():
            raise StoppedError(f"Stopped ({stop}) before the interval was ready. Allow more time.") from None
        raise InfeasibleError(f"The interval needs a finite cost for every decision and outcome. {refusal}") from None
