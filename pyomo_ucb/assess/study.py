"""Replicate the whole procedure on a known distribution, to see how often its certificates hold."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np

from pyomo_ucb import checks, limits
from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.given import program_on
from pyomo_ucb.backends.internals.patches import warnings_silenced
from pyomo_ucb.backends.mpi import SERIAL, Comm
from pyomo_ucb.base_result import BaseResult, on_rank
from pyomo_ucb.certificate import Certificate
from pyomo_ucb.certificates.certify import certified, check_certify, level_of
from pyomo_ucb.errors import DataError, InfeasibleError, OptionError, UnboundedError
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.formulations.constraints.validated import marked_outcomes
from pyomo_ucb.inputs.problem import Problem
from pyomo_ucb.inputs.tables import TableOptions, read_observations
from pyomo_ucb.methods.run.checkpoint import FinePrint
from pyomo_ucb.methods.run.context import Run, start
from pyomo_ucb.methods.run.options import SolveOptions, takes_options
from pyomo_ucb.program.constraints.marks import refuse_marks
from pyomo_ucb.program.constraints.uncertain_constraints import marked_in
from pyomo_ucb.program.data.observations import check_rows
from pyomo_ucb.program.hashes.identity import function_identity
from pyomo_ucb.program.program import Program
from pyomo_ucb.solving.solve import checked_formulations


@dataclass(frozen=True, eq=False)
class Study(BaseResult):
    """How each formulation did on many samples from a known distribution.

    The arrays have a row for each replication and a column for each formulation, and are NaN where one failed.

    Attributes:
        rows: A dict for each formulation. Its `kept`, `true_cost` and `promised` are the means of the arrays below,
            each with a standard error. `certified` counts its certificates, and `failed` the replications in which it
            found no decision.
        promised: The certificate's value or, for a formulation that is not meant to have one, the objective. It is
            NaN where a certificate was withheld.
        true_costs: Each decision's expected cost, or profit, under the true distribution.
        kept: 1 where the claim in `promised` was true, and 0 where it was false.
        size: The number of observations in each sample.
        replications: How many samples were finished.
        sense: "minimize" or "maximize".
        status: "complete", "time_limit" or "interrupted".
        notes: What else you should know of the run.
    """

    rows: list[dict[str, Any]]
    promised: Floats
    true_costs: Floats
    kept: Floats
    size: int
    replications: int
    sense: str
    status: str
    notes: list[str]
    _format = "pyomo_ucb study"


class _Claim(NamedTuple):
    """What one formulation made of one replication's observations."""

    x: Floats
    objective: float
    certificate: Certificate | None


def _judged(
    formulation: Formulation, claim: _Claim | None, test: Program, true_cost: Any, run: Run, is_certified: bool
) -> list[float]:
    """What was claimed, the true cost and its error, whether the claim held, and whether it was certified."""
    if claim is None:
        return [np.nan] * 5
    x, certificate, sense = claim.x, claim.certificate, test.sense
    chance = getattr(formulation, "chance", None)
    marked = marked_in(test, formulation._marked) if formulation._marked else None
    if true_cost is not None:
        with checks.user_code("true_cost"):
            cost, error = sense * float(true_cost(dict(zip(test.first.names, x.tolist(), strict=True)))), 0.0
    else:
        cost, error = _mean_and_error(formulation._costs(test, x, run))
    if certificate is None and is_certified:
        promised = kept = np.nan
    elif marked is None or certificate is None or certificate.subject == "cost":
        limit = claim.objective if certificate is None else sense * certificate.value
        promised, kept = sense * limit, float(cost <= limit + 1e-9 * abs(limit))
    else:
        totals = marked_outcomes(marked, marked.program.batch, x[None], bool(chance)).sum(axis=2)
        level = test.comm.sum(totals).min() / len(test)
        promised, kept = certificate.value, float(level >= certificate.value)
    return [promised, sense * cost, error, kept, certificate is not None]


def _claim(formulation: Formulation, program: Program, run: Run, certify: Any) -> _Claim | None:
    try:
        with warnings_silenced():
            answer = certified(formulation, program, run, certify)
    except (InfeasibleError, UnboundedError):
        return None
    return _Claim(answer.x, answer.objective, answer.certificate)


def _in_waves(function: Callable[[int], Any], count: int, comm: Comm) -> Callable[[int], Any]:
    """`function` made collective: while one rank works on i, the others work on the next few."""
    known: dict[int, Any] = {}

    def of(at: int) -> Any:
        if at not in known:
            mine = at + comm.rank
            known.update(comm.allgather((mine, function(mine) if mine < count else None)))
        return known.pop(at)

    return of


def _is_certified(formulation: Formulation, certify: Any) -> bool:
    """Whether it is meant to come with a certificate, so that without one it has claimed nothing."""
    if certify is not None:
        return level_of(formulation, certify) is not None or formulation._marked is not None
    return bool(getattr(formulation, "confidence", 0)) and getattr(formulation, "threshold", None) is None


def _mean_and_error(values: Floats) -> tuple[float, float]:
    values = values[~np.isnan(values)]
    if len(values) < 2 or np.isinf(values).any():
        return float(values.mean()) if len(values) else np.nan, np.nan
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


@takes_options
def study(
    problem: Problem,
    sampler: Callable[[int, np.random.Generator], object],
    formulations: Iterable[Formulation],
    size: int,
    replications: int = 200,
    test_size: int = 20_000,
    seed: int = 0,
    true_cost: Callable[[dict[str, float]], float] | None = None,
    *,
    certify: float | bool | None = None,
    **options: Unpack[SolveOptions],
) -> Study:
    """Measure formulations on many samples from a distribution that you know.

    Each replication draws a sample, solves it under each formulation, and compares the decision's true cost with its
    certificate.

    Args:
        problem: The model. Its own observations are not used.
        sampler: `sampler(size, rng)` returns that many observations, drawn with the NumPy generator `rng`.
        formulations: Those to measure. They all get the same samples.
        size: The number of observations in each sample.
        replications: How many samples to draw.
        test_size: How many further observations stand for the true distribution.
        seed: The seed of all the samples.
        true_cost: In place of those, the exact expected cost of a decision, which it gets as a dict.
        certify: As for `solve`.
        **options: Those of `solve`.

    Returns:
        A `Study`, with each formulation's mean true cost and the share of its certificates that held.

    Raises:
        DataError: If the sampler returns the wrong number of observations, or values outside the support.
        ModelError: If the model hides its observations, or has constraints across scenarios.
        OptionError: If an argument is not valid.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> def sampler(size, rng):
        ...     return rng.uniform(50, 150, size)
        >>> found = ucb.study(newsvendor(), sampler, [ucb.SAA()], size=20, replications=5, test_size=200)
        >>> found.true_costs.shape
        (5, 1)
    """
    with start(**options) as run:
        listed = checked_formulations(formulations)
        for name, value in (("size", size), ("replications", replications), ("test_size", test_size)):
            checks.count(name, value, most=limits.SCENARIOS)
        checks.count("seed", seed, 0)
        check_certify(certify)
        if not callable(sampler):
            raise OptionError(f"sampler must be a function of (size, rng), not {sampler!r}.")

        def drawn(count: int, stream: int) -> Any:
            with checks.user_code("The sampler"):
                return sampler(count, np.random.default_rng([seed, stream]))

        test = program_on(problem, drawn(test_size, 0), run)
        refuse_marks(test.marks, "study")
        together = test.is_bulky  # if so, each rank evaluates every decision on its share of the test set
        test = test if together else test.serial()
        identities = [part for each in listed for part in each._identity(test)]
        outdates = any(_is_certified(each, certify) for each in listed)  # format 1 has other certificates
        fine_print = FinePrint([*function_identity(true_cost), certify], outdates)
        run.identify(
            lambda: [
                "study",
                test,
                *identities,
                size,
                replications,
                seed,
                true_cost is None,
                fine_print,
            ]
        )

        def claims(at: int) -> list[_Claim | None]:
            rows = read_observations(drawn(size, at + 1), test.columns, TableOptions(), None)[0]
            if len(rows) != size:
                raise DataError(
                    f"The sampler returned {len(rows)} observations when asked for {size}. Return that many."
                )
            check_rows(rows, test.columns, test.support)
            program = test.at(rows, comm=SERIAL)
            found = [_claim(formulation._reseeded(at), program, run.inner(), certify) for formulation in listed]
            program.cache.clear()
            return found

        claims_of = _in_waves(claims, replications, test.comm)

        def replication(at: int) -> list[list[float]]:
            return [
                _judged(formulation, claim, test, true_cost, run.inner(test.comm), _is_certified(formulation, certify))
                for formulation, claim in zip(listed, claims_of(at), strict=True)
            ]

        done = run.replicate(replication, replications, "replications", together=together)
        promised, costs, errors, kept, issued = done.values.transpose(2, 0, 1)
        rows = []
        for at, formulation in enumerate(listed):
            row: dict[str, Any] = {"formulation": repr(formulation)}
            for name, values in (("kept", kept), ("true_cost", costs), ("promised", promised)):
                row[name], row[f"{name}_error"] = _mean_and_error(values[:, at])
            # All replications share the test set, so their error does not average out.
            row["true_cost_error"] = float(np.hypot(row["true_cost_error"], _mean_and_error(errors[:, at])[0]))
            row["certified"], row["failed"] = int(np.nansum(issued[:, at])), int(np.isnan(costs[:, at]).sum())
            rows.append(row)
        found = Study(rows, promised, costs, kept, size, len(kept), test.sense_name, done.status, run.notes)
        return on_rank(found, run.comm.rank)
