"""Robust SAA's one-column tests, on one column or on each column of a cost that separates."""

import functools
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from pyomo_ucb.ambiguity.base import Term, WeightSet
from pyomo_ucb.ambiguity.off_sample.by_column import OverPoints
from pyomo_ucb.ambiguity.weights.fit import fit_set
from pyomo_ucb.ambiguity.weights.intervals import IntervalEnds, MomentTest
from pyomo_ucb.ambiguity.weights.thresholds import fit_threshold
from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError, ModelError, UnboundedError
from pyomo_ucb.formulations.convex_cost import parts_of, pieces_of, require_bounded
from pyomo_ucb.formulations.robust_saa.plan import MOMENT_SHARE, REMEDY
from pyomo_ucb.methods.recourse.nested import NestedTerm
from pyomo_ucb.methods.run.task import Task
from pyomo_ucb.program.batch import Batch, Varying, stack
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.structure.dependence import Part, check_affine, direction_batch, extended
from pyomo_ucb.program.structure.pieces import Pieces, TooManyPieces
from pyomo_ucb.program.template import Template

_SMALL = 8  # rows and columns of one column's recourse, and its pieces


def marginal_task(
    program: Program, test: str, confidence: float, threshold: float | None, seed: int
) -> tuple[Task, float, list[str]]:
    """The task, the largest threshold used, and the columns that need the moment test."""
    who = f"Robust SAA's {test} test"
    template = program.linear().require_template(who)
    check_affine(template, who, REMEDY, costs_too=True)
    parts, rest = ([Part(np.zeros(1, dtype=int), template)], None) if len(template.columns) == 1 else parts_of(template)
    for part in parts:
        _check_one_column(part.template, who)
    risk, count = (1 - confidence) / len(parts), len(program)
    sets: list[WeightSet] = []
    thresholds, unbounded = [], []
    for part in parts:
        column = part.columns[0]
        values, lower, upper = program.data[:, column], program.support[0][column], program.support[1][column]
        concave, moment = part.template.pattern.cost.varies, None
        if concave:
            require_bounded(program, [column], f"{who}, with an uncertain recourse cost,")
        elif np.isinf(upper - lower):
            unbounded.append(program.columns[column])
            moment = _moment_test(values, risk * MOMENT_SHARE, who)
        level = 1 - risk * (1 - MOMENT_SHARE if moment else 1.0)
        thresholds.append(fit_threshold(test, count, level, seed) if threshold is None else threshold)
        masses = fit_set(test, count, thresholds[-1])
        sets.append(masses if concave else IntervalEnds(masses, values, lower, upper, moment))
    if len(template.columns) == 1 and isinstance(only := sets[0], IntervalEnds):
        return (
            Task.of(extended(program, only.points[:, None], only.directions[:, None]), only),
            thresholds[0],
            unbounded,
        )
    terms: list[Term] = [_term(program, part, each) for part, each in zip(parts, sets, strict=True)]
    terms += [] if rest is None else [NestedTerm.certain(program, rest)]
    guarded = program.cache.get("guarded at the corners", lambda: _guarded(program))
    return Task(guarded, (), tuple((1.0, term) for term in terms)), max(thresholds), unbounded


def _check_one_column(template: Template, who: str) -> None:
    if len(template.columns) > 1:
        raise ModelError(
            f"{who} takes each column by itself, so the cost must separate by column. But {listing(template.columns)} "
            f"act together, through {listing(template.pattern.row_names or template.pattern.column_names)}. "
            "Use test='lcx', HoeffdingUCB or APUB."
        )
    sides = [
        name for name in ("row_lower", "row_upper", "lower", "upper", "technology") if template.maps[name].coefficients
    ]
    if template.pattern.cost.varies and sides:
        raise ModelError(
            f"{who} needs a cost that is convex or concave in {template.columns[0]}, but that enters both "
            f"{template.describe('cost', 0)} and {template.describe(sides[0], 0)}. {REMEDY}"
        )


def _moment_test(values: Floats, risk: float, who: str) -> MomentTest:
    if len(values) < 2:
        raise DataError(f"{who} needs a bounded support, or at least two observations. Give support=(lower, upper).")
    sizes = np.abs(values)
    half = -stdtrit(len(sizes) - 1, risk / 2) * sizes.std(ddof=1) / np.sqrt(len(sizes)) + 1e-12 * sizes.mean()
    return MomentTest(sizes.mean() - half, sizes.mean() + half)


def _guarded(program: Program) -> Program:
    """As the cost separates, a recourse at the two extreme corners implies one on the whole support."""
    ends = np.array(program.support)
    points = np.where(np.isfinite(ends), ends, program.data[0])
    used = ~np.isin(program.columns, program.linear().require_template("This").unused())
    side, column = np.nonzero(np.isinf(ends) & used)
    return extended(program, points, np.eye(len(used))[column] * (2 * side[:, None] - 1))


def _term(program: Program, part: Part, weights: WeightSet) -> Term:
    values, template = program.data[:, part.columns[0]], part.template
    if isinstance(weights, IntervalEnds):
        rows = np.concatenate([values, weights.points, weights.directions])[:, None]
        is_far = np.arange(len(rows)) >= len(rows) - len(weights.directions)
        if (pieces := _few_pieces(part)) is not None:
            return OverPoints(pieces, np.column_stack([~is_far, rows]), weights)

        def scenarios(span: slice) -> Batch:
            return stack(
                [template.batch(rows[span][~is_far[span]]), direction_batch(template, rows[span][is_far[span]])]
            )

        return NestedTerm(program, len(rows), scenarios, weights)
    lower, upper = (end[part.columns] for end in program.support)
    edges = np.concatenate([lower, np.sort(values), upper])[:, None]
    return NestedTerm(
        program, len(edges) - 1, lambda span: _intervals(template, edges[:-1][span], edges[1:][span]), weights
    )


def _few_pieces(part: Part) -> Pieces | None:
    """Those of a small recourse, which are quicker to evaluate and to write out than its copies."""
    pattern = part.template.pattern
    if pattern.rows + pattern.columns > _SMALL:
        return None
    try:
        pieces = pieces_of(part)
    except (TooManyPieces, UnboundedError):
        return None
    return pieces if len(pieces) <= _SMALL else None


def _intervals(template: Template, left: Floats, right: Floats) -> Batch:
    """Scenarios that cost the most over an interval of a recourse cost (the paper's Example 4).

    By the minimax theorem that is the least, over one recourse for the whole interval, of the dearer end.
    """
    ends = template.batch(left), template.batch(right)
    batch, count = ends[0], len(left)
    columns, first = np.arange(batch.columns), np.arange(batch.first_columns)

    def joined(*parts: Varying | list[float]) -> Varying:
        each = [part if isinstance(part, Varying) else Varying.fixed(np.array(part), count) for part in parts]
        return functools.reduce(Varying.then, each)

    new = batch.rows + np.arange(2)
    return replace(
        batch,
        cost=joined([0.0] * batch.columns + [1.0]),
        first_cost=joined([0.0] * len(first)),
        constant=joined([0.0]),
        lower=joined(batch.lower, [-np.inf]),
        upper=joined(batch.upper, [np.inf]),
        integer=joined(batch.integer, [0.0]),
        row_lower=joined(batch.row_lower, [-np.inf] * 2),
        row_upper=joined(batch.row_upper, *(end.constant.mapped(np.negative) for end in ends)),
        technology=joined(batch.technology, *(end.first_cost for end in ends)),
        recourse=joined(batch.recourse, *(end.cost for end in ends), [-1.0] * 2),
        t_rows=np.concatenate([batch.t_rows, np.repeat(new, len(first))]),
        t_columns=np.concatenate([batch.t_columns, first, first]),
        w_rows=np.concatenate([batch.w_rows, np.repeat(new, len(columns)), new]),
        w_columns=np.concatenate([batch.w_columns, columns, columns, [len(columns)] * 2]),
        column_names=(*batch.column_names, "dearer end"),
        row_names=(*batch.row_names, "left end", "right end"),
    )
