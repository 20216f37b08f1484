"""What it is worth to model the uncertainty, to know the outcome beforehand, or to observe it once more."""

from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from pyomo_ucb import checks
from pyomo_ucb.ambiguity.off_sample.box import spread_over
from pyomo_ucb.ambiguity.weights.thresholds import fit_threshold
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.assess.resampling import Resampler
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.base_result import BaseResult, on_rank
from pyomo_ucb.certificate import Certificate
from pyomo_ucb.certificates.certify import NoGrounds, certified, check_certify, evidence_for, level_of
from pyomo_ucb.errors import InfeasibleError, ModelError, OptionError, StoppedError, UnboundedError
from pyomo_ucb.formulations.base import Formulation, require_equally_likely
from pyomo_ucb.formulations.convex_cost import ConvexCost
from pyomo_ucb.formulations.robust_saa.formulation import RobustSAA
from pyomo_ucb.inputs.problem import Problem, compile_problem
from pyomo_ucb.methods.minimise import minimise
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.run.checkpoint import FinePrint
from pyomo_ucb.methods.run.context import Run, start
from pyomo_ucb.methods.run.options import SolveOptions, takes_options
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.constraints.marks import refuse_marks
from pyomo_ucb.program.program import Program
from pyomo_ucb.solving.solve import checked_formulations


@dataclass(frozen=True, eq=False)
class ValueOfInformation(BaseResult):
    """What it is worth to model the uncertainty, and to know the outcome beforehand.

    The three means are over the problem's own scenarios, in the model's own sense.

    Attributes:
        vss: The value of the stochastic solution: how much better `stochastic` is than `mean_value`.
        evpi: The expected value of perfect information: how much better `wait_and_see` is than `stochastic`.
        stochastic: The mean cost of SAA's decision.
        mean_value: The mean cost of the decision that is best for the mean scenario.
        wait_and_see: The mean cost if each scenario were known before deciding.
        sense: "minimize" or "maximize".
        notes: Anything else that you should know.
    """

    vss: float
    evpi: float
    stochastic: float
    mean_value: float
    wait_and_see: float
    sense: str
    notes: list[str]
    _format = "pyomo_ucb value of information"


def _mean_scenario(program: Program) -> Program:
    """As a serial program. Collective."""
    weights = program.probabilities / program.probabilities.sum()
    if program.observations is not None:
        return program.at((weights @ program.data)[None], comm=SERIAL)
    program = program.linear().opened()
    return replace(
        program.take([0], SERIAL), arrays=program.mean_scenario(weights), label=lambda _: "the mean scenario"
    )


def _wait_and_see(program: Program, run: Run) -> float:
    """Each rank solves its own scenarios, one at a time. Collective."""
    likely, owned = np.flatnonzero(program.probabilities), program.owned
    own = program.take(slice(owned.start, owned.stop), SERIAL) if program.comm.size > 1 else program
    resampler = Resampler(own, run, 1) if len(own) and own.is_linear else None

    def alone(at: int) -> float:
        place = likely[at] - owned.start
        if resampler is None:  # a local optimum has no bound, but is what the other two figures are
            return minimise(Task.of(own.take([place])), run.inner()).objective
        return resampler.values(np.eye(1, len(own), place))[0]

    mine = range(*np.searchsorted(likely, [owned.start, owned.stop]))
    done = run.replicate(alone, len(likely), "scenarios", mine=mine)
    if done.status != "complete":
        raise StoppedError(f"Stopped ({done.status}) before every scenario was solved. Allow more time.")
    return float(program.probabilities[likely] @ done.values)


@takes_options
def value_of_information(problem: Problem, **options: Unpack[SolveOptions]) -> ValueOfInformation:
    """Find the value of the stochastic solution (VSS) and the expected value of perfect information (EVPI).

    Args:
        problem: An annotated model, or another problem with its observations.
        **options: The options of `solve`, such as `time_limit` and `checkpoint`.

    Returns:
        The two values, and the three mean costs that they compare.

    Raises:
        InfeasibleError: If no decision is feasible in every scenario.
        SolverError: If a limit is reached before every scenario is solved.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> value = ucb.value_of_information(newsvendor())
        >>> 0 <= value.vss < value.evpi
        True
    """
    with start(**options) as run:
        program = compile_problem(problem, run.comm)
        refuse_marks(program.marks, "value_of_information")
        run.identify(lambda: ["information", program])
        best = minimise(Task.of(program), run)
        if best.status != "optimal":
            run.note(f"The stochastic problem ended {best.status}, with a gap of {best.gap:.2g}.")
        try:
            x = minimise(Task.of(_mean_scenario(program)), run.inner()).x
        except (InfeasibleError, UnboundedError) as error:
            run.note(f"The mean scenario gives no decision. {error}")
            planned = np.inf
        else:
            costs = total_costs(program, run.comm.broadcast(x), run)
            planned = float(program.probabilities @ costs) if costs.max() < np.inf else np.inf
            if planned == np.inf:
                run.note(f"The mean scenario's decision is infeasible in {program.name(int(costs.argmax()))}.")
        known = _wait_and_see(program, run)
        gains = max(planned - best.objective, 0.0), max(best.objective - known, 0.0)
        means = [program.sense * each for each in (best.objective, planned, known)]
        return on_rank(
            ValueOfInformation(*gains, means[0], means[1], means[2], program.sense_name, run.notes), run.comm.rank
        )


@dataclass(frozen=True, eq=False)
class PriceOfData(BaseResult):
    """What one more observation is worth.

    Attributes:
        value: How much one more observation is expected to improve the certificate.
        standard_error: The standard error of `value`.
        certified: The certificate's value now.
        subject: What the certificate bounds, such as "cost".
        samples: How many added observations were tried.
        status: "complete", or the limit that ended the work early.
        notes: Anything else that you should know.
        approximation: The same value by the paper's closed form (eq. 42). It is None except for Robust SAA's "ks" test
            on one bounded Param.
    """

    value: float
    standard_error: float
    certified: float
    subject: str
    samples: int
    status: str
    notes: list[str]
    approximation: float | None = None
    _format = "pyomo_ucb price of data"

    def __float__(self) -> float:
        return self.value


def _no_price(formulation: Formulation, why: str) -> OptionError:
    return OptionError(f"price_of_data needs a certified value, and {formulation!r} gives none here. {why}")


def _signed_value(certificate: Certificate | None, formulation: Formulation, program: Program, run: Run) -> float:
    """So that lower is better."""
    if certificate is None or certificate.subject == "expectation":
        raise _no_price(formulation, " ".join(run.notes) or "Use APUB or RobustSAA, or pass certify=0.95.")
    return certificate.value * (program.sense if certificate.subject == "cost" else -1)


def _by_evidence(program: Program, formulation: Formulation, level: float, rows: Ints, run: Run) -> PriceOfData:
    """A row that is counted twice would reach its own fold's decision, so its cost is counted twice instead."""
    solution = formulation._solve(program, run)
    try:
        evidence = evidence_for(formulation, program, solution, level, run)
    except NoGrounds as refusal:
        raise _no_price(formulation, str(refusal)) from None
    now, costs = evidence.bound(level), evidence.costs
    gains = np.array([now - replace(evidence, costs=np.append(costs, costs[row])).bound(level) for row in rows])
    # The decision's loss for want of data is about half of its flattery, and falls as one over the rows.
    gains += (costs.mean() - solution.costs.mean()) / 2 / (len(costs) + 1)
    error = _error(gains, 1 - len(gains) / len(costs))
    return PriceOfData(float(gains.mean()), error, program.sense * now, "cost", len(gains), "complete", run.notes)


def _by_solving(program: Program, formulation: Formulation, rows: Ints, run: Run) -> PriceOfData:
    answer = certified(formulation, program, run)
    certificate = answer.certificate
    now, count = _signed_value(certificate, formulation, program, run), len(program)
    whole = program if program.is_bulky else program.serial()
    assert certificate is not None

    def value(sample: Program, drawn: Formulation) -> float:
        inner = run.inner(whole.comm)
        return _signed_value(drawn._solve(sample, inner).certificate, drawn, sample, inner)

    def gain(at: int) -> float:
        # A formulation's own random draws would swamp the gain, unless they too are averaged over.
        drawn = formulation._reseeded(at + 1)
        before = now if drawn is formulation else value(replace(whole), drawn)
        return before - value(whole.take(np.append(np.arange(count), rows[at])), drawn)

    done = run.replicate(gain, len(rows), "added observations", together=program.is_bulky)
    gains, is_exact = done.values, formulation._reseeded(1) is formulation
    error = _error(gains, 1 - len(gains) / count if is_exact else 1.0)
    figures = float(gains.mean()), error, certificate.value
    approximation = _by_closed_form(program, formulation, answer.x)
    if approximation is not None:
        run.note(f"As a check, a closed form gives {approximation:.3g}. It tends to be high on few observations.")
    return PriceOfData(*figures, certificate.subject, len(gains), done.status, run.notes, approximation)


def _by_closed_form(program: Program, formulation: Formulation, x: Floats) -> float | None:
    """Eq. 42: as the band narrows, mass leaves the support's two ends for where the cost is lowest.

    The paper's newsvendor costs nothing there. For any other convex cost, that lowest cost is taken off.
    """
    if not isinstance(formulation, RobustSAA) or formulation.test != "ks" or len(program.columns) != 1:
        return None
    ends = np.concatenate(program.support)
    try:
        parts = ConvexCost(program, "The closed form", "").pieces
    except ModelError:  # the cost is concave, or has too many pieces
        return None
    if len(parts) != 1 or not np.isfinite(ends).all():
        return None
    lines = parts[0].at(x)
    at_ends = (lines[:, :1] + lines[:, 1:] * ends).max(axis=0)
    lowest = at_ends.max() - spread_over(parts[0], x, program.support)
    now, then = (fit_threshold("ks", len(program) + more, formulation.confidence, 0) for more in (0, 1))
    return float((now - then) * (at_ends - lowest).sum())


def _error(gains: Floats, unsampled: float) -> float:
    return float(np.sqrt(gains.var(ddof=1) * unsampled / len(gains))) if len(gains) > 1 else np.inf


@takes_options
def price_of_data(
    problem: Problem,
    formulation: Formulation,
    samples: int | None = None,
    seed: int = 0,
    *,
    certify: float | None = None,
    **options: Unpack[SolveOptions],
) -> PriceOfData:
    """Estimate how much one more observation would improve a certificate (Bertsimas, Gupta and Kallus, eq. 41).

    The certificate is found again with each observation counted twice in turn.

    Args:
        problem: An annotated model, or another problem with its observations.
        formulation: One that has a certificate, or any other together with `certify`.
        samples: How many observations to try, drawn at random. By default all are tried, up to 200.
        seed: The seed of that draw.
        certify: A confidence, as for `solve`.
        **options: The options of `solve`, such as `time_limit` and `checkpoint`.

    Returns:
        The estimate, which `float` converts to its value.

    Raises:
        OptionError: If the formulation gives no certificate on these observations.
        DataError: If the observations are not equally likely.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> ucb.price_of_data(newsvendor(), ucb.RobustSAA("ks"), samples=10).samples
        10
    """
    with start(**options) as run:
        checked_formulations([formulation])
        check_certify(certify)
        checks.count("samples", 1 if samples is None else samples)
        checks.count("seed", seed, 0)
        program = compile_problem(problem, run.comm)
        refuse_marks(program.marks, "price_of_data")
        require_equally_likely(program, "price_of_data")
        level = level_of(formulation, certify)
        parts = ["price", program, *formulation._identity(program), samples, seed]
        run.identify(lambda: [*parts, FinePrint([level])])
        rows = np.random.default_rng(seed).permutation(len(program))[: samples or 200]
        if level is None:
            return on_rank(_by_solving(program, formulation, rows, run), run.comm.rank)
        return on_rank(_by_evidence(program, formulation, level, rows, run), run.comm.rank)
