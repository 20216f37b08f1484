"""Further columns that have a value for each uncertain entry, such as each item's price or sold-out flag."""

from collections.abc import Sequence

from pyomo_ucb.inputs.tables.headers import Matcher, find_header, index_of, words
from pyomo_ucb.inputs.tables.sheet import Field, Sheet


def entry_label(name: str) -> str:
    """The index of an entry, or its whole name if it has none."""
    return ",".join(index_of(name)) or name


def entry_header(column: str, name: str) -> str:
    """The header that the entry `name` has for `column` once a long table is made wide."""
    return f"{column}[{entry_label(name)}]"


def entry_fields(sheet: Sheet, column: str, matcher: Matcher) -> dict[str, Field]:
    """By the name of each entry that has one, its own field for `column`.

    For the column "price" and the entry demand[fish], the header may be price[fish], price_fish, "fish price" or
    "demand[fish] price". The header that the user chose for the entry may stand for its name.
    """
    by_header = {words(field.header): field for field in reversed(sheet.fields)}
    found = {}
    for name in matcher.names:
        labels = (name, matcher.header_for(name), entry_label(name))
        keys = [words(header) for label in labels for header in (f"{column} {label}", f"{label} {column}")]
        if hits := [by_header[key] for key in keys if key in by_header]:
            found[name] = hits[0]
    return found


def fields_for(sheet: Sheet, columns: Sequence[str], matcher: Matcher) -> list[Field]:
    """The fields that hold these columns, whether as one for all entries or as one for each."""
    fields: list[Field] = []
    for column in columns:
        whole = [sheet.fields[at] for at in find_header(column, sheet.headers)]
        fields += whole or entry_fields(sheet, column, matcher).values()
    return list(dict.fromkeys(fields))
