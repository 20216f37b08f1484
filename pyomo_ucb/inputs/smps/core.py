"""The core file: one deterministic program in MPS format."""

import math
from pathlib import Path

from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.smps.lines import Line, Names, is_number, read_lines

Entry = tuple[str, int, int]
"""("matrix", row, column), ("rhs", row, 0), ("range", row, 0), ("lower", 0, column) or ("upper", 0, column)."""

BOUND_SIDES = {"UP": ("upper",), "UI": ("upper",), "LO": ("lower",), "LI": ("lower",), "FX": ("lower", "upper")}
_OPEN_BOUNDS = {
    "FR": {"lower": -math.inf, "upper": math.inf},
    "MI": {"lower": -math.inf},
    "PL": {"upper": math.inf},
    "BV": {"lower": 0.0, "upper": 1.0},
}
_SECTIONS = ("NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")


class Core:
    def __init__(self, path: Path, fixed: bool, warnings: list[str]) -> None:
        self.rows, self.columns = Names("row"), Names("column")
        self.kinds: list[str] = []
        self.values: dict[Entry, float] = {}
        self.integer: set[int] = set()
        self.sets: dict[str, str] = {}  # section -> the name of its vector
        self.sense = 1
        self._warnings, self._marked, self._objective_name = warnings, False, ""
        readers = {"ROWS": self._row, "COLUMNS": self._column, "RHS": self._side, "RANGES": self._side}
        readers["BOUNDS"] = self._bound
        line = None
        for line in read_lines(path, _SECTIONS, fixed):
            if line.section.startswith("OBJ"):
                self._objective(line)
            elif not line.is_header:
                if line.section not in readers:
                    line.fail("expected the ROWS section.")
                readers[line.section](line)
        if line is None or "N" not in self.kinds or not self.columns.listed:
            raise DataError(
                f"{path}, line {line.number if line else 1}: the core has no objective (N) row or no column."
            )
        self.objective = self.rows.index(self._objective_name, line) if self._objective_name else self.kinds.index("N")
        if self.kinds[self.objective] != "N":
            line.fail(f"OBJNAME names {self._objective_name}, which is not an N row.")
        self._bound_marked_integers(path)

    def _bound_marked_integers(self, path: Path) -> None:
        """An integer that no line of BOUNDS names is 0 or 1, as HiGHS reads it. Some programs leave it unbounded."""
        bounded = {column for kind, _, column in self.values if kind in ("lower", "upper")}
        binary = sorted(self.integer - bounded)
        self.values.update({("upper", 0, column): 1.0 for column in binary})
        if binary:
            names = listing(self.columns.listed[column] for column in binary)
            self._warnings.insert(
                0,
                f"{path}: the integer columns without bounds ({names}) are read as binary, 0 or 1, as HiGHS reads "
                "them. Solvers differ on this. To leave one without an upper bound, give it a PL line in BOUNDS.",
            )

    def value(self, entry: Entry) -> float:
        return self.values.get(entry, math.inf if entry[0] == "upper" else 0.0)

    def describe(self, entry: Entry) -> str:
        kind, row, column = entry
        if kind in ("lower", "upper"):
            return f"{'LO' if kind == 'lower' else 'UP'}[{self.columns.listed[column]}]"
        vector = self.columns.listed[column] if kind == "matrix" else kind.upper()
        return f"{vector}[{self.rows.listed[row]}]"

    def _objective(self, line: Line) -> None:
        for word in line.fields[line.is_header :]:
            if line.section == "OBJNAME":
                self._objective_name = word
            elif word.upper() in ("MAX", "MAXIMIZE", "MAXIMISE", "MIN", "MINIMIZE", "MINIMISE"):
                self.sense = -1 if word.upper().startswith("MAX") else 1
            else:
                line.fail(f"OBJSENSE must be MIN or MAX, not {word!r}.")

    def _row(self, line: Line) -> None:
        if len(line.fields) != 2 or line.fields[0].upper() not in ("N", "L", "G", "E"):
            line.fail("expected a row's type (N, L, G or E) and its name.")
        if line.fields[1] in self.rows.exact:
            if self.kinds[self.rows.exact[line.fields[1]]] != line.fields[0].upper():
                line.fail(f"the row {line.fields[1]} is declared twice, with different types.")
            return
        self.rows.add(line.fields[1])
        self.kinds.append(line.fields[0].upper())

    def _store(self, line: Line, kind: str, column: int, pairs: list[str]) -> None:
        if len(pairs) not in (2, 4):
            line.fail("expected a name, and then one or two pairs of a row and a number.")
        for name, text in zip(pairs[::2], pairs[1::2], strict=True):
            entry = kind, self.rows.index(name, line), column
            value = line.value(text, bound=kind != "matrix" and self.kinds[entry[1]] in "LG")
            if self.values.setdefault(entry, value) != value:
                line.fail(f"{self.describe(entry)} is given twice, as {self.values[entry]:.12g} and as {text}.")

    def _column(self, line: Line) -> None:
        name, *pairs = line.fields
        words = [field.strip("'\"").upper() for field in pairs]
        if len(words) == 2 and words[0] == "MARKER" and not is_number(words[1]):
            if words[1] not in ("INTORG", "INTEND"):
                line.fail(f"the marker {pairs[1]} is not read. Only INTORG and INTEND are.")
            self._marked = words[1] == "INTORG"
            return
        column = self.columns.exact[name] if name in self.columns.exact else self.columns.add(name)
        if self._marked:
            self.integer.add(column)
        self._store(line, "matrix", column, pairs)

    def _in_first_set(self, line: Line, name: str) -> bool:
        first = self.sets.setdefault(line.section, name)
        if name.casefold() == first.casefold() or not name or not first:
            return True
        warning = f"{line.path}: {line.section} has several vectors. As MPS prescribes, only {first} is used."
        if warning not in self._warnings:
            self._warnings.append(warning)
        return False

    def _side(self, line: Line) -> None:
        named = len(line.fields) % 2
        if self._in_first_set(line, line.fields[0] if named else ""):
            self._store(line, "rhs" if line.section == "RHS" else "range", 0, line.fields[named:])

    def _bound(self, line: Line) -> None:
        kind, *rest = line.fields
        kind = kind.upper()
        if kind in BOUND_SIDES and len(rest) in (2, 3):
            sides = dict.fromkeys(BOUND_SIDES[kind], line.value(rest.pop(), bound=True))
        elif kind in _OPEN_BOUNDS and len(rest) in (1, 2, 3):
            sides = _OPEN_BOUNDS[kind]
            if len(rest) == 3 or (len(rest) == 2 and self.columns.find(rest[1]) is None and is_number(rest[1])):
                rest.pop()
        else:
            line.fail(f"expected one of {', '.join([*BOUND_SIDES, *_OPEN_BOUNDS])}, a column and its bound.")
        column = self.columns.index(rest[-1], line)
        if not self._in_first_set(line, rest[0] if len(rest) == 2 else ""):
            return
        if sides.get("lower") == math.inf or sides.get("upper") == -math.inf:
            line.fail(f"this bound leaves {rest[-1]} no finite value.")
        if kind in ("UP", "UI") and sides["upper"] < 0 and ("lower", 0, column) not in self.values:
            self._warnings.append(f"{line.place}: {rest[-1]} has a negative upper bound, so its lower one is -inf.")
            sides = {**sides, "lower": -math.inf}
        self.values.update({(side, 0, column): value for side, value in sides.items()})
        if kind in ("UI", "LI", "BV"):
            self.integer.add(column)
