"""Observations of the uncertain Params, their support, and their probabilities."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_ucb import limits
from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import listing, suggestion
from pyomo_ucb.errors import DataError
from pyomo_ucb.program.data.recorded import Recorded

Support = tuple[Floats, Floats]
ANYWHERE: Support = np.array([-np.inf]), np.array([np.inf])
MISSING_REMEDY = (
    "Fill it in, or pass missing='drop' to leave out such observations or missing='impute' to estimate it (--missing)."
)


class Observations:
    """N observations of d numbers. A subclass may make them on demand, so that a rank holds only its own."""

    recorded: Recorded | None = None  # what the table held, if some of the numbers are imputed

    def __init__(self, data: Floats, recorded: Recorded | None = None) -> None:
        self._data, self.recorded = data, recorded
        self._data.flags.writeable = False

    def __len__(self) -> int:
        return len(self._data)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Observations":
        return self

    def rows(self, span: range) -> Floats:
        return self._data[span.start : span.stop]

    def identity(self) -> list[Any]:
        """Arrays or strings that determine the rows."""
        return [self._data]


def row_name(row: int) -> str:
    return f"observation {row} (data row {row + 1})"


def check_count(count: int) -> None:
    if count == 0:
        raise DataError("There are no observations. Give at least one row or scenario.")
    if count > limits.SCENARIOS:
        raise DataError(f"The scenarios are past the limit of {limits.SCENARIOS:,}. Solve on a sample.")


def checked_support(support: Any, columns: Sequence[str], domains: Support) -> Support:
    """The ends of each column, from `(lower, upper)` or from a dict of such pairs by name.

    An end is a scalar, one value a column or a dict by name. None leaves the domain's end.
    """
    if support is None:
        return domains
    if isinstance(support, Mapping):
        support = _ends_by_name(support)
    if not _is_pair(support):
        raise DataError(
            "support must be (lower, upper), each a number or one number for each column; or a dict from a name to "
            "its (lower, upper)."
        )
    lower, upper = (_support_end(end, columns, domain) for end, domain in zip(support, domains, strict=True))
    for at in np.flatnonzero(~(lower <= upper)).tolist():
        raise DataError(
            f"The support of {columns[at]} runs from {lower[at]:g} to {upper[at]:g}. "
            "Give support=(lower, upper), with each lower end at most its upper end."
        )
    return lower, upper


def _is_pair(value: Any) -> bool:
    return not isinstance(value, str | Mapping) and hasattr(value, "__len__") and len(value) == 2


def _ends_by_name(support: Mapping[Any, Any]) -> list[dict[str, Any]]:
    for name, pair in support.items():
        if not _is_pair(pair):
            raise DataError(f"The support of {name} is {pair!r}. Give (lower, upper), with None for an open end.")
    return [{str(name): pair[side] for name, pair in support.items()} for side in (0, 1)]


def _by_column(end: Mapping[Any, Any], columns: Sequence[str]) -> list[Any]:
    """A Param's name stands for all its entries, except those that are named themselves."""
    params = [re.sub(r"\[[^\]]*\]$", "", column) for column in columns]
    values: dict[str, Any] = {}
    for name, value in sorted(((str(name), value) for name, value in end.items()), key=lambda pair: pair[0] in columns):
        entries = [column for column, param in zip(columns, params, strict=True) if name in (column, param)]
        if not entries:
            hint = suggestion(name, dict.fromkeys([*params, *columns]))
            raise DataError(f"support names {name!r}, which is not uncertain. {hint}")
        own = np.ravel(np.array(value, dtype=object))
        if len(own) not in (1, len(entries)):
            raise DataError(f"The support of {name} has {len(own)} values for its {len(entries)} entries.")
        values |= zip(entries, np.broadcast_to(own, len(entries)), strict=True)
    return [values.get(column) for column in columns]


def _support_end(end: Any, columns: Sequence[str], domain: Floats) -> Floats:
    if isinstance(end, Mapping):
        end = _by_column(end, columns)
    ends = np.ravel(np.array(end, dtype=object))
    if len(ends) not in (1, len(columns)):
        raise DataError(
            f"support has {len(ends)} values for the {len(columns)} columns {listing(columns)}. "
            "Give (lower, upper), each one number or one for each column."
        )
    try:
        pairs = zip(np.broadcast_to(ends, len(columns)), domain, strict=True)
        return np.array([default if given is None else float(given) for given, default in pairs])
    except (TypeError, ValueError):
        raise DataError(f"support must hold numbers, not {end!r}.") from None


def domains_of(params: Sequence[Any]) -> Support:
    """The intervals that the Params' own domains allow."""
    ends = []
    for param in params:
        domain = param.parent_component().domain
        low, high = domain.bounds() if hasattr(domain, "bounds") else (None, None)
        ends.append((-np.inf if low is None else low, np.inf if high is None else high))
    lower, upper = np.array(ends, dtype=float).reshape(-1, 2).T
    return lower, upper


def check_rows(
    data: Floats, columns: Sequence[str], support: Support, name_of: Callable[[int], str] = row_name
) -> None:
    """Refuse a value that is not finite, or lies outside the support."""
    check_count(len(data))
    bad = ~(np.isfinite(data) & (data >= support[0]) & (data <= support[1]))
    if not bad.any():
        return
    row, at = np.argwhere(bad)[0]
    where = f"{columns[at]} in {name_of(row)}"
    if not np.isfinite(data[row, at]):
        what, remedy = ("NaN", MISSING_REMEDY) if np.isnan(data[row, at]) else ("infinite", "Correct it.")
        raise DataError(f"{where} is {what}, but every value must be a finite number. {remedy}")
    raise DataError(
        f"{where} is {data[row, at]:g}, outside its support [{support[0][at]:g}, {support[1][at]:g}]. "
        "Correct the value, or widen support= or the Param's domain."
    )


def checked_probabilities(probabilities: Any, count: int) -> Floats:
    """The given probabilities, or equal ones. Rounding error in their sum is divided out."""
    if probabilities is None:
        return np.full(count, 1 / count)
    try:
        given = np.array(probabilities, dtype=float)
    except (TypeError, ValueError):
        raise DataError("probabilities must be numbers, one for each observation.") from None
    if given.shape != (count,):
        raise DataError(f"There are {given.size} probabilities for {count} observations. Give one for each.")
    for row in np.flatnonzero(~(np.isfinite(given) & (given >= 0))).tolist():
        raise DataError(f"The probability of {row_name(row)} is {given[row]:g}. It must be from 0 to 1.")
    given = evened(given)
    if abs(given.sum() - 1) > 1e-5:
        raise DataError(f"The probabilities sum to {given.sum():.8g}, not 1. Divide them by their sum.")
    return given / given.sum()


def evened(probabilities: Floats) -> Floats:
    """Exactly equal probabilities, if these are equal ones rounded; and else the same.

    Thirds may be 0.33 each, or 0.3333, 0.3333 and 0.3334. But 0.33, 0.33 and 0.34 may be meant as they stand.
    """
    count = len(probabilities)
    if count == 0:
        return probabilities
    share = 1 / count
    errors = np.sort(np.abs(probabilities - share))
    digits = next((k for k in range(1, 13) if np.allclose(probabilities.round(k), probabilities, 1e-13, 0)), 13)
    last_digit = 0.0 if round(share, digits) == share else 10.0**-digits
    are_alike = np.ptp(probabilities) == 0 and errors[0] < min(last_digit, 0.021 * share)
    # One of them may take up what the rounding of all the others left over.
    are_close = errors[:-1].max(initial=0) < last_digit and errors[-1] < min(count * last_digit, 1e-3 * share)
    is_rounded = are_alike or (digits >= 4 and are_close) or errors[-1] <= 1e-6 * share
    return np.full(count, share) if is_rounded else probabilities
