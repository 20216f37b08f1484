"""A good point of a small integer program, by tabu search from its LP's point.

Where capacities are tight, a solver has the right bound at once, and then spends long on finding a packing that meets
it. Changing two choices at a time finds one soon. The point is only a suggestion, which the caller must check.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_ucb import clock, tolerances
from pyomo_ucb.arrays import Bools, Floats, Ints, edited
from pyomo_ucb.backends.model import Linear

_MOST_CELLS = 250_000  # of the matrix
_MOST_OPTIONS, _MOST_ROWS = 200, 30
_LEAST_SHARE = 0.6  # of the variables
_FIRST_MOVES = 48  # that are each paired with every other move
_TENURE = 4  # steps for which an option that was left may not be taken again
_NOISE = 0.02  # of a typical move's cost, which breaks ties


@dataclass(frozen=True)
class Choices:
    """One option of each group is taken. An option sets one binary to 1, or none where its column is -1.

    The search starts from the first options, of which option i belongs to group i.
    """

    columns: Ints
    groups: Ints
    costs: Floats
    uses: Floats  # rows × options
    limits: Floats  # of each row
    rest: Floats  # the point with no option taken
    rest_cost: float
    ties: int  # options that the LP rates as well as the first ones

    def point(self, taken: Ints) -> Floats:
        columns = self.columns[taken]
        return edited(self.rest, columns[columns >= 0], 1.0)


def suits_exchanges(program: Linear) -> bool:
    """Whether it is small, and mostly made of binaries."""
    return np.prod(program.matrix.shape) <= _MOST_CELLS and _are_binary(program).mean() > _LEAST_SHARE


def _are_binary(program: Linear) -> Bools:
    return program.integer_mask & (program.lower == 0) & (program.upper == 1)


def choices_of(program: Linear, values: Floats, reduced_costs: Floats) -> Choices | None:
    """The binaries that the LP rates best. All other variables stay at its `values`."""
    matrix = sp.csr_array(program.matrix).toarray()
    is_binary = _are_binary(program)
    rest = np.where(is_binary, 0.0, np.where(program.integer_mask, np.round(values), values))
    below, above = program.row_lower - matrix @ rest, program.row_upper - matrix @ rest
    sides = np.vstack([matrix, -matrix]) * is_binary
    limits = np.concatenate([above, -below]) + tolerances.FEASIBILITY
    fits = is_binary & (sides <= (limits - np.minimum(sides, 0).sum(axis=1))[:, None]).all(axis=0)
    group_of, is_needed = _groups(matrix * fits, below, above, fits)
    # Each binary that fits is an option, and so is taking none of a group that may stay empty.
    columns = np.append(np.flatnonzero(fits), np.full(np.count_nonzero(~is_needed), -1))
    groups = np.append(group_of[fits], np.flatnonzero(~is_needed))
    if not len(columns):
        return None
    is_real = columns >= 0
    shares = np.where(is_real, values[columns], 1 - np.bincount(group_of[fits], values[fits], len(is_needed))[groups])
    regrets = np.where(is_real, reduced_costs[columns], 0.0)
    order = np.lexsort((-shares, groups))
    taken = order[np.searchsorted(groups[order], np.arange(len(is_needed)))]
    regrets = regrets - regrets[taken][groups]
    ties = np.count_nonzero(np.abs(regrets) <= tolerances.VIOLATION * np.abs(program.cost).max()) - len(taken)
    regrets[taken] = -np.inf
    kept = np.argsort(regrets, kind="stable")[: len(taken) + _MOST_OPTIONS]
    kept[: len(taken)] = taken
    columns, groups, is_real = columns[kept], groups[kept], is_real[kept]
    uses = sides[:, columns] * is_real
    most = np.full((len(taken), len(uses)), -np.inf)
    np.maximum.at(most, groups, uses.T)
    can_break = most.sum(axis=0) > limits
    if np.count_nonzero(can_break) > _MOST_ROWS:
        return None
    costs = program.cost[columns] * is_real
    return Choices(columns, groups, costs, uses[can_break], limits[can_break], rest, program.value(rest), int(ties))


def _groups(matrix: Floats, below: Floats, above: Floats, is_free: Bools) -> tuple[Ints, Bools]:
    """Each binary's group: a row that lets at most one of them be 1, or itself. Also which groups need one."""
    group_of, is_needed = np.full(len(is_free), -1), list[bool]()
    is_choice = ((matrix == 0) | (matrix == 1)).all(axis=1) & matrix.any(axis=1) & (above < 1.5)
    for row in np.flatnonzero(is_choice):
        members = matrix[row] == 1
        if (group_of[members] < 0).all():
            group_of[members] = len(is_needed)
            is_needed.append(below[row] > 0.5)
    alone = np.flatnonzero(is_free & (group_of < 0))
    group_of[alone] = len(is_needed) + np.arange(len(alone))
    return group_of, np.array(is_needed + [False] * len(alone), dtype=bool)


def exchanged(choices: Choices, enough: float, idle_steps: int) -> Floats | None:
    """The best point found, once its cost is low `enough` or `idle_steps` steps have brought no better one.

    Broken rows are penalised, and a row's penalty rises for as long as it stays broken.
    """
    groups, costs, uses, taken = choices.groups, choices.costs, choices.uses, np.arange(choices.groups.max() + 1)
    typical = np.abs(costs - costs[taken][groups]).mean() or 1.0
    penalties = first_penalties = typical / np.abs(uses).max(axis=1, initial=tolerances.FEASIBILITY)
    free_from, rng = np.zeros(len(costs), dtype=int), np.random.default_rng(0)
    best, least, last_step = None, np.inf, 2 * idle_steps
    for step in itertools.count():
        excess, cost = uses[:, taken].sum(axis=1) - choices.limits, costs[taken].sum() + choices.rest_cost
        is_broken = excess > 0
        if not is_broken.any() and cost < least:
            best, least, last_step = taken.copy(), cost, step + idle_steps
        moves = np.flatnonzero((free_from <= step) & (taken[groups] != np.arange(len(costs))))
        if least <= enough or step >= last_step or not len(moves) or clock.current().remaining(grace=True) <= 0:
            break
        penalties = penalties * (np.where(is_broken, 1.3, 1.0) if is_broken.any() else 0.7)
        penalties = np.clip(penalties, first_penalties / 1e3, first_penalties * 1e6)
        left = taken[groups[moves]]
        changes = (uses[:, moves] - uses[:, left]) * penalties[:, None]
        cost_changes = costs[moves] - costs[left] + _NOISE * typical * rng.random(len(moves))
        for move in moves[_best_moves(changes, cost_changes, groups[moves], excess * penalties, rng)]:
            free_from[taken[groups[move]]] = step + _TENURE
            taken[groups[move]] = move
    return None if best is None else choices.point(best)


def _best_moves(
    changes: Floats, cost_changes: Floats, groups: Ints, excess: Floats, rng: np.random.Generator
) -> list[int]:
    """One move, or two of different groups. The first is among those that help most, whatever else they break."""
    after = excess[:, None] + changes
    alone = cost_changes + np.maximum(after, 0.0).sum(axis=0)
    help_given = cost_changes + np.maximum(after[excess > 0], 0.0).sum(axis=0) - np.maximum(excess, 0.0).sum()
    firsts = np.argsort(np.where(help_given < 0, -rng.random(len(cost_changes)), help_given))[:_FIRST_MOVES]
    paired = (
        cost_changes[firsts, None]
        + cost_changes
        + np.maximum(after[:, firsts, None] + changes[:, None], 0.0).sum(axis=0)
    )
    paired[groups[firsts, None] == groups] = np.inf
    first, second = np.unravel_index(paired.argmin(), paired.shape)
    return [int(alone.argmin())] if alone.min() <= paired[first, second] else [int(firsts[first]), int(second)]
