"""Notice a service level that was written as an ordinary constraint, and so is imposed on every scenario.

Its sign is that a slightly smaller or larger decision has no recourse in one or two extreme observations.
"""

from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.errors import Error
from pyomo_ucb.methods.minimise import minimise
from pyomo_ucb.methods.recourse.continuous import Costs, Recourse, recourse_of
from pyomo_ucb.methods.recourse.evaluation import subproblem_opener, total_costs
from pyomo_ucb.methods.recourse.start import spaced
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.batch import Batch
from pyomo_ucb.program.constraints.marks import Mark, is_entry_of
from pyomo_ucb.program.program import LinearProgram
from pyomo_ucb.program.units import units_of

_FEWEST = 10  # scenarios, among which two are few
_STEP = 1e-3  # relative to the decision
_WHOLE_NONZEROS = 200_000  # up to which all scenarios are probed; beyond, only those of extreme cost
_FEW_ITERATIONS = 3  # in which the duals of a starting point may have closed the gap
_EXTREME = 8
_SAMPLE_NONZEROS = 20_000  # of the scenarios on which the gain is estimated
_MOST_COMPONENTS = 12
_MUCH = 0.02  # of the costs' size


def note_unmarked(solution: Solution, run: Run) -> None:
    """Collective."""
    task = solution.task
    if task is None or task.terms or task.program.marks or not task.program.is_linear or run.stop_reason():
        return
    program = task.program.linear()
    if len(program) < _FEWEST or program.is_enumerated or program.has_integer_recourse:
        return
    if not _may_bind(program, solution, run):
        return
    try:
        with run.comm.guard():
            text = _finding(program, solution, run)
    except Error:  # it is only advice
        return
    if text:
        run.note(text)


def _may_bind(program: LinearProgram, solution: Solution, run: Run) -> bool:
    """Whether the probes are worth their time. A long sweep has them only once. Collective."""
    if run.sharing:
        probed: list[bool] = run.shared.get("probed", list)
        if probed:
            return False
        probed.append(True)
    if solution.method != "lshaped" or program.has_integers or run.iterations <= _FEW_ITERATIONS:
        return True
    # Where a scenario's feasibility binds, cuts cannot close the gap without having met an infeasible one.
    return any(run.comm.allgather(recourse_of(program, subproblem_opener(run)).has_failed))


def _finding(program: LinearProgram, solution: Solution, run: Run) -> str | None:
    x, first = solution.x, program.first
    step = np.where(first.integer, np.sign(x) * (first.upper - first.lower > 1), _STEP * x)
    for probe in (x - step, x + step) if step.any() else ():
        probe = np.clip(probe, first.lower, first.upper)
        failing = _failing(program, probe, solution.costs)
        if not 0 < len(failing) <= min(2 * len(x), len(program) // 2):
            continue
        name = _culprit(program, program.batch_of(failing), probe, x)
        if name is not None and (gain := _gain(program, name, x, failing, run)):
            return (
                f"{name} is imposed on every scenario, and binds in only {len(failing)} of them, the most extreme. "
                f"If it need only hold on average, the objective improves by about {gain:,.4g}. For that, mark it with "
                f'expectation=["{name}"] when you make the problem. cvar= and chance= ask for more than the average.'
            )
    return None


def _failing(program: LinearProgram, x: Floats, costs: Floats) -> Ints:
    """The scenarios that have no recourse at x. Collective."""
    if program.nonzeros <= _WHOLE_NONZEROS:
        return np.flatnonzero(program.comm.concatenate(recourse_of(program).at(x, complete=False).violations))
    order = np.argsort(costs, kind="stable")
    some = np.union1d(order[:_EXTREME], order[-_EXTREME:])
    return some[_is_infeasible(program, program.batch_of(some), x)]


def _is_infeasible(program: LinearProgram, batch: Batch, x: Floats) -> Bools:
    return _costs(program, batch, x).violations > 0


def _costs(program: LinearProgram, batch: Batch, x: Floats) -> Costs:
    return Recourse(batch, program.first, units_of(program).decision, is_for_once=True).at(x, complete=False)


def _culprit(program: LinearProgram, batch: Batch, probe: Floats, x: Floats) -> str | None:
    """The Constraint without which these scenarios are feasible at the `probe`, and most others cost the same at x.

    Equalities, and inequalities that tie the recourse to the decision, are mostly physical. The latter come last.
    """
    components = np.array([name.rpartition("[")[0] if name.endswith("]") else name for name in batch.row_names])
    is_equality = (batch.row_lower.dense() == batch.row_upper.dense()).all(axis=0)
    is_linking = np.isin(np.arange(batch.rows), np.intersect1d(batch.t_rows, batch.w_rows))
    usual = program.batch_of(spaced(len(program), 2 * _FEWEST))
    costs = _costs(program, usual, x).values
    names = [name for name in dict.fromkeys(components[~is_equality].tolist()) if not name.startswith("the ")]
    for name in sorted(names, key=lambda name: is_linking[components == name].any())[:_MOST_COMPONENTS]:
        own = components == name
        most = max(2 * own.sum(), min(len(x) + 1, len(program) // _FEWEST))  # each variable may have its own extreme
        if len(batch) > most or _is_infeasible(program, batch.select(np.flatnonzero(~own)), probe).any():
            continue
        others = usual.select(np.flatnonzero([not is_entry_of(row, name) for row in usual.row_names]))
        if np.isclose(_costs(program, others, x).values, costs).mean() > 0.75:
            return str(name)
    return None


def _gain(program: LinearProgram, name: str, x: Floats, failing: Ints, run: Run) -> float:
    """By how much the mean cost falls if the constraint need only hold on average; 0 unless that is much."""
    count = max(_FEWEST, _SAMPLE_NONZEROS * len(program) // max(program.nonzeros, 1))
    sample = program.take(np.union1d(spaced(len(program), count), failing), SERIAL)
    first = sample.first
    is_switch = first.integer & (first.upper - first.lower <= 1)
    lower, upper = np.where(is_switch, x, first.lower), np.where(is_switch, x, first.upper)
    sample = replace(sample, first=replace(first, lower=lower, upper=upper, integer=np.zeros(len(x), dtype=bool)))
    inner = replace(run.built_in(gap=_MUCH / 10, max_iterations=None), comm=SERIAL)
    costs = total_costs(sample, x, inner)
    relaxed = minimise(Task.of(replace(sample, marks=(Mark(name, "expectation"),))), inner)
    gain = float(sample.probabilities @ costs) - relaxed.objective
    return float(run.comm.broadcast(gain if gain > _MUCH * (sample.probabilities @ np.abs(costs)) else 0.0))
