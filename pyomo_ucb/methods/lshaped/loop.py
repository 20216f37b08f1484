"""The L-shaped method: all ranks evaluate a decision, and rank 0's master proposes the next.

Integers in the first stage are relaxed until the cuts are good, and then restored. Integer recourse needs a
binary first stage, and adds a cut that is exact at each decision that the relaxed cuts fail to rule out.
"""

from dataclasses import replace

import numpy as np

from pyomo_ucb.ambiguity.base import Recession
from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import InfeasibleError, ModelError, SolverError, StoppedError, UnboundedError
from pyomo_ucb.methods.lshaped.cut_model import Point, cut_model
from pyomo_ucb.methods.lshaped.trust_region import Step, TrustRegion, scale_of
from pyomo_ucb.methods.recourse.continuous import Costs, integer_costs
from pyomo_ucb.methods.recourse.diagnose import infeasibility
from pyomo_ucb.methods.recourse.start import sampled_start, spaced
from pyomo_ucb.methods.run.checkpoint import UNSAVED, Section, State
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.task import Solution, Task, cost_unit, gap_floor, relative_gap
from pyomo_ucb.program.blocks import recession, toward_zero
from pyomo_ucb.program.program import Program

_SUSPICIOUS_RADIUS = 300.0  # a trust region this wide prompts the test for an unbounded direction
_RELAXED_GAP = 1e-4  # at which integers are restored
_MOST_ESTIMATES = 40  # between two iterations
_GRACE = 5.0  # seconds past a limit for finding some integer decision


def is_binary(program: Program) -> bool:
    first = program.first
    return bool(((first.integer & (first.lower >= 0) & (first.upper <= 1)) | (first.lower == first.upper)).all())


def _is_large(program: Program) -> bool:
    """Whether it pays to solve a tenth of the scenarios first. Collective."""
    return len(program) >= 500 and len(program) * program.scenario_size() >= 100_000


class LShaped:
    """Holds a program's cuts and last optimum, so that its next task starts from them."""

    def __init__(self, program: Program, groups: int | None) -> None:
        self.program, self._comm = program, program.comm
        self._integer_recourse = program.has_integer_recourse()
        if self._integer_recourse and not is_binary(program):
            columns = self._comm.concatenate(np.array(program.batch.column_names)[program.batch.integer_columns()])
            raise ModelError(
                f"The recourse has integer variables ({listing(dict.fromkeys(columns))}), and L-shaped solves that "
                "only with a binary first stage. Use method='extensive' or 'ph'; nothing is relaxed."
            )
        self._cuts = cut_model(program, groups)
        self._master = self._cuts.master
        self._latest: Point | None = None
        self._radius = 0.3 if program.scenario_size() < 400 else 0.1  # a long step costs more pivots in large LPs

    def minimise(self, task: Task, run: Run, saved: State, section: Section) -> Solution:
        self._task, self._run, self._section = task, run, section
        self._bound, self._iterations = task.known_bound, 0
        self._stop: str | None = None
        self._best: Point | None = None
        self._floor = gap_floor(self.program, run.options.gap)
        self._cuts.aim_at(task)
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
        return 0.99 * max(gap, 1e-12) * max(abs(objective), self._floor) if np.isfinite(objective) else 0.0

    def _finish_iteration(self, step: Step, objective: float, x: Floats) -> None:
        if step.infeasible:
            if np.isfinite(objective):
                raise SolverError("The cuts exclude a decision that is feasible. Rescale the model.")
            raise infeasibility(self.program)
        self._bound = min(max(self._bound, step.bound), objective)
        self._iterations += 1
        gap = relative_gap(objective, self._bound, self._floor)
        progress = {"bound": self._bound, "iterations": self._iterations, "radius": self._radius}
        shape = {"x": x, "relaxed": self._relaxed, "groups": self._cuts.groups.count}
        self._section.save(lambda: {**self._master.state(), **progress, **shape}, self._stop is not None)
        self._run.record(objective, self._bound, gap)

    def _descend(self, start: Floats | None, gap: float, exact: bool) -> Point | None:
        """Minimise with integers relaxed; the best point."""
        first = self.program.first
        if start is None and self._latest is not None:
            x, point = self._latest.x, self._cuts.revisit(self._latest)
        else:
            x = self._start() if start is None else start
            point = self._cuts.evaluate(x)
        region, best, tested, repeats = TrustRegion(x, self._radius), None, False, 0
        while True:
            if point is not None and (best is None or point.objective < best.objective):
                best = point
            objective = np.inf if best is None else best.objective
            self._stop = self._run.stop_reason(self._iterations + 1 - self._resumed)
            if self._comm.rank == 0:
                region.observe(x, np.inf if point is None else point.objective)
                if region.moved:
                    self._master.prune(10)
            step = self._propose(region, objective, self._tolerance(gap, objective))
            self._finish_iteration(
                step, objective if exact or step.infeasible else np.inf, x if best is None else best.x
            )
            repeats = repeats + 1 if step.x is not None and np.array_equal(step.x, x) else 0
            if step.x is None or self._stop or repeats > 2 or self._bound >= self._task.cutoff:
                break
            if self._radius > _SUSPICIOUS_RADIUS and best is not None and self._bound == -np.inf and not tested:
                tested = True
                refuse_if_unbounded(self._task, self._run, best.x)
            x = np.clip(step.x, first.lower, first.upper)
            point = self._cuts.evaluate(x)
        if best is None and not self._stop:
            raise SolverError("The feasibility cuts make no progress. Rescale the model, or use method='extensive'.")
        self._latest, self._radius = best, min(self._radius, 0.1)
        return best

    def _propose(self, region: TrustRegion, objective: float, tolerance: float) -> Step:
        """The next decision that is worth solving every scenario for.

        Where pooled duals can estimate the costs, their cuts are added until the master agrees with them.
        """
        prove, bound = self._stop is not None or self._task.cutoff < np.inf or self._iterations % 20 == 19, -np.inf
        for left in range(_MOST_ESTIMATES, -1, -1):
            mine = region.propose(self._master, tolerance, prove) if self._comm.rank == 0 else None
            step, self._radius, late = self._comm.broadcast((mine, region.radius, self._run.expired()))
            prove, bound = False, max(bound, step.bound)
            if (
                step.x is None
                or not (left and self._cuts.can_estimate and np.isfinite(objective))
                or self._stop
                or late
            ):
                break
            x = np.clip(step.x, self.program.first.lower, self.program.first.upper)
            estimate = self._cuts.evaluate(x, estimate=True)
            if estimate and estimate.objective - step.predicted <= 0.2 * (objective - step.predicted):
                break
            if self._comm.rank == 0:
                self._master.prune(10)
        return replace(step, bound=bound)

    def _start(self) -> Floats:
        """The optimum of a few scenarios or, for many, of a tenth of them."""
        program = self.program
        if not _is_large(program) or self._integer_recourse:
            return sampled_start(program)
        sample = program.take(spaced(len(program), len(program) // 10))
        sample = replace(sample, first=replace(program.first, integer=np.zeros(len(program.first), dtype=bool)))
        try:
            rough = sampled_start(sample)
            task = replace(Task.of(sample), start=None if _is_large(sample) else rough)
            x = solve_lshaped(task, self._run.inner(self._comm, gap=3e-4, max_iterations=None)).x
        except (InfeasibleError, UnboundedError, StoppedError):  # for the whole program to confirm and name
            return sampled_start(program)
        finally:
            sample.forget()
        # The optimum moves about as the root of the sample size: less from here on than it has so far.
        self._radius = max(0.3 * float((np.abs(x - rough) / scale_of(x)).max()), 1e-3)
        return x

    def _branch(self, x: Floats | None) -> None:
        """Minimise over integer decisions, beginning with `x` if given."""
        run, self._relaxed = self._run, False
        visits: dict[bytes, int] = {}
        while True:
            objective = np.inf if self._best is None else self._best.objective
            if x is not None:
                visits[x.tobytes()] = seen = visits.get(x.tobytes(), 0) + 1
                point = self._cuts.evaluate(x)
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

    def _evaluate_integers(self, relaxed: Point) -> Point | None:
        """The relaxed cut, lifted at x by the integrality gap and lowered by as much for each bit that flips."""
        x, first = relaxed.x, self.program.first
        upper, lower = integer_costs(self.program.batch, x, self._run.options.gap / 20, poll=self._comm.poll)
        flips = np.where(first.lower < first.upper, 1 - 2 * x, 0.0)
        infeasible = lower == np.inf
        lift = np.where(infeasible, 0.0, np.maximum(lower - relaxed.costs.values, 0.0))
        slopes = np.where(infeasible[:, None], -flips, relaxed.costs.slopes - np.outer(lift, flips))
        lifted = np.where(infeasible, np.inf, relaxed.costs.values + lift)
        if self._cuts.cut(x, Costs(lifted[:, None], slopes, infeasible.astype(float))) is None:
            return None
        values = self._comm.concatenate(upper)
        return Point(x, relaxed.costs, values, self._task.solution(x, values, -np.inf, "lshaped").objective)


def solve_lshaped(task: Task, run: Run, section: Section = UNSAVED, groups: int | None = None) -> Solution:
    saved = section.load()
    groups = saved.get("groups", groups)
    engine = task.program.memo(("lshaped", groups), lambda: LShaped(task.program, groups))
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
