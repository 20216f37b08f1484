"""The formulation, the number of scenarios and the gap that `decide` chooses."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ucb.errors import InfeasibleError, SolverError, StoppedError, UnboundedError
from pyomo_ucb.fitting.distribution import FEWEST_ROWS
from pyomo_ucb.fitting.scenarios import default_count
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.formulations.smoothed import Smoothed
from pyomo_ucb.methods.plan.integer.simple_recourse import has_compact_form
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.portion import portion
from pyomo_ucb.program.program import LinearProgram, Program

_PLENTY = 2000  # observations, from which a fitted distribution adds nothing
_NONLINEAR_DRAWS = 128  # each of which is a Pyomo model

# Work is counted in entries of the extensive form, so that the draws are the same on every machine.
_WORK = 1_000_000
_LONG_SEARCH = 5 * _WORK
_INTEGER, _INTEGER_RECOURSE = 5, 100  # times the work: for each integer first-stage variable, and for integer recourse

# The gap in standard errors of the mean cost, of which the sample average's whole regret is only 0.02 to 0.15.
_PRECISION, _PRECISION_WITH_INTEGERS = 0.001, 0.005
_PRECISION_OF_A_LONG_SEARCH = 0.05  # in which most of the gap is in the bound, and not in the decision
_WIDEST_GAP = 0.01
_PILOT_OBSERVATIONS, _PILOT_SHARE = 12, 0.1  # and its share of the time

_TIME_FOR_DRAWS = 0.5  # of what is left after the sample average, since the forecast of the time is rough
_GROWTH, _GROWTH_WITH_INTEGERS = 1.1, 1.5  # the power of the number of scenarios by which the time is taken to grow


@dataclass(frozen=True, repr=False)
class Automatic(Formulation):
    """The decision of `decide`, without its certificate."""

    def _solve(self, program: Program, run: Run) -> Solution:
        return best_decision(program, run, is_gap_free=run.options.gap == type(run.options).gap)[1]


def best_decision(program: Program, run: Run, is_gap_free: bool, share: float = 1.0) -> tuple[Formulation, Solution]:
    """The formulation that is chosen, and its solution within this `share` of the time. Collective.

    If the gap `is_gap_free`, it is widened to a small fraction of the sampling error.
    """
    if program.is_enumerated or not program.equally_likely or len(program) < FEWEST_ROWS:
        return SAA(), SAA()._solve(program, run)
    gap = _statistical_gap(program, run) if is_gap_free else 0.0
    with portion(run, share, gap):
        formulation, solution = _solved(program, run)
    if gap > run.options.gap:
        run.note(
            f"The solve aimed at a gap of {gap:.1g}, a small fraction of the sampling error. Pass gap= for another."
        )
    return formulation if "fit" in solution.details else SAA(), solution  # to which `Smoothed` may fall back


def _solved(program: Program, run: Run) -> tuple[Formulation, Solution]:
    if not (draws := _draws_by_size(program)):
        return SAA(), SAA()._solve(program, run)
    is_open_ended = run.options.time_limit in (None, math.inf) and run.store is None
    # A search that the draws only double would take as long to time as to run, and has a decision whenever it stops.
    if is_open_ended or (draws <= len(program) and is_long_search(program)):
        formulation = _smoothed(program, draws)
        return formulation, formulation._solve(program, run)
    return _solved_in_time(program, draws, run)


def _solved_in_time(program: Program, most: int, run: Run) -> tuple[Formulation, Solution]:
    """The sample average comes first. It shows how many draws there is time for, and gives a decision to start from."""
    section, began = run.section("draws"), run.seconds
    plain = SAA()._solve(program, run)
    if run.stop_reason():
        return SAA(), plain
    saved = section.load()  # a run that resumes must go on with the same scenarios
    draws = int(saved["draws"]) if saved else min(most, _draws_by_time(program, run.seconds - began, run))
    section.save(lambda: {"draws": draws}, force=True)
    if draws < _fewest_draws(program):
        run.note("The time limit was too short for fitted scenarios, so this is the sample average's decision.")
        return SAA(), plain
    if draws < most:
        run.note(f"The time limit allowed {draws:,} fitted scenarios, in place of {most:,}.")

    formulation, log = _smoothed(program, draws), (run.iterations, run.history, run.stages)
    run.iterations, run.history, run.stages, run.start = 0, [], [], plain.x
    try:
        with run.comm.guard():
            return formulation, formulation._solve(program, run)
    except StoppedError:
        run.iterations, run.history, run.stages = log
        run.note("The solve on fitted scenarios was stopped, so this is the sample average's decision.")
        return SAA(), plain


def _smoothed(program: Program, draws: int) -> Smoothed:
    return Smoothed(None if draws == default_count(len(program)) else draws)


def default_smoothed(program: Program) -> Smoothed | None:
    """With as many draws as the program's size allows; None if it has observations enough. Collective."""
    draws = _draws_by_size(program)
    return _smoothed(program, draws) if draws else None


def _fewest_draws(program: Program) -> int:
    """Fewer would hardly change the sample average's decision."""
    return len(program) // 2


def _draws_by_size(program: Program) -> int:
    """As many as a set amount of work allows, and never fewer than there are observations. Collective."""
    count = len(program)
    if count >= _PLENTY:
        return 0
    affordable = _WORK // _work_a_scenario(program.linear()) if program.is_linear else _NONLINEAR_DRAWS
    return min(default_count(count), max(affordable, count))


def is_long_search(program: Program) -> bool:
    """Whether it has integers, and is far too much work for all the draws that `Smoothed` makes. Collective."""
    if not program.is_linear or not program.has_integers:
        return False
    return _work_a_scenario(program.linear()) * default_count(len(program)) > _LONG_SEARCH


def _work_a_scenario(program: LinearProgram) -> int:
    """Its entries in the extensive form, and more for a search that solves it again at every node. Collective."""
    entries = max(program.nonzeros // len(program), 1)
    if program.has_integer_recourse:
        return entries * _INTEGER_RECOURSE
    if not program.has_integers:
        return entries
    return entries * _INTEGER * (1 if has_compact_form(program) else int(program.first.integer.sum()))


def _draws_by_time(program: Program, seconds: float, run: Run) -> int:
    """From the `seconds` that the observations alone took; the least of all ranks. Collective."""
    growth = _GROWTH_WITH_INTEGERS if program.has_integers else _GROWTH
    times = min(_TIME_FOR_DRAWS * max(run.clock.remaining(), 0.0) / max(seconds, 1e-6), 1e6)
    return min(run.comm.allgather(int(len(program) * (times ** (1 / growth) - 1))))


def _statistical_gap(program: Program, run: Run) -> float:
    """A small fraction of the objective's relative sampling error, which a rough solve measures. Collective."""
    if not program.is_linear:
        return 0.0
    some = np.unique(np.linspace(0, len(program) - 1, _PILOT_OBSERVATIONS).astype(int))
    pilot = run.inner(run.comm, gap=_WIDEST_GAP)
    try:
        with run.comm.guard(), portion(pilot, _PILOT_SHARE):
            costs = SAA()._solve(_without_integers(program.linear().take(some)), pilot).costs
    except (InfeasibleError, UnboundedError, SolverError):  # the solve itself says why, if it fails too
        return 0.0
    error, size = float(costs.std()) / math.sqrt(len(program)), abs(float(costs.mean()))
    precision = _PRECISION
    if program.has_integers:
        precision = _PRECISION_OF_A_LONG_SEARCH if is_long_search(program) else _PRECISION_WITH_INTEGERS
    # An objective near 0 may be so by chance. One digit, so that rounding cannot make two runs differ.
    return float(f"{min(precision * error / max(size, float(costs.std()), 1e-300), _WIDEST_GAP):.0e}")


def _without_integers(program: LinearProgram) -> LinearProgram:
    """Collective."""
    first = replace(program.first, integer=np.zeros(len(program.first), dtype=bool))
    if not program.has_integer_recourse:
        return replace(program, first=first)
    return replace(program, first=first, arrays=program.batch.relaxed(), template=None)
