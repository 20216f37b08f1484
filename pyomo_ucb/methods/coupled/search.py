"""What the methods for coupled scenarios share: the task taken apart, its judge, and the best outcomes so far."""

from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.coupled.risk import risk_of
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Judge
from pyomo_ucb.methods.run.task import EvaluatedDecision, Task
from pyomo_ucb.program.constraints.marks import refuse_marks
from pyomo_ucb.program.constraints.requirements import marked_program
from pyomo_ucb.program.units import cost_unit


class Unsettled(Exception):
    """A method has found signs that the problem is infeasible or unbounded. The extensive form tells which."""


@dataclass(frozen=True)
class CoupledDecision(EvaluatedDecision):
    """With the outcomes of a recourse that meets every requirement."""

    outcomes: Outcomes = field(kw_only=True)


class CoupledTask:
    """A task whose program has marks. Making one is collective."""

    def __init__(self, task: Task) -> None:
        self.program, self.marked = task.program, marked_program(task.program)
        self.relaxed = replace(task, program=self.marked.relaxed)
        self.requirements, self.comm, self.first = self.marked.requirements, self.marked.comm, self.marked.first
        self.risks = [risk_of(each, task.sets) for each in self.requirements]
        self.unit = cost_unit(self.marked.relaxed)
        # Each requirement's row is divided by its size.
        self.sizes = np.array([1.0 if r.kind == "chance" else self.marked.sizes[r.side] for r in self.requirements])
        self.margins = np.array([each.margin for each in self.requirements])
        self.bounds: Floats = self.comm.concatenate(self.requirements.bounds(self.marked.batch))

    def outcomes(self, x: Floats, recourse_costs: Floats, excess: Floats) -> Outcomes:
        """From all the scenarios' Q and g."""
        costs = recourse_costs + self.first.cost @ x + self.first.constant
        return Outcomes(costs, excess.reshape(self.bounds.shape), self.bounds)

    def shortfalls(self, outcomes: Outcomes) -> Floats:
        """For each requirement, its worst case plus its margin: at most 0 where it is met."""
        pairs = zip(self.requirements, self.risks, strict=True)
        losses = [(outcomes.losses(each, self.marked.sizes), risk) for each, risk in pairs]
        return np.array([risk.weights_at(own) @ own for own, risk in losses]) + self.margins

    def allowed(self, outcomes: Outcomes) -> Floats:
        """For each requirement, the shortfall that counts as 0."""
        sides = self.marked.tolerances(outcomes.excess)
        return np.array([tolerances.FEASIBILITY if r.kind == "chance" else sides[r.side] for r in self.requirements])

    def is_met(self, outcomes: Outcomes) -> bool:
        return bool(np.isfinite(outcomes.costs).all() and (self.shortfalls(outcomes) <= self.allowed(outcomes)).all())

    def evaluate(self, x: Floats, outcomes: Outcomes) -> CoupledDecision:
        """The objective, whether the requirements are met or not."""
        plain = self.relaxed.evaluate(x, outcomes.costs - self.first.cost @ x - self.first.constant)
        return CoupledDecision(x, plain.objective, plain.costs, plain.weights, plain.size, outcomes=outcomes)


class Search(Judge):
    """The judge of a coupled task. A decision comes with the outcomes of a recourse, and these are what it checks."""

    best: CoupledDecision | None

    def __init__(self, task: Task, run: Run) -> None:
        if task.terms:
            refuse_marks(task.program.marks, "A worst case that moves the observations")
        self.task, self.run = CoupledTask(task), run
        super().__init__(self.task.relaxed.program, run, self._evaluated, task.cutoff)
        self.start = task.start
        self.multipliers = np.zeros(len(self.task.requirements))  # in cost for each unit of g
        self.is_aligned = False  # whether the cheapest recourse of the best decision is known to have the lowest g too
        self.section = run.section("coupled")
        self._earlier_iterations = 0

    def offer_outcomes(self, x: Floats, outcomes: Outcomes) -> bool:
        """Hear of a decision and a recourse; whether they meet every constraint."""
        return self.offer(x, outcomes.table()) is not None

    def _evaluated(self, x: Floats, table: Floats | None) -> CoupledDecision | None:
        assert table is not None
        outcomes = Outcomes.of(table)
        if not self.task.is_met(outcomes):
            return None
        # A shortfall that is small enough to be accepted must still gain nothing.
        decision, shortfalls = self.task.evaluate(x, outcomes), np.maximum(self.task.shortfalls(outcomes), 0.0)
        return replace(decision, objective=decision.objective + 2 * float(self.multipliers @ shortfalls))

    def end_iteration(self) -> None:
        """It also keeps the best decision and bound in the checkpoint. Collective."""
        super().end_iteration()
        if (best := self.best) is not None:
            state = {"x": best.x, "table": best.outcomes.table(), "bound": self.reported_bound}
            state |= {"multipliers": self.multipliers, "iterations": self._earlier_iterations + self.iterations}
            self.section.save(lambda: state, force=self.is_finished)

    def resume(self) -> None:
        """Take up what the checkpoint holds. Collective."""
        saved = self.section.load()
        self.offer_outcomes(saved["x"], Outcomes.of(saved["table"]))
        self.prove(saved["bound"])
        self.start, self.multipliers = saved["x"], saved["multipliers"]
        self._earlier_iterations = saved["iterations"]
        self.run.iterations += saved["iterations"]
