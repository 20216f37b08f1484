"""Cross-fitting: each observation's cost under a decision that was made without it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ucb.ambiguity.base import on_rows
from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.backends.internals.patches import warnings_silenced
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.formulations.automatic import is_long_search
from pyomo_ucb.formulations.base import Formulation, OneTask
from pyomo_ucb.methods.lshaped.cut_model import cut_model, group_count
from pyomo_ucb.methods.minimise import minimise
from pyomo_ucb.methods.recourse.continuous import restarted
from pyomo_ucb.methods.recourse.evaluation import subproblem_opener
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.portion import portion
from pyomo_ucb.methods.run.solvers import decisive_options, is_external
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.program import LinearProgram, Program

_SMALL = 300_000  # nonzeros, up to which the folds start afresh, and so go the same way on any number of ranks
_ONE_SMALL_LP = 20_000  # nonzeros
_MANY_OBSERVATIONS = 400  # from which two folds are as good as more
_PLENTY = 1000  # from which one of the two measures the optimism bias well enough
_SOLVING = 0.6  # of the time that a fold has; the rest is for evaluating its decision
_PRECISION = 0.25  # of the mean's standard error: what the folds' own gaps may add to it
_PRECISION_OF_A_SEARCH = 0.5  # the same for integers, where a gap is mostly in the bound, and a worse decision is safe
_WIDEST_GAP = 0.01


@dataclass(frozen=True)
class CrossFit:
    costs: Floats  # +inf where a fold's decision is infeasible
    folds: int

    def fair_costs(self, own: Floats) -> Floats:
        """Costs that stand for the final decision's on new observations. `own` are its in-sample costs.

        A fold's decision has seen fewer observations than the final one, and is worse. If that loss falls as the root
        of their number, which is the slowest that is usual, this share of the difference is the optimism bias.
        """
        share = 2 / (1 + math.sqrt(self.folds / (self.folds - 1)))
        return own + share * (self.costs - own) if self.costs.mean() > own.mean() else own


def cross_fit(
    formulation: Formulation, program: Program, solution: Solution, is_sorted: bool, run: Run, apart: bool
) -> CrossFit:
    """With `apart`, a fold does not even keep its own observations feasible. Collective."""
    count, is_hurried = len(program), solution.status == "time_limit"
    shares_work = not apart and not is_hurried and _can_share(formulation, program, run)
    is_cheap = _suits_cuts(program.linear(), solution, run) if shares_work else _is_small(program) and not is_hurried
    number = 3 if is_cheap and count < _MANY_OBSERVATIONS else 2
    # Runs of observations, so that dependent neighbours are left out together.
    fold_of = np.arange(count) % number if is_sorted else np.arange(count) * number // count
    # A search over integers takes about as long on half the observations, so two folds would treble the time.
    is_one_enough = not apart and (count >= _PLENTY or is_hurried or (not shares_work and is_long_search(program)))
    held = [fold_of == at for at in range(1 if is_one_enough else number)]
    lighter = formulation._for_folds(count, len(program.first))

    is_search = program.has_integers and not shares_work
    gap = _gap(solution, _PRECISION_OF_A_SEARCH if is_search else _PRECISION / (2 * number - 1), run)
    if is_search and gap > run.options.gap:
        run.note(f"The extra solves for the certificate aimed at a gap of {gap:.1g}, a fraction of the sampling error.")
    if not shares_work:
        costs = _apart(lighter, program, held, run.inner(run.comm, gap=gap))
    elif run.options.method == "auto" and _is_short_and_wide(lighter, program.linear(), count - int(held[0].sum())):
        costs = _one_lp_each(lighter, program, held, run.inner(run.comm, gap=gap, method="extensive"))
    else:
        costs = _sharing_cuts(lighter, program.linear(), solution.x, held, number, gap, run)
    if len(held) < number and np.isfinite(costs[held[0]]).all():
        costs = extended_to_all(costs, solution.costs, held[0])
    return CrossFit(costs, number)


def _gap(solution: Solution, precision: float, run: Run) -> float:
    """The relative gap that amounts to so many standard errors of the mean cost."""
    finite = solution.costs[np.isfinite(solution.costs)]
    slack = precision * float(finite.std()) / math.sqrt(len(solution.costs))
    return max(min(slack / max(abs(solution.objective), 1e-300), _WIDEST_GAP), run.options.gap)


def extended_to_all(costs: Floats, own: Floats, held: Bools) -> Floats:
    """Costs for all observations, from one fold's on those it `held` out. Their mean is `own`'s plus its excess.

    That excess is itself an estimate. Its scatter is kept, and enlarged so that the overall mean is as uncertain.
    """
    excess = costs[held] - own[held]
    extended = own + excess.mean()
    extended[held] += (excess - excess.mean()) / held.mean()
    return extended


def _can_share(formulation: Formulation, program: Program, run: Run) -> bool:
    if program.marks or not program.is_linear or program.linear().own_bounds is not None:
        return False
    # A search that starts from the final decision must close its gap far more tightly to forget the held observations.
    if program.first.integer.any() and not program.linear().has_integer_recourse:
        return False
    if run.options.method == "ph" or is_external(run) or decisive_options(run):
        return False
    return isinstance(formulation, OneTask) and formulation._task(program).program is program


def _suits_cuts(program: LinearProgram, solution: Solution, run: Run) -> bool:
    """Without integers, the method that began the solve counts: which one ends it may vary with the ranks."""
    method = solution.method if program.has_integers or not run.stages else run.stages[0].method
    return method != "extensive" and not program.has_integer_recourse


def _is_small(program: Program) -> bool:
    """Whether it is a small linear program. Collective."""
    if not program.is_linear or program.has_integers:
        return False
    return program.linear().nonzeros <= _ONE_SMALL_LP


def _is_short_and_wide(formulation: Any, program: LinearProgram, kept: int) -> bool:
    """With few observations and many decisions, cuts are slow to close in, and a fold is one small LP. Collective."""
    if len(program) > 5 * len(program.first) or program.nonzeros > _ONE_SMALL_LP or program.has_integers:
        return False
    return all(part.form == "linear" for _, part in formulation._task(program.take(np.arange(kept))).parts)


def _one_lp_each(formulation: Formulation, program: Program, held: list[Bools], run: Run) -> Floats:
    """Each fold's decision is evaluated on the whole program, whose subproblems are set up already. Collective."""
    costs = np.zeros(len(program))
    for rows in held:
        with warnings_silenced():
            x = formulation._solve(program.take(np.flatnonzero(~rows)), run).x
        if run.stop_reason():
            raise StoppedError("A fold was not solved.")
        costs[rows] = formulation._costs(program, x, run)[rows]
    return costs


def _sharing_cuts(
    formulation: Any, program: LinearProgram, x: Floats, held: list[Bools], folds: int, gap: float, run: Run
) -> Floats:
    """Each fold as other weights on the whole program, whose cuts do not depend on the weights.

    A fold starts at the final decision, so one that stops short still leans on what it held out. Near an optimum, a
    gap that is left open hides 2K - 1 times as much of their cost, which is added.
    """
    inner = run.inner(run.comm, gap=gap, max_iterations=None)
    if program.nonzeros <= _SMALL and not program.has_integers:
        program = restarted(program)
        inner = replace(inner, comm=SERIAL)
    inner.sharing = folds > 2
    groups = -(-group_count(program) // folds) * folds  # so that no group of cuts mixes two folds
    groups = min(groups, len(program))
    cuts = cut_model(program, groups, subproblem_opener(inner))
    cuts.radius = min(cuts.radius, 1 / math.sqrt(len(program)))  # about how far a fold's optimum lies from x
    costs = np.zeros(len(program))
    for rows in held:
        kept = np.flatnonzero(~rows)
        task = formulation._task(program.take(kept))
        sets = tuple((share, on_rows(each, kept, len(program))) for share, each in task.sets)
        # Starting at x also renews the cuts of the last fold's held observations, which were idle and may be gone.
        fold = minimise(Task(program, sets, task.terms, x), inner, groups)
        if inner.stop_reason() or not np.isfinite(fold.bound):
            raise StoppedError("A fold was not solved.")
        costs[rows] = fold.costs[rows] + (2 * folds - 1) * (fold.objective - fold.bound)
    return costs


def _apart(formulation: Formulation, program: Program, held: list[Bools], run: Run) -> Floats:
    """Each fold as a program of its own, on one rank unless it is bulky."""
    whole = program.for_folds()

    def fold(at: int) -> Floats:
        inner, costs = run.inner(whole.comm), np.zeros(len(whole))
        # A decision that ran out of time has still not seen the held observations, and so serves.
        with warnings_silenced(), portion(inner, _SOLVING / (len(held) - at)):
            solution = formulation._solve(whole.take(np.flatnonzero(~held[at])), inner)
        others = whole.take(np.flatnonzero(held[at])).following(solution.policy)
        costs[held[at]] = formulation._costs(others, solution.x, inner)
        return costs

    if len(held) == 1:  # `replicate` would drop a fold that ends just after the time limit, within its grace
        run.section("folds")  # so that later steps keep their places in a checkpoint
        with run.comm.guard():
            return run.comm.broadcast(fold(0))
    done = run.replicate(fold, len(held), "folds", together=whole.comm.size > 1)
    if done.status != "complete":
        raise StoppedError("A fold was not solved.")
    return done.values.sum(axis=0)
