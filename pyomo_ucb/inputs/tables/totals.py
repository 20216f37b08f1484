"""Refuse a row that sums up the others, which is no observation."""

import re
from collections.abc import Sequence

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.dates import date_readings
from pyomo_ucb.inputs.tables.cells.numbers import is_number, numbers_if_any
from pyomo_ucb.inputs.tables.sheet import Field, is_blank

_TOTAL = re.compile(
    r"\W*(?:(?:grand|sub)\W?)?(?:totals?|totale|totaal|sum|summe|somme|suma|gesamt\w*|insgesamt|итого|всего|合計|合计)"
    r"(?!\w)",
    re.IGNORECASE,
)
_MEAN = re.compile(r"\W*(?:average|avg|mean|mittelwert|durchschnitt|moyenne)(?!\w)", re.IGNORECASE)
_LEVEL = re.compile(
    r"(?<![a-z])(?:good|bad|poor|high|low|above|below|best|worst|wet|dry|hot|cold|strong|weak|busy|quiet|"
    r"optimistic|pessimistic|boom|bust)",
    re.IGNORECASE,
)
_REMEDY = "A summary is no observation: delete it."


def is_summary_word(text: str) -> bool:
    return bool(_TOTAL.match(text) or _MEAN.match(text))


def check_labels(labels: Sequence[Field], outcomes: Sequence[Field], decimal: str | None, means: bool = True) -> None:
    """Refuse a row labelled as a total; or, with `means`, as the others' mean."""
    for field in (field for field in labels if field.cells.dtype == object):
        texts = [(row, cell) for row, cell in enumerate(field.cells) if isinstance(cell, str)]
        totals = [row for row, text in texts if _TOTAL.match(text)]
        averages = [row for row, text in texts if means and _MEAN.match(text)]
        if not 0 < len(totals) <= len(field.cells) / 2:
            totals = averages if len(averages) == 1 and _is_a_summary(field, averages[0], outcomes, decimal) else []
        for row in totals[:1]:
            rename = " If it is a scenario, rename it." * (row in averages)
            raise DataError(f"In {field.place(row)} holds {field.cells[row]!r}: a totals row. {_REMEDY}{rename}")


def _is_a_summary(field: Field, row: int, outcomes: Sequence[Field], decimal: str | None) -> bool:
    """A row called "average" is a scenario among "good" and "poor", or wherever it is not the others' mean."""
    others = np.delete(field.cells, row)
    if len(others) < 2 or any(_LEVEL.search(str(cell)) for cell in others):
        return False
    if all(is_blank(cell) or is_number(cell) or date_readings(cell) for cell in others):
        return True
    for values in (numbers_if_any(outcome, decimal) for outcome in outcomes):
        if values is None:
            return False
        digits = next((digits for digits in range(6) if round(values[row], digits) == values[row]), 6)
        if abs(np.delete(values, row).mean() - values[row]) > 0.51 * 10.0**-digits:
            return False
    return True


def check_last_row(rows: Floats, outcome: Field, labels: Sequence[Field]) -> None:
    """Refuse a last row without a label that is the sum of those above."""
    if len(rows) < 4 or (labels and not any(is_blank(field.cells[-1]) for field in labels)):
        return
    above = rows[:-1]
    if np.count_nonzero(above, axis=0).max() < 3:
        return
    rounded = len(above) >= 10 and (above >= 0).all()  # no observation then comes near the sum by chance
    if np.allclose(above.sum(axis=0), rows[-1], rtol=1e-3 if rounded else 1e-7, atol=0):
        raise DataError(
            f"In {outcome.place(len(rows) - 1)} is the sum of the rows above: a totals row. {_REMEDY} "
            "If it is an observation after all, move it up."
        )
