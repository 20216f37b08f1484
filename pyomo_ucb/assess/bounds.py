"""Confidence bounds on the true optimum, and on how far a decision is from it (Qian's thesis, chapter 4)."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Literal, Unpack, cast, get_args

import numpy as np
from scipy.special import ndtri, stdtrit

from pyomo_ucb import checks, limits
from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.evaluation import replicated_costs
from pyomo_ucb.assess.given import decision_of, program_on
from pyomo_ucb.assess.resampling import Resampler
from pyomo_ucb.base_result import BaseResult, on_rank
from pyomo_ucb.errors import DataError, InfeasibleError, ModelError, OptionError, StoppedError, UnboundedError
from pyomo_ucb.formulations.base import require_equally_likely
from pyomo_ucb.inputs.decision import Decision
from pyomo_ucb.inputs.problem import Problem, compile_problem
from pyomo_ucb.inputs.reused_rows import seen_before
from pyomo_ucb.inputs.tables.arguments import Data
from pyomo_ucb.methods.minimise import minimise
from pyomo_ucb.methods.run.context import Run, start
from pyomo_ucb.methods.run.options import RunOptions, takes_options
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.constraints.marks import refuse_marks
from pyomo_ucb.program.hashes.identity import all_alike
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.units import units_of

BoundMethod = Literal["bagging", "batching", "single"]
Coupling = Literal["crn", "bonferroni"]
METHODS: tuple[str, ...] = get_args(BoundMethod)
COUPLINGS: tuple[str, ...] = get_args(Coupling)


@dataclass(frozen=True, eq=False)
class Bound(BaseResult):
    """A one-sided confidence bound from `optimum_bound` or `gap_bound`. It is asymptotic.

    Attributes:
        value: The bound. No decision beats a bound on the optimum in expectation, and a decision is no further from
            the best than a bound on its gap.
        estimate: The point estimate from which the bound is measured.
        standard_error: The standard error of that estimate.
        confidence: The level of the bound.
        subject: "optimum" or "gap".
        method: "bagging", "batching" or "single".
        size: How many observations each resample or batch had.
        resamples: How many resamples or batches were solved.
        sense: "minimize" or "maximize".
        status: "complete", or the limit that ended the work early.
        notes: Anything else that you should know.
    """

    value: float
    estimate: float
    standard_error: float
    confidence: float
    subject: str
    method: str
    size: int
    resamples: int
    sense: str
    status: str
    notes: list[str]
    _format = "pyomo_ucb bound"

    def __float__(self) -> float:
        return self.value


@dataclass(frozen=True)
class _Scheme:
    method: str
    confidence: float
    size: int | None
    resamples: int | None
    replace: bool
    seed: int

    def __post_init__(self) -> None:
        checks.choice("method", self.method, METHODS)
        checks.fraction("confidence", self.confidence)
        checks.count("seed", self.seed, 0)
        if self.size is not None:
            checks.count("size", self.size, most=limits.SCENARIOS)
        if self.resamples is not None:
            checks.count("resamples", self.resamples, 2, limits.RESAMPLES)
        if self.method != "bagging" and (self.resamples or self.replace or (self.size and self.method == "single")):
            takes = "only `size`" if self.method == "batching" else "none of size, resamples and replace"
            raise OptionError(f"method={self.method!r} takes {takes}. Leave the others out, or use bagging.")

    def lower(self, program: Program, offsets: Floats, run: Run) -> Bound:
        """A lower bound on the least expected cost less `offsets`, in the minimising sense. Collective."""
        require_equally_likely(program, "A confidence bound")
        if all_alike(program):
            raise DataError("The observations are all alike, or only one, so they support no bound. Give more.")
        count, quantile, status = len(program), ndtri(self.confidence), "complete"
        if self.method == "single":
            size, values = count, np.zeros(1)
            estimate, error = self._single(program, offsets, run)
        elif self.method == "batching":
            size = self.size or max(1, count // int(np.clip(np.sqrt(count), 2, 30)))
            if count // size < 2:
                raise OptionError(
                    f"size={size} makes fewer than two batches of {count} observations. Use at most {count // 2}."
                )
            resampler = Resampler(program, run, size)

            def batch(at: int) -> float:
                weights = (np.arange(count) // size == at) / size
                return resampler.values(weights[None])[0] - weights @ offsets

            done = run.replicate(batch, count // size, "batches", together=resampler.together)
            values, status = _checked(done.values, size, program), done.status
            estimate, error = values.mean(), values.std(ddof=1) / np.sqrt(len(values))
            quantile = stdtrit(len(values) - 1, self.confidence) if len(values) < 30 else quantile
        else:
            size = self.size or count // 2
            values, error, status = self._bagging(program, offsets, size, run)
            estimate = values.mean()
        return Bound(
            value=float(estimate - quantile * error),
            estimate=float(estimate),
            standard_error=float(error),
            confidence=self.confidence,
            subject="optimum",
            method=self.method,
            size=size,
            resamples=len(values),
            sense=program.sense_name,
            status=status,
            notes=run.notes,
        )

    def _single(self, program: Program, offsets: Floats, run: Run) -> tuple[float, float]:
        solution = minimise(Task.of(program), run)
        _checked(np.full(2, solution.bound), len(program), program, stopped=solution.status != "feasible")
        run.note(
            "A single replication can fall well short of its confidence where the sample optimum jumps. Bagging is "
            "safer."
        )
        return solution.bound - offsets.mean(), (solution.costs - offsets).std(ddof=1) / np.sqrt(len(program))

    def _bagging(self, program: Program, offsets: Floats, size: int, run: Run) -> tuple[Floats, float, str]:
        """Algorithm 7: the resamples' optima, and the infinitesimal jackknife's standard error of their mean."""
        count = len(program)
        if size >= count and not self.replace:
            raise OptionError(f"Without replacement, size must be below the {count} observations. About half is best.")
        resamples = self.resamples or min(5 * count * size, max(10_000, 20 * count), limits.RESAMPLES)
        resampler = Resampler(program, run, size)
        chunk = min(resamples, 1 + 2**17 // count if resampler.quick else 1 + resamples // 1000)

        def weights(at: int) -> Floats:
            random, rows = np.random.default_rng([self.seed, at]), min(chunk, resamples - at * chunk)
            if self.replace:
                return random.multinomial(size, np.full(count, 1 / count), rows) / size
            return random.permuted(np.tile((np.arange(count) < size) / size, (rows, 1)), axis=1)

        def solved(at: int) -> Floats:
            drawn = weights(at)
            return np.pad(resampler.values(drawn) - drawn @ offsets, (0, chunk - len(drawn)))

        done = run.replicate(solved, -(-resamples // chunk), "rounds of resamples", together=resampler.together)
        values = _checked(done.values.ravel()[:resamples], size, program)
        parts = np.split(values - values.mean(), np.arange(1, len(done.values)) * chunk)
        covariances = sum(part @ (weights(at) - 1 / count) for at, part in enumerate(parts)) * size / len(values)
        if len(values) < 10 * count:
            run.note(f"With few resamples, the bound is looser than it need be. {20 * count:,} would tighten it.")
        return values, float(np.linalg.norm(covariances)) * (1 if self.replace else count / (count - size)), done.status


def _checked(values: Floats, size: int, program: Program, stopped: bool = False) -> Floats:
    if len(values) < 2 or (stopped and not np.isfinite(values).all()):
        raise StoppedError("Stopped before there was enough for a bound. Allow more time.")
    if not np.isfinite(values).all():
        if not program.is_linear:
            raise ModelError(
                "A bound on the optimum needs global optima, and this model is not proved convex and bounded."
            )
        raise UnboundedError(f"A sample of {size} observations is unbounded. Raise `size`, or bound the variables.")
    return values


@takes_options
def optimum_bound(
    problem: Problem,
    method: BoundMethod = "bagging",
    confidence: float = 0.95,
    size: int | None = None,
    resamples: int | None = None,
    replace: bool = False,
    seed: int = 0,
    **options: Unpack[RunOptions],
) -> Bound:
    """Bound the least expected cost that any decision has from below; for a maximiser, the best profit from above.

    Args:
        problem: An annotated model, or another problem with its observations.
        method: "bagging" solves many random resamples, and is the tightest. "batching" solves disjoint batches, and
            "single" solves the whole sample once.
        confidence: The level of the bound.
        size: How many observations a resample or a batch has. A resample has half of them by default.
        resamples: How many resamples bagging solves. The default is 5 times the observations times `size`, but no more
            than 10,000 or 20 for each observation, whichever is larger.
        replace: Whether bagging draws with replacement.
        seed: The seed of the draws.
        **options: The options of `solve` but for `method`, such as `time_limit` and `checkpoint`.

    Returns:
        The bound, which `float` converts to its value.

    Raises:
        DataError: If the observations are too few, or are not equally likely.
        ModelError: If the model is nonlinear and cannot be proved convex.
        UnboundedError: If a resample is unbounded.
        OptionError: If an argument is out of range, or does not go with `method`.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> bound = ucb.optimum_bound(newsvendor(), resamples=400)
        >>> bound.value > ucb.solve(newsvendor()).objective
        True
    """
    with start(**options) as run:
        scheme, program = (
            _Scheme(method, confidence, size, resamples, replace, seed),
            program_on(problem, None, run),
        )
        refuse_marks(program.marks, "optimum_bound")
        run.identify(lambda: ["optimum", program, scheme])
        return on_rank(_signed(scheme.lower(program, np.zeros(len(program)), run), program.sense), run.comm.rank)


def _signed(bound: Bound, sign: int, shift: float = 0.0, **changes: Any) -> Bound:
    return replace(bound, value=sign * bound.value + shift, estimate=sign * bound.estimate + shift, **changes)


@takes_options
def gap_bound(
    problem: Problem,
    first_stage: Decision,
    data: Data | None = None,
    method: BoundMethod = "bagging",
    confidence: float = 0.95,
    size: int | None = None,
    resamples: int | None = None,
    replace: bool = False,
    seed: int = 0,
    coupling: Coupling = "crn",
    **options: Unpack[RunOptions],
) -> Bound:
    """Bound how much worse a decision is than the best one, in expectation.

    Args:
        problem: An annotated model, or another problem with its observations.
        first_stage: The decision, as a dict by variable name, a result, or the path of a file that holds one.
        data: Observations that took no part in choosing the decision. By default they are the problem's own.
        method: "bagging" solves many random resamples, and is the tightest. "batching" solves disjoint batches, and
            "single" solves the whole sample once.
        confidence: The level of the bound.
        size: How many observations a resample or a batch has. A resample has half of them by default.
        resamples: How many resamples bagging solves. The default is 5 times the observations times `size`, but no more
            than 10,000 or 20 for each observation, whichever is larger.
        replace: Whether bagging draws with replacement.
        seed: The seed of the draws.
        coupling: "crn" (common random numbers) bounds the difference directly. "bonferroni" bounds the decision's cost
            on `data`, and the optimum on those and the problem's own observations together.
        **options: The options of `solve` but for `method`, such as `time_limit` and `checkpoint`.

    Returns:
        The bound, which `float` converts to its value.

    Raises:
        DataError: If the observations chose the decision, are too few, or are not equally likely.
        InfeasibleError: If the decision has no feasible recourse in some observation.
        OptionError: If an argument is out of range, or does not go with `method`.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> ucb.gap_bound(newsvendor(), {"order": 60}, resamples=400).value > 100
        True
    """
    with start(**options) as run:
        method, coupling = ("bagging", cast(Coupling, method)) if method in COUPLINGS else (method, coupling)
        checks.choice("coupling", coupling, COUPLINGS)
        scheme, program = _Scheme(method, confidence, size, resamples, replace, seed), program_on(problem, data, run)
        refuse_marks(program.marks, "gap_bound")
        x, trained_on = decision_of(program, first_stage)
        earlier = (
            compile_problem(problem, run.comm)
            if data is not None and coupling == "bonferroni" and len(problem)
            else None
        )
        run.identify(lambda: ["gap", program, earlier and earlier, x, scheme, coupling])
        costs = _unseen_costs(program, x, trained_on, run)
        if coupling == "crn":
            bound = _signed(scheme.lower(program, costs, run), -1, subject="gap")
        else:
            bound = _bonferroni(scheme, program, earlier, costs, run)
        return on_rank(bound, run.comm.rank)


def _bonferroni(scheme: _Scheme, program: Program, earlier: Program | None, costs: Floats, run: Run) -> Bound:
    for each in (program, earlier or program):
        require_equally_likely(each, "A confidence bound")
    if len(program) < 2:
        raise DataError("One observation supports no bound. Give more.")
    level = (1 + scheme.confidence) / 2
    pooled = program if earlier is None else earlier.then(program)
    lower = replace(scheme, confidence=level).lower(pooled, np.zeros(len(pooled)), run)
    error = float(costs.std(ddof=1) / np.sqrt(len(costs)))
    gap = _signed(lower, -1, float(costs.mean()), subject="gap", confidence=scheme.confidence)
    value = max(gap.value + float(ndtri(level)) * error, 0.0)
    return replace(gap, value=value, standard_error=lower.standard_error + error)


def _unseen_costs(program: Program, x: Floats, trained_on: str, run: Run) -> Floats:
    """The decision's costs, once it is clear that these rows did not choose it."""
    why = "The observations that chose the decision would understate its distance from the best."
    if reused := int(seen_before(program, trained_on).sum()):
        raise DataError(f"{why} Here {reused} of the {len(program)} observations are the same. Pass new ones as data=.")
    costs, status = replicated_costs(program, x, run)
    if status != "complete":
        raise StoppedError(f"Stopped ({status}) before the decision was evaluated. Allow more time.")
    if costs.max() == np.inf:
        raise InfeasibleError(
            f"The decision has no feasible recourse in {program.name(int(costs.argmax()))}, so its gap is infinite."
        )
    if not trained_on:
        best = minimise(Task.of(program), run.inner(run.comm))
        if units_of(program).tolerances(run.options.gap).closes(float(program.probabilities @ costs), best.objective):
            run.note(f"The decision is optimal for these very observations: was it chosen on them? {why}")
            if run.comm.rank == 0:
                warnings.warn(run.notes[-1], stacklevel=4)
    return costs
