"""A fitted distribution in words."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pyomo_ucb.fitting.marginals.mixture import Marginal
from pyomo_ucb.fitting.regimes import Regime

_MOST_KINDS = 3  # that are named
_JOINT_EXTREMES = 10  # degrees of freedom, below which they are mentioned

# The usual names of families: with one bound, and with two.
_NAMES = {
    "normal on a log scale": ("lognormal", "logit-normal"),
    "normal on a cube-root scale": ("gamma-like", "beta-like"),
    "normal on a 2/3-power scale": ("nearly normal", "nearly normal"),
    "normal on a shifted log scale": ("shifted lognormal", "shifted lognormal"),
    "normal on a mirrored log scale": ("mirrored lognormal", "mirrored lognormal"),
}


def describe(regimes: Sequence[Regime], derived: int, width: int) -> str:
    """Such as "12 columns are lognormal; they are about equally correlated".

    Of the `width` columns, so many are `derived` from others.
    """
    columns = list(zip(*(regime.marginals for regime in regimes), strict=True))
    kinds = Counter(map(_kind, columns)).most_common()
    parts = [f"{_columns(count, 'is', 'are')} {kind}" for kind, count in kinds[:_MOST_KINDS]]
    if others := sum(count for _, count in kinds[_MOST_KINDS:]):
        parts.append(_columns(others, "has another shape", "have other shapes"))
    if derived:
        parts.append(f"{_columns(derived, 'follows', 'follow')} exactly from the others")
    if constant := width - derived - len(columns):
        parts.append(f"{_columns(constant, 'is', 'are')} constant")
    clauses = [", ".join(parts)]
    if len(columns) > 1:
        copula = regimes[0].copula
        extremes = ", with extremes that come together" if copula.degrees < _JOINT_EXTREMES else ""
        pattern = copula.pattern.replace("about equally ", "") if len(columns) == 2 else copula.pattern
        clauses.append(f"the columns are {pattern}{extremes}")
    if len(regimes) > 1:
        shares = ", ".join(f"{regime.share:.0%}" for regime in regimes)
        clauses.append(f"the observations fall into {len(regimes)} regimes ({shares})")
    return "; ".join(clauses)


def _columns(count: int, singular: str, plural: str) -> str:
    return f"1 column {singular}" if count == 1 else f"{count:,} columns {plural}"


def _kind(regimes: Sequence[Marginal]) -> str:
    """Of one column, from its marginal in each regime."""
    main, column = regimes[0], regimes[0].column
    atoms = {key for marginal in regimes for key in marginal.shares if not isinstance(key, str)}
    if not main.curves:
        return "0 or 1" if atoms <= {0, 1} else "limited to the values observed"
    has_two_bounds = bool(np.isfinite([column.lower, column.upper]).all())
    kind = _NAMES[main.family][has_two_bounds] if main.family in _NAMES else main.family
    kind += " (rounded to integers)" if column.step >= 1 else ""
    extras = [f"a cluster of {side} values" for side in ("low", "high") if side in main.curves]
    if atoms:
        extras.append("a mass at zero" if atoms == {0} else "point masses")
    return f"{kind} with {' and '.join(extras)}" if extras else kind
