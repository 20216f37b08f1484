"""Run a formulation on a problem."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.base_result import Path, on_rank
from pyomo_ucb.certificates.certify import certified, check_certify
from pyomo_ucb.certificates.evidence import forecast_of
from pyomo_ucb.checks import keywords_checked
from pyomo_ucb.errors import OptionError, StoppedError
from pyomo_ucb.explain.explanation import Explanation
from pyomo_ucb.explain.what_if import blaming_fix, prepared
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.inputs.decision import Values
from pyomo_ucb.inputs.features.history import history_of, notes_on_the_period
from pyomo_ucb.inputs.problem import Problem, compile_problem
from pyomo_ucb.inputs.reused_rows import row_hashes
from pyomo_ucb.methods.run import context
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.options import Communicator, Method, Options, SolveOptions, takes_options
from pyomo_ucb.methods.run.progress import Iteration
from pyomo_ucb.program.program import Program, without_cache
from pyomo_ucb.result import Result
from pyomo_ucb.solving.service.unmarked import note_unmarked

_FEWEST = 10  # scenarios that are taken for a sample


@keywords_checked
def solve(
    problem: Problem,
    formulation: Formulation | None = None,
    *,
    method: Method = "auto",
    gap: float = 1e-6,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[Iteration], object] | None = None,
    comm: Communicator | None = None,
    batch_size: int | None = None,
    rho: float | None = None,
    sigma: float | None = None,
    certify: float | bool | None = None,
    fallback: bool = True,
    fix: Values | None = None,
    start: Values | Result | Path | None = None,
) -> Result:
    """Find the best decision under a formulation. Under mpiexec, all ranks get the same result.

    Args:
        problem: What `annotate`, `from_builder`, `from_creator` or a reader returned, or an annotated model.
        formulation: What to optimise, such as `APUB()`. By default it is `SAA()`.
        method: "auto", "extensive", "lshaped" or "ph".
        gap: The relative distance between the objective and the proved bound at which to stop.
        time_limit: The seconds after which to stop with the best decision so far.
        max_iterations: The iterations after which to do the same.
        solver: Any Pyomo solver's name. By default it is HiGHS.
        solver_options: That solver's own options, by name.
        checkpoint: A file that is kept up to date, and from which the same call resumes.
        progress: True for a log on standard error, False for none, or a function that gets each iteration.
            By default only a long run is logged.
        comm: An mpi4py communicator. By default all ranks take part.
        batch_size: The number of scenarios in a subproblem of progressive hedging, which otherwise chooses it.
        rho: Progressive hedging's penalty on the decision.
        sigma: Progressive hedging's penalty on the scenarios' costs.
        certify: A confidence, for a certificate that is earned out of sample, whatever the formulation; or False for
            none. By default APUB has that one, SAA and TRO have none, and the others have their own.
        fallback: False to run the named method and nothing else, even if it stalls or its numbers fail.
        fix: First-stage variables to hold, for a what-if: a dict from a variable or its name to a value. An indexed
            variable takes one value for all its entries, or a dict by index.
        start: A decision to start from: such a dict, an earlier result, or the file of one.

    Returns:
        The decision, with its objective, its proved bound and any certificate.

    Raises:
        OptionError: An option is unknown or out of range.
        ModelError: The model is malformed, or the formulation or method cannot take it.
        DataError: The observations, `fix` or `start` cannot be used.
        InfeasibleError: No decision meets the constraints.
        UnboundedError: The objective improves without limit.
        SolverError: The solver is missing or fails, or a limit came before any decision was found.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> result = ucb.solve(newsvendor(), ucb.APUB(0.9))
        >>> result.status, result.certificate.confidence
        ('optimal', 0.9)
        >>> round(ucb.solve(newsvendor(), fix={"order": 10}).objective)
        60
    """
    options = {name: value for name, value in locals().items() if name not in ("problem", "formulation")}
    return sweep(problem, [SAA() if formulation is None else formulation], **options)[0]


@takes_options
def sweep(
    problem: Problem,
    formulations: Iterable[Formulation],
    *,
    certify: float | bool | None = None,
    fix: Values | None = None,
    start: Values | Result | Path | None = None,
    **options: Unpack[SolveOptions],
) -> list[Result]:
    """Solve under each formulation in turn, sharing the compiled model, bases and cuts.

    Args:
        problem: As for `solve`.
        formulations: At least one.
        certify: As for `solve`.
        fix: As for `solve`.
        start: As for `solve`.
        **options: Those of `solve`. `time_limit` is for the whole sweep.

    Returns:
        A result for each formulation. Once the time is up, each one that is left gets a single iteration for about a
        second more. The list then ends, and its last result has a note that says so.

    Raises:
        OptionError: An option is out of range, or `formulations` holds something else.
        Error: Any that `solve` raises.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> plain, cautious = ucb.sweep(newsvendor(), [ucb.SAA(), ucb.TRO(1, ucb.WorstCase())])
        >>> cautious.first_stage["order"] < plain.first_stage["order"]
        True
    """
    with context.start(**options) as run:
        chosen = checked_formulations(formulations)
        check_certify(certify)
        program = prepared(compile_problem(problem, run.comm), run, fix, start)
        run.identify(lambda: [program, *(part for each in chosen for part in each._identity(program))])
        run.sharing = len(chosen) > 3
        results: list[Result] = []
        try:
            with blaming_fix(program), run.comm.guard():
                for formulation in chosen:
                    results.append(result_of(program, formulation, run, certify))
        except StoppedError:
            if not results:
                raise
            results[-1].notes.append(f"The sweep was stopped after {len(results)} of {len(chosen)} formulations.")
        finally:
            program.cache.clear()
        return results


def checked_formulations(formulations: Any) -> list[Formulation]:
    chosen = list(formulations) if isinstance(formulations, Iterable) else None
    if not chosen:
        raise OptionError("Give a list of at least one formulation, such as [SAA(), APUB()].")
    for each in chosen:
        if not isinstance(each, Formulation):
            hint = f"{each.__name__}()" if isinstance(each, type) else "SAA() or APUB(confidence=0.95)"
            raise OptionError(f"{each!r} is not a formulation. Pass one such as {hint}.")
    return chosen


def result_of(program: Program, formulation: Formulation, run: Run, certify: Any = None) -> Result:
    """Solve, and put the solution back in the user's sense and names. Collective."""
    began = run.begin(program.sense, [*program.notes, *notes_on_the_period(program.source, program.observations)])
    solution = certified(formulation, program, run, certify)
    return to_result(program, solution, repr(formulation), run, began, formulation)


def to_result(
    program: Program,
    solution: Solution,
    label: str,
    run: Run,
    began: float = 0.0,
    formulation: Formulation | None = None,
) -> Result:
    """Where the solution has no extensive form, its duals come from solving `formulation` again. Collective."""
    note_unmarked(solution, run)
    if not run.stages:  # a formulation with a search of its own, outside the solve plan
        reason = "The formulation solves its own series of models."
        run.record_stage(solution.method, reason, run.seconds - began, solution.objective, solution.bound)
    sense, explanation = program.sense, Explanation(program, solution, formulation, run)
    light, error = without_cache(program), _standard_error(program, solution.costs)
    history = history_of(program.source)
    result = Result(
        status=solution.status,
        first_stage=dict(zip(program.first.names, (solution.x + 0.0).tolist(), strict=True)),
        objective=float(sense * solution.objective + 0.0),
        bound=float(sense * solution.bound + 0.0),
        gap=float(solution.gap),
        iterations=run.iterations,
        costs=sense * solution.costs + 0.0,
        weights=None if solution.weights is None else solution.weights.copy(),
        certificate=solution.certificate and solution.certificate.rounded(error),
        sense=program.sense_name,
        formulation=label,
        method=solution.method,
        seconds=run.seconds - began,
        probabilities=program.probabilities.copy(),
        scenarios=list(map(str, program.names)),
        notes=list(run.notes),
        history=[list(map(float, step)) for step in run.history],
        details=solution.details,
        trained_on=program.cache.get("rows", lambda: row_hashes(program)),
        standard_error=error,
        reading=history.table.reading if history else "",
        times=_times(program, solution),
        stages=list(run.stages),
        service_levels=list(solution.service_levels),
        policy=solution.policy,
        _recourse=solution.recourse,
        _baseline=None if solution.status == "interrupted" else _lazy_baseline(light, run.options, explanation),
        _explanation=explanation,
        _observation=light.observation,
    )
    if run.comm.size > 1:  # the ranks' clocks differ, and only rank 0 knows whether the checkpoint was written
        own = {name: getattr(result, name) for name in ("seconds", "history", "stages", "notes")}
        result = replace(result, **run.comm.broadcast(own))
    return on_rank(result, run.comm.rank)


def _times(program: Program, solution: Solution) -> list[str]:
    """Of the observations that have a cost. A forecast's scenarios never happened, and so have none."""
    history = history_of(program.source)
    if history is None or not history.times or forecast_of(program) is not None:
        return []
    if "rows" in solution.details:
        return [history.times[row] for row in solution.details["rows"]]
    return list(history.times) if len(history.times) == len(program) else []


def _standard_error(program: Program, costs: Floats) -> float:
    if program.is_enumerated or not program.equally_likely or len(costs) < _FEWEST or not np.isfinite(costs).all():
        return np.nan
    return float(costs.std(ddof=1) / np.sqrt(len(costs)))


def _lazy_baseline(program: Program, options: Options, explanation: Explanation) -> Callable[[], Result] | None:
    """Solves SAA on one rank, should a report ask for it; None if this rank does not hold all the scenarios.

    It is solved as the user's formulation was, in what that has left of the time limit.
    """
    if program.is_spread:
        return None

    @functools.cache
    def baseline() -> Result:
        if explanation.seconds_left <= 0:
            raise StoppedError("The time limit was reached before SAA could be solved for comparison.")
        changed = {"time_limit": explanation.seconds_left, "checkpoint": None, "progress": False}
        with explanation.timed(), context.start(SERIAL, **(vars(options) | changed)) as run:
            return result_of(replace(program, comm=SERIAL), SAA(), run)

    return baseline
