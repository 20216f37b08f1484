"""`compare`, and its outcome."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pyomo_ucb import checks, views
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.assess.backtest.walk import Walk
from pyomo_ucb.assess.comparison.candidates import Families, default_families, worth_trying
from pyomo_ucb.assess.comparison.choice import SCREENING, Choice, choose
from pyomo_ucb.assess.comparison.validation import NO_TIME, Split, folds_of, periods_of
from pyomo_ucb.base_result import BaseResult, Path, on_rank
from pyomo_ucb.certificate import Certificate
from pyomo_ucb.certificates.certify import NoGrounds, evidence_for, held_out_evidence
from pyomo_ucb.certificates.evidence import forecast_of
from pyomo_ucb.errors import DataError, StoppedError
from pyomo_ucb.formulations.base import Formulation, require_equally_likely
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.inputs.features.history import FEWEST_ROWS, history_of, notes_on_the_period
from pyomo_ucb.inputs.problem import Problem, compile_problem
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.run.checkpoint import FinePrint
from pyomo_ucb.methods.run.context import Run, start
from pyomo_ucb.methods.run.judge import Solution
from pyomo_ucb.methods.run.options import SolveOptions, takes_options
from pyomo_ucb.methods.run.portion import portion
from pyomo_ucb.program.program import Program
from pyomo_ucb.result import Result
from pyomo_ucb.service import ServiceLevel
from pyomo_ucb.solving.solve import checked_formulations, result_of, to_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCORING_SHARE = 0.75  # of the time, so that the best formulation can still be solved and certified
_SCORING_GAPS = 1e-4, 1e-3  # the least and the most
_BASELINE_STEPS = "1", "2"  # of a checkpoint
_NOT_SOLVED = "There was no time to solve the best formulation, so the decision is SAA's, without a certificate."


@dataclass(frozen=True, eq=False)
class Comparison(BaseResult):
    """The formulations that `compare` tried, and the decision of the best one.

    Attributes:
        recommended: the best formulation's result, with its certificate.
        baseline: SAA's result on the observations that chose the decision.
        rows: a dict for each family that was scored, best first. It has the tuned formulation, its mean cost out of
            sample, the standard errors of its difference from SAA's and from the best one's, and the level that it
            achieved for each marked constraint.
        skipped: for each other family, why it has no score.
        warnings: what the reader should know about the certificate, and whether the comparison is partial.
        selection_rows: the observations that chose the decision, counted from 0.
        holdout_rows: the observations on which the certificate rests. Without `holdout`, each is held out in turn.
        holdout_costs: their costs out of sample.
        status: "complete"; or "time_limit" or "interrupted", and then the comparison is partial.
        scored_by: "cross-validation" or "backtest".
        service_levels: what the best formulation achieved out of sample, for each marked constraint.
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
    scored_by: str = "cross-validation"
    service_levels: list[ServiceLevel] = field(default_factory=list)
    _format = "pyomo_ucb comparison"

    @property
    def first_stage(self) -> dict[str, float]:
        """The recommended decision."""
        return self.recommended.first_stage

    @property
    def certificate(self) -> Certificate | None:
        """The recommended decision's certificate, if the observations support one."""
        return self.recommended.certificate

    def plot(self) -> "Figure":
        """Draw each family's cost out of sample.

        Returns:
            A matplotlib Figure.
        """
        figure: Figure = views.figure(self)
        return figure

    def report(self, path: Path) -> None:
        """Write one self-contained HTML page.

        Args:
            path: of the file.

        Raises:
            DataError: if the file cannot be written.
        """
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
    **options: Unpack[SolveOptions],
) -> Comparison:
    """Cross-validate several formulations on your data, and recommend the decision of the best one.

    Args:
        problem: the model, with equally likely observations.
        formulations: those to try beside SAA. By default, every family that suits the model is tuned.
        confidence: of the recommended decision's certificate.
        folds: of the cross-validation.
        holdout: a share of the observations to keep out of the choice, and to certify on alone. By default every
            observation serves for both, and the certificate allows for the choosing.
        ordered: whether the observations are in time order, so that only later ones may validate a decision. A
            problem with `time` always is, and one that is `given` a period is scored by a backtest with its features.
        seed: of the shuffling into folds.
        **options: those of `solve`. They apply to every solve, and `time_limit` is for the whole comparison.

    Returns:
        The ranking, and the recommended decision with its certificate. After a time limit or an interrupt, it holds
        the formulations that were finished, and says that it is partial.

    Raises:
        DataError: if there are too few observations, or they have unequal probabilities.
        InfeasibleError: if the problem has no feasible decision.
        SolverError: if the run is stopped before SAA has been cross-validated.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> comparison = ucb.compare(newsvendor(), [ucb.APUB()], folds=2)
        >>> len(comparison.rows), comparison.status
        (2, 'complete')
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
        is_walked = is_timed and holdout is None
        if given is None:
            is_forecast = is_walked and forecast_of(program) is not None
            families, skipped = worth_trying(whole.take(selection), confidence, is_forecast)
        else:
            families, skipped = _each_alone(given), {}
        run.identify(lambda: _identity(program, whole.take(order), given, confidence, folds, holdout, ordered, seed))
        if given is None:
            _forget_other_candidates(run)

        # The decisions are made on the observations in the user's order, and only the folds are shuffled.
        deciding = program if holdout is None else whole.take(selection, run.comm)
        baseline = result_of(deciding, SAA(), run)
        scored, splits = _periods(program, folds) if is_walked else _folds(whole.take(selection), folds, ordered)
        with portion(run, _SCORING_SHARE):
            choice = choose(
                scored, {"SAA": [SAA()], **families}, splits, run, 0.0 if "gap" in options else _scoring_gap(baseline)
            )

        rows = list(range(count)) if holdout is None else selection.tolist()
        try:
            with run.comm.guard():
                recommended, costs, warnings = _recommended(choice, program, deciding, rows, held, confidence, run)
        except StoppedError:
            recommended, costs, warnings = baseline, np.full(len(held) or count, np.nan), [_NOT_SOLVED]
        status = choice.status if choice.status != "complete" else run.stop_reason() or "complete"
        if status != "complete":
            warnings = [_partial(status, choice), *warnings]
            recommended.notes[:0] = [each for each in warnings if each not in recommended.notes]
        comparison = Comparison(
            recommended=recommended,
            baseline=baseline,
            rows=choice.rows,
            skipped=skipped | choice.skipped,
            warnings=warnings,
            selection_rows=rows,
            holdout_rows=rows if holdout is None else held.tolist(),
            holdout_costs=program.sense * costs,
            status=status,
            scored_by="backtest" if is_timed else "cross-validation",
            service_levels=choice.levels,
        )
        return on_rank(comparison, run.comm.rank)


def _scoring_gap(baseline: Result) -> float:
    """A twentieth of the objective's relative sampling error, to one digit so that all runs agree."""
    relative = np.nan_to_num(baseline.standard_error) / max(abs(baseline.objective), 1e-300)
    return float(f"{np.clip(relative / 20, *_SCORING_GAPS):.0e}")


def _recommended(
    choice: Choice, program: Program, deciding: Program, rows: list[int], held: Ints, confidence: float, run: Run
) -> tuple[Result, Floats, list[str]]:
    """The best formulation's result, the costs on which its certificate rests, and the notes on that. Collective."""
    began = run.begin(program.sense, [*program.notes, *notes_on_the_period(program.source, program.observations)])
    solution = choice.best._solve(deciding, run)
    earlier_notes = len(run.notes)
    certificate, costs = _certified(choice, program, solution, held, confidence, run)
    solution = replace(solution, certificate=certificate, details=solution.details | {"rows": rows})
    result = to_result(deciding, solution, repr(choice.best), run, began, choice.best)
    return result, costs, run.notes[earlier_notes:]


def _partial(status: str, choice: Choice) -> str:
    cause = "was interrupted" if status == "interrupted" else "reached its time limit"
    if choice.status == "complete":
        return f"This comparison is partial: it {cause} after the ranking, while the best was solved and certified."
    untried = list(choice.skipped.values()).count(NO_TIME)
    left = f"{untried} of the {untried + len(choice.rows)} candidates were scored" if untried else "the tuning ended"
    return f"This comparison is partial: it {cause} before {left}, so a better formulation may have been missed."


def _forget_other_candidates(run: Run) -> None:
    """Version 0.2 scored other candidates in another order, so what its checkpoints hold of them is of no use."""
    keys = [] if run.store is None else list(run.store.states)
    if run.store is not None and keys and not any(key.endswith(SCREENING) for key in keys):
        run.store.states = {key: run.store.states[key] for key in keys if key.split()[0] in _BASELINE_STEPS}


def _folds(program: Program, folds: int, ordered: bool) -> tuple[Program, list[Split]]:
    return program, folds_of(program, folds, ordered)


def _periods(program: Program, folds: int) -> tuple[Program, list[Split]]:
    """The features take part only if the decision is for a given period. Collective."""
    has_period = forecast_of(program) is not None
    start = min(max(FEWEST_ROWS if has_period else 2, len(program) // 3), len(program) - 1)
    walk = Walk.of(program, start, None, 1)
    return walk.program, periods_of(walk if has_period else replace(walk, history=None), folds)


def _parted(order: Ints, holdout: float | None) -> tuple[Ints, Ints]:
    """The observations that choose, and those that are kept out."""
    held = 0 if holdout is None else round(holdout * len(order))
    if (holdout is not None and held < 2) or len(order) - held < 4:
        raise DataError(
            f"compare needs 4 observations to choose with and, if any are held out, 2 of those. The {len(order)} "
            f"here give {len(order) - held} and {held}."
        )
    return order[: len(order) - held], order[len(order) - held :]


def _each_alone(given: list[Formulation]) -> Families:
    return {repr(each): [each] for each in given if each != SAA()}


def _identity(
    program: Program, shuffled: Program, given: list[Formulation] | None, confidence: float, *options: Any
) -> list[Any]:
    """A call without `holdout` has the outline that it had in checkpoint format 1, where that meant a third."""
    folds, holdout, ordered, seed = options
    share = 1 / 3 if holdout is None else holdout
    selection = shuffled.take(slice(len(program) - round(share * len(program))))
    families = default_families(selection, confidence)[0] if given is None else _each_alone(given)
    listed = [SAA(), *(each for family in families.values() for each in family)]
    identities = [part for each in listed for part in each._identity(program)]
    return ["compare", program, *identities, folds, share, ordered, seed, FinePrint([holdout], holdout is None)]


def _certified(
    choice: Choice, program: Program, solution: Solution, held: Ints, confidence: float, run: Run
) -> tuple[Certificate | None, Floats]:
    """The certificate, and the costs out of sample on which it rests; NaN where there are none."""
    program = program.following(solution.policy)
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
