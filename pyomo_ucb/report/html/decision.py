"""A decision as a report shows it: each variable by its indices, with the zeros folded away."""

from collections.abc import Iterator, Mapping

from pyomo_ucb.precision import plain_number
from pyomo_ucb.report.html.section import Table, bars, with_rest_folded
from pyomo_ucb.report.indexed import Index, as_matrix, by_component, label
from pyomo_ucb.report.summary import Columns, Figure, Summary, decision_table, is_zero

_IN_OWN_ORDER = 24  # entries, such as the hours of a day, up to which a variable is shown in full and unsorted
_LARGEST = 15  # entries that are shown of a longer one
_MATRIX_COLUMNS = 8
_SPELLED_OUT = 8  # values in a headline
_BASELINE = "by the sample average"


def headline(said: Summary, decision: Mapping[str, float]) -> str:
    """The decision in one sentence. A long one is summed up for each variable."""
    if sum(not is_zero(value) for value in decision.values()) <= _SPELLED_OUT:
        return said.brief_decision
    parts = []
    for component, entries in by_component(decision).items():
        used = [decision[name] for name in entries if not is_zero(decision[name])]
        if len(entries) == 1:
            parts += [f"{name} = {plain_number(decision[name], 4)}" for name in entries]
        elif not used:
            parts.append(f"{component} is 0 throughout")
        elif set(used) == {1.0}:
            parts.append(f"{component} is 1 for {len(used):,} of {len(entries):,} entries")
        else:
            parts.append(
                f"{component} totals {plain_number(sum(used), 4)} over {len(used):,} of {len(entries):,} entries"
            )
    rest = [f"and {len(parts) - _SPELLED_OUT:,} more variables"] * (len(parts) > _SPELLED_OUT)
    return "; ".join(parts[:_SPELLED_OUT] + rest)


def decision_tables(
    decision: Mapping[str, float], error: float, baseline: Mapping[str, float] | None = None
) -> Iterator[Table]:
    """`error` is the standard error that sets the digits. `baseline` is SAA's decision, to show beside it."""
    figures = {"value": _figures(decision, error)}
    if baseline is not None and baseline.keys() == decision.keys() and _figures(baseline, error) != figures["value"]:
        figures[_BASELINE] = _figures(baseline, error)
    components = by_component(decision)
    scalars = {name: (name,) for entries in components.values() for name, index in entries.items() if not index}
    if scalars:
        yield from _as_list("variable", scalars, decision, figures, has_bars=False)
    for component, entries in components.items():
        if any(entries.values()):
            yield from _matrix(component, entries, figures) or _as_list(component, entries, decision, figures)


def _figures(decision: Mapping[str, float], error: float) -> dict[str, Figure]:
    return dict(zip(decision, decision_table(decision, error)["value"], strict=True))


def _matrix(component: str, entries: dict[str, Index], figures: dict[str, dict[str, Figure]]) -> list[Table]:
    """Two indices, if few values of the second are in use. Rows and columns of zeros are left out."""
    tables = []
    for header, values in figures.items():
        used = {index: values[name] for name, index in entries.items() if values[name] != "0"}
        order = {index[-1]: None for index in entries.values()}
        matrix = as_matrix(component, used, _MATRIX_COLUMNS)
        if matrix is None:
            return []
        columns: Columns = {component: list(map(str, matrix.pop(component)))}
        columns |= {key: [cell or Figure("") for cell in matrix[key]] for key in map(str, order) if key in matrix}
        if header == _BASELINE:
            tables.append(Table(columns, f"{component} {_BASELINE}", folded=True))
        else:
            caption = f"{component}: {len(used):,} of {len(entries):,} are not 0" * (len(used) < len(entries))
            tables += with_rest_folded(columns, _IN_OWN_ORDER, caption)
    return tables


def _as_list(
    header: str,
    entries: dict[str, Index],
    decision: Mapping[str, float],
    figures: dict[str, dict[str, Figure]],
    has_bars: bool = True,
) -> list[Table]:
    def columns_of(names: list[str]) -> Columns:
        columns: Columns = {header + " " * (header in figures): [label(entries[name]) for name in names]}
        return columns | {title: [values[name] for name in names] for title, values in figures.items()}

    zeros = [name for name in entries if is_zero(decision[name])]
    used = [name for name in entries if not is_zero(decision[name])]
    if len(zeros) < 3:
        used, zeros = list(entries), []
    caption = ""
    if len(used) > _IN_OWN_ORDER and has_bars:
        used.sort(key=lambda name: -abs(decision[name]))
        caption = f"{header}: the largest of {len(used):,}"
    columns = columns_of(used)
    if has_bars and len({figures["value"][name] for name in used}) > 1:
        columns[""] = bars([decision[name] for name in used])
    tables = with_rest_folded(columns, _LARGEST if caption else _IN_OWN_ORDER, caption) if used else []
    if zeros:
        tables.append(Table(columns_of(zeros), f"{header}: {len(zeros):,} of {len(entries):,} at 0", folded=True))
    return tables
