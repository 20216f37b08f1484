"""Branch on the tender T x, where all the recourse's points are enumerated.

The tender is signed so that more of it never costs more, and so the costs at the top corner of a box bound those in
all of it. Boxes are split where some point becomes feasible, which makes the search finite (Ahmed, Tawarmalani and
Sahinidis, 2004).
"""

import heapq
import itertools
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats, edited
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.methods.lshaped.integer.saving import SavedSearch
from pyomo_ucb.methods.lshaped.integer.stalling import StallTest
from pyomo_ucb.methods.recourse.integer.enumeration import EnumeratedBlock, enumerated_blocks
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.batch import Batch, stack
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.units import scaled, units_of

_MOST_SIDES = 24
_MOST_CELLS = 20_000_000  # scenarios times points and rows
_MOST_COSTS = 100_000_000  # scenarios times boxes that wait
_ROUND = 200  # nodes in an iteration
_DIVE_EVERY = 50  # nodes
_FIRST_LOOK = 8000  # nodes


def suits_boxes(task: Task) -> bool:
    """Collective."""
    program = task.program.linear()
    return not task.terms and program.comm.broadcast(_enumerated(program) is not None)


@once_a_program
def _enumerated(program: LinearProgram) -> tuple[Batch, list[EnumeratedBlock]] | None:
    """On rank 0, all the scenarios and their blocks, if the recourse suits the search. Collective."""
    comm, units = program.comm, units_of(program)
    is_integer = all(comm.allgather(bool(program.batch.integer_columns().all())))
    if not (is_integer and program.has_integer_recourse) or program.nonzeros > _MOST_CELLS:
        return None
    batches = comm.gather(program.batch)
    if comm.rank != 0:
        return None
    batch = scaled(stack(batches), program.first, units.decision)[0]
    blocks = None if batch.technology.varies or batch.first_cost.varies else enumerated_blocks(batch)
    return (batch, blocks) if blocks and _are_few(blocks) else None


def search_boxes(job: Job) -> None:
    """For a task that suits it. It may leave a gap. Collective."""
    program, judge, comm = job.task.program.linear(), job.judge, job.task.program.comm
    enumerated = _enumerated(program)
    boxes = None if enumerated is None else _Boxes(job, *enumerated)
    search, goes_on = SavedSearch(job, "boxes"), True
    while goes_on and not judge.is_finished:
        x, bound, goes_on = comm.broadcast(boxes and boxes.advance())
        if x is not None:
            judge.offer(x)
        search.end_iteration(bound)


def _are_few(blocks: list[EnumeratedBlock]) -> bool:
    cells = sum(len(block.batch) * len(block.points) * (block.batch.rows + block.batch.columns) for block in blocks)
    return 0 < sum(len(block.rows) for block in blocks) <= _MOST_SIDES and cells <= _MOST_CELLS


@dataclass(frozen=True)
class _Box:
    """The decisions within `lower` and `upper` whose tender is at least `bottom`, and less than `top`."""

    lower: Floats
    upper: Floats
    bottom: Floats
    top: Floats
    costs: tuple[Floats, ...]  # of each block in each scenario, at the top
    recourse_bound: float
    first_bound: float = -np.inf
    x: Floats | None = None  # the first stage's cheapest point with its integers relaxed, once it is known

    @property
    def bound(self) -> float:
        return self.first_bound + self.recourse_bound


class _Boxes:
    """Lives on rank 0."""

    def __init__(self, job: Job, batch: Batch, blocks: list[EnumeratedBlock]) -> None:
        self._job, self._first = job, job.task.program.first
        self._tables, self._constant = [block.table() for block in blocks], batch.constant.dense()[:, 0]
        ends = np.cumsum([0, *(len(block.rows) for block in blocks)])
        self._sides = [slice(start, stop) for start, stop in itertools.pairwise(ends)]
        self._tender = np.vstack(
            [each.batch.take([0]).stacked_technology().toarray()[each.rows] * each.signs[:, None] for each in blocks]
        )
        own = replace(self._first.linear(), cost=self._first.cost + batch.first_cost.base).with_integer_bounds()
        self._cost, self._rows = own.cost, len(own.row_lower) + np.arange(len(self._tender))
        self._solver = CheckedSolver(replace(own, integer=None).with_rows(sp.csr_array(self._tender)))
        top = self._most_tender()
        costs = tuple(self._at_top(at, top) for at in range(len(blocks)))
        self._order, self._waiting = itertools.count(), list[tuple[float, int, _Box]]()
        self._closed, self._objective = np.inf, np.inf  # the least bound of the closed boxes; the best value found
        self._found: Floats | None = None
        self._nodes, self._stall = 0, StallTest(_FIRST_LOOK)
        self._push(_Box(own.lower, own.upper, np.full(len(top), -np.inf), top, costs, self._value(costs)))

    def _most_tender(self) -> Floats:
        columns, most = np.arange(len(self._cost)), np.empty(len(self._tender))
        for at, row in enumerate(self._tender):
            self._solver.set_costs(columns, -row)
            most[at] = -self._solver.solve().bound
        self._solver.set_costs(columns, self._cost)
        return most + tolerances.VIOLATION * (1 + np.abs(most))

    def _at_top(self, block: int, top: Floats) -> Floats:
        return self._tables[block].cheapest(np.nextafter(top[self._sides[block]], -np.inf))

    def _value(self, costs: tuple[Floats, ...]) -> float:
        total = sum(costs, self._constant)
        return (
            float(self._job.task.worst_case(total) @ total) + self._first.constant if total.max() < np.inf else np.inf
        )

    @property
    def _cutoff(self) -> float:
        objective = min(self._objective, self._job.judge.objective)
        return min(objective - 0.95 * self._job.judge.tolerances.slack(objective), self._job.task.cutoff)

    def _push(self, box: _Box) -> None:
        if box.recourse_bound < np.inf:
            heapq.heappush(self._waiting, (box.bound, next(self._order), box))

    def advance(self) -> tuple[Floats | None, float, bool]:
        """A round of nodes. Returns any better decision, the bound, and whether to go on."""
        self._found, last = None, self._nodes + _ROUND
        next_dive = self._nodes
        while self._waiting and self._waiting[0][0] < self._cutoff and self._nodes < last:
            is_dive, children = self._nodes >= next_dive, [heapq.heappop(self._waiting)[2]]
            while children := sorted(self._split(children[0]), key=lambda child: child.bound):
                for child in children[is_dive:]:
                    self._push(child)
                if not is_dive:
                    break
            next_dive = self._nodes + _DIVE_EVERY if is_dive else next_dive
            if self._job.run.expired():
                break
        lowest = self._waiting[0][0] if self._waiting else np.inf
        is_stuck = self._closed == -np.inf or len(self._waiting) * len(self._constant) > _MOST_COSTS
        goes_on = lowest < self._cutoff and not (is_stuck or self._stall.has_stalled(self._nodes, lowest, self._cutoff))
        return self._found, min(lowest, self._closed), goes_on

    def _solved(self, box: _Box) -> _Box | None:
        """With its cheapest point; None if it has none."""
        if box.x is not None or box.bound >= self._cutoff:
            return box
        self._solver.set_bounds(np.arange(len(self._cost)), box.lower, box.upper)
        self._solver.set_row_bounds(self._rows, box.bottom, box.top)
        solved = self._solver.solve()
        if solved.status == "infeasible":
            return None
        return replace(box, first_bound=max(box.first_bound, solved.bound), x=solved.values)

    def _split(self, unsolved: _Box) -> list[_Box]:
        """The boxes that take this one's place; none if it is closed."""
        self._nodes += 1
        box = self._solved(unsolved) if unsolved.recourse_bound < np.inf else None
        if box is None:
            return []
        children = [] if box.x is None or box.bound >= self._cutoff else self._children(box, box.x)
        if not children:
            self._closed = min(self._closed, box.bound)
        return children

    def _children(self, box: _Box, x: Floats) -> list[_Box]:
        fractions = np.abs(x - np.round(x)) * self._first.integer
        is_fractional = fractions > tolerances.ROUNDING
        x = x if is_fractional.any() else self._first.tidy(x)
        tender = self._tender @ x
        tender += tolerances.FEASIBILITY + 4 * tolerances.EPSILON * np.abs(tender)
        costs = tuple(table.cheapest(tender[sides]) for table, sides in zip(self._tables, self._sides, strict=True))
        value = self._value(costs)
        if not is_fractional.any() and self._cost @ x + value < self._objective:
            self._objective, self._found = float(self._cost @ x) + value, x
        if box.bound >= self._cutoff:
            return []
        at_stake = np.abs(self._cost) * is_fractional
        if is_fractional.any() and value - box.recourse_bound <= at_stake.sum():
            column = int((is_fractional * fractions * (at_stake + at_stake.mean() + tolerances.ROUNDING)).argmax())
            down = replace(box, upper=edited(box.upper, column, np.floor(x[column])), x=None)
            return [replace(box, lower=edited(box.lower, column, np.ceil(x[column])), x=None), down]
        return self._split_tender(box, tender, costs)

    def _split_tender(self, box: _Box, tender: Floats, costs: tuple[Floats, ...]) -> list[_Box]:
        """On the side where too low a tender costs most, so that the lower box loses half of that, or is closed."""
        total = sum(costs, self._constant)
        weights = self._job.task.worst_case(total) if total.max() < np.inf else None
        most, choice = 0.0, None
        for block, (table, sides) in enumerate(zip(self._tables, self._sides, strict=True)):
            losses = np.isinf(costs[block]) * 1.0 if weights is None else weights * (costs[block] - box.costs[block])
            losing = np.flatnonzero(losses > 0)
            needs = table.needs_of_cheapest(losing, np.nextafter(box.top[sides], -np.inf))
            for side, need in enumerate(needs, sides.start):
                lacks = need > max(tender[side], box.bottom[side])
                if (lost := losses[losing][lacks]).sum() > most:
                    most, choice = lost.sum(), (block, side, need[lacks], lost)
        if choice is None:
            return []
        block, side, need, lost = choice
        order = np.argsort(-need)
        enough = most / 2 if weights is None else min(most / 2, self._cutoff - box.bound)
        split = need[order[np.searchsorted(np.cumsum(lost[order]), enough)]]
        top = edited(box.top, side, split)
        fewer = (*box.costs[:block], self._at_top(block, top), *box.costs[block + 1 :])
        above = replace(box, bottom=edited(box.bottom, side, split), x=None)
        return [above, replace(box, top=top, costs=fewer, recourse_bound=self._value(fewer))]
