"""The work before the first branch: improve any known decision, and cut until the root's bound stops rising."""

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import SolverResult
from pyomo_ucb.methods.lshaped.integer.tree.master import ROUGH, GiveUp, Master
from pyomo_ucb.methods.lshaped.integer.tree.nodes import Node

_MOST_POLISHES = 10  # passes with a known decision's integers
_START_NUDGE = 0.2  # from that decision toward the core point, for the first centre
_MOST_WIDENINGS = 20  # of the box around a root whose LP is unbounded


def cut_root(master: Master) -> None:
    """Cut between the LP's point and a centre that follows it (Ben-Ameur and Neto, 2007).

    A pool that an earlier task has filled needs no more.
    """
    root, has_cuts = master.nodes.root, not master.oracle.pool.is_empty
    centre, stalls = _first_centre(master), 0
    if not has_cuts:
        master.cut(centre)
    while stalls < (4 if master.is_continuous else 2):
        solved = _bounded_root(master, centre)
        if solved.values is None:
            return
        before, root.bound = root.bound, max(root.bound, master.relaxation.bound())
        master.relaxation.keep_bounded()
        if has_cuts or root.bound >= master.cutoff:
            return
        centre = (centre + solved.values) / 2
        objective = master.cut(centre)
        if objective < np.inf and objective - solved.objective <= 5 * ROUGH * abs(objective):
            return
        has_risen = root.bound > before + 0.01 * abs(min(objective, 1e300) - solved.objective)
        stalls = 0 if has_risen else stalls + 1


def _first_centre(master: Master) -> Floats:
    best, core = master.judge.best, master.oracle.core
    start = master.oracle.job.task.start if best is None else best.x
    if start is None or not master.is_continuous:
        return core
    x = _polished(master, master.first.tidy(start))
    return x + _START_NUDGE * (core - x)


def _polished(master: Master, x: Floats) -> Floats:
    """Keep the integers, and move the other variables. The judge gets the best point."""
    root, first = master.nodes.root, master.first
    fixed = Node(-np.inf, 0, np.where(first.integer, x, root.lower), np.where(first.integer, x, root.upper))
    for _ in range(1 if master.oracle.is_linked_by_integers else _MOST_POLISHES):
        master.try_point(x, is_nudged=True)
        solved = master.solve(fixed)
        if solved.values is None or solved.objective >= master.candidate_objective - ROUGH * abs(solved.objective):
            break
        x = first.tidy(solved.values)
    if master.candidate is not None and master.candidate_objective < master.cutoff:
        master.evaluate(master.candidate)
    return x


def _bounded_root(master: Master, centre: Floats) -> SolverResult:
    """While the root's LP is unbounded, cut at its optimum within ever wider boxes."""
    root, relaxation = master.nodes.root, master.relaxation
    radius = np.maximum(np.abs(centre), master.oracle.units.decision)
    for _ in range(_MOST_WIDENINGS):
        solved = master.solve(root)
        if solved.status in ("optimal", "infeasible"):
            return solved
        lower = np.where(root.lower == -np.inf, centre - radius, root.lower)
        upper = np.where(root.upper == np.inf, centre + radius, root.upper)
        if (x := relaxation.solve(lower, upper).values) is not None:
            master.cut(x)
            relaxation.separate(x, 0.0)
        radius = 2 * radius
    raise GiveUp
