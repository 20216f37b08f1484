"""Evaluate the points that a decomposition proposes, and keep its master problem and its judge informed."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.methods.coupled.decomposition.allowances import AllowanceCuts, most_allowances
from pyomo_ucb.methods.coupled.decomposition.master import Cuts, CutSource, Master, Proposal
from pyomo_ucb.methods.coupled.decomposition.separate import NotAligned, SeparateCuts, largest_block
from pyomo_ucb.methods.coupled.search import CoupledTask, Search, Unsettled
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.methods.recourse.start import sampled_start, spaced
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.tolerances import Tolerances

_SAMPLE = 20  # scenarios on which to see whether cost and g go together, where that is dear to see on all
_SMALL_BLOCK = 20  # rows and columns, up to which that is cheap
_LARGE_FORM = 1_000_000  # nonzeros
_MOST_MARGINS = 6
_WIDEST = 1e9  # of a box, in the sizes of its variables


@dataclass(frozen=True)
class Point:
    """A point of the master that has been evaluated. Its objective is +inf if some scenario has no recourse."""

    values: Floats
    objective: float
    shortfalls: Floats
    outcomes: Outcomes | None
    is_modelled: bool  # whether the master had its values right already

    def merit(self, multipliers: Floats) -> float:
        """The objective, with an exact penalty for the requirements that are missed."""
        return self.objective + 2 * float(multipliers @ np.maximum(self.shortfalls, 0.0))


class Explorer:
    """Every method is collective. `evaluate` raises NotAligned if the separate cuts turn out to be only a bound."""

    def __init__(self, search: Search, source: CutSource, x: Floats) -> None:
        self._search, self.source, self.master = search, source, Master(source)
        self._has_cuts = False  # on the cost
        values, outcomes, cuts = source.start(x)
        if outcomes is not None and not source.can_attain(source.decision(values), outcomes):
            raise NotAligned
        self.first = self._heard(values, outcomes, cuts)

    def evaluate(self, values: Floats) -> Point:
        outcomes, cuts = self.source.evaluate(values)
        point = self._heard(values, outcomes, cuts.broken_by(values) if self._has_cuts else cuts)
        return replace(point, is_modelled=False) if self.master.refine(values) else point

    def _heard(self, values: Floats, outcomes: Outcomes | None, cuts: Cuts) -> Point:
        search, task, x = self._search, self._search.task, self.source.decision(values)
        self.master.add(cuts)
        self._has_cuts = outcomes is not None or self._has_cuts
        if outcomes is None:
            return Point(values, np.inf, np.zeros(len(task.sizes)), None, False)
        objective, shortfalls = task.evaluate(x, outcomes).objective, task.shortfalls(outcomes)
        is_integer = np.allclose(task.first.tidy(x), x, rtol=0, atol=tolerances.FEASIBILITY)
        if objective < search.objective and is_integer and (shortfalls <= task.allowed(outcomes)).all():
            if not self.source.can_attain(x, outcomes):
                raise NotAligned
            search.offer_outcomes(x, outcomes)
            search.is_aligned = isinstance(self.source, SeparateCuts)
        return Point(values, objective, shortfalls, outcomes, not len(cuts.lower))

    def sizes(self, values: Floats) -> Floats:
        """Of the boxed variables: x's own, though not far below those of the others, and 1 for the rest."""
        width = len(self._search.task.first)
        sizes = np.maximum(np.abs(values[: self.source.boxed]), 1.0)
        sizes[:width] = np.maximum(sizes[:width], 0.3 * sizes[:width].mean())
        return sizes

    def near(self, centre: Floats, widths: Floats, is_relaxed: bool = True) -> tuple[Proposal, float]:
        """The master's best point within `widths` of `centre`, times the factor that it takes for there to be one."""
        centre, factor = centre[: self.source.boxed], 1.0
        while (proposal := self._within(centre, factor * widths, is_relaxed)).status == "infeasible":
            if factor == 1:
                self.prove(is_relaxed)
            factor *= 2
        if proposal.multipliers is not None:
            self._search.multipliers = proposal.multipliers
        return proposal, factor

    def _within(self, centre: Floats, widths: Floats, is_relaxed: bool) -> Proposal:
        if widths.min() > _WIDEST:
            raise Unsettled("unbounded")
        proposal = self.master.propose((centre - widths, centre + widths), self._accuracy(is_relaxed))
        if proposal.status == "unbounded":  # no cut bounds the cost yet, as every decision so far was infeasible
            proposal = self.master.feasible_point((centre - widths, centre + widths))
        if proposal.status == "stopped":
            raise StoppedError("The master problem was stopped.")
        return proposal

    def _accuracy(self, is_relaxed: bool) -> Tolerances | None:
        """An integer master need only be solved to a tenth of the gap that is open."""
        search = self._search
        if is_relaxed or not search.task.first.integer.any():
            return None
        return search.tolerances.share(0.5).at_least(min(search.gap, 1.0) / 10)

    def find_any_decision(self, point: Point) -> None:
        """Cuts close in from outside. So tighten the requirements by twice their shortfalls, until they hold."""
        search, margins = self._search, np.zeros(len(point.shortfalls))
        for _ in range(_MOST_MARGINS):
            if search.best is not None:
                break
            margins += 2 * np.maximum(point.shortfalls, 0.0)
            centre, widths = point.values[: self.source.boxed], self.sizes(point.values)
            self.master.tighten(margins)
            values = self._within(centre, widths, is_relaxed=False).values
            self.master.tighten(np.zeros(len(margins)))
            if values is None:
                margins /= 4
                point = replace(point, shortfalls=np.zeros(len(margins)))
            else:
                point = self.evaluate(values)

    def find_multipliers(self) -> None:
        """For an integer decision: the master's duals with the best decision's integers held."""
        search = self._search
        if search.best is not None and search.stop is None:
            rest = self.source.boxed - len(search.best.x)
            centre = np.append(search.best.x / search.task.marked.units, np.zeros(rest))
            widths = np.append(np.where(search.task.first.integer, 0.0, np.inf), np.full(rest, np.inf))
            held = self.master.propose((centre - widths, centre + widths))
            search.multipliers = search.multipliers if held.multipliers is None else held.multipliers

    def prove(self, is_relaxed: bool = True) -> Proposal:
        """Give the judge the master's bound."""
        proposal = self.master.propose(None, self._accuracy(is_relaxed))
        if proposal.status == "infeasible":
            raise Unsettled("infeasible")
        self._search.prove(proposal.bound)
        return proposal


def explore(search: Search, method: Callable[[Search, Explorer], None]) -> None:
    """Run a decomposition, and run it again on the allowances' cuts if the separate ones do not suit the recourse."""
    for source in _sources(search):
        if source is AllowanceCuts and _is_left_to_extensive(search):
            return
        with contextlib.suppress(NotAligned):
            explorer = Explorer(search, source(search.task), first_decision(search))
            method(search, explorer)
            if search.task.first.integer.any():
                explorer.find_multipliers()
            return
        search.is_aligned = False


def _is_left_to_extensive(search: Search) -> bool:
    """Allowances beat the extensive form only where whole groups share one or two, and the decision is continuous."""
    task, options = search.task, search.run.options
    if options.method != "auto" or not options.fallback or task.marked.relaxed.nonzeros > _LARGE_FORM:
        return False
    return not task.relaxed.has_fixed_weights or bool(task.first.integer.any()) or most_allowances(task) > 2


def _sources(search: Search) -> list[type[SeparateCuts | AllowanceCuts]]:
    """The sources of cuts to try, the faster first."""
    task = search.task
    if largest_block(task) > _SMALL_BLOCK and len(task.program) > _SAMPLE and not _is_aligned_on_a_sample(search):
        return [AllowanceCuts]
    return [SeparateCuts, AllowanceCuts]


def first_decision(search: Search) -> Floats:
    if search.start is None:
        search.start = sampled_start(search.task.marked.relaxed)
    return search.start if search.best is None else search.best.x


def _is_aligned_on_a_sample(search: Search) -> bool:
    program = search.task.program
    source = SeparateCuts(CoupledTask(Task.of(program.take(spaced(len(program), _SAMPLE)))))
    try:
        values, outcomes, _ = source.start(first_decision(search))
    except NotAligned:
        return False
    return outcomes is None or source.can_attain(source.decision(values), outcomes)
