"""Tighten each marked constraint by the least margin with which its confidence bound meets the target."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.backends.internals.patches import warnings_silenced
from pyomo_ucb.certificate import percent
from pyomo_ucb.certificates.grounds import NoGrounds
from pyomo_ucb.errors import InfeasibleError, StoppedError
from pyomo_ucb.formulations.automatic import best_decision
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.methods.coupled.unmet import UnmetError
from pyomo_ucb.methods.recourse.marked.levels import level_at, levels_of
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.methods.recourse.marked.policy import recourse_with
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.program.constraints.requirements import marked_program
from pyomo_ucb.program.program import Program
from pyomo_ucb.solving.service.bounds import LevelBounds, cross_fitted

_MOST_RISES, _MOST_RETURNS = 10, 3  # solves until every bound is met, and then to take back what was too much
_NEAR = 0.03  # of a margin: a bound that passes its target by less is near enough
_APPROACH = 0.7  # of the way to the highest margin, in one step
_USUAL_CONFIDENCE = 0.95
_GAP = 1e-4  # the least at which these solves stop, unless the user names one


@dataclass(frozen=True)
class _Trial:
    margins: Floats
    program: Program  # with those margins
    solution: Solution
    outcomes: Outcomes  # on the observations, under the solution's policy
    bounds: Floats  # at most 0 where the requirement is certified
    run: Run


def economical(program: Program) -> Program:
    """The program whose policy serves no more than it must, even where the recourse is indifferent."""
    return replace(program, marks=tuple(replace(mark, is_economical=True) for mark in program.marks))


def decision_with_margins(program: Program, run: Run) -> Solution:
    """The decision of `decide` for a marked program at its default confidence, without the cost's certificate."""
    formulation, plain = best_decision(economical(program), run, is_gap_free=True)
    return with_margins(formulation, economical(program), plain, _USUAL_CONFIDENCE, run, is_gap_free=True)[1]


def with_margins(
    formulation: Formulation, program: Program, plain: Solution, confidence: float, run: Run, is_gap_free: bool
) -> tuple[Program, Solution]:
    """The tightened program, and its solution with certified levels. `plain` is the one without margins. Collective."""
    search = _MarginSearch(formulation, program, confidence, run, max(run.options.gap, _GAP * is_gap_free))
    try:
        with run.comm.guard():
            search.run(plain)
    except NoGrounds as refusal:
        run.note(f"The marked constraints got no safety margin, and are not certified. {refusal}")
        return program, plain
    except StoppedError:
        run.note("The run was stopped while it was finding the safety margins. Allow more time.")
    if (best := search.best) is None:
        return program, plain
    if best.run is not run:
        run.iterations, run.history, run.stages = best.run.iterations, best.run.history, best.run.stages
        for note in best.run.notes:
            run.note(note)
    return best.program, search.certified(best, plain)


class _MarginSearch:
    def __init__(self, formulation: Formulation, program: Program, confidence: float, run: Run, gap: float) -> None:
        self._formulation, self._program, self._confidence = formulation, program, confidence
        self._run, self._gap = run, gap
        self._marked = marked_program(program)
        self._requirements = self._marked.requirements
        self._is_chance: Bools = np.array([each.kind == "chance" for each in self._requirements])
        self._tails = np.array([each.tail for each in self._requirements])
        # With no failure at all, this much of a probability is still left in doubt.
        doubt = 1 - (1 - confidence) ** (1 / len(program))
        self._goals = np.where(self._is_chance & (doubt > self._tails), 1.1 * doubt - self._tails, 0.0)
        self._highest = np.full(len(self._goals), np.inf)  # margins, beyond which there is no decision
        # The decisions of one variable are ordered, so that the first to pass has gained nothing from the choice.
        self._needs_folds = (program.first.lower < program.first.upper).sum() > 1
        self._trials: list[_Trial] = []

    @property
    def best(self) -> _Trial | None:
        """The cheapest trial that meets every goal; or else the one that comes nearest."""
        passed = [trial for trial in self._trials if self._passes(trial)]
        if passed:
            return min(passed, key=lambda trial: trial.solution.objective)
        sizes = np.array([1.0 if r.kind == "chance" else self._marked.sizes[r.side] for r in self._requirements])
        return min(self._trials, key=lambda trial: np.maximum(trial.bounds / sizes, 0.0).sum(), default=None)

    def _passes(self, trial: _Trial) -> bool:
        return bool((trial.bounds <= self._goals).all())

    def run(self, plain: Solution) -> None:
        last = self._judged(np.zeros(len(self._goals)), self._program, plain, self._run)
        margins = self._raised(last, None)
        for _ in range(_MOST_RISES):
            if self._passes(last) or np.array_equal(margins, last.margins):
                break
            if (trial := self._tried(margins)) is None:
                capped = self._capped(margins, last)
                margins = (last.margins + margins) / 2 if np.array_equal(capped, margins) else capped
            else:
                last, margins = trial, self._capped(self._raised(trial, last), trial)
        for _ in range(_MOST_RETURNS if self._passes(last) else 0):
            assert self.best is not None
            margins = self._lowered(self.best)
            if np.array_equal(margins, self.best.margins) or self._tried(margins) is None:
                break
        self._try_least_passed()

    def _try_least_passed(self) -> None:
        """With integers, one requirement may fail in every return, and so keep the others' margins too high."""
        if (best := self.best) is None or not self._passes(best):
            return
        passed = [np.where(each.bounds <= self._goals, each.margins, np.inf) for each in self._trials]
        least = np.min(passed, axis=0)
        is_new = not any(np.array_equal(least, each.margins) for each in self._trials)
        if is_new and (least < (1 - _NEAR) * best.margins).any():
            self._tried(least)

    def _tried(self, margins: Floats) -> _Trial | None:
        """None if no decision has these margins."""
        if self._run.stop_reason():
            raise StoppedError("Stopped between two solves.")
        by_label = {each.label: float(margin) for each, margin in zip(self._requirements, margins, strict=True)}
        program = replace(self._program, marks=tuple(replace(mark, margins=by_label) for mark in self._program.marks))
        inner = self._run.inner(self._run.comm, gap=self._gap)
        inner.progress.sense, inner.start = program.sense, self._trials[-1].solution.x
        try:
            with inner.comm.guard(), warnings_silenced():
                return self._judged(margins, program, self._formulation._solve(program, inner), inner)
        except InfeasibleError as error:
            if isinstance(error, UnmetError) and error.shortfalls is not None:
                self._highest = np.where(error.shortfalls > 0, margins - error.shortfalls, self._highest)
            return None

    def _capped(self, margins: Floats, last: _Trial) -> Floats:
        """Near the highest margin that can be met, a little more of it changes the decision much."""
        return np.minimum(margins, last.margins + _APPROACH * np.maximum(self._highest - last.margins, 0.0))

    def _judged(self, margins: Floats, program: Program, solution: Solution, run: Run) -> _Trial:
        """The folds are solved only where they could change the verdict."""
        bounds = LevelBounds(self._program, solution, self._confidence, self._run)
        values = bounds.values()
        if self._needs_folds and (self._trials or (values <= self._goals).all()):
            try:
                with run.comm.guard():
                    values = bounds.values(cross_fitted(self._formulation, program, run.inner(run.comm, gap=self._gap)))
            except InfeasibleError:
                if not self._trials:
                    raise NoGrounds("Without some of the observations, they cannot be met.") from None
                raise
        self._trials.append(_Trial(margins, program, solution, bounds.outcomes, values, run))
        return self._trials[-1]

    def _raised(self, last: _Trial, before: _Trial | None) -> Floats:
        """A secant step that aims a little past each missed goal. A margin narrows the spread too, so it goes far."""
        missed, slopes = np.maximum(last.bounds - self._goals, 0.0), np.full(len(self._goals), 1.5)
        if before is not None:
            moved = last.margins - before.margins
            slopes = np.clip(np.divide(before.bounds - last.bounds, moved, out=slopes, where=moved > 0), 0.5, 3.0)
        raised = last.margins + missed / slopes + _NEAR * last.margins
        shares = np.minimum(self._tails / np.maximum(self._tails + missed, 1e-300), 0.7)  # of the failures allowed
        raised = np.where(self._is_chance, self._tails - (self._tails - last.margins) * shares, raised)
        return np.where(missed > 0, raised, last.margins)

    def _lowered(self, best: _Trial) -> Floats:
        """For each requirement, between this margin and the highest below it that has failed."""
        margins = best.margins.copy()
        for at, (margin, spare) in enumerate(zip(best.margins, self._goals - best.bounds, strict=True)):
            failed = [each for each in self._trials if each.bounds[at] > self._goals[at] and each.margins[at] < margin]
            # The folds' count of failures is noisy, so that one of several further tries would pass by luck.
            if not failed or spare <= _NEAR * margin or (self._is_chance[at] and self._needs_folds):
                continue
            below = max(failed, key=lambda trial: trial.margins[at])
            share = spare / (below.bounds[at] - best.bounds[at])
            margins[at] -= (0.5 if self._is_chance[at] else 0.9 * share) * (margin - below.margins[at])
        return margins

    def certified(self, trial: _Trial, plain: Solution) -> Solution:
        """The trial's solution, as its policy does on the observations, with a bound on each level."""
        program, outcomes, levels = self._program, trial.outcomes, []
        observed = levels_of(program, outcomes.table())
        for requirement, level, value in zip(self._requirements, observed, trial.bounds.tolist(), strict=True):
            bound = level_at(self._marked, requirement, outcomes, program.probabilities, value).achieved
            levels.append(replace(level, bound=max(bound, 0.0) if level.kind == "chance" else bound))
            if value > 0:
                self._run.note(self._shortfall(requirement.label, requirement.tail, level.kind == "chance"))
        price = trial.solution.objective - plain.objective
        if trial.margins.any() and price > tolerances.FEASIBILITY * abs(plain.objective):
            self._run.note(
                "To hold on new data too, the constraints across scenarios were given a safety margin. It worsens "
                f"the objective by {price:,.4g}."
            )
        return replace(
            trial.solution,
            costs=outcomes.costs,
            recourse=recourse_with(program, trial.solution.x, outcomes),
            service_levels=tuple(replace(level, confidence=self._confidence) for level in levels),
            details=trial.solution.details | {"cost_of_margins": price},
        )

    def _shortfall(self, label: str, tail: float, is_chance: bool) -> str:
        text = f"{label} is not certified to reach its target at {percent(self._confidence)} confidence."
        needed = math.ceil(math.log(1 - self._confidence) / math.log(1 - tail)) if is_chance and tail else 0
        if needed > len(self._program):
            return f"{text} That takes {needed:,} observations, even if it holds in all of them."
        return f"{text} No decision was found that leaves enough of a margin. Ask for less, or give more observations."
