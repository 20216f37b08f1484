"""The iteration. Each scenario's cost z is one more consensus variable, whose multiplier is its weight w.

A batch of mass π minimises `(c + W)·x + ρ/2·‖x - x̄‖² + Σ (w·z + σ/2N·(z - z̄)²)/π` over z >= Q(x). Then x̄ and W
move as usual, `w⁺ = Proj(w + σz/N)` and `z̄ = z + N(w - w⁺)/σ`. Any w in the set, with Σ πW = 0, gives a
Lagrangian bound. The objective's terms, if any, are one more batch, on rank 0.
"""

import contextlib
from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import SolverError, StoppedError
from pyomo_ucb.methods.external import no_optimum
from pyomo_ucb.methods.hedging.bundles import Answer, Bundle, Epigraph, Pull
from pyomo_ucb.methods.hedging.engine import Consensus, run_engine
from pyomo_ucb.methods.hedging.incumbent import Incumbent
from pyomo_ucb.methods.hedging.weights import Projection
from pyomo_ucb.methods.lshaped.loop import refuse_if_unbounded, solve_lshaped
from pyomo_ucb.methods.lshaped.trust_region import scale_of
from pyomo_ucb.methods.recourse.diagnose import feasible_decision, infeasibility
from pyomo_ucb.methods.recourse.nonlinear import NonlinearScenarios
from pyomo_ucb.methods.run.checkpoint import Section, State
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.solvers import Scenarios, is_external
from pyomo_ucb.methods.run.task import Solution, Task, cost_unit, gap_floor, relative_gap
from pyomo_ucb.program.blocks import scaled

_ADAPT_EVERY = 4  # iterations
_PATIENCE = 25  # iterations in which the gap must fall by a third; 10 with integers, whose iterations are dear
_SAVED = ("centre", "scale", "weights", "targets", "rho", "sigma", "width", "cost_width", "bound", "iterations")


def _batch_size(task: Task, integer: bool) -> int:
    """Large enough to hide the cost of a call to the solver, and to make the batches alike."""
    program = task.program
    size = 120 if program.nonlinear else program.scenario_size()
    return int(np.clip((600 if integer else 3000) // max(size, 1), 1, -(-len(program) // 4)))


class _Hedging:
    def __init__(self, task: Task, run: Run, section: Section) -> None:
        self.task, self.run, self.section, self.program = task, run, section, task.program
        program, self.comm = task.program, task.program.comm
        self.integer = bool(program.first.integer.any()) or (not program.nonlinear and program.has_integer_recourse())
        self.moving, self.incumbent = not task.has_fixed_weights, Incumbent(task, run)
        self.share = 0.5 if task.terms else 1.0  # of the mass, that the scenarios' batches have
        size, owned = run.options.batch_size or _batch_size(task, self.integer), program.owned
        self.bundles = [self._bundle(slice(at, min(at + size, owned.stop))) for at in owned[::size]]
        if task.terms and self.comm.rank == 0:
            self.bundles.append(Bundle(program, run, Epigraph(), slice(len(program), None), 0.5, False))
        self.masses = np.array([bundle.mass for bundle in self.bundles])
        self.saved: State = section.load()
        self.bound, self.iterations, self.resumed = -np.inf, 0, self.saved.get("iterations", 0)
        self.stop: str | None = None
        self.stalled, self.started, self.gaps = False, False, [np.inf]
        self.anchor: tuple[Floats, Floats, Floats, Floats]  # W, x̄, w and z̄ when ρ and σ were last adapted

    def _bundle(self, span: slice) -> Bundle:
        program, start = self.program, self.program.owned.start
        self.comm.poll()
        scenarios: Scenarios = NonlinearScenarios(program, range(span.start, span.stop), not self.moving)
        if not program.nonlinear:
            scenarios = scaled(program.batch.take(slice(span.start - start, span.stop - start)), 1.0)
        mass = self.share * (span.stop - span.start) / len(program)
        return Bundle(program, self.run, scenarios, span, mass, self.moving)

    def _weights_of(self, bundle: Bundle) -> Floats:
        return (np.ones(1) if bundle.span.stop is None else self.weights[bundle.span]) / bundle.mass

    def _mean(self, rows: Floats) -> Floats:
        return self.comm.sum(self.masses @ rows)

    def _size(self, rows: Floats) -> float:
        """The root mean square, over all batches."""
        return float(np.sqrt(self._mean((rows**2).mean(axis=1)[:, None])[0]))

    def _cut_terms(self, x: Floats) -> None:
        if self.task.terms:
            values, slopes = zip(*((s * v, s * g) for s, t in self.task.terms for v, g in [t.at(x)]), strict=True)
            if self.comm.rank == 0 and np.isfinite(sum(values)):
                self.bundles[-1].add_cut(x, sum(values), np.sum(slopes, axis=0))

    def _refuse_infeasible(self, answers: list[Answer]) -> None:
        if any(self.comm.allgather(any(answer.status == "infeasible" for answer in answers))):
            raise no_optimum("infeasible", self.run) if self.program.nonlinear else infeasibility(self.program)

    def _first_decisions(self) -> Floats:
        """Each batch's own optimum, as if it were the whole sample; for an unbounded one, the others' mean."""
        first, answers = self.program.first, []
        for bundle in self.bundles:
            self.comm.poll()
            own = self.program.probabilities[bundle.span] + 1e-12
            answers.append(bundle.relaxed(first.cost, own / own.sum()) if len(own) else Answer("", None, own, 0.0))
        self._refuse_infeasible(answers)
        mine = [answer.x for answer in answers if answer.x is not None]
        total = self.comm.sum(np.append(np.sum(mine, axis=0) + np.zeros(len(first)), len(mine)))
        mean = total[:-1] / total[-1] if total[-1] else first.tidy(np.zeros(len(first)))
        return np.array([mean if answer.x is None else answer.x for answer in answers]).reshape(-1, len(first))

    def solve(self, consensus: Consensus) -> None:
        """Solve this rank's subproblems."""
        if self.started:
            self.decisions = self._pulled_decisions(consensus.multipliers)
        elif self.saved:
            self.decisions = np.tile(self.saved["centre"], (len(self.bundles), 1))
        else:
            self.decisions = self._first_decisions()
        consensus.set_decisions(self.decisions)

    def _pulled_decisions(self, multipliers: Floats) -> Floats:
        count, cost = len(self.program), self.program.first.cost
        pull = Pull(self.centre, self._rho(), self.width * self.scale)

        def solved(at: int) -> Answer:
            self.comm.poll()
            bundle = self.bundles[at]
            targets = self.targets[bundle.span]
            ones = np.ones(len(targets))
            costs = Pull(targets, ones * self.sigma / (count * bundle.mass), ones * self.cost_width)
            if self.run.expired():
                return Answer("stopped", None, targets, -np.inf)
            return bundle.pulled(cost + multipliers[at], self._weights_of(bundle), pull, costs)

        answers = [solved(at) for at in range(len(self.bundles))]
        self._refuse_infeasible(answers)
        for _ in range(3 if self.task.terms else 0):
            x = self.comm.broadcast(answers[-1].x if self.comm.rank == 0 else None)
            self._cut_terms(self.centre if x is None else x)
            answers[-1:] = [solved(len(answers) - 1)] if self.comm.rank == 0 else answers[-1:]
        own = [self.targets[b.span] if a.x is None else a.costs for a, b in zip(answers, self.bundles, strict=True)]
        self.costs = self.comm.concatenate(
            np.concatenate([[], *own[: len(own) - bool(self.task.terms and not self.comm.rank)]])
        )
        return np.array([self.centre if answer.x is None else answer.x for answer in answers]).reshape(-1, len(cost))

    def _rho(self) -> Floats:
        given = self.run.options.rho
        return self.rho / self.scale**2 if given is None else np.full(len(self.scale), float(given))

    def _begin(self, consensus: Consensus) -> None:
        """Choose ρ, σ and the first multipliers from the batches' own optima and the costs at their mean."""
        program, incumbent = self.program, self.incumbent
        self.centre, self.scale = consensus.average, scale_of(consensus.average)
        if not incumbent.offer(self.centre) and not program.nonlinear:
            incumbent.offer(feasible_decision(program))
        best = incumbent.best
        costs = np.zeros(len(program)) if best is None else best.costs
        self.targets = costs - program.first.cost @ (self.centre if best is None else best.x) - program.first.constant
        self.weights = self.task.worst_case(self.targets)
        spread = float(costs.std()) or abs(float(costs.mean())) or cost_unit(program)
        self.width = max(self._size((self.decisions - self.centre) / self.scale), 0.01) / 8
        self.rho = spread / (len(self.scale) * 8 * self.width)
        self.sigma, self.cost_width = self.run.options.sigma or 1 / spread, spread * self.width
        consensus.set_multipliers(self._rho() * (self.decisions - self.centre))

    def _resume(self, consensus: Consensus) -> None:
        """The batches may differ from the saved ones: each takes the mean multiplier of its scenarios."""
        for name in _SAVED:
            setattr(self, name, self.saved[name])
        self.run.iterations += self.iterations - 1
        self.iterations -= 1
        multipliers, starts = np.zeros(self.decisions.shape), self.saved["starts"]
        for row, bundle in zip(multipliers, self.bundles, strict=True):
            scenarios = np.arange(bundle.span.start, bundle.span.stop or bundle.span.start + 1)
            row[:] = self.saved["multipliers"][np.searchsorted(starts, scenarios, "right") - 1].mean(axis=0)
        consensus.set_multipliers(multipliers)
        if len(self.saved["x"]):
            self.incumbent.offer(self.saved["x"])

    def _move(self, consensus: Consensus) -> None:
        """Move the weights, and let the widths of the pulls follow the steps."""
        count, floor = len(self.program), 1e-9 if self.program.nonlinear else 1e-7
        step = self._size((self.decisions - self.centre) / self.scale)
        self.centre, self.width = consensus.average, max(step / 8, self.width / 8, floor)
        if self.moving:
            step = float(np.sqrt(np.mean((self.costs - self.targets) ** 2)))
            self.cost_width = max(step / 8, self.cost_width / 8, floor * float(self.costs.std()))
            moved = self.project(self.weights + self.sigma * self.costs / count)
            self.targets, self.weights = self.costs + count * (self.weights - moved) / self.sigma, moved

    def _adapt(self, multipliers: Floats) -> None:
        """Move ρ and σ toward the ratio of how far the multipliers and their variables have lately moved."""
        before, centre, weights, targets = self.anchor
        self.anchor = multipliers, self.centre, self.weights, self.targets

        def factor(dual: float, primal: float) -> float:
            return float(np.clip(np.sqrt((dual + 1e-300) / (primal + 1e-300)), 1 / 3, 3))

        moved = float(np.sqrt(np.mean(((self.centre - centre) / self.scale) ** 2)))
        self.rho *= factor(self._size((multipliers - before) * self.scale), self.rho * moved)
        if self.moving and self.run.options.sigma is None:
            dual, primal = len(weights) * (self.weights - weights), self.sigma * (self.targets - targets)
            self.sigma *= factor(float(np.linalg.norm(dual)), float(np.linalg.norm(primal)))

    def _lagrangian_bound(self, multipliers: Floats) -> float:
        first, bounds = self.program.first, np.full((len(self.bundles), 1), -np.inf)
        balanced = multipliers - self._mean(multipliers)  # what rounding has left of their sum
        for at, bundle in enumerate(self.bundles):
            self.comm.poll()
            if self.run.expired() or (at and bounds[at - 1] == -np.inf):
                break
            with contextlib.suppress(SolverError):  # solvers often fail on an unbounded program: it bounds nothing
                bounds[at] = bundle.relaxed(first.cost + balanced[at], self._weights_of(bundle)).bound
        return float(self._mean(bounds)[0]) + first.constant

    def step(self, consensus: Consensus) -> bool:
        """After the engine's update: move the weights, evaluate, bound and adapt; whether to stop."""
        program, incumbent = self.program, self.incumbent
        if self.started:
            self._move(consensus)
            incumbent.offer(self.centre)
        else:
            (self._resume if self.saved else self._begin)(consensus)
            self.project = Projection(self.task.worst_case, self.weights)
            self.anchor = consensus.multipliers, self.centre, self.weights, self.targets
        if (self.integer or incumbent.best is None) and not self.run.stop_reason():
            # A mean of integer decisions, or of feasible ones, need be neither: try one batch's in turn.
            decisions = self.comm.concatenate(self.decisions)
            incumbent.offer(decisions[self.iterations * 7919 % len(decisions)])
        self._cut_terms(self.centre if incumbent.best is None or self.started else incumbent.best.x)
        multipliers, self.started = consensus.multipliers, True
        self.iterations += 1
        self.bound = max(self.bound, self._lagrangian_bound(multipliers), incumbent.cut_bound())
        if self.iterations == _ADAPT_EVERY and self.bound == -np.inf and incumbent.best and not program.nonlinear:
            refuse_if_unbounded(self.task, self.run, incumbent.best.x)
        if self.iterations % _ADAPT_EVERY == 0:
            self._adapt(multipliers)
        consensus.set_rho(self._rho())
        gap = relative_gap(incumbent.objective, self.bound, gap_floor(program, self.run.options.gap))
        self.stop = self.run.stop_reason(self.iterations - self.resumed)
        self.stalled = bool(self.saved.pop("stalled", False)) or self._is_stalled(gap)
        self._save(multipliers)
        self.run.record(incumbent.objective, min(self.bound, incumbent.objective), gap)
        return gap <= self.run.options.gap or self.stalled or self.stop is not None

    def _is_stalled(self, gap: float) -> bool:
        """Without a bound, the size of the steps stands in for the gap."""
        self.gaps.append(min(self.gaps[-1], gap if np.isfinite(gap) else 1e9 * self.width))
        patience = 10 if self.integer else _PATIENCE
        return len(self.gaps) > patience + 1 and self.gaps[-1] > 2 / 3 * self.gaps[-1 - patience]

    def _save(self, multipliers: Floats) -> None:
        if self.run.store is not None:
            starts = self.comm.concatenate(np.array([bundle.span.start for bundle in self.bundles], dtype=int))
            order, best = np.argsort(starts), self.incumbent.best
            state = {name: getattr(self, name) for name in (*_SAVED, "stalled")}
            state |= {"starts": starts[order], "multipliers": self.comm.concatenate(multipliers)[order]}
            state["x"] = np.empty(0) if best is None else best.x
            self.section.save(lambda: state, force=self.stop is not None or self.stalled)


def solve_hedging(task: Task, run: Run, section: Section) -> Solution:
    program, finish = task.program, section.part("finish")
    hedging = _Hedging(task, run, section)
    run_engine(program.comm, hedging.masses.tolist(), len(program.first), hedging.solve, hedging.step)
    best, gap = hedging.incumbent.best, run.history[-1].gap
    if best is None:
        reason = hedging.stop or "stalled"
        raise StoppedError(f"Stopped ({reason}) before a decision suited every scenario. Use method='extensive'.")
    best = replace(best, bound=min(hedging.bound, best.objective), status=hedging.stop or "feasible")
    if hedging.integer:
        run.note(
            "With integer variables, progressive hedging is a heuristic: its bound is valid, but the gap may not close."
        )
    if gap <= run.options.gap or hedging.stop:
        return best
    if hedging.integer or is_external(program, run):
        run.note(f"Progressive hedging stalled at a gap of {gap:.2g}. method='extensive' may close it.")
        return best
    run.note(f"Progressive hedging stalled at a gap of {gap:.2g}; L-shaped steps went on from its decision and cuts.")
    limit = run.options.max_iterations
    rest = replace(
        run, options=replace(run.options, max_iterations=limit and limit - hedging.iterations + hedging.resumed)
    )
    finished = solve_lshaped(replace(task, start=best.x, known_bound=best.bound), rest, finish)
    run.iterations = rest.iterations
    return replace(finished, method="ph")
