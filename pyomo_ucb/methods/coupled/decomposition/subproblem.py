"""The least cost of some groups of scenarios, given the decision and each group's allowances of g.

A cell is one group and one cluster of the recourse. Its least cost is a convex function of the decision and of its
allowances, and has its own cuts.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Bools, Floats, Ints
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Affine, Linear, Model, SolverResult
from pyomo_ucb.errors import SolverError, StoppedError
from pyomo_ucb.methods.coupled.decomposition.master import Cuts
from pyomo_ucb.methods.coupled.search import CoupledTask, Unsettled
from pyomo_ucb.methods.recourse.marked.traded import TIGHT_HIGHS
from pyomo_ucb.program.structure.blocks import component_labels

_FIRST_PENALTY = 10.0  # for exceeding an allowance, in the dearest cost that g can be traded for
_MOST_RISES = 4  # of the penalties, before a subproblem is taken to be unbounded


@dataclass(frozen=True)
class Clusters:
    """Parts of the recourse that share no variable, CVaR or first-stage variable."""

    count: int
    of_columns: Ints
    of_rows: Ints  # the ordinary ones
    pairs: Ints  # a row for each allowance of a group: its cluster and its requirement

    @staticmethod
    def of(task: CoupledTask, most: int) -> "Clusters":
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
        return Clusters(min(most, len(used)), of_columns, of_rows[requirements.ordinary], np.array(pairs))


@dataclass(frozen=True)
class Layout:
    """Where the master's variables lie: x and the thresholds, then the allowances, and then the cells' costs."""

    clusters: Clusters
    first_allowance: int
    first_cell: int
    width: int


class Subproblem:
    """Some whole groups, side by side in one LP. An allowance may be exceeded, at a penalty.

    `groups` and `shares` give each scenario of the `span` its group, and its share of that group's weight.
    """

    def __init__(self, task: CoupledTask, layout: Layout, span: slice, groups: Ints, shares: Floats) -> None:
        clusters, count = layout.clusters, groups[-1] - groups[0] + 1
        self._width, self._sides = layout.width, len(task.marked.sizes)
        self._theta = layout.first_cell + groups[0] * clusters.count + np.arange(count * clusters.count)
        allowances = layout.first_allowance + groups[0] * len(clusters.pairs) + np.arange(count * len(clusters.pairs))
        self._given = np.append(np.arange(layout.first_allowance), allowances)  # the master's variables that it takes
        self._pair_cells = (clusters.pairs[:, 0] + clusters.count * np.arange(count)[:, None]).ravel()
        self._scale = len(groups) / count  # brings the costs of a group's scenarios back to their own size
        sides = [task.requirements[at].side for at in clusters.pairs[:, 1]]
        rates = task.marked.most_rates[sides] * task.sizes[clusters.pairs[:, 1]] / task.unit
        self._slack = 0.0
        self._penalties = _FIRST_PENALTY * np.tile(rates, count)
        self._split(*self._model(task, layout, span, groups - groups[0], shares))

    def _model(
        self, task: CoupledTask, layout: Layout, span: slice, groups: Ints, shares: Floats
    ) -> tuple[Model, Ints]:
        """The model, whose first variables are the given ones; and the cell of each of its rows."""
        model, requirements, clusters, start = Model(), task.requirements, layout.clusters, task.program.owned.start
        batch = task.marked.batch.take(slice(span.start - start, span.stop - start))
        given = model.variables("given", len(self._given))
        self._costs, self._g = requirements.add_to(model, given[: len(task.first)] * task.marked.units, batch)
        column_cells = [np.full(len(given), -1), (clusters.of_columns + clusters.count * groups[:, None]).ravel()]
        row_cells = [(clusters.of_rows + clusters.count * groups[:, None]).ravel()]
        charged = []
        for at, requirement in enumerate(requirements):
            g = self._g[requirement.side :: self._sides] / task.sizes[at]
            if requirement.kind == "cvar":
                beyond = model.variables("beyond", len(batch), lower=0.0)
                threshold = given[len(task.first) + requirements.places("cvar").index(at)]
                model.constrain("cvar", g - threshold - beyond, upper=0.0)
                g, cells = beyond, clusters.pairs[clusters.pairs[:, 1] == at, 0] + clusters.count * groups
                column_cells.append(cells)
                row_cells.append(cells)
            charged.append(g)
        over = model.variables("over", len(self._pair_cells), lower=0.0)
        cells = np.concatenate([*column_cells, self._pair_cells])
        self._used = _by_pair(charged, clusters, groups, shares, cells)
        model.constrain("allowance", self._used - over - given[layout.first_allowance :], upper=0.0)
        every = np.column_stack([np.arange(clusters.count), np.zeros(clusters.count, dtype=int)])
        self._cell_costs = _by_pair([self._costs / task.unit], replace(clusters, pairs=every), groups, shares, cells)
        return model, np.concatenate([*row_cells, self._pair_cells])

    def _split(self, model: Model, row_cells: Ints) -> None:
        """Make the given variables right-hand sides, and find the pattern that every cut has."""
        whole, given = model.linear(), len(self._given)
        cost = np.asarray(self._cell_costs.matrix.sum(axis=0))[given:]
        self._over = np.arange(len(cost) - len(self._penalties), len(cost))
        cost[self._over] = self._penalties
        own = sp.csr_array(whole.matrix[:, given:])
        self._program = Linear(cost, whole.lower[given:], whole.upper[given:], own, whole.row_lower, whole.row_upper)
        self._solver = self._opened(cost)
        self._shifts, direct = sp.coo_array(whole.matrix[:, :given]), sp.coo_array(self._cell_costs.matrix[:, :given])
        keys = np.append(row_cells[self._shifts.row] * given + self._shifts.col, direct.row * given + direct.col)
        pattern, slots = np.unique(keys, return_inverse=True)
        self._cut_cells, self._cut_columns = np.divmod(pattern, given)
        self._slots = slots[: self._shifts.nnz]
        self._direct_slopes = np.bincount(slots[self._shifts.nnz :], direct.data, len(pattern))

    def _opened(self, cost: Floats) -> CheckedSolver:
        return CheckedSolver(
            replace(self._program, cost=self._scale * cost), opener=partial(TIGHT_HIGHS, presolve="off")
        )

    @cached_property
    def _phase_one(self) -> CheckedSolver:
        return self._opened(np.isin(np.arange(len(self._program.cost)), self._over).astype(float))

    def _solve(self, solver: CheckedSolver, given: Floats, is_limited: bool = True) -> SolverResult:
        shift, program = self._shifts @ given, self._program
        slack = self._slack * (1 + abs(self._shifts) @ np.abs(given)) if self._slack else np.zeros(len(shift))
        slack[-len(self._over) :] = 0.0
        lower, upper = program.row_lower - shift - slack, program.row_upper - shift + slack
        if not is_limited:
            upper[-len(self._over) :] = np.inf
        rows = np.unique(self._shifts.row)
        solver.set_row_bounds(rows, lower[rows], upper[rows])
        solved = solver.suggest()
        if solved.status == "stopped":
            raise StoppedError("A subproblem was stopped.")
        return solved

    def unlimited(self, values: Floats) -> Floats:
        """The allowances that the cheapest recourse needs at this point of the master; zeros if there is none."""
        given = values[self._given]
        solved = self._solve(self._solver, given, is_limited=False)
        if solved.values is None or solved.status != "optimal":
            return np.zeros(len(self._over))
        return self._used.value(np.append(given, solved.values)) + tolerances.LENIENCY

    def evaluate(self, values: Floats, slack: float = 0.0) -> tuple[Floats, list[Cuts]] | None:
        """Each scenario's cost and g, and the cuts; None if some scenario has no recourse at all.

        `slack` widens the rows that hold the decision, relative to its terms.
        """
        given, self._slack = values[self._given], slack
        solved = self._solve(self._solver, given)
        for _ in range(_MOST_RISES):
            if solved.status == "unbounded":
                self._raise_penalties(np.ones(len(self._over), dtype=bool))
                solved = self._solve(self._solver, given)
        if solved.status == "unbounded":
            raise Unsettled("unbounded")
        if solved.values is None or solved.duals is None:
            return None
        everything, over = np.append(given, solved.values), solved.values[self._over]
        penalties = np.bincount(self._pair_cells, self._penalties * over, len(self._theta))
        heights, slopes = self._cell_costs.value(everything) + penalties, self._slopes(solved.duals)
        cuts = [self._cuts(heights, self._direct_slopes + slopes, given)]
        if (over > tolerances.FEASIBILITY).any():
            cuts.append(self._feasibility_cuts(given, over))
        table = np.column_stack([self._costs.value(everything), self._g.value(everything).reshape(-1, self._sides)])
        return table, cuts

    def _slopes(self, duals: Floats) -> Floats:
        return (
            np.bincount(self._slots, -duals[self._shifts.row] * self._shifts.data, len(self._cut_cells)) / self._scale
        )

    def _feasibility_cuts(self, given: Floats, over: Floats) -> Cuts:
        """For the cells whose allowances cannot be kept. Where they could have been, the penalty was too low."""
        solved = self._solve(self._phase_one, given)
        if solved.values is None or solved.duals is None:
            raise SolverError("HiGHS could not measure a recourse problem's infeasibility. Rescale the model.")
        least = np.bincount(self._pair_cells, solved.values[self._over], len(self._theta)).astype(float)
        is_out = least > tolerances.FEASIBILITY
        self._raise_penalties((over > tolerances.VIOLATION) & ~is_out[self._pair_cells])
        return self._cuts(least, self._slopes(solved.duals), given, is_out)

    def _raise_penalties(self, which: Bools) -> None:
        if which.any():
            self._penalties = np.where(which, 10 * self._penalties, self._penalties)
            self._solver.set_costs(self._over, self._scale * self._penalties)

    def _cuts(self, heights: Floats, slopes: Floats, given: Floats, infeasible: Bools | None = None) -> Cuts:
        """`θ >= height + slope·(v - given)` for each cell; or, for the `infeasible` cells, the same with 0 for θ."""
        cells = np.arange(len(heights))
        lower = heights - np.bincount(self._cut_cells, slopes * given[self._cut_columns], len(cells))
        rows, columns = np.append(self._cut_cells, cells), np.append(self._given[self._cut_columns], self._theta)
        entries = np.append(-slopes, np.full(len(cells), float(infeasible is None)))
        if infeasible is None:
            return Cuts.of(rows, columns, entries, lower, self._width)
        return Cuts.of(
            np.cumsum(infeasible)[rows] - 1, columns, entries * infeasible[rows], lower[infeasible], self._width
        )


def _by_pair(outcomes: list[Affine], clusters: Clusters, groups: Ints, shares: Floats, cells: Ints) -> Affine:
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
