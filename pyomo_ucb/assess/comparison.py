"""Choose a formulation by cross-validation, and certify its decision on rows that took no part in the choice."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.stats import norm
from scipy.stats import t as student

from pyomo_ucb import checks, views
from pyomo_ucb.ambiguity.weights.divergence import PhiDivergence
from pyomo_ucb.ambiguity.weights.tails import CVaR, TotalVariation, WorstCase
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.assess.independence import independence_warnings
from pyomo_ucb.certificate import Certificate
from pyomo_ucb.errors import DataError, Error, StoppedError, UserCodeError
from pyomo_ucb.formulations.apub import APUB, apub_bound
from pyomo_ucb.formulations.base import Formulation, require_equally_likely
from pyomo_ucb.formulations.hoeffding import HoeffdingUCB
from pyomo_ucb.formulations.robust_saa.formulation import RobustSAA
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.formulations.tro import TRO, MeanInterval, MeanVariance, Wasserstein
from pyomo_ucb.inputs.problem import Problem, compile_problem
from pyomo_ucb.methods.recourse.pricing import total_costs
from pyomo_ucb.methods.run.context import Run, start
from pyomo_ucb.methods.run.options import takes_options
from pyomo_ucb.outcome import Outcome, Path, on_rank
from pyomo_ucb.program.identity import distinct_scenarios
from pyomo_ucb.program.program import Program
from pyomo_ucb.result import Result
from pyomo_ucb.solve import checked_formulations, result_of

_FEW = 100  # held-out rows, below which an asymptotic certificate comes with a warning
_MARKED = "It is for constraints that you mark as uncertain: call solve with chance=[...]."
_NO_TIME = "There was no time to try it."
Families = dict[str, list[Formulation]]


@dataclass(frozen=True, eq=False)
class Comparison(Outcome):
    """`recommended` is the chosen decision, whose certificate comes from the held-out rows alone.

    Attributes:
        rows: for each family that suits the model, best first: its tuned formulation, its cross-validated
            mean cost, and the standard error of its difference from SAA's.
        skipped: for each other family, why it does not suit.
        baseline: SAA's result on the rows that chose the decision.
    """

    recommended: Result
    baseline: Result
    rows: list[dict[str, Any]]
    skipped: dict[str, str]
    warnings: list[str]
    selection_rows: list[int]
    holdout_rows: list[int]
    holdout_costs: Floats
    status: str
    _format = "pyomo_ucb comparison"

    @property
    def first_stage(self) -> dict[str, float]:
        return self.recommended.first_stage

    @property
    def certificate(self) -> Certificate | None:
        return self.recommended.certificate

    def plot(self) -> Any:
        """A matplotlib Figure of the cross-validated costs."""
        return views.figure(self)

    def report(self, path: Path) -> None:
        """Write one self-contained HTML page."""
        if self._writes:
            self._write(path, views.page(self))


def _families(program: Program, confidence: float) -> tuple[Families, dict[str, str]]:
    """Each family's settings from the boldest on, and the families that are ruled out without a solve."""

    def rounded(values: Iterable[float]) -> list[float]:
        return [float(f"{value:.2g}") for value in values]

    count, thetas = len(program), (0.05, 0.15, 0.4, 1.0)
    spread = float(program.data.std(axis=0).sum()) if program.columns else 1.0
    families: Families = {
        "APUB": [APUB(level, 1000) for level in (0.2, 0.5, 0.8, 0.95)],
        "TRO, total variation": [TRO(theta, TotalVariation(0.5)) for theta in thetas],
        "TRO, Kullback-Leibler": [TRO(1, PhiDivergence("kl", r)) for r in rounded(np.array([0.1, 0.5, 2, 8]) / count)],
        "TRO, CVaR": [TRO(theta, CVaR(0.8)) for theta in thetas],
        "TRO, worst case": [TRO(theta, WorstCase()) for theta in (0.02, 0.1, 0.3)],
        "TRO, Wasserstein": [
            TRO(1, Wasserstein(r)) for r in rounded(spread * np.array([0.03, 0.1, 0.3, 1]) / count**0.5)
        ],
        "TRO, mean and variance": [TRO(theta, MeanVariance()) for theta in thetas],
        "TRO, interval of the mean": [TRO(theta, MeanInterval()) for theta in thetas],
        "Robust SAA, ks": [RobustSAA("ks", level) for level in (0.2, 0.5, 0.8, 0.95)],
        "Robust SAA, lcx": [RobustSAA("lcx", 0.8)],
        "Robust SAA, chi2": [RobustSAA("chi2", level) for level in (0.2, 0.5, 0.8, 0.95)],
        "Hoeffding UCB": [HoeffdingUCB(confidence)],
    }
    skipped = {"Scenario approach": _MARKED, "Validated": _MARKED}
    distinct = distinct_scenarios(program)
    if count < 5 * distinct:
        del families["Robust SAA, chi2"]
        skipped["Robust SAA, chi2"] = (
            f"It needs a finite support with 5 rows a point; {count} rows have {distinct} points."
        )
    return families, skipped


def _splits(count: int, folds: int, ordered: bool) -> list[tuple[Ints, Ints]]:
    """(training, validation) rows. In time order, a fold of the later two thirds is predicted from all before it."""
    rows = np.arange(count)
    later = rows[max(2, count // 3) :] if ordered else rows
    parts = np.array_split(later, min(folds, len(later)))
    return [(rows[: part[0]] if ordered else np.setdiff1d(rows, part), part) for part in parts]


def _cross_validate(
    program: Program, families: Families, splits: list[tuple[Ints, Ints]], run: Run
) -> tuple[dict[str, Floats], str]:
    """For each family that there was time for, its settings × the validated rows' costs; NaN where a solve failed."""
    listed = list(families.values())
    shape = max(map(len, listed)), max(len(rows) for _, rows in splits)

    def fold(at: int) -> Floats:
        training, validation = (program.take(rows) for rows in splits[at % len(splits)])
        costs = np.full(shape, np.nan)
        for row, formulation in zip(costs, listed[at // len(splits)], strict=False):
            try:
                x = formulation._answer(training, run.inner()).solution.x
            except (StoppedError, UserCodeError):
                raise
            except Error:
                continue
            row[: len(validation)] = total_costs(validation, x, run.inner())
        return costs

    done, scores = run.replicate(fold, len(listed) * len(splits), "folds"), {}
    for at, name in enumerate(list(families)[: len(done.values) // len(splits)]):
        own = done.values[at * len(splits) : (at + 1) * len(splits), : len(families[name])]
        scores[name] = np.hstack([costs[:, : len(rows)] for costs, (_, rows) in zip(own, splits, strict=True)])
    return scores, done.status


def _why_not(program: Program, formulation: Formulation, splits: list[tuple[Ints, Ints]], run: Run) -> Error:
    for rows in (np.arange(len(program)), *(training for training, _ in splits)):
        try:
            formulation._answer(program.take(rows), run.inner())
        except Error as error:
            return error
    return StoppedError(_NO_TIME)


def _rank(costs: Floats) -> tuple[float, float]:
    """First the number of infeasible rows, then the mean of the others."""
    finite = costs[np.isfinite(costs)]
    return np.inf if np.isnan(costs).any() else len(costs) - len(finite), float(f"{finite.mean():.9g}") if len(
        finite
    ) else 0.0


def _certificate(
    costs: Floats, others: Floats, sense: int, confidence: float, seed: int
) -> tuple[Certificate | None, list[str]]:
    """APUB's bound on the held-out `costs`, widened as Student's interval is wider than the normal one.

    A few rows that miss the bad outcomes also understate the spread, so the `others` may widen it, and only that.
    """
    count, every = len(costs), np.append(costs, others[np.isfinite(others)])
    if failed := int(np.isinf(costs).sum()):
        return None, [f"The decision is infeasible in {failed} of the {count} held-out rows: nothing is promised."]
    if np.ptp(every) <= 1e-9 * np.abs(every).max():
        return None, [
            "The decision costs the same in every row, which says nothing of variability: nothing is promised."
        ]
    level, resamples = max(confidence, 0.6), int(min(max(2000, 40 / (1 - confidence)), 10**6))
    widening = student.ppf(level, count - 1) / norm.ppf(level) * np.sqrt(count / (count - 1))
    normal = norm.pdf(norm.ppf(confidence)) / (1 - confidence) * every.std() / np.sqrt(count)
    bound = costs.mean() + widening * max(apub_bound(costs, confidence, resamples, seed) - costs.mean(), normal)
    rests = f"the {count} held-out rows, which took no part in the choice, miss no extreme outcome"
    few = f"The certificate is asymptotic and rests on only {count} held-out rows: its true confidence can be lower."
    return Certificate.of_cost(float(bound), sense, confidence, "asymptotic", rests), [few] * (count < _FEW)


@takes_options
def compare(
    problem: Problem,
    formulations: Iterable[Formulation] | None = None,
    *,
    confidence: float = 0.95,
    folds: int = 5,
    holdout: float = 1 / 3,
    ordered: bool = False,
    seed: int = 0,
    **options: Any,
) -> Comparison:
    """Try SAA and every formulation that suits the model, or these `formulations`, and recommend a decision.

    Args:
        confidence: of the recommended decision's certificate.
        holdout: the share of the rows that is kept out of the choice, to certify it.
        ordered: the rows are in time order: validate only on later rows, and hold out the last.
        options: those of `solve`.
    """
    with start(**options) as run:
        checks.fraction("confidence", confidence)
        checks.fraction("holdout", holdout)
        checks.count("folds", folds, 2)
        checks.count("seed", seed, 0)
        program = compile_problem(problem, run.comm)
        require_equally_likely(program, "Cross-validation")
        count, whole = len(program), program.serial()
        held = round(holdout * count)
        if held < 2 or count - held < 4:
            raise DataError(
                f"compare needs 4 rows to choose with and 2 to hold out, and {count} rows give {count - held} and "
                f"{held}."
            )
        order = np.arange(count) if ordered else np.random.default_rng(seed).permutation(count)
        selection, splits = whole.take(order[:-held]), _splits(count - held, folds, ordered)
        families, skipped = _families(selection, confidence)
        if formulations is not None:
            families, skipped = {repr(each): [each] for each in checked_formulations(formulations) if each != SAA()}, {}
        families = {"SAA": [SAA()], **families}
        identities = [part for family in families.values() for each in family for part in each._identity(program)]
        run.identify(lambda: ["compare", program, *identities, folds, holdout, ordered, seed])
        spread = selection.take(slice(None), run.comm)
        baseline = result_of(spread, SAA(), run)
        scores, status = _cross_validate(selection, families, splits, run)
        if "SAA" not in scores:
            raise StoppedError(f"Stopped ({status}) before any formulation was cross-validated. Allow more time.")
        tuned = {name: min(range(len(costs)), key=lambda at: _rank(costs[at])) for name, costs in scores.items()}
        best = {name: scores[name][at] for name, at in tuned.items() if not np.isnan(scores[name][at]).any()}
        for name in [name for name in families if name not in best]:
            skipped[name] = str(_why_not(selection, families[name][0], splits, run)) if name in scores else _NO_TIME
        if not best:
            raise _why_not(selection, SAA(), splits, run)
        ranked = sorted(best, key=lambda name: _rank(best[name]))
        rows = [_row(name, families[name][tuned[name]], best[name], scores["SAA"][0], program.sense) for name in ranked]
        chosen = baseline if ranked[0] == "SAA" else result_of(spread, families[ranked[0]][tuned[ranked[0]]], run)
        x = np.array(list(chosen.first_stage.values()))
        costs = total_costs(whole, x, run.inner())
        certificate, cautions = _certificate(
            costs[order[-held:]], costs[order[:-held]], program.sense, confidence, seed
        )
        series = (program.data, program.columns) if program.columns else (np.nan_to_num(costs[:, None]), ["the cost"])
        cautions = independence_warnings(*series) + cautions
        for caution in cautions if run.comm.rank == 0 else ():
            warnings.warn(caution, stacklevel=3)
        details = {"rows": order[:-held].tolist()}
        notes = [*program.notes, *cautions]
        recommended = on_rank(replace(chosen, certificate=certificate, notes=notes, details=details), run.comm.rank)
        parts = order[:-held].tolist(), order[-held:].tolist(), program.sense * costs[order[-held:]]
        return on_rank(Comparison(recommended, baseline, rows, skipped, cautions, *parts, status), run.comm.rank)


def _row(name: str, formulation: Formulation, costs: Floats, plain: Floats, sense: int) -> dict[str, Any]:
    both = np.isfinite(costs) & np.isfinite(plain)
    error = (costs[both] - plain[both]).std(ddof=1) / np.sqrt(both.sum()) if both.sum() > 1 else np.nan
    return {
        "family": name, "formulation": repr(formulation), "validated": sense * float(costs.mean()),
        "error": float(error), "infeasible": int(np.isinf(costs).sum()),
    }  # fmt: skip
