"""The summary of an interval for the true optimum."""

from pyomo_ucb.assess.optimum_interval import OptimumInterval
from pyomo_ucb.certificate import percent
from pyomo_ucb.report.summary import Summary, noun, rough, shown, summary


@summary.register
def _optimum_interval(interval: OptimumInterval) -> Summary:
    ends = f"{shown(interval.lower)} and {shown(interval.upper)}"
    return Summary(
        f"Interval for the optimum, by {interval.formulation}",
        {"Estimate": interval.estimate, "Standard error": rough(interval.standard_error)},
        lead=f"With {percent(interval.confidence)} confidence, the best expected {noun(interval)} lies between {ends}.",
        explanation=["The guarantee is asymptotic."],
        assumptions=interval.assumptions,
        notes=interval.notes,
    )
