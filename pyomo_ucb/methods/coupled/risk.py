"""The worst case of a requirement over a task's sets of weights, as a number and as rows of a model."""

from collections.abc import Sequence

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.ambiguity.base import FixedWeights, WeightSet
from pyomo_ucb.ambiguity.weights.bootstrap import BootstrapTail
from pyomo_ucb.ambiguity.weights.tails import CVaR
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.program.constraints.requirements import Requirement

Sets = Sequence[tuple[float, WeightSet]]

_MOST_STEPS = 100  # in the search for a CVaR's threshold
_WHOLE_CUTS = 8  # at least, before the resamples get rows of their own
_MOST_RESAMPLE_ENTRIES = 200_000  # that are added at once


class Mean(WeightSet):
    """The sets' worst cases, mixed by their shares."""

    def __init__(self, sets: Sets) -> None:
        self._sets = sets

    def worst_case(self, costs: Floats) -> Floats:
        if len(self._sets) == 1:
            return self._sets[0][1].worst_case(costs)
        return np.sum([share * each.worst_case(costs) for share, each in self._sets], axis=0)


class TailMean(WeightSet):
    """The worst CVaR over the sets: the least over t of `t + (worst mean of (costs - t)₊) / tail`."""

    def __init__(self, sets: Sets, tail: float) -> None:
        self._mean, self._tail = Mean(sets), tail
        self._is_fixed = all(isinstance(each, FixedWeights) for _, each in sets)

    def worst_case(self, costs: Floats) -> Floats:
        if self._is_fixed:
            return CVaR(1 - self._tail).worst_case(costs, self._mean.worst_case(costs))
        # The function of t is convex, and each vector v of weights gives it the tangent v·costs + (1 - Σv)·t.
        falling, rising = self._mean.worst_case(costs) / self._tail, np.zeros(len(costs))
        for _ in range(_MOST_STEPS):
            share = (1 - rising.sum()) / (falling.sum() - rising.sum())
            weights = share * falling + (1 - share) * rising
            threshold = (falling - rising) @ costs / (falling.sum() - rising.sum())
            excess = np.maximum(costs - threshold, 0.0)
            tangent = self._mean.worst_case(excess) * (excess > 0) / self._tail
            if threshold + tangent @ excess - weights @ costs <= tolerances.ROUNDING * np.abs(costs).max():
                break
            falling, rising = (tangent, rising) if tangent.sum() >= 1 else (falling, tangent)
        return weights


def risk_of(requirement: Requirement, sets: Sets) -> WeightSet:
    """The set whose worst case, on the requirement's losses, must be at most 0."""
    return TailMean(sets, requirement.tail) if requirement.kind == "cvar" else Mean(sets)


class _Epigraph:
    """`value` is at least the worst case of `vector` over a set, as far as the cuts so far have it."""

    def __init__(self, model: Model, weights: WeightSet, vector: Affine) -> None:
        self.weights, self.vector, self.value = weights, vector, model.variables("worst_case")
        model.constrain("worst_case", self.cut(np.zeros(len(vector))), lower=0.0)

    def cut(self, entries: Floats) -> Affine:
        return self.value - self.weights.worst_case(entries) @ self.vector

    def broken_cuts(self, values: Floats) -> list[Affine]:
        entries = self.vector.value(values)
        weights = self.weights.worst_case(entries)
        slack = tolerances.FEASIBILITY * (1 + weights @ np.abs(entries))
        return [self.value - weights @ self.vector] if weights @ entries > self.value.value(values)[0] + slack else []


class _BootstrapEpigraph(_Epigraph):
    """Where the recourse can shift g between scenarios, whole cuts close in slowly.

    So after a few of them it also adds the rows of APUB's own LP, for the resamples that have been in the tail.
    """

    weights: BootstrapTail

    def __init__(self, model: Model, weights: BootstrapTail, vector: Affine) -> None:
        super().__init__(model, weights, vector)
        self._level = model.variables("value_at_risk")
        self._excess = model.variables("excess", weights.resamples, lower=0.0)
        model.constrain("worst_case", self.value - self._level - self._excess.sum() / weights._tail, lower=0.0)
        self._has_row, self._rounds = np.zeros(weights.resamples, dtype=bool), 0

    def broken_cuts(self, values: Floats) -> list[Affine]:
        cuts, tail = super().broken_cuts(values), self.weights
        self._rounds += len(cuts)
        if (
            not cuts
            or self._rounds <= max(_WHOLE_CUTS, tail._tail / 3)
            or tail._tail * tail.observations > _MOST_RESAMPLE_ENTRIES
        ):
            return cuts
        worst = np.argsort(-tail.means(self.vector.value(values)), kind="stable")[: int(tail._tail) + 1]
        fresh = worst[~self._has_row[worst]]
        self._has_row[fresh] = True
        means = (tail._counts[fresh] / tail.observations) @ self.vector
        return [*cuts, self._excess[fresh] + self._level - means] if len(fresh) else cuts


class WorstCases:
    """Puts worst cases in a model: by their duals where their form is in `compact`, and otherwise by cuts."""

    def __init__(self, model: Model, sets: Sets, compact: tuple[str, ...] = ("linear",)) -> None:
        self._model, self._sets, self._compact = model, sets, compact
        self._epigraphs: list[_Epigraph] = []
        self._curved: list[Affine] = []  # the vectors under the sets that are not linear

    @property
    def needs_cuts(self) -> bool:
        return bool(self._epigraphs)

    def of(self, name: str, vector: Affine) -> Affine:
        """An expression whose least value is the worst-case mean of `vector`, which has an entry for each scenario."""
        model, total = self._model, Affine.of(0.0)
        is_named = (np.diff(vector.matrix.indptr) == 1).all()
        if not is_named and not all(isinstance(each, FixedWeights) for _, each in self._sets):
            named = model.variables(name, len(vector))
            model.constrain(name, named - vector, 0.0, 0.0)
            vector = named
        for share, each in self._sets:
            self._curved += [vector] * (each.form != "linear")
            if each.form in self._compact:
                total = total + share * each.bound(model, vector)
                continue
            is_bootstrap = isinstance(each, BootstrapTail) and not model.integer.any()
            self._epigraphs.append((_BootstrapEpigraph if is_bootstrap else _Epigraph)(model, each, vector))  # type: ignore[arg-type]
            total = total + share * self._epigraphs[-1].value
        return total

    def cuts(self, values: Floats) -> Affine:
        """Rows that must be at least 0, if this solution of the model understates a worst case."""
        return Affine.stack([np.empty(0), *(cut for each in self._epigraphs for cut in each.broken_cuts(values))])

    def points(self, values: Floats) -> list[Floats]:
        """At this solution, the vector under each worst case that is not linear."""
        return [vector.value(values) for vector in self._curved]

    def cuts_at(self, points: list[Floats]) -> Affine:
        """The cuts that touch the worst cases at the `points` of a conic model of the same task."""
        return Affine.stack([each.cut(point) for each, point in zip(self._epigraphs, points, strict=True)])
