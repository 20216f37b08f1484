"""Find the column of the rows' probabilities, under whatever name it has."""

from collections.abc import Sequence

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.numbers import is_number, numbers_if_any, read_numbers
from pyomo_ucb.inputs.tables.cells.times import is_dated
from pyomo_ucb.inputs.tables.headers import words
from pyomo_ucb.inputs.tables.sheet import Field
from pyomo_ucb.program.data.observations import evened

EQUAL = "equal"  # for `probabilities`: no column holds them
_SURE = {
    "probability", "probabilities", "prob", "probs", "proba", "wahrscheinlichkeit", "probabilité", "probabilite",
    "probabilidad", "probabilità", "probabilidade",
}  # fmt: skip
_WEIGHTS = {"weight", "weights", "likelihood", "frequency", "freq"}
_LIKELY = _WEIGHTS | {"p", "pr", "w", "chance", "share", "gewicht", "poids", "peso"}
_PERCENT = {"percent", "pct", "percentage"}
_FILLERS = _PERCENT | {"scenario", "scen", "of", "in", "the", "occurrence", "relative", ""}


def _meaning(field: Field) -> set[str]:
    return set(words(field.header).split("_")) - _FILLERS


def _is_called(field: Field, names: set[str]) -> bool:
    meaning = {word.removeprefix("scenario") for word in _meaning(field)}
    return bool(meaning) and meaning <= names


def may_be_probabilities(field: Field, surely: bool = False) -> bool:
    return _is_called(field, _SURE if surely else _SURE | _WEIGHTS | {"p"})


def _sums_to(total: float, values: Floats) -> bool:
    return bool((values >= 0).all() and abs(evened(values / total).sum() - 1) <= 1e-5)


def named_probabilities(field: Field, decimal: str | None) -> Floats:
    """Those in a column that the user named. Percentages, weights and counts are divided by their sum."""
    values = read_numbers([field], decimal)[0]
    if _sums_to(100, values):
        return values / 100
    is_relative = _is_called(field, _WEIGHTS | {"count", "counts", "n"}) and values.sum() > 0
    return values / values.sum() if is_relative else values


def found_probabilities(unused: Sequence[Field], decimal: str | None) -> tuple[Field, Floats] | None:
    """The column that plainly holds probabilities, if any. One that only may is asked about."""
    sure = [field for field in unused if _is_called(field, _SURE)]
    if len(sure) > 1:
        headers = listing(repr(field.header) for field in sure)
        raise DataError(
            f"In {sure[0].source}, {headers} could each be the probabilities. Name one with probabilities=."
        )
    if sure:
        return sure[0], _checked(sure[0], read_numbers(sure, decimal)[0])
    is_history = any(map(is_dated, unused))
    for field in unused:
        values = numbers_if_any(field, decimal) if len(field.cells) and is_number(field.cells[0]) else None
        if values is None or np.ptp(values) == 0 or field.is_index:
            continue
        is_likely = _is_called(field, _LIKELY)
        for total in (1, 100) if _in_percent(field) else (1,):
            if is_likely and _sums_to(total, values):
                return field, values / total
        sums_to_one = _sums_to(1, values) and values.max() < 1  # and not a flag that is set once
        is_hundred = _sums_to(100, values) and (is_likely or _in_percent(field) or bool(_meaning(field) & _SURE))
        if sums_to_one or is_hundred or (_is_called(field, _WEIGHTS) and (values >= 0).all() and not is_history):
            raise DataError(
                f"In {field.source}, the column {field.header!r} sums to {values.sum():.8g}, and may be the rows' "
                f"probabilities. If it is, pass probabilities={field.header!r} (--probabilities); if not, "
                f"probabilities={EQUAL!r}."
            )
    return None


def _in_percent(field: Field) -> bool:
    return "%" in field.header or bool(_PERCENT & set(words(field.header).split("_")))


def _checked(field: Field, values: Floats) -> Floats:
    if _in_percent(field) and _sums_to(100, values):
        return values / 100
    if len(values) and abs(evened(values).sum() - 1) > 1e-5:
        raise DataError(
            f"In {field.source}, the column {field.header!r} is taken as the rows' probabilities, and sums to "
            f"{values.sum():.8g}, not 1. Correct it, or pass probabilities={EQUAL!r} if it means something else."
        )
    return values
