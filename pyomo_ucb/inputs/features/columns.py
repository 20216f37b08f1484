"""The columns of the known Params. The table's reader takes them for features, under their own headers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables import Table, TableOptions
from pyomo_ucb.inputs.tables.features import feature_columns
from pyomo_ucb.inputs.tables.headers import find_header, header_text, param_of


class KnownColumns:
    """`options` are those to read the table with."""

    def __init__(self, said: TableOptions) -> None:
        self._said = self.options = said
        if not said.known:
            return
        params = said.known_params
        columns = said.columns if isinstance(said.columns, Mapping) else {}
        chosen = {str(key): header_text(header) for key, header in columns.items() if param_of(str(key)) in params}
        wholes = {name: chosen.get(name) or chosen.get(param_of(name), param_of(name)) for name in said.known}
        self._names = {  # the entry that each header is for
            whole if name in chosen else whole + _index(name): name for name, whole in wholes.items()
        }
        spellings = {name: [name, chosen.get(name, name)] for name in params}
        features = [next((p for p in params if find_header(each, spellings[p])), each) for each in said.features]
        self._said = replace(said, features=tuple(features))
        self.options = replace(
            said,
            columns={key: header for key, header in columns.items() if str(key) not in chosen} or None
            if chosen
            else said.columns,
            features=(*(each for each in features if each not in params), *wholes.values()),
            known=tuple(self._names),
        )

    def named(self, table: Table) -> tuple[Table, TableOptions]:
        """The table with the known columns under the names of their entries, and the options that describe it."""
        if not self._said.known:
            return table, self._said
        names = {
            column: name + column.removeprefix(header)  # a builder's known column may turn out to have entries
            for header, name in self._names.items()
            for column in feature_columns(header, table.features.columns)
        }
        for column in (column for column in names if table.features[column].dtype.kind != "f"):
            example = table.features[column].iloc[0]
            raise DataError(f"{names[column]} is known, so its column must hold numbers, and not {example!r}.")
        features, upcoming = (_renamed(frame, names) for frame in (table.features, table.upcoming))
        return replace(table, features=features, upcoming=upcoming), replace(self._said, known=tuple(names.values()))


def _index(name: str) -> str:
    return name[name.index("[") :] if "[" in name else ""


def _renamed(frame: Any, names: Mapping[str, str]) -> Any:
    return None if frame is None else frame.rename(columns=names)
