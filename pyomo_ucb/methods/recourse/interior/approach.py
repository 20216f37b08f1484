"""Whether the method suits a program, and following its path to a decision and a cut for each set of weights."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.scaling import Scaling, row_factors
from pyomo_ucb.backends.model import Linear
from pyomo_ucb.clock import Clock
from pyomo_ucb.methods.recourse.continuous import recourse_of
from pyomo_ucb.methods.recourse.interior.chunk import Chunk, technology_of
from pyomo_ucb.methods.recourse.interior.elimination import Elimination, TooDense
from pyomo_ucb.methods.recourse.interior.iterate import Sizes
from pyomo_ucb.methods.recourse.interior.path import Path
from pyomo_ucb.methods.recourse.interior.standard import Bounded, Columns, Standard
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.batch import Batch
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.structure.blocks import first_stage_clusters
from pyomo_ucb.program.units import cost_unit, in_units, units_of

# How many first-stage variables must act together, or cuts close in quickly anyway; and the most updates in factoring
# a scenario, for each of its rows, columns and entries of T. Pooled duals make cuts cheaper, and so are harder to beat.
_LIMITS, _LIMITS_WITH_POOL = (12, 30), (30, 12)
_LARGEST_FIRST_STAGE = 2000  # rows and columns, whose Newton matrix is dense
_CELLS = 10_000, 10_000_000  # the least and the most of the scenarios' rows and columns, the most being for one rank
_CHUNK = 250_000  # rows and columns that are worked on together, to stay in the processor's cache
_MOST_STEPS = 120
_STALL_WINDOW = 15  # steps in which the gap or the infeasibility must halve
_FEASIBLE = 1e-9  # the share of the first infeasibility that may remain
_NEARLY_FEASIBLE = 1e-4  # the same, in a decision that is worth starting from
_SETTLED = 1e-5  # the relative gap from which the weights stay as they are
_DAMPING = 0.8  # until then, the share of the way to the worst weights that each step goes
_LEAST_WEIGHT = 1e-9  # of an equal share: a scenario of no weight still has to be feasible


@dataclass(frozen=True)
class Approach:
    """A decision, and for each of the task's sets the height at x and the slope of a plane below its value."""

    x: Floats
    planes: list[tuple[float, Floats]]  # none, where the duals prove nothing


@dataclass(frozen=True)
class _Plan:
    """For one rank's scenarios, with x and the costs in units near 1."""

    batch: Batch
    columns: Columns
    order: Elimination
    sizes: Sizes


@once_a_program
def _plans(program: LinearProgram) -> list[_Plan] | None:
    """This rank's one plan, if it has scenarios. None unless a solve is worth a few passes over them. Collective."""
    first, cells = program.first, len(program) * program.scenario_size
    if len(first) + len(first.row_lower) > _LARGEST_FIRST_STAGE:
        return None
    if not _CELLS[0] <= cells <= _CELLS[1] * program.comm.size:
        return None
    recourse = recourse_of(program)
    has_few_bases, has_pool = program.comm.broadcast((recourse.has_few_bases, recourse.can_estimate))
    fewest, density = _LIMITS_WITH_POOL if has_pool else _LIMITS
    if has_few_bases or np.bincount(first_stage_clusters(program)).max() < fewest:
        return None
    batch = in_units(recourse.batch, units_of(program).decision, cost_unit(program))
    plan = _plan_for(batch, density) if len(batch) else None
    if any(program.comm.allgather(plan is None and len(batch) > 0)):
        return None
    return [] if plan is None else [plan]


def _plan_for(batch: Batch, density: int) -> _Plan | None:
    recourse = Bounded.of_recourse(batch)
    if not recourse.has_one_shape:
        return None
    columns = Columns.of(recourse)
    form = Standard.of(recourse.take(slice(20)), columns)
    most = density * (batch.rows + batch.columns + len(batch.t_rows))
    try:
        order = Elimination(form.matrix, technology_of(batch), most)
    except TooDense:
        return None
    return _Plan(batch, columns, order, Sizes(_usual(np.vstack([form.sides, form.widths])), _usual(form.cost)))


def _usual(numbers: Floats) -> float:
    sizes = np.abs(numbers[numbers != 0])
    return float(sizes.mean()) if len(sizes) else 1.0


def approach(task: Task, gap: float, clock: Clock) -> Approach | None:
    """For a task without terms. None if its program does not suit, or no feasible decision is near. Collective."""
    program = task.program.linear()
    if (plans := _plans(program)) is None:
        return None
    units, unit = units_of(program), cost_unit(program)
    with np.errstate(all="ignore"):  # an infeasible or unbounded program runs off to infinity
        path = _started(program, plans)
        weights = _follow(path, task, gap, clock)
        if weights is None or not path.errors[0] <= _NEARLY_FEASIBLE:
            return None
        cuts = [path.cut(each, min(1.0, units.costs.smallest / unit)) for each in weights]
    x = program.first.tidy(path.decision(on_bounds=True) * units.decision)
    if program.first.broken_row(x, units.decision) is not None:
        x = program.first.tidy(path.decision() * units.decision)
    slopes = [slope * unit / units.decision for _, slope in cuts]
    heights = [height * unit + float(slope @ x) for (height, _), slope in zip(cuts, slopes, strict=True)]
    return Approach(x, list(zip(heights, slopes, strict=True)) if np.isfinite(heights).all() else [])


def _first_stage(program: LinearProgram) -> Linear:
    first, units = program.first, units_of(program).decision
    rules = Scaling(row_factors(first.matrix, units), units).applied(replace(first.linear(), integer=None))
    return replace(rules, cost=rules.cost / cost_unit(program))


def _started(program: LinearProgram, plans: list[_Plan]) -> Path:
    sizes = program.comm.broadcast(plans[0].sizes if plans else None)
    chunks, start = [], program.owned.start
    for plan in plans:
        count = len(plan.batch)
        for own in np.array_split(np.arange(count), min(count, 1 + count * program.scenario_size // _CHUNK)):
            span = slice(start + own[0], start + own[-1] + 1)
            chunks.append(Chunk(plan.batch.take(own), span, plan.columns, plan.order, sizes))
    return Path(_first_stage(program), chunks, program.comm, sizes)


def _follow(path: Path, task: Task, gap: float, clock: Clock) -> Floats | None:
    """Step until the gap is closed, or no longer shrinks. Returns each set's weights; None if the numbers fail."""
    program = task.program
    units, unit = units_of(program), cost_unit(program)
    shares = np.array([share for share, _ in task.sets])
    weights, merits = np.empty(0), []
    for _ in range(_MOST_STEPS):
        costs, x = path.costs() * unit, path.decision() * units.decision
        if not (np.isfinite(costs).all() and np.isfinite(x).all()):
            return None
        size = float(np.abs(program.first.cost) @ np.abs(x) + program.probabilities @ np.abs(costs))
        if path.gap * unit > _SETTLED * size:
            worst = np.array([each.worst_case(costs) for _, each in task.sets])
            weights = weights + _DAMPING * (worst - weights) if len(weights) else worst
        objective = float(program.first.cost @ x + shares @ weights @ costs) + program.first.constant
        slack = units.tolerances(gap).with_terms(size).slack(objective)
        merits.append(np.array([path.gap, path.errors.max()]))
        is_solved = path.gap * unit <= slack and path.errors.max() <= _FEASIBLE
        is_stalled = len(merits) > _STALL_WINDOW and not (merits[-1] < merits[-_STALL_WINDOW] / 2).any()
        if is_solved or is_stalled or any(program.comm.allgather(clock.remaining() <= 0)):
            break
        path.advance(shares @ weights + _LEAST_WEIGHT / len(program))
    return weights
