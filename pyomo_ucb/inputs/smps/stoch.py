"""The stoch file: independent factors, each of which sets some entries of the core."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.smps.core import BOUND_SIDES, Core, Entry
from pyomo_ucb.inputs.smps.lines import Line, Names, is_number, read_lines
from pyomo_ucb.inputs.smps.periods import Periods

_MODES = ("REPLACE", "ADD", "MULTIPLY")
_LAWS = {"INDEP": ("DISCRETE", "NORMAL", "UNIFORM"), "BLOCKS": ("DISCRETE",), "SCENARIOS": ("DISCRETE",)}


@dataclass
class Factor:
    """A discrete factor has outcomes; a normal or uniform one has two `parameters` and sets one value."""

    name: str
    line: Line
    law: str = "DISCRETE"
    mode: str = "REPLACE"
    entries: dict[Entry, None] = field(default_factory=dict)
    outcomes: list[dict[Entry, float]] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    parameters: tuple[float, float] = (0.0, 0.0)


class Stoch:
    def __init__(self, path: Path, core: Core, periods: Periods, fixed: bool, warnings: list[str]) -> None:
        self._core, self._periods, self._warnings = core, periods, warnings
        self._factors: dict[object, Factor] = {}
        self._owners: dict[Entry, Factor] = {}
        self._scenarios = Names("scenario")
        self._open: Factor | None = None
        self._given: set[Entry] = set()  # in the open outcome
        self._law, self._mode = "DISCRETE", "REPLACE"
        line = None
        for line in read_lines(path, ("STOCH", "NAME", *_LAWS), fixed):
            if line.is_header:
                self._header(line)
            elif line.section == "INDEP":
                self._independent(line)
            elif line.section not in _LAWS:
                line.fail(f"expected one of the sections {', '.join(_LAWS)}.")
            elif self._opens_outcome(line):
                self._outcome(line)
            else:
                self._change(line)
        self.factors = list(self._factors.values())
        if not self._owners:
            raise DataError(f"{path}, line {line.number if line else 1}: the file makes nothing random.")
        for factor in self.factors:
            if factor.law == "DISCRETE":
                self._check_total(factor)

    def _header(self, line: Line) -> None:
        self._open, self._law, self._mode = None, "DISCRETE", "REPLACE"
        for word in (word.upper() for word in line.fields[1:] if line.section in _LAWS):
            if word in _MODES:
                self._mode = word
            elif word in _LAWS[line.section]:
                self._law = word
            elif not (line.section == "SCENARIOS" and word.isdigit()):
                line.fail(f"{line.section} {word} is not read. It may be {' or '.join(_LAWS[line.section])}.")

    def _target(self, line: Line) -> tuple[list[Entry], list[str]]:
        """The entries that the line begins by naming, and its remaining fields."""
        core, fields = self._core, line.fields
        kind = fields[0].upper()
        if (
            kind in BOUND_SIDES
            and len(fields) >= 3
            and (core.columns.find(kind) is None or core.rows.find(fields[1]) is None)
        ):
            at = 2 if len(fields) > 3 and core.columns.find(fields[2]) is not None else 1
            at = 2 if at == 1 and not is_number(fields[2]) else at
            return [(side, 0, core.columns.index(fields[at], line)) for side in BOUND_SIDES[kind]], fields[at + 1 :]
        if len(fields) < 3:
            line.fail("expected a column or RHS, a row, and a number.")
        return [self._entry(fields[0], fields[1], line)], fields[2:]

    def _entry(self, vector: str, row: str, line: Line) -> Entry:
        core, folded = self._core, vector.casefold()
        if vector not in core.columns.exact:
            for section, kind in (("RHS", "rhs"), ("RANGES", "range")):
                if folded == core.sets.get(section, "").casefold():
                    return kind, core.rows.index(row, line), 0
        if core.columns.find(vector) is None:
            if folded.startswith(("rhs", "right")):
                return "rhs", core.rows.index(row, line), 0
            if folded in ("range", "ranges"):
                return "range", core.rows.index(row, line), 0
            if folded == core.sets.get("BOUNDS", "").casefold():
                line.fail(f"say which bound of {row} is random: begin the line with UP, LO or FX.")
        return "matrix", core.rows.index(row, line), core.columns.index(vector, line)

    def _claim(self, factor: Factor, entry: Entry, line: Line) -> None:
        owner = self._owners.setdefault(entry, factor)
        if owner is not factor:
            line.fail(f"{self._core.describe(entry)} is already random by line {owner.line.number}.")
        if self._mode != "REPLACE" and math.isinf(self._core.value(entry)):
            line.fail(f"{self._core.describe(entry)} is infinite in the core, so {self._mode} cannot apply.")
        factor.entries[entry] = None

    def _applied(self, entry: Entry, value: float) -> float:
        core = self._core.value(entry)
        return core + value if self._mode == "ADD" else core * value if self._mode == "MULTIPLY" else value

    def _probability(self, text: str, line: Line) -> float:
        probability = line.value(text)
        if not 0 <= probability <= 1:
            line.fail(f"the probability {text} is not between 0 and 1.")
        return probability

    def _independent(self, line: Line) -> None:
        entries, rest = self._target(line)
        if len(rest) < 2:
            line.fail("expected an entry, a value, optionally a period, and a probability or second parameter.")
        self._periods.check(rest[1:-1], line)
        name, value = self._core.describe(entries[0]), line.value(rest[0])
        factor = self._factors.setdefault((tuple(entries), self._law), Factor(name, line, self._law, self._mode))
        for entry in entries:
            self._claim(factor, entry, line)
        if self._law == "DISCRETE":
            factor.outcomes.append({entry: self._applied(entry, value) for entry in entries})
            factor.probabilities.append(self._probability(rest[-1], line))
            return
        if factor.line is not line:
            if self._mode != "REPLACE" or self._mode != factor.mode:
                line.fail(f"{name} is already random by line {factor.line.number}.")
            self._warnings.append(f"{line.place}: {name} is given again, which replaces line {factor.line.number}.")
        factor.parameters = value, line.value(rest[-1])
        if factor.parameters[1] < (0 if self._law == "NORMAL" else value):
            line.fail("the variance is negative." if self._law == "NORMAL" else "the interval ends before it begins.")

    def _opens_outcome(self, line: Line) -> bool:
        code, *rest = line.fields
        is_entry = self._core.columns.find(code) is not None and rest and self._core.rows.find(rest[0]) is not None
        return code.upper() == ("BL" if line.section == "BLOCKS" else "SC") and not is_entry

    def _outcome(self, line: Line) -> None:
        fields = line.fields
        if line.section == "BLOCKS":
            if len(fields) < 3:
                line.fail("expected BL, the block's name, its period and a probability.")
            factor = self._factors.setdefault(fields[1].casefold(), Factor(f"the block {fields[1]}", line))
            inherited, text, period = factor.outcomes[0] if factor.outcomes else {}, fields[-1], fields[2:-1]
        else:
            if len(fields) < 4:
                line.fail("expected SC, the scenario's name, its parent, its probability and its period.")
            factor = self._factors.setdefault(None, Factor("the scenarios", line))
            parent = self._scenarios.find(fields[2])
            if parent is None and fields[2].strip("'\"").upper() != "ROOT":
                line.fail(f"the parent {fields[2]} is neither ROOT nor an earlier scenario.")
            if fields[1] in self._scenarios.exact:
                line.fail(f"the scenario {fields[1]} is declared twice.")
            self._scenarios.add(fields[1])
            inherited, text, period = {} if parent is None else factor.outcomes[parent], fields[3], fields[4:]
        self._periods.check(period, line)
        factor.outcomes.append(dict(inherited))
        factor.probabilities.append(self._probability(text, line))
        self._open, self._given = factor, set()

    def _change(self, line: Line) -> None:
        if self._open is None:
            line.fail(f"expected a {'BL' if line.section == 'BLOCKS' else 'SC'} line before any entry.")
        entries, rest = self._target(line)
        changes = [(entry, rest[0]) for entry in entries] if rest else []
        if len(rest) == 3 and entries[0][0] not in ("lower", "upper"):
            changes.append((self._entry(line.fields[0], rest[1], line), rest[2]))
        elif len(rest) != 1:
            line.fail("expected a column or RHS, and then one or two pairs of a row and a number.")
        for entry, text in changes:
            value = self._applied(entry, line.value(text))
            if entry in self._given and self._open.outcomes[-1][entry] != value:
                line.fail(f"{self._core.describe(entry)} is given twice in this outcome.")
            self._claim(self._open, entry, line)
            self._given.add(entry)
            self._open.outcomes[-1][entry] = value

    def _check_total(self, factor: Factor) -> None:
        probabilities, total = factor.probabilities, math.fsum(factor.probabilities)
        if abs(total - 1) <= 1e-12:
            return
        digits = max(len(f"{each:.12f}".rstrip("0")) - 2 for each in probabilities)
        rounding = min(len(probabilities) * 10.0**-digits, 0.005)
        equal = (
            len(set(probabilities)) == 1 and digits > 1 and probabilities[0] == round(1 / len(probabilities), digits)
        )
        message = f"the probabilities of {factor.name} sum to {total:.10g}, not 1"
        if abs(total - 1) > max(rounding, 1e-3) + 1e-12 and not (equal and abs(total - 1) < 0.021):
            factor.line.fail(f"{message}. That is more than rounding: correct them.")
        self._warnings.append(f"{factor.line.place}: {message}. They are taken as written.")
