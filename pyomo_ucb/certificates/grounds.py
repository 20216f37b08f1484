"""Whether the observations are grounds for a certificate, and if not, why and what would help."""

import math
from dataclasses import dataclass
from typing import Any

from pyomo_ucb.certificate import percent
from pyomo_ucb.certificates.order.copies import has_copies, is_grid
from pyomo_ucb.certificates.order.effect import Order, order_of
from pyomo_ucb.certificates.order.series import FEWEST
from pyomo_ucb.certificates.sample import Cost, Sample
from pyomo_ucb.checks import listing
from pyomo_ucb.inputs.features.history import Forecast
from pyomo_ucb.program.program import Program

_FEWEST_INDEPENDENT = 5  # observations that dependent ones must be worth
_USUAL = 0.95  # the confidence at which a trend's size is bounded, where none is given


class NoGrounds(Exception):
    """Its text says why, and what would help. `details` hold what can be said instead."""

    def __init__(self, reason: str, details: dict[str, Any] | None = None) -> None:
        super().__init__(reason)
        self.details = details or {}

    @property
    def note(self) -> str:
        return f"There is no certificate, and no confidence is claimed. {self}"


@dataclass(frozen=True)
class Grounds:
    """Observations that support a bound on a mean, and what that bound must allow for."""

    rows: Sample
    order: Order

    @property
    def effective_size(self) -> float:
        """How many independent observations these are worth."""
        return len(self.rows.data) / self.order.inflation

    @property
    def dependence(self) -> str:
        """The start of a note on observations that were found dependent."""
        inflation, names = self.order.inflation, listing(self.order.dependent)
        worth = f" They are worth about {self.effective_size:.0f} independent ones." * (inflation > 1)
        return f"The observations look dependent: earlier values predict later ones in {names}.{worth}"

    @property
    def drift(self) -> str:
        """The start of a note on observations that were found to drift."""
        return f"The observations drift: there is a trend in {listing(self.order.drifting)}."

    @property
    def cautions(self) -> list[str]:
        """What a bound that allows for the order of the observations must say."""
        order, notes = self.order, []
        if order.is_sorted:
            notes.append("The observations look sorted, so they could not be fully tested for drift or dependence.")
        if order.drifting:
            notes.append(f"{self.drift} The bound allows for it up to the next period, and no further.")
        if order.dependent:
            widened = order.inflation > 1
            effect = "The bound is widened for that." if widened else "That pattern evens out in the mean."
            notes.append(f"{self.dependence} {effect}")
        return notes


def fewest_observations(confidence: float) -> int:
    """Below this, the certificate would rest on the guess at the tails and not on the data."""
    return max(FEWEST, math.ceil(0.5 / (1 - confidence) - 1e-9))


def is_distribution(program: Program, rows: Sample) -> bool:
    """Whether the scenarios are an enumerated distribution, and no sample of one."""
    if not program.equally_likely or program.is_enumerated:
        return True
    return len(program) >= FEWEST and is_grid(rows.data, rows.labels)


def grounds_for(program: Program, rows: Sample, cost: Cost | None, confidence: float | None) -> Grounds:
    """Raises NoGrounds. A finite-sample guarantee, of no `confidence`, needs no least number of observations."""
    _require_a_sample(program, rows, confidence)
    grounds = Grounds(rows, order_of(rows, cost, confidence or _USUAL))
    if grounds.order.is_drift_strong:
        raise NoGrounds(
            f"{grounds.drift} The past does not stand for the future. Use recent observations only, or remove the "
            "trend; if the observations are merely sorted, shuffle them."
        )
    if confidence is not None and grounds.effective_size < _FEWEST_INDEPENDENT:
        raise NoGrounds(
            f"The observations look dependent: earlier values predict later ones in {listing(grounds.order.dependent)} "
            f"so well that they are worth fewer than {_FEWEST_INDEPENDENT} independent ones. Give a longer history."
        )
    return grounds


def _require_a_sample(program: Program, rows: Sample, confidence: float | None) -> None:
    count = len(program)
    if isinstance(program.observations, Forecast) and program.observations.novelty:
        raise NoGrounds("The predictor's past errors do not show how far off this prediction may be.")
    if is_distribution(program, rows):
        raise NoGrounds(
            "The scenarios are an enumerated distribution, and not a random sample from one. If they are all that "
            "can happen, SAA's objective is the exact expected cost; otherwise draw a sample."
        )
    if confidence is not None and count > 1 and rows.labels.max() == 0:
        raise NoGrounds("All observations are alike, so the data say nothing of variability. Give some that differ.")
    if confidence is not None and count < fewest_observations(confidence):
        raise NoGrounds(
            f"{count} observation{'s are' if count > 1 else ' is'} too few for a confidence of {percent(confidence)}: "
            f"it takes {fewest_observations(confidence)}. If you can state a bounded support, RobustSAA and BettingUCB "
            "give a certificate from fewer."
        )
    if not rows.series.is_sorted and has_copies(rows.labels):
        raise NoGrounds(
            "Blocks of observations are copies of one another, so the data hold fewer observations than they seem to. "
            "Remove the copies."
        )
