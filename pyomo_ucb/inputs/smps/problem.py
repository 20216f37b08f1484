"""Find the three SMPS files, and put them together as a problem."""

import math
import os
import warnings
from pathlib import Path

import numpy as np

from pyomo_ucb import checks, limits
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.errors import DataError
from pyomo_ucb.files import read_bytes
from pyomo_ucb.inputs.problem import Problem
from pyomo_ucb.inputs.smps.core import Core, Entry
from pyomo_ucb.inputs.smps.periods import Periods
from pyomo_ucb.inputs.smps.sampling import FactorRows
from pyomo_ucb.inputs.smps.stoch import Factor, Stoch
from pyomo_ucb.launch import launched_rank
from pyomo_ucb.program.coefficients import Coefficient, Number, call
from pyomo_ucb.program.linear_model import LinearModel
from pyomo_ucb.program.program import LinearProgram, Program
from pyomo_ucb.program.template import Template

_File = str | os.PathLike[str]
SUFFIXES = {"core": (".cor", ".core", ".mps"), "time": (".tim", ".time"), "stoch": (".sto", ".stoch", ".stoc", ".sch")}


class SmpsProblem(Problem):
    """The result of `read_smps`."""

    def __init__(self, name: str, template: Template, rows: FactorRows, notes: list[str], is_enumerated: bool) -> None:
        self._is_enumerated = is_enumerated
        self._name, self._template, self._rows, self._notes = name, template, rows, tuple(notes)
        self.columns = template.columns

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<Problem {self._name!r}: {len(self._template.first)} first-stage variables, {len(self)} scenarios>"

    @property
    def data(self) -> np.ndarray:
        """The random entries, one column for each of `columns`."""
        return self._rows.rows(range(len(self)))

    def _compile(self, comm: Comm) -> Program:
        template, rows = self._template, self._rows
        return LinearProgram(
            source=self, comm=comm, sense=template.sense, first=template.first, probabilities=rows.probabilities(),
            template=template, observations=rows, columns=template.columns, support=rows.support(), notes=self._notes,
            is_enumerated=self._is_enumerated,
        )  # fmt: skip


@checks.keywords_checked
def read_smps(
    path: str | os.PathLike[str],
    *,
    stoch: str | os.PathLike[str] | None = None,
    time: str | os.PathLike[str] | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> SmpsProblem:
    """Read a two-stage problem from its SMPS files.

    An integer column between markers that has no line in BOUNDS is read as binary, and a warning says so.

    Args:
        path: The core file, or its folder. The time and stoch files are found beside it.
        stoch: The stoch file, where there are several.
        time: The time file, where there are several.
        samples: The number of equally likely scenarios to draw. By default all scenarios are enumerated.
        seed: The seed of that sample.

    Returns:
        The problem, whose `columns` name the random entries.

    Raises:
        DataError: If a file is missing or malformed, or the scenarios cannot be enumerated.
        OptionError: If `samples` or `seed` is not a valid count.

    Example:
        >>> import pathlib, tempfile
        >>> import pyomo_ucb as ucb
        >>> files = {
        ...     "shop.cor": ["ROWS", " N COST", " G NEED", "COLUMNS", " BUY COST 2 NEED 1", " LATE COST 5 NEED 1"],
        ...     "shop.tim": ["PERIODS", " BUY COST TODAY", " LATE NEED TOMORROW"],
        ...     "shop.sto": ["INDEP DISCRETE", " RHS NEED 10 0.5", " RHS NEED 20 0.5"],
        ... }
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for name, lines in files.items():
        ...         _ = pathlib.Path(folder, name).write_text("\\n".join([*lines, "ENDATA"]))
        ...     problem = ucb.read_smps(folder)
        >>> round(ucb.solve(problem, ucb.SAA()).objective, 6)
        40.0
    """
    if samples is not None:
        checks.count("samples", samples, most=limits.SCENARIOS)
    checks.count("seed", seed, 0)
    files = _locate(Path(path), time, stoch)
    try:
        core, periods, factors, notes = _parse(*files, fixed=False)
    except DataError as error:
        try:  # names may hold spaces, if the fields keep to MPS's columns
            core, periods, factors, notes = _parse(*files, fixed=True)
        except DataError:
            raise error from None
    entries = [entry for factor in factors for entry in factor.entries]
    if samples is None:
        _check_enumerable(factors, len(entries), files[2])
    for note in notes if launched_rank() == 0 else ():
        warnings.warn(note, stacklevel=3)
    template = Template.of(_linear_model(core, periods.first_columns, entries), [core.describe(e) for e in entries])
    return SmpsProblem(files[0].stem, template, FactorRows(core, factors, samples, seed), notes, samples is None)


def _parse(core_file: Path, time: Path, stoch: Path, fixed: bool) -> tuple[Core, Periods, list[Factor], list[str]]:
    notes: list[str] = []
    core = Core(core_file, fixed, notes)
    periods = Periods(time, core, fixed)
    factors = Stoch(stoch, core, periods, fixed, notes).factors
    if len(notes) > 5:
        notes[4:] = [f"{len(notes) - 4} more warnings like these are not shown."]
    return core, periods, factors, notes


def _check_enumerable(factors: list[Factor], columns: int, stoch: Path) -> None:
    remedy = "Draw a sample: --samples 1000, or read_smps(..., samples=1000)."
    for factor in factors:
        if factor.law != "DISCRETE":
            factor.line.fail(f"{factor.name} is continuous, so the scenarios cannot be enumerated. {remedy}")
    count = math.prod(len(factor.outcomes) for factor in factors)
    if count > limits.SCENARIOS or count * columns > limits.VARYING_CELLS:
        raise DataError(f"{stoch} has about 10^{math.log10(count):.0f} scenarios, too many to enumerate. {remedy}")


def kind_of(path: Path) -> str | None:
    """Which of the three files this is by its name, if any."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    return next((kind for kind, suffixes in SUFFIXES.items() if suffix in suffixes), None)


def _stem(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).stem


def _locate(path: Path, time: _File | None, stoch: _File | None) -> tuple[Path, Path, Path]:
    folder = path if path.is_dir() else path.parent
    beside = sorted(each for each in folder.iterdir() if each.is_file()) if folder.is_dir() else []
    if path.suffix.lower() == ".smps" and path.is_file():  # a list of the three files
        beside = [folder / name for name in read_bytes(path).decode(errors="replace").split()]
    elif not path.is_dir():
        beside = [
            each
            for each in beside
            if kind_of(each) != "core" or each.name == path.name or _stem(each) == path.name.lower()
        ]
        if not any(kind_of(each) == "core" for each in beside) and not path.is_file():
            raise DataError(f"Cannot read {path}: there is no such file or folder. Check the path.")

    def one(kind: str, stem: str | None) -> Path:
        found = [each for each in beside if kind_of(each) == kind]
        found = [each for each in found if _stem(each) == stem] or found
        if len(found) > 1 and kind == "core":
            found = [each for each in found if ".mps" not in each.name.lower()] or found
        if len(found) == 1:
            return found[0]
        if not found:
            raise DataError(f"There is no {kind} file ({', '.join(SUFFIXES[kind])}) in {folder}.")
        remedy = "Name one." if kind == "core" else f"Choose one with {kind}= or --{kind}."
        raise DataError(f"{folder} has several {kind} files: {checks.listing(f.name for f in found)}. {remedy}")

    if path.is_file() and kind_of(path) in ("time", "stoch"):
        raise DataError(f"{path} is a {kind_of(path)} file. Name the core file or its folder.")
    core = path if path.is_file() and path.suffix.lower() != ".smps" else one("core", None)

    def chosen(kind: str, given: _File | None) -> Path:
        if given is None:
            return one(kind, _stem(core))
        return folder / given if not Path(given).exists() and (folder / given).exists() else Path(given)

    return core, chosen("time", time), chosen("stoch", stoch)


def _linear_model(core: Core, first: list[int], random: list[Entry]) -> LinearModel:
    values: dict[Entry, Number] = {**core.values, **{entry: Coefficient.column(at) for at, entry in enumerate(random)}}
    leading = set(first)
    order = [*first, *(at for at in range(len(core.columns.listed)) if at not in leading)]
    place = {column: at for at, column in enumerate(order)}
    terms: list[dict[int, Number]] = [{} for _ in core.kinds]
    for (kind, row, column), value in values.items():
        if kind == "matrix" and value != 0:
            terms[row][place[column]] = value
    linear = LinearModel(len(first), core.sense, [core.columns.listed[column] for column in order])
    linear.cost = [core.sense * terms[core.objective].get(at, 0.0) for at in range(len(order))]
    linear.constant = -core.sense * values.get(("rhs", core.objective, 0), 0.0)
    for row, kind in enumerate(core.kinds):
        if kind != "N":
            sides = _sides(kind, values.get(("rhs", row, 0), 0.0), values.get(("range", row, 0)))
            linear.add_row(core.rows.listed[row], terms[row], *sides)
    for at, column in enumerate(order):
        lower, upper = (values.get((side, 0, column), core.value((side, 0, column))) for side in ("lower", "upper"))
        if at < linear.first and (isinstance(lower, Coefficient) or isinstance(upper, Coefficient)):
            linear.add_row(f"the bounds of {linear.columns[at]}", {at: 1.0}, lower, upper)
            lower, upper = (
                (-math.inf if isinstance(lower, Coefficient) else lower),
                (math.inf if isinstance(upper, Coefficient) else upper),
            )
        linear.lower.append(lower)
        linear.upper.append(upper)
        linear.integer.append(column in core.integer)
    return linear


def _sides(kind: str, side: Number, width: Number | None) -> tuple[Number, Number]:
    if width is None:
        return -math.inf if kind == "L" else side, math.inf if kind == "G" else side
    if kind == "E":
        return side + call(np.minimum, width, 0.0), side + call(np.maximum, width, 0.0)
    return (side - call(np.abs, width), side) if kind == "L" else (side, side + call(np.abs, width))
