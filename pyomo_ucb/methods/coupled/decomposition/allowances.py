"""Cuts for a recourse that trades cost against g: the master gives each group of scenarios an allowance of g.

A cell is one group of scenarios and one cluster of the recourse. Its least cost is a convex function of the decision
and of its allowances, and has its own cuts. Where the weights are not fixed, each group is one scenario.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.ambiguity.base import FixedWeights
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Affine, Linear, Model, SolverResult
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.coupled.decomposition.master import Cuts, CutSource
from pyomo_ucb.methods.coupled.decomposition.separate import ruled_out
from pyomo_ucb.methods.coupled.risk import Mean, WorstCases
from pyomo_ucb.methods.coupled.search import CoupledTask, Unsettled
from pyomo_ucb.methods.recourse.continuous import recourse_of
from pyomo_ucb.methods.recourse.marked.outcomes import Outcomes
from pyomo_ucb.methods.recourse.marked.traded import TIGHT_HIGHS
from pyomo_ucb.program.structure.blocks import component_labels

_LP_SIZE = 3000  # rows and columns of a subproblem
_MOST_CELLS = 2000  # beyond which clusters are merged
_FIRST_PENALTY = 10.0  # for exceeding an allowance, in the dearest cost that g can be traded for


@dataclass(frozen=True)
class _Clusters:
    """Parts of the recourse that share no variable, CVaR or first-stage variable."""

    count: int
    of_columns: Ints
    of_rows: Ints  # the ordinary ones
    pairs: Ints  # a row for each allowance of a group: its cluster and its requirement

    @staticmethod
    def of(task: CoupledTask, most: int) -> "_Clusters":
        batch, requirements, width = task.marked.batch, task.requirements, len(task.first)
        is_joining = np.isin(np.arange(batch.rows), requirements.ordinary)
        is_joining[[requirements.rows[requirements[at].side] for at in requirements.places("cvar")]] = True
        w, t = is_joining[batch.w_rows], is_joining[batch.t_rows]
        left = batch.columns + width + np.concatenate([batch.w_rows[w], batch.t_rows[t]])
        right = np.concatenate([batch.w_columns[w], batch.columns + batch.t_columns[t]])
        labels = component_labels(batch.columns + width + batch.rows, left, right)
        of_columns, of_rows = labels[: batch.columns], labels[batch.columns + width :]
        used = np.unique(np.concatenate([of_columns, of_rows[is_joining], [labels[0]]]))
        of_columns, of_rows = (np.searchsorted(used, each) % min(most, len(used)) for each in (of_columns, of_rows))
        pairs = []
        for at, requirement in enumerate(requirements):
            row = requirements.rows[requirement.side]
            reached = [of_rows[row]] if is_joining[row] else np.unique(of_columns[batch.w_columns[batch.w_rows == row]])
            pairs += [(cluster, at) for cluster in (reached if len(reached) else [0])]
        return _Clusters(min(most, len(used)), of_columns, of_rows[requirements.ordinary], np.array(pairs))


class AllowanceCuts(CutSource):
    """The master's variables are x, each CVaR's threshold, the groups' allowances, and the cells' costs."""

    def __init__(self, task: CoupledTask) -> None:
        super().__init__(task)
        model, requirements, relaxed = self.model, task.requirements, task.marked.relaxed
        is_fixed, owned = task.relaxed.has_fixed_weights, relaxed.owned
        step = max(1, _LP_SIZE // max(relaxed.scenario_size, 1))
        size = int(np.clip(len(relaxed) // GROUPS, 1, step)) if is_fixed else 1
        step = step // size * size
        starts = task.comm.concatenate(np.arange(owned.start, owned.stop, size))
        weights = Mean(task.relaxed.sets).worst_case(relaxed.probabilities) if is_fixed else np.ones(len(relaxed))
        group_of = np.searchsorted(starts, np.arange(len(relaxed)), "right") - 1
        masses = np.bincount(group_of, weights)
        shares = np.divide(weights, masses[group_of], out=np.ones(len(weights)), where=masses[group_of] > 0)
        clusters = _Clusters.of(task, max(1, _MOST_CELLS // len(starts)))
        thresholds = model.variables("threshold", len(requirements.places("cvar")))
        self.shared = model.size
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
        self._subproblems = []
        for start in range(owned.start, owned.stop, step):
            span = slice(start, min(start + step, owned.stop))
            self._subproblems.append(_Subproblem(self, clusters, span, group_of[span], shares[span]))

    def start(self, x: Floats) -> tuple[Floats, Outcomes | None, Cuts]:
        """The first allowances are what the cheapest recourse uses, so that the first cuts bound the cost."""
        values = np.append(x / self.task.marked.units, np.zeros(self.model.size - len(x)))
        used = [each.unlimited(values) for each in self._subproblems]
        values[self.shared : self.boxed] = self.task.comm.concatenate(np.concatenate([np.empty(0), *used]))
        outcomes, cuts = self.evaluate(values)
        return values, outcomes, cuts

    def evaluate(self, values: Floats) -> tuple[Outcomes | None, Cuts]:
        task, x, width = self.task, self.decision(values), self.model.size
        values = np.append(x / task.marked.units, values[len(x) :])
        answers = [each.evaluate(values) for each in self._subproblems]
        if any(task.comm.allgather(None in answers)):
            costs = recourse_of(task.marked.relaxed).at(x, complete=False, allowed=tolerances.TIGHTEST)
            cuts = ruled_out(task, x, costs, width)
            if not len(cuts.lower):
                raise SolverError("HiGHS finds a recourse problem both feasible and infeasible. Rescale the model.")
            return None, cuts
        everyone = [answer for part in task.comm.allgather(answers) for answer in part]
        table = np.vstack([table for table, _ in everyone])
        return task.outcomes(x, table[:, 0], table[:, 1:]), Cuts.joined([cuts for _, cuts in everyone], width)


GROUPS = 30


class _Subproblem:
    """Some whole groups, side by side in one LP. An allowance may be exceeded, at a penalty."""

    def __init__(self, source: AllowanceCuts, clusters: _Clusters, span: slice, groups: Ints, shares: Floats) -> None:
        task, model = source.task, Model()
        requirements, owned, pairs = task.requirements, task.program.owned, clusters.pairs
        batch = task.marked.batch.take(slice(span.start - owned.start, span.stop - owned.start))
        local, count = groups - groups[0], groups[-1] - groups[0] + 1
        self._width, self._sides = source.model.size, len(task.marked.sizes)
        self._theta = source.boxed + groups[0] * clusters.count + np.arange(count * clusters.count)
        first_allowance = source.shared + groups[0] * len(pairs)
        self._columns = np.append(np.arange(source.shared), first_allowance + np.arange(count * len(pairs)))
        # The model's first variables are the master's, and become right-hand sides.
        given = model.variables("given", len(self._columns))
        self._costs, self._g = requirements.add_to(model, given[: len(task.first)] * task.marked.units, batch)
        column_cells = [(clusters.of_columns + clusters.count * local[:, None]).ravel()]
        row_cells = [(clusters.of_rows + clusters.count * local[:, None]).ravel()]
        charged = []
        for at, requirement in enumerate(requirements):
            g = self._g[requirement.side :: self._sides] / task.sizes[at]
            if requirement.kind == "cvar":
                beyond = model.variables("beyond", len(batch), lower=0.0)
                threshold = given[len(task.first) + requirements.places("cvar").index(at)]
                model.constrain("cvar", g - threshold - beyond, upper=0.0)
                g, cells = beyond, pairs[pairs[:, 1] == at, 0] + clusters.count * local
                column_cells, row_cells = [*column_cells, cells], [*row_cells, cells]
            charged.append(g)
        pair_cells = (pairs[:, 0] + clusters.count * np.arange(count)[:, None]).ravel()
        over = model.variables("over", len(pair_cells), lower=0.0)
        cells = np.concatenate([np.full(len(given), -1), *column_cells, pair_cells])
        self._used = _by_pair(charged, clusters, local, shares, cells)
        model.constrain("allowance", self._used - over - given[source.shared :], upper=0.0)
        cost = _by_pair([self._costs / task.unit], replace(clusters, pairs=_every(clusters)), local, shares, cells)
        sides = [requirements[at].side for at in pairs[:, 1]]
        rates = np.tile(task.marked.most_rates[sides] * task.sizes[pairs[:, 1]] / task.unit, count)
        self._penalties, self._over = _FIRST_PENALTY * rates, np.arange(model.size - len(over), model.size) - len(given)
        self._cost, self._pair_cells = cost, pair_cells
        row_cells = np.concatenate([*row_cells, pair_cells])
        self._rows_in_cell = _membership(row_cells, len(self._theta))
        self._split(
            model.linear(), len(given), np.asarray(cost.coefficients(model.size).sum(axis=0)), len(batch) / count
        )

    def _split(self, whole: Linear, given: int, cost: Floats, scale: float) -> None:
        """`scale` brings the costs of the scenarios in a group back to their own size."""
        self._given, self._scale = sp.csr_array(whole.matrix[:, :given]), scale
        own = slice(given, None)
        matrix = sp.csr_array(whole.matrix[:, own])
        self._program = Linear(cost[own], whole.lower[own], whole.upper[own], matrix, whole.row_lower, whole.row_upper)
        self._program.cost[self._over] = self._penalties
        self._solver = self._opened(self._program.cost)

    def _opened(self, cost: Floats) -> CheckedSolver:
        return CheckedSolver(
            replace(self._program, cost=self._scale * cost), opener=partial(TIGHT_HIGHS, presolve="off")
        )

    @cached_property
    def _phase_one(self) -> CheckedSolver:
        return self._opened(np.isin(np.arange(len(self._program.cost)), self._over).astype(float))

    def _solve(self, solver: CheckedSolver, given: Floats, is_limited: bool = True) -> SolverResult:
        shift, program = self._given @ given, self._program
        upper = program.row_upper - shift
        if not is_limited:
            upper[-len(self._over) :] = np.inf
        solver.set_row_bounds(np.arange(len(shift)), program.row_lower - shift, upper)
        return solver.suggest()

    def unlimited(self, values: Floats) -> Floats:
        """The allowances that the cheapest recourse needs; zeros if there is none."""
        given = values[self._columns]
        solved = self._solve(self._solver, given, is_limited=False)
        if solved.values is None or solved.status != "optimal":
            return np.zeros(len(self._over))
        return self._used.value(np.append(given, solved.values)) + tolerances.LENIENCY

    def evaluate(self, values: Floats) -> tuple[Floats, Cuts] | None:
        """Each scenario's cost and g, and the cuts; None if some scenario has no recourse at all."""
        given = values[self._columns]
        solved = self._solve(self._solver, given)
        for _ in range(4):
            if solved.status == "unbounded":
                self._raise_penalties(np.ones(len(self._over), dtype=bool))
                solved = self._solve(self._solver, given)
        if solved.status == "unbounded":
            raise Unsettled("unbounded")
        if solved.values is None or solved.duals is None:
            return None
        everything, over = np.append(given, solved.values), solved.values[self._over]
        heights = self._cost.value(everything) + np.bincount(self._pair_cells, self._penalties * over, len(self._theta))
        slopes = self._cost.coefficients(len(everything))[:, : len(given)] + self._slopes(solved.duals)
        cuts = [self._cuts(np.arange(len(heights)), heights, slopes, given, has_theta=True)]
        if (over > tolerances.FEASIBILITY).any():
            cuts.append(self._feasibility_cuts(given, over))
        table = np.column_stack([self._costs.value(everything), self._g.value(everything).reshape(-1, self._sides)])
        return table, Cuts.joined(cuts, self._width)

    def _slopes(self, duals: Floats) -> sp.csr_array:
        return sp.csr_array((self._rows_in_cell * (-duals / self._scale)) @ self._given)

    def _feasibility_cuts(self, given: Floats, over: Floats) -> Cuts:
        """For the cells whose allowances cannot be kept. Where they could have been, the penalty was too low."""
        solved = self._solve(self._phase_one, given)
        if solved.values is None or solved.duals is None:
            raise SolverError("HiGHS could not measure a recourse problem's infeasibility. Rescale the model.")
        least = np.bincount(self._pair_cells, solved.values[self._over], len(self._theta))
        is_out = least > tolerances.FEASIBILITY
        self._raise_penalties((over > tolerances.FEASIBILITY) & ~is_out[self._pair_cells])
        return self._cuts(np.flatnonzero(is_out), least, self._slopes(solved.duals), given, has_theta=False)

    def _raise_penalties(self, which: np.ndarray) -> None:
        if which.any():
            self._penalties = np.where(which, 10 * self._penalties, self._penalties)
            self._solver.set_costs(self._over, self._scale * self._penalties)

    def _cuts(self, cells: Ints, heights: Floats, slopes: sp.csr_array, given: Floats, has_theta: bool) -> Cuts:
        """`θ >= height + slope·(v - given)` for these cells; without θ, the same with 0 in its place."""
        entries = sp.coo_array(slopes[cells])
        rows = np.append(entries.row, np.arange(len(cells)))
        columns = np.append(self._columns[entries.col], self._theta[cells])
        numbers = np.append(-entries.data, np.full(len(cells), float(has_theta)))
        return Cuts.of(rows, columns, numbers, (heights - slopes @ given)[cells], self._width)


def _every(clusters: _Clusters) -> Ints:
    """The pairs of an outcome that every cluster adds to."""
    return np.column_stack([np.arange(clusters.count), np.zeros(clusters.count, dtype=int)])


def _membership(labels: Ints, count: int) -> sp.csr_array:
    return sp.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))), shape=(count, len(labels)))


def _by_pair(outcomes: list[Affine], clusters: _Clusters, groups: Ints, shares: Floats, cells: Ints) -> Affine:
    """For each group and pair, the group's mean of the part of that outcome which lies in that cluster.

    `cells` labels the model's variables. What is in no cell goes to the outcome's first cluster.
    """
    pairs, count = clusters.pairs, groups[-1] + 1
    place = np.full((clusters.count + 1, len(outcomes)), -1)
    place[pairs[:, 0], pairs[:, 1]] = np.arange(len(pairs))
    place[-1] = [np.flatnonzero(pairs[:, 1] == at)[0] for at in range(len(outcomes))]
    stacked = Affine.stack(outcomes)
    entries = sp.coo_array(stacked.matrix)
    outcome, scenario = np.divmod(entries.row, len(groups))
    cluster = np.where(cells[entries.col] < 0, -1, cells[entries.col] % clusters.count)
    rows = groups[scenario] * len(pairs) + place[cluster, outcome]
    matrix = sp.csr_array((entries.data * shares[scenario], (rows, entries.col)), (count * len(pairs), len(cells)))
    outcome, scenario = np.divmod(np.arange(len(stacked)), len(groups))
    rows = groups[scenario] * len(pairs) + place[-1, outcome]
    return Affine(matrix, np.bincount(rows, stacked.offset * shares[scenario], count * len(pairs)))
