"""Cuts for a recourse that trades cost against g: the master gives each group of scenarios an allowance of g.

Where the weights are not fixed, each group is one scenario.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.ambiguity.base import FixedWeights
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.coupled.decomposition.master import Cuts, CutSource
from pyomo_ucb.methods.coupled.decomposition.separate import ruled_out
from pyomo_ucb.methods.coupled.decomposition.subproblem import Clusters, Layout, Subproblem
from pyomo_ucb.methods.coupled.risk import Mean, WorstCases
from pyomo_ucb.methods.coupled.search import CoupledTask
from pyomo_ucb.methods.recourse.continuous import recourse_of
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes

_GROUPS = 30  # at least, if there are so many scenarios and a cell has one allowance
_LP_SIZE, _LARGEST_LP = 5000, 200_000  # rows and columns of a subproblem: the aim, and the most for one group
_MOST_CELLS = 2000  # beyond which clusters are merged


class AllowanceCuts(CutSource):
    """The master's variables are x, each CVaR's threshold, the groups' allowances, and the cells' costs."""

    def __init__(self, task: CoupledTask) -> None:
        super().__init__(task)
        model, requirements, relaxed = self.model, task.requirements, task.marked.relaxed
        is_fixed, owned = task.relaxed.has_fixed_weights, relaxed.owned
        size = _group_size(task) if is_fixed else 1
        step = size * max(1, _LP_SIZE // (size * max(relaxed.scenario_size, 1)))
        starts = task.comm.concatenate(np.arange(owned.start, owned.stop, size))
        weights = Mean(task.relaxed.sets).worst_case(relaxed.probabilities) if is_fixed else np.ones(len(relaxed))
        group_of = np.searchsorted(starts, np.arange(len(relaxed)), "right") - 1
        masses = np.bincount(group_of, weights).astype(float)
        shares = np.divide(weights, masses[group_of], out=np.ones(len(weights)), where=masses[group_of] > 0)
        clusters = Clusters.of(task, max(1, _MOST_CELLS // len(starts)))
        thresholds = model.variables("threshold", len(requirements.places("cvar")))
        self._shared = model.size
        allowances = model.variables("allowance", len(starts) * len(clusters.pairs))
        self.boxed = model.size
        costs = model.variables("cell", len(starts) * clusters.count)
        self.worst_cases = WorstCases(model, ((1.0, FixedWeights(masses)),) if is_fixed else task.relaxed.sets)
        each_group = partial(sp.kron, sp.eye_array(len(starts)))
        group_costs = costs.premultiplied(each_group(np.ones((1, clusters.count))))
        model.objective = self.first_cost + self.worst_cases.of("cost", group_costs)
        shortfalls = []
        for at, requirement in enumerate(requirements):
            value = self.worst_cases.of("excess", allowances.premultiplied(each_group([clusters.pairs[:, 1] == at])))
            if requirement.kind == "cvar":
                value = thresholds[requirements.places("cvar").index(at)] + value / requirement.tail
            shortfalls.append(value + requirement.margin / task.sizes[at])
        model.constrain("marked", Affine.stack(shortfalls), upper=0.0)
        layout = Layout(clusters, self._shared, self.boxed, model.size)
        spans = (slice(start, min(start + step, owned.stop)) for start in range(owned.start, owned.stop, step))
        self._subproblems = [Subproblem(task, layout, span, group_of[span], shares[span]) for span in spans]

    def start(self, x: Floats) -> tuple[Floats, Outcomes | None, Cuts]:
        """The first allowances are what the cheapest recourse uses, so that the first cuts bound the cost."""
        values = np.append(x / self.task.marked.units, np.zeros(self.model.size - len(x)))
        used = [each.unlimited(values) for each in self._subproblems]
        values[self._shared : self.boxed] = self.task.comm.concatenate(np.concatenate([np.empty(0), *used]))
        outcomes, cuts = self.evaluate(values)
        return values, outcomes, cuts

    def evaluate(self, values: Floats) -> tuple[Outcomes | None, Cuts]:
        task, x, width = self.task, self.decision(values), self.model.size
        values = np.append(x / task.marked.units, values[len(x) :])
        # A decision on the edge of the feasible set may lie outside it by a rounding error.
        for slack in (0.0, tolerances.FEASIBILITY, tolerances.VIOLATION):
            answers = [each.evaluate(values, slack) for each in self._subproblems]
            if not any(task.comm.allgather(None in answers)):
                break
            cuts = ruled_out(task, x, recourse_of(task.marked.relaxed).at(x, complete=False), width)
            if len(cuts.lower):
                return None, cuts
        else:
            raise SolverError("HiGHS finds a recourse problem both feasible and infeasible. Rescale the model.")
        everyone = [answer for part in task.comm.allgather(answers) for answer in part if answer is not None]
        table = np.vstack([table for table, _ in everyone])
        return task.outcomes(x, table[:, 0], table[:, 1:]), Cuts.joined(
            [each for _, cuts in everyone for each in cuts], width
        )


def most_allowances(task: CoupledTask) -> int:
    """That one cell has."""
    return int(np.bincount(Clusters.of(task, _MOST_CELLS).pairs[:, 0]).max())


def _group_size(task: CoupledTask) -> int:
    """Cuts close in slowly on cells that have several allowances each, so then there are fewer and larger groups."""
    relaxed, allowances = task.marked.relaxed, most_allowances(task)
    largest = min(_LP_SIZE * allowances**2, _LARGEST_LP) // max(relaxed.scenario_size, 1)
    return max(1, min(-(-len(relaxed) // max(1, _GROUPS // allowances**2)), largest))
