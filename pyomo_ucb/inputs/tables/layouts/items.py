"""Find the columns whose cells name the items, as the headers do in a wide table."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ucb.arrays import Ints
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.tables.cells.numbers import is_number
from pyomo_ucb.inputs.tables.headers import Matcher, find_header, folded, header_text, param_of, words
from pyomo_ucb.inputs.tables.sheet import Field, Sheet, is_blank

_SCENARIO_WORDS = {"scenario", "scen", "observation", "obs", "sample", "run", "replication", "draw", "case"}
_COUNTING_WORDS = {"day", "date", "week", "month", "year", "id", "index", "row", "no", "n", "unnamed"}
_MOST_KEYS, _MOST_CANDIDATES, _SAMPLE = 4, 5, 20


@dataclass(frozen=True, eq=False)
class Items:
    """One way to read some columns as the items' names."""

    keys: tuple[Field, ...]
    labels: list[str]
    codes: Ints  # each row's place in `labels`
    places: dict[str, tuple[int, Field | None]]  # each name's label, and its column of values if a header shows it

    @property
    def are_numbers(self) -> bool:
        return all(is_number(key.cells[0]) for key in self.keys)

    @property
    def counts(self) -> Ints:
        """How many rows each label that is used has."""
        return np.bincount(self.codes)[sorted({label for label, _ in self.places.values()})]

    def __str__(self) -> str:
        if not all(key.header for key in self.keys):
            return "the rows' labels"
        return f"the column{'s' * (len(self.keys) > 1)} {' and '.join(repr(key.header) for key in self.keys)}"


def names_scenarios(field: Field) -> bool:
    return bool(_SCENARIO_WORDS & set(words(field.header).split("_")))


def may_count_rows(field: Field) -> bool:
    """Whether the header suggests that the column tells observations apart."""
    return not field.header or names_scenarios(field) or bool(_COUNTING_WORDS & set(words(field.header).split("_")))


def holds_numbers(field: Field) -> bool:
    cells = list(itertools.islice((cell for cell in field.cells if not is_blank(cell)), _SAMPLE))
    return 2 * sum(map(is_number, cells)) >= len(cells) > 0


def coded(fields: Sequence[Field], fold: bool = True) -> tuple[Ints, list[str]]:
    """Each row's place among the distinct labels that these columns make, and those labels."""
    import pandas as pd

    codes, labels = np.zeros(len(fields[0].cells), np.int64), [""]
    for field in fields:
        own, cells = pd.factorize(field.cells, use_na_sentinel=False)
        texts = ["" if is_blank(cell) else re.sub(r"(?<=\d)\.0+$", "", header_text(cell)) for cell in cells]
        first: dict[str, int] = {}
        same = np.array([first.setdefault(folded(text) if fold else text, at) for at, text in enumerate(texts)])
        codes, pairs = pd.factorize(codes * len(texts) + same[own])
        labels = [f"{labels[pair // len(texts)]},{texts[pair % len(texts)]}" for pair in pairs]
    return codes, [label[1:] for label in labels]


def filled_down(field: Field) -> Field:
    """Under a label that is written once for a group of rows, as in merged cells, the others repeat it."""
    return field.take(np.maximum.accumulate(np.where(field.blanks(), 0, np.arange(len(field.cells)))))


def find_items(sheet: Sheet, free: Sequence[Field], matcher: Matcher, given: Sequence[Field] = ()) -> Items | None:
    """The reading of the `free` columns that finds most names. It uses all that are `given`."""
    vocabulary = matcher.vocabulary()
    values = [field for field in free if field not in given and holds_numbers(field)]
    candidates = [field for field in free if field not in given and _may_name_items(field, matcher, vocabulary)]
    found = []
    for keys in _key_tuples(candidates[:_MOST_CANDIDATES], given):
        items = _matched(keys, [field for field in values if field not in keys], matcher, vocabulary)
        if items.places and (given or _is_credible(items, matcher)):
            found.append(items)
        if given and len(items.places) == len(matcher.names):
            break
    if not found:
        return None
    merits = [(len(items.places), -len(items.keys), not np.ptp(items.counts)) for items in found]
    best, *rivals = (items for items, merit in zip(found, merits, strict=True) if merit == max(merits))
    for rival in rivals:
        if set(rival.keys) != set(best.keys) and not np.array_equal(rival.codes, best.codes):
            raise DataError(
                f"{sheet.source} is ambiguous: the items could be in {best} or in {rival}. Say which with "
                f"items={listing(repr(key.header) for key in best.keys)} (--items)."
            )
    return best


def _key_tuples(candidates: list[Field], given: Sequence[Field]) -> Iterator[tuple[Field, ...]]:
    """The fewest columns first, and those in the order given or in the table's own."""
    for size in range(not given, max(_MOST_KEYS - len(given), 0) + 1):
        for more in itertools.combinations(candidates, size):
            yield from itertools.permutations((*more, *given))


def _may_name_items(field: Field, matcher: Matcher, vocabulary: set[str]) -> bool:
    """Any text may be an item's name. Numbers must all be, or 1 to 365 would do for the items 1, 2 and 3."""

    def is_known(label: str) -> bool:
        return _unpadded(label, vocabulary) in vocabulary or words(label).replace("_", "") in vocabulary

    if not holds_numbers(field):
        return any(map(is_known, coded([field])[1]))
    if names_scenarios(field) or param_named(field, matcher) or not is_known(coded([field.take(np.arange(1))])[1][0]):
        return False
    labels = [label for label in coded([field])[1] if label]
    return len(labels) > 1 and all(is_known(label) for label in labels if is_number(label))


def _unpadded(label: str, vocabulary: set[str]) -> str:
    return str(int(label)) if label.isdecimal() and label not in vocabulary else label


def param_named(field: Field, matcher: Matcher) -> str | None:
    """The Param whose values this column holds, by its header. A unit in brackets does not matter."""
    headers = [field.header, re.sub(r"\s*\(.*\)$", "", field.header)]
    for param in matcher.params:
        spellings = [matcher.value_headers[param]] if param in matcher.value_headers else [param, param.split(".")[-1]]
        if any(find_header(spelling, headers) for spelling in spellings):
            return param
    return None


def _matched(keys: tuple[Field, ...], values: list[Field], matcher: Matcher, vocabulary: set[str]) -> Items:
    """Match the names to the headers that a wide table would have: each label, alone or with a column's header."""
    case_matters = len({folded(name) for name in matcher.names}) < len(matcher.names)
    codes, labels = coded([*map(filled_down, keys[:-1]), keys[-1]], fold=not case_matters)
    labels = [",".join(_unpadded(part, vocabulary) for part in label.split(",")) for label in labels]
    params = {field: param_named(field, matcher) for field in values}
    parts = [field for field in values if not params[field] and words(field.header).replace("_", "") in vocabulary]
    namings: list[list[tuple[Field | None, str, str]]] = [  # a column, and what stands before and after the label
        [(field, f"{param}[", "]") for field, param in params.items() if param],
        [(None, "", "")],
        [(field, "", f",{field.header}") for field in parts],
        [(field, f"{field.header},", "") for field in parts],
    ]
    best: dict[str, tuple[int, Field | None]] = {}
    for naming in filter(None, namings):
        found = matcher.found(f"{before}{label}{after}" for _, before, after in naming for label in labels)
        claims = Counter(hit for hits in found.values() for hit in hits)
        hits = {name: divmod(hits[0], len(labels)) for name, hits in found.items() if claims[hits[0]] == len(hits) == 1}
        places = {name: (label, naming[column][0]) for name, (column, label) in hits.items()}
        # The values of one Param are not those of another that has the same index.
        places = {name: at for name, at in places.items() if not at[1] or params[at[1]] in (None, param_of(name))}
        if (best or matcher.chose) and naming[0][0] is None:  # a label that the user chose has its Param's column
            columns = {param: field for field, param in params.items()}
            more = {name: (at[0], columns[param_of(name)]) for name, at in places.items() if param_of(name) in columns}
            best = more | best
        if len(places) > len(best):
            best = places
    return Items(keys, labels, codes, best)


def _is_credible(items: Items, matcher: Matcher) -> bool:
    """Numbers match by chance, so they must give whole Params."""
    params = set(map(param_of, items.places))
    return not items.are_numbers or all(name in items.places for name in matcher.names if param_of(name) in params)
