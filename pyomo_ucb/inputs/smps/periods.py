"""The time file: which columns and rows belong to the first stage."""

from pathlib import Path

from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.smps.core import Core
from pyomo_ucb.inputs.smps.lines import Line, Names, is_number, read_lines


class Periods:
    def __init__(self, path: Path, core: Core, fixed: bool) -> None:
        self.names = Names("period")
        starts: list[tuple[int, int]] = []
        stages: dict[str, dict[int, int]] = {"ROWS": {}, "COLUMNS": {}}
        last = None
        lines = list(read_lines(path, ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS"), fixed))
        is_explicit = any(line.section in stages for line in lines)
        for line in lines:
            if line.is_header or (last is not None and line.fields == last.fields):
                continue
            last, fields = line, line.fields
            if line.section in stages:
                period = self.names.find(" ".join(fields[1:]))
                if period is None:
                    line.fail("expected a name and one of the periods that PERIODS lists.")
                names = core.rows if line.section == "ROWS" else core.columns
                stages[line.section][names.index(fields[0], line)] = period
                continue
            has_start = len(fields) >= 3 and (not is_explicit or core.columns.find(fields[0]) is not None)
            name = " ".join(fields[2:] if has_start else fields)  # it may hold spaces
            if len(self.names.listed) == 2:
                line.fail(f"{name} is a third stage. Only two-stage problems are solved.")
            if has_start:
                starts.append((core.columns.index(fields[0], line), core.rows.index(fields[1], line)))
            elif len(fields) > 1 and not is_explicit:
                line.fail("expected a period's first column, its first row and its name.")
            self.names.add(name)
        if last is None or len(self.names.listed) < 2:
            raise DataError(f"{path}, line {last.number if last else 1}: expected two periods.")
        if len(starts) == 2 and not stages["COLUMNS"]:
            if starts[0][0] != 0 or starts[1][0] == 0:
                last.fail("the first period must begin at the core's first column, and the second after it.")
            self.first_columns = list(range(starts[1][0]))
            rows = set(range(starts[1][1]))
        else:
            for name in (n for at, n in enumerate(core.columns.listed) if at not in stages["COLUMNS"]):
                last.fail(f"the column {name} is given no period.")
            self.first_columns = sorted(at for at, stage in stages["COLUMNS"].items() if stage == 0)
            rows = {at for at, stage in stages["ROWS"].items() if stage == 0}
        self._check_staircase(core, rows, last)

    def _check_staircase(self, core: Core, first_rows: set[int], line: Line) -> None:
        first = set(self.first_columns)
        if not first:
            line.fail("the first period has no column.")
        for (kind, row, column), value in core.values.items():
            if kind == "matrix" and value and row in first_rows and column not in first and core.kinds[row] != "N":
                line.fail(
                    f"the first-stage row {core.rows.listed[row]} holds the second-stage column "
                    f"{core.columns.listed[column]}. Move the row to the second period."
                )

    def check(self, words: list[str], line: Line) -> None:
        """Refuse the period that these words name, if it cannot be one of the two.

        Files in use spell a period differently from their time file, so a single word passes unless it ends in a
        later number. Several words must spell a known period, or its beginning, lest they be misplaced data.
        """
        name = " ".join(words)
        if any(_squeezed(known).startswith(_squeezed(name)) for known in self.names.listed):
            return
        digits = name[len(name.rstrip("0123456789")) :]
        if digits and int(digits[-9:]) > 2 and (len(words) == 1 or not any(map(is_number, words[:-1]))):
            line.fail(f"the period {name} is a third or later stage. Only two-stage problems are solved.")
        if len(words) > 1:
            line.fail(f"expected a period, found {name!r}. The time file has {' and '.join(self.names.listed)}.")


def _squeezed(name: str) -> str:
    return "".join(name.split()).strip("'\"").casefold()
