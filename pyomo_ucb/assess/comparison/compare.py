"""`compare`, and its outcome."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ucb import checks, views
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.assess.backtest.walk import Walk
from pyomo_ucb.assess.comparison.candidates import Families, default_families
from pyomo_ucb.assess.comparison.validation import (
    NO_TIME,
    Split,
    charge_for_choosing,
    cross_validate,
    days_of,
    folds_of,
    rank,
    why_not,
)
from pyomo_ucb.base_result import BaseResult, Path, on_rank
from pyomo_ucb.certificate import Certificate
from pyomo_ucb.certificates.certify import NoGrounds, evidence_for, held_out_evidence
from pyomo_ucb.certificates.evidence import forecast_of
from pyomo_ucb.errors import DataError, StoppedError
from pyomo_ucb.formulations.base import Formulation, require_equally_likely
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.inputs.features.history import FEWEST_ROWS, history_of, notes_on_the_day
from pyomo_ucb.inputs.problem import Problem, compile_problem
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.run.checkpoint import FinePrint
from pyomo_ucb.methods.run.context import Run, start
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.options import takes_options
from pyomo_ucb.program.program import Program
from pyomo_ucb.result import Result
from pyomo_ucb.solving.solve import checked_formulations, result_of, to_result


@dataclass(frozen=True, eq=False)
class Comparison(BaseResult):
    """`recommended` is the chosen decision, with its certificate.

    Attributes:
        rows: for each family that suits the model, best first: its tuned formulation, its cross-validated
            mean cost, and the standard errors of its difference from SAA's and from the best one's.
        skipped: for each other family, why it does not suit.
        baseline: SAA's result on the rows that chose the decision.
        holdout_rows, holdout_costs: the rows on which the certificate rests, and their costs out of sample. Without
            `holdout`, every row is held out in turn.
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
    scored_by: str = "cross-validation"  # or "backtest"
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


@takes_options
def compare(
    problem: Problem,
    formulations: Iterable[Formulation] | None = None,
    *,
    confidence: float = 0.95,
    folds: int = 5,
    holdout: float | None = None,
    ordered: bool = False,
    seed: int = 0,
    **options: Any,
) -> Comparison:
    """Try SAA and every formulation that suits the model, or these `formulations`, and recommend a decision.

    Args:
        confidence: of the recommended decision's certificate.
        holdout: a share of the rows to keep out of the choice, and to certify on alone. By default every row
            serves for both, and the certificate is charged for the choosing.
        ordered: the rows are in time order: validate only on later rows, and hold out the last, if any. A problem
            with `time` always is, and one that is `given` a day is scored by a backtest with its features.
        options: those of `solve`.
    """
    with start(**options) as run:
        checks.fraction("confidence", confidence)
        checks.fraction("holdout", 0.5 if holdout is None else holdout)
        checks.count("folds", folds, 2)
        checks.count("seed", seed, 0)
        program = compile_problem(problem, run.comm)
        require_equally_likely(program, "Cross-validation")
        whole, count = program.for_folds(), len(program)
        history = history_of(program.source)
        is_timed = history is not None and history.table.times is not None
        ordered = ordered or is_timed
        order = np.arange(count) if ordered else np.random.default_rng(seed).permutation(count)
        selection, held = _parted(order, holdout)
        given = None if formulations is None else checked_formulations(formulations)
        families, skipped = _families(whole.take(selection), given, confidence)
        run.identify(lambda: _identity(program, whole.take(order), given, confidence, folds, holdout, ordered, seed))
        # The decisions are made on the rows in the user's order, and only the folds are shuffled.
        deciding = program if holdout is None else whole.take(selection, run.comm)
        baseline = result_of(deciding, SAA(), run)
        is_walked = is_timed and holdout is None
        scored, splits = _days(program, folds) if is_walked else _folds(whole.take(selection), folds, ordered)
        choice = _Choice.of(scored, families, splits, run)
        began = run.begin(program.sense, [*program.notes, *notes_on_the_day(program.source, program.observations)])
        answer = choice.best._solve(deciding, run)
        notes = list(run.notes)
        certificate, costs = _certified(choice, program, answer, held, confidence, run)
        cautions = run.notes[len(notes) :]
        rows = list(range(count)) if holdout is None else selection.tolist()
        answer = replace(answer, certificate=certificate, details={"rows": rows})
        recommended = to_result(deciding, answer, repr(choice.best), run, began)
        parts = rows, rows if holdout is None else held.tolist(), program.sense * costs
        skipped |= choice.skipped
        scored_by = "backtest" if is_timed else "cross-validation"
        found = Comparison(recommended, baseline, choice.rows, skipped, cautions, *parts, choice.status, scored_by)
        return on_rank(found, run.comm.rank)


def _folds(program: Program, folds: int, ordered: bool) -> tuple[Program, list[Split]]:
    return program, folds_of(program, folds, ordered)


def _days(program: Program, folds: int) -> tuple[Program, list[Split]]:
    """The features take part only if the decision is for a given day. Collective."""
    has_day = forecast_of(program) is not None
    start = min(max(FEWEST_ROWS if has_day else 2, len(program) // 3), len(program) - 1)
    walk = Walk.of(program, start, None, 1)
    return walk.program, days_of(walk if has_day else replace(walk, history=None), folds)


def _parted(order: Ints, holdout: float | None) -> tuple[Ints, Ints]:
    """The rows that choose, and those that are kept out."""
    held = 0 if holdout is None else round(holdout * len(order))
    if (holdout is not None and held < 2) or len(order) - held < 4:
        raise DataError(
            f"compare needs 4 rows to choose with and, if any are held out, 2 of those. {len(order)} rows give "
            f"{len(order) - held} and {held}."
        )
    return order[: len(order) - held], order[len(order) - held :]


def _families(program: Program, given: list[Formulation] | None, confidence: float) -> tuple[Families, dict[str, str]]:
    if given is None:
        families, skipped = default_families(program, confidence)
        return {"SAA": [SAA()], **families}, skipped
    return {"SAA": [SAA()], **{repr(each): [each] for each in given if each != SAA()}}, {}


def _identity(
    program: Program, shuffled: Program, given: list[Formulation] | None, confidence: float, *options: Any
) -> list[Any]:
    """A call without `holdout` has the outline that it had in checkpoint format 1, where that meant a third."""
    folds, holdout, ordered, seed = options
    share = 1 / 3 if holdout is None else holdout
    families, _ = _families(shuffled.take(slice(len(program) - round(share * len(program)))), given, confidence)
    identities = [part for family in families.values() for each in family for part in each._identity(program)]
    return ["compare", program, *identities, folds, share, ordered, seed, FinePrint([holdout], holdout is None)]


@dataclass(frozen=True)
class _Choice:
    best: Formulation
    rows: list[dict[str, Any]]
    skipped: dict[str, str]
    charge: float
    status: str

    @staticmethod
    def of(program: Program, families: Families, splits: list[Split], run: Run) -> "_Choice":
        scores, status = cross_validate(program, families, splits, run)
        if "SAA" not in scores:
            raise StoppedError(f"Stopped ({status}) before any formulation was cross-validated. Allow more time.")
        tuned = {name: min(range(len(costs)), key=lambda at: rank(costs[at])) for name, costs in scores.items()}
        best = {name: scores[name][at] for name, at in tuned.items() if not np.isnan(scores[name][at]).any()}
        if not best:
            raise why_not(program, SAA(), splits, run)
        skipped = {
            name: str(why_not(program, family[0], splits, run)) if name in scores else NO_TIME
            for name, family in families.items()
            if name not in best
        }
        ranked = sorted(best, key=lambda name: rank(best[name]))
        rows = [
            {
                "family": name,
                "formulation": repr(families[name][tuned[name]]),
                "validated": program.sense * float(best[name].mean()),
                "error": _error_of_difference(best[name], scores["SAA"][0]),
                "error_to_best": _error_of_difference(best[name], best[ranked[0]]),
                "infeasible": int(np.isinf(best[name]).sum()),
            }
            for name in ranked
        ]
        winner = families[ranked[0]][tuned[ranked[0]]]
        return _Choice(winner, rows, skipped, charge_for_choosing(scores, splits), status)


def _certified(
    choice: _Choice, program: Program, solution: Solution, held: Ints, confidence: float, run: Run
) -> tuple[Certificate | None, Floats]:
    """The certificate, and the costs out of sample on which it rests; NaN where there are none."""
    costs = total_costs(program.opened(), solution.x, run) if len(held) else np.full(len(program), np.nan)
    try:
        if len(held):
            evidence = held_out_evidence(program, solution.x, costs, held, confidence, run)
        else:
            evidence = evidence_for(choice.best, program, solution, confidence, run)
            evidence = replace(evidence, costs=evidence.costs + choice.charge)
    except NoGrounds as refusal:
        run.note(refusal.note)
        return None, costs[held] if len(held) else costs
    return evidence.certificate(program.sense, confidence), evidence.costs


def _error_of_difference(costs: Floats, others: Floats) -> float:
    both = np.isfinite(costs) & np.isfinite(others)
    return float((costs[both] - others[both]).std(ddof=1) / np.sqrt(both.sum())) if both.sum() > 1 else np.nan
