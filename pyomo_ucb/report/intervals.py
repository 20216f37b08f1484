"""The summary of an interval for the true optimum."""

import math

from pyomo_ucb.assess.optimum_interval import OptimumInterval
from pyomo_ucb.certificate import percent
from pyomo_ucb.precision import supported
from pyomo_ucb.report.summary import Summary, known_to, noun, plain_name, rough, summary


@summary.register
def _optimum_interval(interval: OptimumInterval) -> Summary:
    error = interval.standard_error
    ends = f"{supported(interval.lower, error, math.floor)} and {supported(interval.upper, error, math.ceil)}"
    return Summary(
        f"Interval for the optimum, by {plain_name(interval.formulation)}",
        {"Estimate": known_to(interval.estimate, error), "Standard error": rough(interval.standard_error)},
        lead=f"With {percent(interval.confidence)} confidence, the best expected {noun(interval)} lies between {ends}.",
        explanation=["The guarantee is asymptotic."],
        assumptions=interval.assumptions,
        notes=interval.notes,
    )
