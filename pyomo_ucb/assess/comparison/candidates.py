"""The formulations that `compare` tries unless it is given some."""

from collections.abc import Iterable

import numpy as np

from pyomo_ucb.ambiguity.weights.divergence import PhiDivergence
from pyomo_ucb.ambiguity.weights.tails import CVaR, TotalVariation, WorstCase
from pyomo_ucb.formulations.apub import APUB
from pyomo_ucb.formulations.automatic import default_smoothed
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.formulations.hoeffding import HoeffdingUCB
from pyomo_ucb.formulations.robust_saa.formulation import RobustSAA
from pyomo_ucb.formulations.tro import TRO, MeanInterval, MeanVariance, Wasserstein
from pyomo_ucb.program.hashes.identity import distinct_scenarios
from pyomo_ucb.program.program import Program

_MARKED = "It certifies uncertain constraints, and does not aim at a lower cost. Pass it to solve."
# The worst cases that move the observations take most of the time, and grow more cautious with each column.
_MOST_COLUMNS = {
    3: ("Robust SAA, ks", "Robust SAA, lcx", "Hoeffding UCB"),
    20: ("TRO, Wasserstein", "TRO, mean and variance", "TRO, interval of the mean"),
}

Families = dict[str, list[Formulation]]


def default_families(program: Program, confidence: float) -> tuple[Families, dict[str, str]]:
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
            f"It needs a finite support with 5 observations a point, and {count} observations have {distinct} points."
        )
    return families, skipped


def worth_trying(program: Program, confidence: float, is_forecast: bool) -> tuple[Families, dict[str, str]]:
    """The default families and `Smoothed`, less those that would take most of the time. Collective."""
    families, skipped = default_families(program, confidence)
    smoothed = default_smoothed(program)
    if is_forecast:
        skipped["Smoothed"] = "It would have to be fitted anew for every period. To try it, list it in formulations."
    elif smoothed is None:
        skipped["Smoothed"] = "There are too many observations for fitted scenarios to pay."
    else:
        families = {"Smoothed": [smoothed], **families}
    slow: dict[str, str] = {}
    for most, names in _MOST_COLUMNS.items():
        if len(program.columns) > most:
            slow |= dict.fromkeys(names, f"It is slow with {len(program.columns)} uncertain columns.")
    if any(mark.kind == "chance" for mark in program.marks):
        slow["TRO, Kullback-Leibler"] = "It is slow with a chance constraint."
    skipped |= {name: f"{reason} To try it, list it in formulations." for name, reason in slow.items()}
    return {name: family for name, family in families.items() if name not in slow}, skipped
