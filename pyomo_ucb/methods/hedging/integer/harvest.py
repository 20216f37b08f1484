"""Searches are dear, so all that a round of them has found is put to use: its cuts, and its decisions."""

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.methods.hedging.bundles import Bundle
from pyomo_ucb.methods.hedging.incumbent import Incumbent
from pyomo_ucb.methods.hedging.integer.cut_bound import CutBound
from pyomo_ucb.methods.hedging.integer.spoke import TreeSpoke
from pyomo_ucb.methods.hedging.iterate import Iterate
from pyomo_ucb.methods.run.judge import Job
from pyomo_ucb.program.units import cost_unit

_NEAREST = 2  # decisions of a round that are tried


class Harvest:
    """Every method is collective."""

    def __init__(self, job: Job, bundles: list[Bundle], incumbent: Incumbent) -> None:
        self._job, self._bundles, self._incumbent = job, bundles, incumbent
        self._comm, self._cuts = job.task.program.comm, CutBound(job, cost_unit(job.task.program))
        self._spoke = TreeSpoke(job)

    def take(self, iterate: Iterate) -> None:
        """After every batch's search."""
        comm, judge = self._comm, self._job.judge
        mine = [bundle.last_search for bundle in self._bundles if bundle.last_search is not None]
        searches = sorted((each for theirs in comm.allgather(mine) for each in theirs), key=lambda each: each.start)
        self._cuts.add(searches, iterate.weights)
        solved = comm.broadcast(self._cuts.solve() if comm.rank == 0 else None)
        judge.prove(solved.bound)
        decisions = [search.reply.x for search in searches if search.reply.x is not None]
        for x in (solved.values, *_typical(decisions, iterate)):
            if x is not None and not (judge.is_settled or self._job.run.stop_reason()):
                self._incumbent.offer(x)
        self._spoke.advance()
        self._share_best()

    def _share_best(self) -> None:
        """Every batch gets this point, so that their hulls meet."""
        best, first = self._job.judge.best, self._job.task.program.first
        if best is None:
            return
        costs = best.recourse_costs(first)
        for bundle in self._bundles:
            bundle.learn(best.x, costs[bundle.span])


def _typical(decisions: list[Floats], iterate: Iterate) -> list[Floats]:
    """Their median, and those nearest to the centre."""
    if not decisions:
        return []
    distinct = np.unique(decisions, axis=0)
    distances = (np.abs(distinct - iterate.centre) / iterate.scale).sum(axis=1)
    return [np.median(decisions, axis=0), *distinct[np.argsort(distances, kind="stable")[:_NEAREST]]]
