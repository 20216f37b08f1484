"""Tune each family of formulations by its scores, rank the families, and measure what the choosing gains by luck."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.comparison.candidates import Families
from pyomo_ucb.assess.comparison.validation import NO_TIME, CrossValidation, Split, why_not
from pyomo_ucb.errors import StoppedError
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.methods.recourse.marked import levels_of
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.program.program import Program
from pyomo_ucb.service import ServiceLevel

SCREENING = "folds of the first settings"


@dataclass(frozen=True)
class _Score:
    """One formulation's costs and service levels out of sample."""

    formulation: Formulation
    costs: Floats
    levels: list[ServiceLevel]

    @property
    def has_failed(self) -> bool:
        return bool(np.isnan(self.costs).any())

    @property
    def rank(self) -> tuple[float, float, float]:
        """First the number of infeasible observations, then the worst miss of a service level, then the mean cost."""
        finite = self.costs[np.isfinite(self.costs)]
        failures = np.inf if self.has_failed else len(self.costs) - len(finite)
        misses = (
            abs(each.achieved - each.target) / (abs(each.target) or 1.0) for each in self.levels if not each.is_met
        )
        return failures, max(misses, default=0.0), float(f"{finite.mean():.9g}") if len(finite) else 0.0

    def error_against(self, other: "_Score") -> float:
        """The standard error of the difference of their mean costs."""
        both = np.isfinite(self.costs) & np.isfinite(other.costs)
        differences = self.costs[both] - other.costs[both]
        return float(differences.std(ddof=1) / np.sqrt(both.sum())) if both.sum() > 1 else np.nan

    def is_worse_than(self, other: "_Score") -> bool:
        """Whether it has the same failures, and costs more by over a standard error."""
        return self.rank[:2] == other.rank[:2] and self.rank[2] - other.rank[2] > self.error_against(other)


@dataclass(frozen=True)
class Choice:
    """`rows` and `skipped` are those of a `Comparison`. `charge` is how much the best score is lowered by luck."""

    best: Formulation
    levels: list[ServiceLevel]
    rows: list[dict[str, Any]]
    skipped: dict[str, str]
    charge: float
    status: str


def choose(program: Program, families: Families, splits: list[Split], run: Run, gap: float) -> Choice:
    """The decisions that are only scored may be solved to this `gap`. Collective."""
    scores, status = _scores(program, families, CrossValidation(program, splits, run, gap))
    tuned = {name: min(family, key=lambda score: score.rank) for name, family in scores.items()}
    ranked = sorted((name for name, score in tuned.items() if not score.has_failed), key=lambda name: tuned[name].rank)
    if not ranked:
        raise why_not(program, SAA(), splits, run)
    skipped = {
        name: str(why_not(program, family[0], splits, run)) if name in scores else NO_TIME
        for name, family in families.items()
        if name not in ranked
    }
    best = tuned[ranked[0]]
    rows = [_row(name, tuned[name], tuned["SAA"], best, program.sense) for name in ranked]
    rivals = [score.costs for family in scores.values() for score in family if score.rank[:2] == best.rank[:2]]
    return Choice(best.formulation, best.levels, rows, skipped, charge_for_choosing(np.array(rivals), splits), status)


def _scores(program: Program, families: Families, validation: CrossValidation) -> tuple[dict[str, list[_Score]], str]:
    """Each family's boldest setting comes first. The others are tried as long as they look promising."""

    def scored(some: Families, label: str) -> tuple[dict[str, list[_Score]], str]:
        tables, status = validation.scores(some, label)
        found = {name: list(map(score, some[name], own)) for name, own in tables.items()}
        return found, status

    def score(formulation: Formulation, table: Floats) -> _Score:
        return _Score(formulation, table[:, 0], [] if np.isnan(table).any() else levels_of(program, table))

    has_settings = any(len(family) > 1 for family in families.values())
    scores, status = scored(
        {name: family[:1] for name, family in families.items()}, SCREENING if has_settings else "folds"
    )
    if "SAA" not in scores:
        raise StoppedError(f"Stopped ({status}) before any formulation was cross-validated. Allow more time.")
    for settings in (slice(1, 2), slice(2, None)):
        further = {
            name: families[name][settings]
            for name, family in scores.items()
            if len(family) == settings.start < len(families[name]) and _is_promising(family, scores["SAA"][0])
        }
        if further and status == "complete":
            try:
                more, status = scored(further, "folds of further settings")
            except StoppedError:
                more, status = {}, validation.stop_reason()
            scores = {name: family + more.get(name, []) for name, family in scores.items()}
    return scores, status


def _is_promising(family: list[_Score], plain: _Score) -> bool:
    """Whether more caution may help: the first setting is about as good as SAA, or the second is better still."""
    if family[-1].has_failed:
        return False
    if len(family) == 1:
        return not family[0].is_worse_than(plain)
    return any(family[1].rank[:2]) or family[1].rank < min(family[0].rank, plain.rank)


def _row(name: str, score: _Score, plain: _Score, best: _Score, sense: int) -> dict[str, Any]:
    row = {
        "family": name,
        "formulation": repr(score.formulation),
        "validated": sense * float(score.costs.mean()),
        "error": score.error_against(plain),
        "error_to_best": score.error_against(best),
        "infeasible": int(np.isinf(score.costs).sum()),
    }
    if score.levels:
        row["meets_levels"] = all(level.is_met for level in score.levels)
    return row | {f"{level.name} achieved": level.achieved for level in score.levels}


def charge_for_choosing(costs: Floats, splits: list[Split]) -> float:
    """The optimism bias of the best of many scores: each fold's choice is made again from the other folds alone."""
    costs = costs[np.isfinite(costs).all(axis=1)]
    if len(costs) < 2 or len(splits) < 2:
        return 0.0
    fold_of = np.repeat(np.arange(len(splits)), [len(split.rows) for split in splits])
    total = 0.0
    for fold in range(len(splits)):
        chosen = costs[:, fold_of != fold].mean(axis=1).argmin()
        total += costs[chosen, fold_of == fold].sum()
    return max(0.0, total / costs.shape[1] - costs.mean(axis=1).min())
