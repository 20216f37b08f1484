"""The levels that constraints across scenarios achieve, as tables."""

from collections.abc import Sequence

from pyomo_ucb.certificate import percent
from pyomo_ucb.report.summary import Columns, Figure, columns_of
from pyomo_ucb.service import ServiceLevel

TITLE = "Service levels"


def levels_table(levels: Sequence[ServiceLevel]) -> Columns:
    """For reading. Those that are missed come first."""
    levels = sorted(levels, key=lambda level: level.is_met)
    columns: Columns = {
        "constraint": [level.name for level in levels],
        "measure": [level.measure for level in levels],
        "target": [_sided(level, level.target) for level in levels],
        "achieved": [Figure(level.shown(level.achieved)) for level in levels],
        "met": [bool(level.is_met) for level in levels],
    }
    if confidence := next((level.confidence for level in levels if level.bound is not None), None):
        columns[f"certified at {percent(confidence)}"] = list(map(_certified, levels))
    return columns


def _sided(level: ServiceLevel, value: float) -> Figure:
    return Figure(f"{'at most' if level.sense == '<=' else 'at least'} {level.shown(value)}")


def _certified(level: ServiceLevel) -> Figure:
    return Figure("no") if level.bound is None else _sided(level, level.bound)


def for_summary(levels: Sequence[ServiceLevel]) -> dict[str, Columns]:
    """An entry for `Summary.tables`, if there are any levels."""
    return {TITLE: levels_table(levels)} if levels else {}


def for_frames(levels: Sequence[ServiceLevel]) -> dict[str, Columns]:
    """An entry for `views.tables`, with every field as a number."""
    return {"service_levels": columns_of(ServiceLevel, levels)}
