"""A fitted distribution in words."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.fitting.copula import Copula
from pyomo_ucb.fitting.marginals.mixture import Marginal

_MOST_KINDS = 3  # that are named
_USUAL_NAMES = {"normal on a log scale": "lognormal", "normal on a cube-root scale": "gamma-like"}


def describe(marginals: Sequence[Sequence[Marginal]], shares: Floats, copula: Copula, derived: int, width: int) -> str:
    """Such as "12 lognormal columns, equally correlated". `derived` of the `width` columns follow from others."""
    main = marginals[0]
    kinds = Counter(_kind([regime[at] for regime in marginals]) for at in range(len(main))).most_common()
    parts = [f"{_columns(count)} {'is' if count == 1 else 'are'} {kind}" for kind, count in kinds[:_MOST_KINDS]]
    if others := sum(count for _, count in kinds[_MOST_KINDS:]):
        parts.append(f"{others} of other shapes")
    if derived:
        parts.append(f"{derived} {'follows' if derived == 1 else 'follow'} exactly from the others")
    if constant := width - derived - len(main):
        parts.append(f"{constant} {'is' if constant == 1 else 'are'} constant")
    text = ", ".join(parts)
    if copula.pattern:
        text += f"; the columns are about {copula.pattern}".replace("about correlated", "correlated")
        text = text.replace("about driven", "driven")
        text += ", with extremes that come together" if copula.degrees < 10 else ""
    if len(shares) > 1:
        text += f"; the observations fall into {len(shares)} regimes ({', '.join(f'{s:.0%}' for s in shares)})"
    return text


def _columns(count: int) -> str:
    return "1 column" if count == 1 else f"{count} columns"


def _kind(regimes: Sequence[Marginal]) -> str:
    """Of one column, from its marginal in each regime."""
    main = regimes[0]
    atoms = {key for marginal in regimes for key in marginal.shares if not isinstance(key, str)}
    if not main.curves:
        return "0 or 1" if atoms <= {0, 1} else "limited to the values observed"
    kind = _USUAL_NAMES.get(main.family, main.family)
    kind += " in whole numbers" if main.column.step >= 1 else ""
    extras = [f"a cluster of {side} values" for side in ("low", "high") if side in main.curves]
    if atoms:
        extras.append("a mass at zero" if np.array_equal(list(atoms), [0]) else "point masses")
    return f"{kind} with {' and '.join(extras)}" if extras else kind
