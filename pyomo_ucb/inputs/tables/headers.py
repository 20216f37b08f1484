"""Match the names of uncertain Params to a table's headers."""

import operator
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_ucb.checks import listing, suggestion
from pyomo_ucb.errors import DataError

_REMEDY = "Say which column it is: columns={{{0!r}: HEADER}}, or --column '{0}=HEADER'."


def header_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = "_".join(map(header_text, cell)) if isinstance(cell, tuple) else "" if cell is None else str(cell)
    return re.sub("[\ufeff\u200b]", "", text).strip()


def _plain(text: str) -> str:
    return re.sub(r"[\s'\"]", "", unicodedata.normalize("NFKC", text).casefold())


def _words(text: str) -> str:
    folded = unicodedata.normalize("NFKC", text).casefold()
    return "_".join(re.findall(r"(?:(?<![^\W_])-(?=\d))?[^\W_]+", folded))


def _forms(header: str) -> list[str]:
    """What each of a name's spellings is compared with."""
    words = _words(header)
    return [header, _plain(header), words, words.replace("_", ""), words, words]


def _spellings(name: str) -> list[str]:
    """From the closest to the loosest: the name, its words, its last component, and its index."""
    local = re.sub(r"^(?:[^.\[]+(?:\[[^\]]*\])?\.)+", "", name)
    return [*_forms(name)[:4], _words(local), _words(" ".join(re.findall(r"\[([^\]]*)\]", name)))]


class Matcher:
    """Finds a column for each of `names`. `columns` gives the headers that the user chose."""

    def __init__(self, names: Sequence[str], columns: Any, probability: str | None = None) -> None:
        self._chosen = _chosen_headers(names, columns)
        self.names = list(names)
        if probability is not None:
            self.names.append("the probabilities")
            self._chosen[self.names[-1]] = probability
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

    def score(self, cells: Sequence[Any]) -> int:
        """How many names this row would match, were it the header."""
        return sum(bool(hits) for hits, _ in self._candidates([header_text(cell) for cell in cells]))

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
    known = {_plain(name): name for name in names} | {name: name for name in names}

    def named(key: Any) -> str | None:
        return known.get(str(key)) or known.get(_plain(str(key)))

    pairs = list(columns.items())
    if not any(named(key) for key, _ in pairs) and all(named(value) for _, value in pairs):
        pairs = [(value, key) for key, value in pairs]  # from header to name, as pandas renames
    for key in (key for key, _ in pairs if not named(key)):
        raise DataError(f"columns names {str(key)!r}, which is not uncertain. {suggestion(key, names)}")
    return {str(named(key)): header_text(header) for key, header in pairs}
