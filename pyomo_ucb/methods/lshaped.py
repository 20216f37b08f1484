"""The L-shaped method: all ranks evaluate a decision, and rank 0's master proposes the next.

Integers in the first stage are relaxed until the cuts are good, and then restored. Integer recourse needs a
binary first stage, and adds a cut that is exact at each decision that the relaxed cuts fail to rule out.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..ambiguity.base import Recession
from ..arrays import Floats
from ..checks import listing
from ..errors import InfeasibleError, ModelError, SolverError, StoppedError, UnboundedError
from ..problem.blocks import recession, toward_zero
from ..problem.program import Program
from .checkpoint import UNSAVED, Section, State
from .cuts import Groups, feasibility_cuts
from .diagnose import infeasibility, unbounded_recourse
from .master import Master
from .recourse import Costs, integer_costs, recourse_of
from .region import Step, TrustRegion
from .run import Run
from .start import sampled_start, spaced
from .task import Solution, Task, cost_unit, relative_gap

_SUSPICIOUS_RADIUS = 300.0  # a trust region this wide prompts the test for an unbounded direction
_RELAXED_GAP = 1e-4  # at which integers are restored
_GRACE = 5.0  # seconds past a limit for finding some integer decision


@dataclass(frozen=True)
class _Point:
    """A decision that is feasible for every scenario."""

    x: Floats
    costs: Costs  # this rank's, from below
    values: Floats  # all ranks', from above
    objective: float


def is_binary(program: Program) -> bool:
    first = program.first
    return bool(((first.integer & (first.lower >= 0) & (first.upper <= 1)) | (first.lower == first.upper)).all())


def group_count(program: Program, clusters: int) -> int:
    """More groups mean fewer iterations and a larger master: many only where subproblems are dear."""
    size = max(program.comm.allgather(program.batch.rows + program.batch.columns))
    width = len(program.first) / clusters
    import os
    if "G" in os.environ: return min(len(program), int(os.environ["G"]))
    if len(program) * clusters <= 64:
        return len(program)
    return int(np.clip(min(4 * width, len(program) * size / (300 * clusters)), 1, min(len(program), 200)))


class LShaped:
    """Holds a program's cuts and last optimum, so that its next task starts from them."""

    def __init__(self, program: Program, saved: State) -> None:
        self.program, self._comm = program, program.comm
        self._recourse, self._unit = recourse_of(program), cost_unit(program)
        self._integer_recourse = program.has_integer_recourse()
        if self._integer_recourse and not is_binary(program):
            columns = self._comm.allgather(np.array(program.batch.column_names)[program.batch.integer_columns()])
            raise ModelError(
                f"The recourse has integer variables ({listing(max(columns, key=len))}), and L-shaped solves that "
                "only with a binary first stage. Use method='extensive' or 'ph'; nothing is relaxed."
            )
        clusters = self._recourse.clusters * (not self._integer_recourse)
        count = saved["groups"] if saved else group_count(program, clusters.max() + 1)
        self._groups = Groups(program, min(len(program), 200) if self._integer_recourse else count)
        self._master = Master(program.first, self._groups, clusters, self._unit)
        self._latest: _Point | None = None
        self._radius = 0.1

    def minimise(self, task: Task, run: Run, saved: State, section: Section) -> Solution:
        self._task, self._run, self._section = task, run, section
        self._bound, self._iterations, self._stop = -np.inf, 0, None
        self._best: _Point | None = None
        self._master.aim_at(task)
        start, self._relaxed, self._resumed = task.start, True, saved.get("iterations", 0)
        if saved:
            self._master.restore(saved)
            # The first pass only restores the best point, and so finishes the last saved iteration again.
            self._bound, self._iterations, self._radius = saved["bound"], saved["iterations"] - 1, saved["radius"]
            run.iterations += self._iterations
            start, self._relaxed = saved["x"], bool(saved["relaxed"])
        exact = not (self._integer_recourse or self.program.first.integer.any())
        if self._relaxed:
            relaxed = self._descend(start, run.options.gap if exact else max(run.options.gap, _RELAXED_GAP), exact)
            self._best = relaxed if exact else None
        if not exact:
            self._branch(None if self._relaxed else start)
        best = self._best
        if best is None:
            raise StoppedError(f"Stopped ({self._stop}) before any feasible decision was found. Raise the limit.")
        return replace(task.solution(best.x, best.values, self._bound, "lshaped"), status=self._stop or "feasible")

    def _tolerance(self, gap: float, objective: float) -> float:
        return 0.99 * max(gap, 1e-12) * max(abs(objective), min(1.0, self._unit)) if np.isfinite(objective) else 0.0

    def _cut(self, x: Floats, costs: Costs, groups_too: bool = True) -> _Point | None:
        """Give the master what `costs` says of x; None if x is infeasible."""
        values = self._comm.concatenate(costs.values)
        if not np.isfinite(values).all():
            if not (values == np.inf).any():
                raise unbounded_recourse(self.program, int(values.argmin()))
            infeasible = feasibility_cuts(self.program, x, costs)
            if self._comm.rank == 0:
                self._master.add_feasibility_cuts(infeasible)
            return None
        cuts, objective = self._groups.optimality_cuts(self._task, x, costs, values)
        if self._comm.rank == 0:
            self._master.add_optimality_cuts(cuts, groups_too)
        return _Point(x, costs, values, objective)

    def _evaluate(self, x: Floats) -> _Point | None:
        costs = self._recourse.at(x, complete=False)
        return self._cut(x, replace(costs, parts=costs.values[:, None]) if self._integer_recourse else costs)

    def _finish_iteration(self, step: Step, objective: float, x: Floats) -> None:
        if step.infeasible:
            if np.isfinite(objective):
                raise SolverError("The cuts exclude a decision that is feasible. Rescale the model.")
            raise infeasibility(self.program)
        self._bound = min(max(self._bound, step.bound), objective)
        self._iterations += 1
        gap = relative_gap(objective, self._bound, self._unit)
        progress = {"bound": self._bound, "iterations": self._iterations, "radius": self._radius}
        shape = {"x": x, "relaxed": self._relaxed, "groups": self._groups.count}
        self._section.save(lambda: {**self._master.state(), **progress, **shape}, self._stop is not None)
        self._run.record(objective, self._bound, gap)

    def _descend(self, start: Floats | None, gap: float, exact: bool) -> _Point | None:
        """Minimise with integers relaxed; the best point."""
        first = self.program.first
        if start is None and self._latest is not None:
            x, point = self._latest.x, self._cut(self._latest.x, self._latest.costs, groups_too=False)
        else:
            x = self._start() if start is None else start
            point = self._evaluate(x)
        region, best, tested, repeats = TrustRegion(x, self._radius), None, False, 0
        while True:
            if point is not None and (best is None or point.objective < best.objective):
                best = point
            objective = np.inf if best is None else best.objective
            self._stop = self._run.stop_reason(self._iterations + 1 - self._resumed)
            step = None
            if self._comm.rank == 0:
                region.observe(x, np.inf if point is None else point.objective)
                if region.moved:
                    self._master.prune(10)
                prove = self._stop is not None or self._task.cutoff < np.inf or self._iterations % 20 == 19
                step = region.propose(self._master, self._tolerance(gap, objective), prove)
            step, self._radius = self._comm.broadcast((step, region.radius))
            self._finish_iteration(step, objective if exact or step.infeasible else np.inf, x if best is None else best.x)
            repeats = repeats + 1 if step.x is not None and np.array_equal(step.x, x) else 0
            if step.x is None or self._stop or repeats > 2 or self._bound >= self._task.cutoff:
                break
            if self._radius > _SUSPICIOUS_RADIUS and best is not None and self._bound == -np.inf and not tested:
                tested = True
                refuse_if_unbounded(self._task, self._run, best.x)
            x = np.clip(step.x, first.lower, first.upper)
            point = self._evaluate(x)
        if best is None and not self._stop:
            raise SolverError("The feasibility cuts make no progress. Rescale the model, or use method='extensive'.")
        self._latest, self._radius = best, min(self._radius, 0.1)
        return best

    def _start(self) -> Floats:
        """The optimum of a few scenarios or, for very many, of a tenth of them."""
        program = self.program
        if len(program) < int(__import__("os").environ.get("S",4000)) or self._integer_recourse:
            return sampled_start(program)
        sample = program.take(spaced(len(program), len(program) // 10))
        sample = replace(sample, first=replace(program.first, integer=np.zeros(len(program.first), dtype=bool)))
        try:
            x = solve_lshaped(Task.of(sample), self._run.inner(self._comm, gap=1e-4, max_iterations=None)).x
        except (InfeasibleError, UnboundedError, StoppedError):  # for the whole program to confirm and name
            return sampled_start(program)
        finally:
            sample.forget()
        self._radius = float(__import__("os").environ.get("R",0.02))
        return x

    def _branch(self, x: Floats | None) -> None:
        """Minimise over integer decisions, beginning with `x` if given."""
        run, self._relaxed = self._run, False
        visits: dict[bytes, int] = {}
        while True:
            objective = np.inf if self._best is None else self._best.objective
            if x is not None:
                visits[x.tobytes()] = seen = visits.get(x.tobytes(), 0) + 1
                point = self._evaluate(x)
                if self._integer_recourse and point is not None:
                    worth_it = seen > 1 or self._best is None
                    point = self._evaluate_integers(point) if worth_it else None
                if point is not None and point.objective < objective:
                    self._best, objective = point, point.objective
                if self._stop or seen > 3:
                    break
            late = self._stop is not None
            step = self._comm.broadcast(self._integer_step(objective, late) if self._comm.rank == 0 else None)
            self._stop = self._stop or run.stop_reason(self._iterations + 1 - self._resumed)
            if step.infeasible and self._best is not None:  # every other decision has been cut off
                step = Step(None, objective)
            if not late:
                self._relaxed = self._best is None
                self._finish_iteration(step, objective, self._best.x if self._best else self._latest_x())
            if step.x is None or self._bound >= objective - self._tolerance(run.options.gap, objective):
                break
            if self._stop and self._best is not None:
                break
            x = self.program.first.tidy(step.x)
        self._master.set_integer(False)

    def _latest_x(self) -> Floats:
        return self.program.first.tidy(np.zeros(len(self.program.first))) if self._latest is None else self._latest.x

    def _integer_step(self, objective: float, late: bool) -> Step:
        run = self._run
        reference = objective if np.isfinite(objective) else self._bound
        self._master.set_integer(True, 0.3 * self._tolerance(run.options.gap, reference))
        deadline = run.seconds + _GRACE
        solved = self._master.solve(stop=(lambda: run.seconds > deadline) if late else run.expired)
        if solved.status == "unbounded":  # stopped before the cuts bounded it
            solved = replace(self._master.solve(self._latest_x(), 1 + np.abs(self._latest_x())), bound=-np.inf)
            return Step(solved.values)
        return Step(solved.values, solved.bound, solved.status == "infeasible")

    def _evaluate_integers(self, relaxed: _Point) -> _Point | None:
        """The relaxed cut, lifted at x by the integrality gap and lowered by as much for each bit that flips."""
        x, first = relaxed.x, self.program.first
        upper, lower = integer_costs(self.program.batch, x, self._run.options.gap / 20, poll=self._comm.poll)
        flips = np.where(first.lower < first.upper, 1 - 2 * x, 0.0)
        infeasible = lower == np.inf
        lift = np.where(infeasible, 0.0, np.maximum(lower - relaxed.costs.values, 0.0))
        slopes = np.where(infeasible[:, None], -flips, relaxed.costs.slopes - np.outer(lift, flips))
        lifted = np.where(infeasible, np.inf, relaxed.costs.values + lift)
        if self._cut(x, Costs(lifted[:, None], slopes, infeasible.astype(float))) is None:
            return None
        values = self._comm.concatenate(upper)
        return _Point(x, relaxed.costs, values, self._task.solution(x, values, -np.inf, "lshaped").objective)


def solve_lshaped(task: Task, run: Run, section: Section = UNSAVED) -> Solution:
    saved = section.load()
    engine = task.program.memo(("lshaped", saved.get("groups")), lambda: LShaped(task.program, saved))
    return engine.minimise(task, run, saved, section)


def refuse_if_unbounded(task: Task, run: Run, feasible: Floats) -> None:
    """Raise if the objective falls without limit along some direction from the `feasible` decision. Collective."""
    program, first = task.program, task.program.first
    cone = replace(
        first,
        constant=0.0,
        lower=np.maximum(toward_zero(first.lower), -1.0),
        upper=np.minimum(toward_zero(first.upper), 1.0),
        integer=np.zeros(len(first), dtype=bool),
        row_lower=toward_zero(first.row_lower),
        row_upper=toward_zero(first.row_upper),
    )
    far = replace(program, first=cone, arrays=recession(program.batch), template=None)
    terms = tuple((share, Recession(term, feasible)) for share, term in task.terms)
    quiet = run.inner(program.comm, gap=1e-8, max_iterations=500)
    steepest = solve_lshaped(Task(far, task.sets, terms, np.zeros(len(first))), quiet)
    if steepest.objective < -1e-7 * cost_unit(program):
        direction = steepest.x / np.abs(steepest.x).max()
        moves = [
            f"{first.names[at]} {'rises' if direction[at] > 0 else 'falls'} ({direction[at]:+.3g})"
            for at in np.argsort(-np.abs(direction), kind="stable")
            if abs(direction[at]) > 1e-6
        ]
        raise UnboundedError(
            f"The problem is unbounded: the objective improves without limit in the direction where "
            f"{listing(moves, 8)}. Bound those variables, or check the objective's sense and signs."
        )
