"""The iteration. Each scenario's cost z is one more consensus variable, whose multiplier is its weight w.

1. A batch of mass π minimises `(c + W)·x + ρ/2·‖x - x̄‖² + Σ (w·z + σ/2N·(z - z̄)²)/π` over z >= Q(x).
2. The engine averages the decisions into x̄, and moves W.
3. The weights move, and the judge is offered x̄ and the Lagrangian bound.
"""

from dataclasses import replace

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.hedging.engine import Consensus, run_engine
from pyomo_ucb.methods.hedging.incumbent import Incumbent, LinearIncumbent
from pyomo_ucb.methods.hedging.integer.harvest import Harvest
from pyomo_ucb.methods.hedging.iterate import Iterate
from pyomo_ucb.methods.hedging.subproblems import Subproblems
from pyomo_ucb.methods.hedging.weights import Projection
from pyomo_ucb.methods.lshaped.trust_region import scale_of
from pyomo_ucb.methods.recourse.evaluation import scenarios_of
from pyomo_ucb.methods.recourse.scenarios import Scenarios
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.program.units import cost_unit, units_of

_ADAPT_EVERY = 4  # iterations
# Iterations in which the gap must fall by a third: usually, with integers, and where no other method may take over.
_STALL_WINDOW, _INTEGER_STALL_WINDOW, _LONE_STALL_WINDOW = 25, 10, 100


def solve_hedging(job: Job) -> None:
    program, run, judge = job.task.program, job.run, job.judge
    scenarios = scenarios_of(program, run)
    if scenarios.has_integers:
        run.note(
            "With integer variables, progressive hedging is a heuristic: its bound is valid, but the gap may not close."
        )
        judge.offer(next(scenarios.guesses()))  # the first subproblems alone may take all the time
    hedging = _Hedging(job, scenarios)
    run_engine(program.comm, hedging.subproblems.masses.tolist(), len(program.first), hedging.solve, hedging.step)


class _Hedging:
    """The engine calls `solve`, makes its own update, and calls `step`, until that returns True."""

    def __init__(self, job: Job, scenarios: Scenarios) -> None:
        self._job, self._saved = job, job.section.load()
        self._has_integers, is_linear = scenarios.has_integers, job.task.program.is_linear
        self._least_width = 1e-7 if is_linear else 1e-9
        self._incumbent = (LinearIncumbent if is_linear else Incumbent)(job)
        self.subproblems = Subproblems(job.task, job.run, scenarios)
        self._harvest = Harvest(job, self.subproblems.bundles, self._incumbent) if self.subproblems.has_hulls else None
        self._iterate: Iterate | None = None
        self._anchor: tuple[Iterate, Floats]  # the iterate and W when ρ and σ were last adapted
        self._latest: tuple[Floats, Floats]  # the batches' decisions, and the scenarios' costs
        self._gaps = [np.inf]
        self._foresight = -np.inf  # the expected cost, if each batch could have its own decision

    @property
    def _number(self) -> int:
        """Of the iteration under way, with those of the run that this one resumes."""
        return self._saved.get("iterations", 0) + self._job.judge.iterations + 1

    def solve(self, consensus: Consensus) -> None:
        if self._iterate is not None:
            self._latest = self.subproblems.pulled(self._iterate, consensus.multipliers)
        elif self._saved:
            self._latest = np.tile(self._saved["centre"], (len(self.subproblems.bundles), 1)), np.empty(0)
        else:
            decisions, self._foresight = self.subproblems.own_optima()
            self._latest = decisions, np.empty(0)
        consensus.set_decisions(self._latest[0])

    def step(self, consensus: Consensus) -> bool:
        judge = self._job.judge
        iterate = self._started(consensus) if self._iterate is None else self._moved(self._iterate, consensus)
        multipliers = consensus.multipliers
        self._offer(iterate)
        self._prove(iterate, multipliers)
        if self._number % _ADAPT_EVERY == 0:
            iterate = self._adapted(iterate, multipliers)
        consensus.set_rho(iterate.penalties(self._job.run.options.rho))
        self._iterate, number = iterate, self._number
        judge.end_iteration()
        is_stalled = bool(self._saved.get("stalled")) or self._is_stalled(iterate)
        self._save(iterate, multipliers, number, is_stalled)
        return judge.is_finished or is_stalled

    def _started(self, consensus: Consensus) -> Iterate:
        iterate = self._resumed(consensus) if self._saved else self._begun(consensus)
        self._project = Projection(self._job.task.worst_case, iterate.weights)
        self._anchor = iterate, consensus.multipliers
        return iterate

    def _begun(self, consensus: Consensus) -> Iterate:
        """Choose ρ, σ and the first multipliers from the batches' own optima and the costs at their mean."""
        task, options, program = self._job.task, self._job.run.options, self._job.task.program
        centre, decisions = consensus.average, self._latest[0]
        self._incumbent.begin(centre)
        best, scale = self._job.judge.best, scale_of(centre, units_of(program).decision)
        x, costs = (centre, np.zeros(len(program))) if best is None else (best.x, best.costs)
        targets = costs - program.first.cost @ x - program.first.constant
        spread = float(costs.std()) or abs(float(costs.mean())) or cost_unit(program)
        width = max(self.subproblems.size((decisions - centre) / scale), 0.01) / 8
        rho, sigma = spread / (len(scale) * 8 * width), options.sigma or 1 / spread
        iterate = Iterate(centre, scale, task.worst_case(targets), targets, rho, sigma, width, spread * width)
        if self._harvest is not None:
            self._harvest.take(iterate)
            iterate = self._with_polyak_step(iterate)
        consensus.set_multipliers(iterate.penalties(options.rho) * (decisions - centre))
        return iterate

    def _with_polyak_step(self, iterate: Iterate) -> Iterate:
        """The ρ whose first multipliers would make up for all that foresight gains, if the bound rose in a line."""
        best, program = self._job.judge.best, self._job.task.program
        regret = np.inf if best is None else float(program.probabilities @ best.costs) - self._foresight
        if not 0 < regret < np.inf:
            return iterate
        return replace(iterate, rho=regret / (len(iterate.scale) * (8 * iterate.width) ** 2))

    def _resumed(self, consensus: Consensus) -> Iterate:
        """The batches may differ from the saved ones: each takes the mean multiplier of its scenarios."""
        saved, multipliers = self._saved, np.zeros(self._latest[0].shape)
        for row, bundle in zip(multipliers, self.subproblems.bundles, strict=True):
            scenarios = np.arange(bundle.span.start, bundle.span.stop or bundle.span.start + 1)
            row[:] = saved["multipliers"][np.searchsorted(saved["starts"], scenarios, "right") - 1].mean(axis=0)
        consensus.set_multipliers(multipliers)
        self._job.run.iterations += saved["iterations"]
        self._job.judge.prove(saved["bound"])
        if len(saved["x"]):
            self._incumbent.offer(saved["x"])
        return Iterate.restored(saved)

    def _moved(self, iterate: Iterate, consensus: Consensus) -> Iterate:
        decisions, costs = self._latest
        step = self.subproblems.size((decisions - iterate.centre) / iterate.scale)
        iterate = iterate.recentred(consensus.average, step, self._least_width)
        if self._job.task.has_fixed_weights:
            return iterate
        return iterate.reweighted(costs, self._project, self._least_width)

    def _offer(self, iterate: Iterate) -> None:
        judge, run = self._job.judge, self._job.run
        self._incumbent.offer(iterate.centre)
        if ((self._has_integers and self._harvest is None) or judge.best is None) and not run.stop_reason():
            # A mean of integer decisions, or of feasible ones, need be neither: try one batch's in turn.
            decisions = run.comm.concatenate(self._latest[0])
            self._incumbent.offer(decisions[(self._number - 1) * 7919 % len(decisions)])
        self.subproblems.cut_terms(judge.best.x if judge.best and self._iterate is None else iterate.centre)

    def _prove(self, iterate: Iterate, multipliers: Floats) -> None:
        judge = self._job.judge
        if self._harvest is not None and judge.is_settled:
            return
        judge.prove(self.subproblems.lagrangian_bound(iterate, multipliers))
        if self._harvest is not None:
            self._harvest.take(iterate)
        judge.prove(self._incumbent.bound())
        if self._number == _ADAPT_EVERY and judge.bound == -np.inf:
            self._incumbent.refuse_if_unbounded()

    def _adapted(self, iterate: Iterate, multipliers: Floats) -> Iterate:
        earlier, before = self._anchor
        self._anchor = iterate, multipliers
        iterate = iterate.with_rho_adapted(earlier, self.subproblems.size((multipliers - before) * iterate.scale))
        if self._job.task.has_fixed_weights or self._job.run.options.sigma is not None:
            return iterate
        return iterate.with_sigma_adapted(earlier)

    def _is_stalled(self, iterate: Iterate) -> bool:
        """Without a bound, the size of the steps stands in for the gap."""
        gap, gaps = self._job.judge.gap, self._gaps
        gaps.append(min(gaps[-1], gap if np.isfinite(gap) else 1e9 * iterate.width))
        window = _STALL_WINDOW if self._job.run.options.fallback else _LONE_STALL_WINDOW
        window = _INTEGER_STALL_WINDOW if self._has_integers else window
        return len(gaps) > window + 1 and gaps[-1] > 2 / 3 * gaps[-1 - window]

    def _save(self, iterate: Iterate, multipliers: Floats, number: int, is_stalled: bool) -> None:
        job, comm = self._job, self._job.run.comm
        if job.run.store is None:
            return
        starts = comm.concatenate(np.array([bundle.span.start for bundle in self.subproblems.bundles], dtype=int))
        order, best = np.argsort(starts), job.judge.best
        state = {**vars(iterate), "bound": job.judge.bound, "iterations": number, "stalled": is_stalled}
        state |= {"starts": starts[order], "multipliers": comm.concatenate(multipliers)[order]}
        state["x"] = np.empty(0) if best is None else best.x
        job.section.save(lambda: state, force=job.judge.stop is not None or is_stalled)
