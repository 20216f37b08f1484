"""Match the names of uncertain Params to a table's headers."""

import datetime
import functools
import operator
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pyomo_ucb.checks import listing, suggestion
from pyomo_ucb.errors import DataError

_REMEDY = "Say which column it is: columns={{{0!r}: HEADER}}, or --column '{0}=HEADER'."


def header_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    if isinstance(cell, datetime.datetime):
        cell = str(cell).removesuffix(" 00:00:00")
    text = "_".join(map(header_text, cell)) if isinstance(cell, tuple) else "" if cell is None else str(cell)
    return re.sub("[\ufeff\u200b]", "", text).strip()


def _plain(text: str) -> str:
    return re.sub(r"[\s'\"]", "", unicodedata.normalize("NFKC", text).casefold())


def folded(text: str) -> str:
    """The same for all ways to type one label."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removesuffix(".")


def words(text: str) -> str:
    return "_".join(re.findall(r"(?:(?<![^\W_])-(?=\d))?[^\W_]+", folded(text)))


def param_of(name: str) -> str:
    """The name without its indices."""
    return re.sub(r"\[[^\]]*\]", "", name)


def index_of(name: str) -> list[str]:
    """The parts of the name's indices, without their quotes."""
    inside = ",".join(re.findall(r"\[([^\]]*)\]", name))
    return [part.strip("'\"") for part in re.findall(r"'[^']*'|\"[^\"]*\"|[^,]+", inside)]


def find_header(wanted: str, headers: Sequence[str]) -> list[int]:
    """The columns whose header is closest to `wanted`, if any is the same but for case, spaces and marks."""
    for tier, form in enumerate(_forms(wanted)[:4]):
        if form and (hits := [at for at, header in enumerate(headers) if _forms(header)[tier] == form]):
            return hits
    return []


def the_header(wanted: str, headers: Sequence[str], source: str, role: str) -> int:
    hits = find_header(wanted, headers)
    if len(hits) > 1:
        twins = listing(f"{headers[at]!r} (column {at + 1})" for at in hits)
        raise DataError(f"In {source}, {wanted!r} is ambiguous: it matches {twins}. Rename one.")
    if not hits:
        raise DataError(f"{source} has no column {wanted!r} for {role}. {suggestion(wanted, filter(None, headers))}")
    return hits[0]


@functools.lru_cache(maxsize=2**14)
def _forms(header: str) -> list[str]:
    """What each of a name's spellings is compared with."""
    spelled = words(header)
    return [header, _plain(header), spelled, spelled.replace("_", ""), spelled, spelled]


def _spellings(name: str) -> list[str]:
    """From the closest to the loosest: the name, its words, its last component, and its index."""
    local = re.sub(r"^(?:[^.\[]+(?:\[[^\]]*\])?\.)+", "", name)
    return [*_forms(name)[:4], words(local), words(" ".join(re.findall(r"\[([^\]]*)\]", name)))]


class Matcher:
    """Finds a column for each of `names`.

    `columns` gives the headers that the user chose, and `others` the further columns that were asked for.
    """

    def __init__(self, names: Sequence[str], columns: Any, others: Sequence[str] = ()) -> None:
        self.names = list(names)
        self.others = list(others)
        chosen = _chosen_headers(names, columns)
        known = set(names)
        self._chosen = {name: header for name, header in chosen.items() if name in known}
        self.value_headers = {param: header for param, header in chosen.items() if param not in known}
        self.params = list(dict.fromkeys(map(param_of, names)))
        self._hints = {words(each) for each in (*others, *self.params, *self.value_headers.values())}
        self._spellings = [
            _forms(self._chosen[name])[:3] if name in self._chosen else _spellings(name) for name in self.names
        ]
        self._shared = Counter((tier, each) for own in self._spellings for tier, each in enumerate(own))
        self.chose = bool(self._chosen)

    def _candidates(self, headers: Sequence[str]) -> list[tuple[list[int], bool]]:
        """For each name, the columns that match it most closely, and whether another name is as close."""
        places: dict[tuple[int, str], list[int]] = {}
        for at, header in enumerate(headers):
            for key in enumerate(_forms(header)):
                places.setdefault(key, []).append(at)
        found: list[tuple[list[int], bool]] = [([], False)] * len(self.names)
        taken: set[int] = set()
        for tier in range(6):
            for at, (name, own) in enumerate(zip(self.names, self._spellings, strict=True)):
                if not found[at][0] and tier < len(own) and own[tier]:
                    chosen, hits = name in self._chosen, places.get((tier, own[tier]), [])
                    hits = hits if chosen else [hit for hit in hits if hit not in taken]
                    found[at] = hits, not chosen and self._shared[tier, own[tier]] > 1
            taken.update(hit for hits, _ in found for hit in hits)
        return found

    def found(self, cells: Iterable[Any]) -> dict[str, list[int]]:
        """The names that these cells would match, were they the header, with the places of their columns."""
        candidates = self._candidates([header_text(cell) for cell in cells])
        return {name: hits for name, (hits, _) in zip(self.names, candidates, strict=True) if hits}

    def header_for(self, name: str) -> str:
        """A header that this name is sure to match."""
        return self._chosen.get(name, name)

    def hinted(self, cells: Iterable[Any]) -> int:
        """How many of these cells name a whole Param, or one of the further columns."""
        return len(self._hints & {words(cell) for cell in cells if isinstance(cell, str)})

    def vocabulary(self) -> set[str]:
        """Every run of words in a name or a chosen header. An item's label must be one of them."""
        runs = set()
        for name in (*self.names, *self._chosen.values()):
            parts = words(name).split("_")
            runs |= {"".join(parts[start:stop]) for stop in range(len(parts) + 1) for start in range(stop)}
        return runs

    def match(self, headers: Sequence[str], source: str) -> list[int]:
        candidates = self._candidates(headers)
        for name, (hits, contested) in zip(self.names, candidates, strict=True):
            remedy = "" if name in self._chosen else " " + _REMEDY.format(name)
            if not hits:
                wanted = f"{self._chosen[name]!r} for {name}" if name in self._chosen else f"for {name}"
                used = {hit for others, _ in candidates for hit in others}
                free = [header for at, header in enumerate(headers) if header and at not in used]
                hint = suggestion(self._chosen.get(name, name), free) if free else "Every column is taken."
                raise DataError(
                    f"{source} has no column {wanted}: its columns are {listing(filter(None, headers), 16)}. "
                    f"{hint}{remedy}"
                )
            if len(hits) > 1:
                twins = listing(f"{headers[at]!r} (column {at + 1})" for at in hits)
                raise DataError(f"In {source}, {name} is ambiguous: it matches {twins}. Rename one.{remedy}")
            if contested:
                forms = _forms(headers[hits[0]])
                rivals = [other for other in self.names if any(map(operator.eq, _spellings(other), forms))]
                raise DataError(
                    f"In {source}, the column {headers[hits[0]]!r} is ambiguous: it could be "
                    f"{' or '.join(rivals[:5])}.{remedy}"
                )
        return [hits[0] for hits, _ in candidates]


def _chosen_headers(names: Sequence[str], columns: Any) -> dict[str, str]:
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        headers = [columns] if isinstance(columns, str | int) else list(columns)
        if len(headers) != len(names):
            raise DataError(
                f"columns lists {len(headers)} headers for the {len(names)} uncertain entries {listing(names)}. "
                "List one for each, or give a dict from name to header."
            )
        return dict(zip(names, map(header_text, headers), strict=True))
    keys = [*map(param_of, names), *names]  # a whole Param's header is that of its values, in a long table
    known = {_plain(key): key for key in keys} | {key: key for key in keys}

    def named(key: Any) -> str | None:
        return known.get(str(key)) or known.get(_plain(str(key)))

    pairs = list(columns.items())
    if not any(named(key) for key, _ in pairs) and all(named(value) for _, value in pairs):
        pairs = [(value, key) for key, value in pairs]  # from header to name, as pandas renames
    for key in (key for key, _ in pairs if not named(key)):
        raise DataError(f"columns names {str(key)!r}, which is not uncertain. {suggestion(key, names)}")
    return {str(named(key)): header_text(header) for key, header in pairs}
