"""The policy that is in use today, and the saving over it."""

import contextlib
import numbers
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb import tolerances
from pyomo_ucb.arrays import Floats
from pyomo_ucb.assess.backtest.walk import Walk
from pyomo_ucb.assess.given import decision_of
from pyomo_ucb.certificate import Saving
from pyomo_ucb.checks import listing, suggestion
from pyomo_ucb.errors import DataError, OptionError
from pyomo_ucb.inputs.features.history import History, history_of
from pyomo_ucb.inputs.tables import Table, TableOptions, read_table
from pyomo_ucb.inputs.tables.cells.times import time_field, time_text
from pyomo_ucb.inputs.tables.headers import Matcher, find_header, index_of, param_of
from pyomo_ucb.inputs.tables.sheet import Sheet
from pyomo_ucb.inputs.tables.sources.frames import as_pandas
from pyomo_ucb.inputs.tables.sources.opening import open_sheets
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.result import Result

_FEWEST = 4  # periods that give a standard error


def current_decisions(against: Any, walk: Walk, run: Run) -> Floats:
    """A row for each of the walk's periods, with NaN for a variable that `against` does not give."""
    names, history = walk.program.first.names, history_of(walk.program.source)
    if (plan := _one_plan(against, walk)) is not None:
        return np.tile(plan, (len(walk.periods), 1))
    if history is None:
        raise OptionError("This problem has no table to hold past decisions. Give against= as one plan, by name.")
    if _names_columns(against):
        headers = _headers(against, names)
        rows = _read(history.source, headers, history, walk, run, is_own=True)
    else:
        headers = _variables_in(against, names)
        rows = _read(against, headers, history, walk, run, is_own=False)
    decisions = np.full((len(walk.periods), len(names)), np.nan)
    decisions[:, [names.index(name) for name in headers]] = rows
    return decisions


def _is_file(against: Any) -> bool:
    return isinstance(against, os.PathLike) or (isinstance(against, str) and os.path.isfile(against))


def _one_plan(against: Any, walk: Walk) -> Floats | None:
    """The decision, if `against` is one for every period. A file that does not read as one is a table of them."""
    model = walk.model(walk.parameters(walk.start, walk.initial_state))
    if _is_file(against) and not os.fspath(against).lower().endswith(".json"):
        with contextlib.suppress(DataError):
            return decision_of(model, against)[0]
        return None
    is_numbers = isinstance(against, Mapping) and all(isinstance(value, numbers.Real) for value in against.values())
    if is_numbers or _is_file(against) or isinstance(getattr(against, "recommended", against), Result):
        return decision_of(model, against)[0]
    return None


def _names_columns(against: Any) -> bool:
    if isinstance(against, Mapping):
        return all(isinstance(value, str) for value in against.values())
    return isinstance(against, str) and not _is_file(against)


def _headers(against: Any, names: tuple[str, ...]) -> dict[str, str]:
    """For each first-stage entry that is given, its header. An indexed variable's entries keep their indices."""
    variables = list(dict.fromkeys(map(param_of, names)))
    if isinstance(against, str):
        chosen = [variables[at] for at in find_header(against, variables)] or variables
        if len(chosen) > 1:
            raise OptionError(
                f"The first stage has {listing(variables)}. Say which of them the column {against!r} holds: "
                f"against={{{variables[0]!r}: {against!r}}}, or --against {variables[0]}={against}."
            )
        against = {chosen[0]: against}
    headers = {}
    for key, header in against.items():
        variable = getattr(key, "name", str(key))
        if variable in names:
            headers[variable] = header
        elif variable in variables:
            headers |= {name: header + name[name.index("[") :] for name in names if param_of(name) == variable}
        else:
            raise DataError(f"against names {variable}, which is not first-stage. {suggestion(variable, variables)}")
    return headers


def _sheets(data: Any, names: Any, sheet: str | None = None) -> list[Sheet]:
    return open_sheets(as_pandas(data), Matcher(list(names), None), sheet) or []


def _time_header(sheets: list[Sheet], history: History) -> str | None:
    """Of a separate table's times, which need not be called what the problem's are."""
    own = history.table.time
    if own is None or not sheets:
        return None
    if find_header(own, sheets[0].headers):
        return own
    dates = time_field(sheets[0], None)
    return None if dates is None else dates.header or own


def _has_column(name: str, headers: list[str]) -> bool:
    """Whether a header is that of the entry, or of its whole variable, as in a long table."""
    return bool(find_header(name, headers) or find_header(param_of(name), headers))


def _variables_in(data: Any, names: tuple[str, ...]) -> dict[str, str]:
    """Those that a separate table of decisions names. If it names none, it must hold them all."""
    headers = [header for sheet in _sheets(data, names) for header in sheet.headers]
    return {name: name for name in [name for name in names if _has_column(name, headers)] or names}


def _read(data: Any, headers: Mapping[str, str], history: History, walk: Walk, run: Run, is_own: bool) -> Floats:
    """The decisions of the walk's periods. `is_own` says whether `data` is the problem's own table."""
    wanted, options = list(headers.values()), history.options
    sheets = _sheets(data, [*wanted, *history.columns], options.sheet) if is_own else _sheets(data, wanted)
    present = [header for sheet in sheets for header in sheet.headers]
    for name in (name for name in wanted if is_own and not _has_column(name, present)):
        raise DataError(f"The table has no column {param_of(name)!r} for against. {suggestion(name, present)}")
    time = history.table.time if is_own else _time_header(sheets, history)
    reading = (
        replace(options, columns=_labels(wanted, present, options), features=(), known=(), censored=None)
        if is_own
        else TableOptions()
    )
    if time is not None:
        reading = replace(reading, time=time, period=options.period, dayfirst=history.table.dayfirst)
    missing = "impute" if options.missing == "impute" else None if time is None else "drop"
    table = read_table(data, wanted, replace(reading, missing=missing), "equal")
    rows = _matched_rows(table, history, walk)
    if table.recorded is not None and (count := int(table.recorded.imputed[rows].any(axis=1).sum())):
        run.note(f"In {count:,} of the {history.period}s, some of the current policy's decisions were imputed.")
    return table.rows[rows]


def _labels(wanted: list[str], present: list[str], options: TableOptions) -> dict[str, str] | None:
    """In a long table, the items of the decisions go by the labels that the user chose for the uncertain entries."""
    chosen = options.columns if isinstance(options.columns, Mapping) else {}
    by_index = {tuple(index_of(str(name))): label for name, label in chosen.items() if index_of(str(name))}
    in_long_table = [name for name in wanted if find_header(param_of(name), present)]
    labels = {name: by_index[index] for name in in_long_table if (index := tuple(index_of(name))) in by_index}
    return labels | {param_of(name): param_of(name) for name in labels} or None


def _matched_rows(table: Table, history: History, walk: Walk) -> list[int]:
    """For each of the walk's periods, its row in a table of decisions: by date if both have dates."""
    if table.times is not None and history.table.times is not None:
        places = {time: at for at, time in enumerate(table.times)}
        needed = history.table.times[walk.start :]
        for time in (time for time in needed if time not in places):
            raise DataError(
                f"The current policy has no decision for {time_text(time)}. Fill it in, or start the backtest later."
            )
        return [places[time] for time in needed]
    if len(table.rows) not in (len(walk.program), len(walk.periods)):
        raise DataError(
            f"against holds {len(table.rows):,} decisions. Give one for each of the {len(walk.program):,} rows, or for "
            f"each of the {len(walk.periods):,} that are decided for."
        )
    return list(range(len(table.rows))[-len(walk.periods) :])


def batch_means(values: Floats) -> Floats:
    """The means of about √N runs of neighbouring periods. They are nearly independent even if periods are not."""
    return np.array([run.mean() for run in np.array_split(values, int(np.sqrt(len(values))))])


def standard_error(values: Floats) -> float:
    """Of the mean of a series, by batch means; NaN if it is too short, or not finite."""
    if len(values) < _FEWEST or not np.isfinite(values).all():
        return np.nan
    means = batch_means(values)
    return float(np.std(means, ddof=1) / np.sqrt(len(means)))


def paired_saving(current: Floats, costs: Floats, confidence: float) -> Saving:
    """From both policies' costs in the same periods, with Student's interval on the batch means of the differences."""
    from scipy.special import stdtrit

    with np.errstate(invalid="ignore"):
        differences = current - costs
        mean = float(differences.mean())
    error = standard_error(differences)
    if not error > tolerances.ROUNDING * abs(mean):  # equal differences so far do not show that they always are
        return Saving(mean, -np.inf, np.inf, confidence)
    margin = float(stdtrit(len(batch_means(differences)) - 1, (1 + confidence) / 2)) * error
    return Saving(mean, mean - margin, mean + margin, confidence)
