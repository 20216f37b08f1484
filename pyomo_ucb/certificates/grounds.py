"""Whether the rows are grounds for any promise, and if not, why and what would help."""

import math

from pyomo_ucb.certificate import percent
from pyomo_ucb.certificates.order import has_copies, is_grid
from pyomo_ucb.certificates.sample import Sample
from pyomo_ucb.checks import listing
from pyomo_ucb.inputs.features.history import Forecast
from pyomo_ucb.program.program import Program

_FEWEST = 10  # rows
_FEWEST_INDEPENDENT = 5  # that dependent rows must be worth


def fewest_rows(confidence: float) -> int:
    """Below this, the promise would rest on the guess at the tails and not on the data."""
    return max(_FEWEST, math.ceil(0.5 / (1 - confidence) - 1e-9))


def objection(program: Program, rows: Sample, confidence: float | None) -> str | None:
    """Why these rows support no promise, if they do not. A finite-sample one, of no `confidence`, needs no number."""
    count = len(program)
    if isinstance(program.observations, Forecast) and program.observations.novelty:
        return "The past has no day like this one, so it does not show how far off the prediction may be."
    if not program.equally_likely or program.is_enumerated or (count >= _FEWEST and is_grid(rows.data, rows.labels)):
        return (
            "The scenarios are a listed distribution, and no random sample of one. If they are all that can happen, "
            "SAA's objective is the exact expected cost; otherwise draw a sample."
        )
    if confidence is not None and count > 1 and rows.labels.max() == 0:
        return "All observations are alike, so the data say nothing of variability. Give some that differ."
    if confidence is not None and count < fewest_rows(confidence):
        return (
            f"{count} observation{'s are' if count > 1 else ' is'} too few for a confidence of {percent(confidence)}: "
            f"it takes {fewest_rows(confidence)}. On a bounded support, RobustSAA or BettingUCB needs no such number."
        )
    if not rows.order.is_sorted and has_copies(rows.labels):
        return (
            "Blocks of rows are copies of one another, so the data hold fewer observations than they seem to. "
            "Remove the copies."
        )
    if rows.order.drifting:
        return (
            f"The rows drift: there is a trend in {listing(rows.order.drifting)}, so the past does not stand for "
            "the future. Use recent rows only, or remove the trend; if the rows are merely sorted, shuffle them."
        )
    if confidence is not None and count / rows.order.redundancy < _FEWEST_INDEPENDENT:
        return (
            f"The rows look dependent: earlier values predict later ones in {listing(rows.order.dependent)} so well "
            f"that they are worth fewer than {_FEWEST_INDEPENDENT} independent ones. Give a longer history."
        )
    return None


def dependence(rows: Sample) -> str:
    """The start of a note on rows that were found dependent."""
    order = rows.order
    worth = f" They are worth about {len(rows.data) / order.redundancy:.0f} independent ones." * (order.redundancy > 1)
    return f"The rows look dependent: earlier values predict later ones in {listing(order.dependent)}.{worth}"


def cautions(rows: Sample) -> list[str]:
    """What a bound that allows for the rows' order must say."""
    if rows.order.is_sorted:
        return ["The rows are sorted, so they could not be tested for drift or dependence."]
    if not rows.order.dependent:
        return []
    widened = "The bound is widened for that." if rows.order.redundancy > 1 else "That pattern evens out in the mean."
    return [f"{dependence(rows)} {widened}"]
