"""From MODEL and its flags to a problem: a Python file or module, an mpi-sppy module, a PySP tree or SMPS files."""

import copy
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from pyomo_ucb import checks
from pyomo_ucb.cli.flags import Arguments, Parser, flat, given, names, numbers, pairs
from pyomo_ucb.cli.marks import marked, take_marks
from pyomo_ucb.cli.sources.model_file import imported
from pyomo_ucb.cli.sources.sppy_module import SppyModule, is_sppy_module
from pyomo_ucb.errors import DataError, ModelError, OptionError
from pyomo_ucb.inputs.features.history import history_of
from pyomo_ucb.inputs.models.annotated import AnnotatedProblem
from pyomo_ucb.inputs.models.annotation import annotate
from pyomo_ucb.inputs.models.builder.problem import from_builder
from pyomo_ucb.inputs.models.instances.pysp import read_pysp
from pyomo_ucb.inputs.models.observed import ObservedProblem
from pyomo_ucb.inputs.problem import Problem
from pyomo_ucb.inputs.smps import read_smps
from pyomo_ucb.inputs.smps.problem import SUFFIXES
from pyomo_ucb.inputs.tables import Censored

_RECORDS = ("absent", "period", "missing")
_TABLE = (
    "data", "column", "probabilities", "decimal", "sheet", "layout", "items", "dayfirst", "feature", "known",
    "censored", *_RECORDS,
)  # fmt: skip
_DAY = ("given", "window")
_SMPS = ("samples", "stoch")
_PYOMO = ("first_stage", "builder", "instance")
_IMPLIED_MODULES = {
    "--smps-dir": "mpisppy.problem_io.smps_module",
    "--mps-files-directory": "mpisppy.problem_io.mps_module",
}


def _early_flags(words: list[str]) -> Arguments:
    """Those that decide how MODEL is loaded. The others cannot be read before its own flags are known."""
    parser = Parser(add_help=False)
    parser.add_argument("--uncertain", action="append", nargs="?")
    for flag in ("--module-name", "--scenario-tree", "--builder", "--data", *_IMPLIED_MODULES):
        parser.add_argument(flag, nargs="?")
    return vars(parser.parse_known_args(words)[0])


def _led_by_model(words: list[str], early: Arguments, parser: Parser) -> list[str]:
    """The words with MODEL first. As for mpi-sppy's driver, a flag may name it."""
    if words and not words[0].startswith("-"):
        return words
    implied = [module for flag, module in _IMPLIED_MODULES.items() if flag[2:].replace("-", "_") in early]
    if name := early.get("module_name") or next(iter(implied), None):
        return [f"{name}.py" if Path(f"{name}.py").is_file() else name, *words]
    name = parser.parse_known_args(words)[0].model
    at = len(words) - 1 - words[::-1].index(name)
    return [name, *words[:at], *words[at + 1 :]]


def _censored(values: list[str]) -> Censored:
    """One header, several, or PARAM=HEADER for each."""
    with_names = ["=" in value for value in values]
    if all(with_names):
        return dict(flat(map(pairs, values)))
    if any(with_names):
        raise OptionError("Give every --censored as PARAM=HEADER, or every one as a header alone.")
    headers = flat(map(names, values))
    return headers[0] if len(headers) == 1 else headers


def _support_by_name(arguments: Arguments) -> dict[str, tuple[list[float], list[float]]]:
    if "support" in arguments:
        raise OptionError("Give --support or --support-of, and not both.")
    try:
        return {name: (numbers(lower), numbers(upper)) for name, lower, upper in arguments.pop("support_of")}
    except ValueError as error:
        raise OptionError(f"--support-of takes a name and two numbers, such as demand 0 inf ({error}).") from None


class Source:
    """What MODEL names, and the command's `arguments`."""

    def __init__(self, words: list[str], parser: Parser) -> None:
        early = _early_flags(words)
        self.name, *words = _led_by_model(words, early, parser)
        path = Path(self.name)
        self._is_tree = "scenario_tree" in early or (path / "ReferenceModel.py").is_file()
        named = path.exists() or any(path.with_name(path.name + suffix).exists() for suffix in SUFFIXES["core"])
        self._is_smps = named and path.suffix != ".py" and not (path / "__init__.py").exists() and not self._is_tree
        if not named and ("/" in self.name or path.suffix.lower() in (".py", ".cor", ".mps")):
            raise DataError(f"Cannot read {path}: there is no such file. Check the path.")
        if path.suffix.lower() in (".csv", ".xlsx", ".parquet"):
            raise OptionError(f"{path} is a table, and not a model. Name the model's file, and add --data {path}.")
        self.module = self._sppy = None
        if not (self._is_smps or self._is_tree):
            uncertain = [] if "builder" in early else list(filter(None, early.get("uncertain", ())))
            self.module = imported(self.name, uncertain)
            has_other_way = "builder" in early or ("data" in early and hasattr(self.module, "model"))
            if is_sppy_module(self.module) and not has_other_way:
                self._sppy = SppyModule(self.name, self.module)
                words = self._sppy.without_own_flags(words)
        parsed, unknown = parser.parse_known_args([self.name, *words])
        self.arguments, known = vars(parsed), list(parser._option_string_actions)
        if "support_of" in self.arguments:
            self.arguments["support"] = _support_by_name(self.arguments)
        if self._sppy is not None:
            unknown, more = self._sppy.take_driver_flags(self.arguments, unknown)
            known += more
        self._marks = take_marks(self.arguments)
        for word in unknown[:1]:
            if not word.startswith("-"):
                raise OptionError(f"{word} belongs to no option. To give an option several values, repeat its flag.")
            flag = word.partition("=")[0]
            raise OptionError(f"Unknown option {flag}. {checks.suggestion(flag, known)}")

    @property
    def is_distribution(self) -> bool:
        """Whether the scenarios are stated as the distribution itself, and not as a sample of it."""
        return self._is_tree or (self._is_smps and "samples" not in self.arguments)

    def _refuse(self, what: str, *names: str) -> None:
        for name in given(self.arguments, *names):
            raise OptionError(
                f"--{name.replace('_', '-')} does not apply to {self.name}, which is {what}. Leave it out."
            )

    def attribute(self, name: str, what: str) -> Any:
        if not hasattr(self.module, name):
            raise ModelError(f"{self.name} defines no `{name}`. It must be {what}.")
        return getattr(self.module, name)

    @property
    def day(self) -> dict[str, str] | None:
        """The features of the period to decide for."""
        return dict(flat(self.arguments["given"])) if "given" in self.arguments else None

    def problem(self) -> Problem:
        """With features, it is that of the given period, or of the table's first period without outcomes."""
        problem, window = self.history(), self.arguments.get("window")
        history = history_of(problem)
        is_for_a_day = history is not None and bool(history.needs) and history.table.upcoming is not None
        if isinstance(problem, ObservedProblem) and (is_for_a_day or given(self.arguments, *_DAY)):
            return problem.given(self.day, window=window)
        self._refuse("not a table's problem", *_DAY)
        return problem

    def history(self) -> Problem:
        """The problem with all its observations as they happened."""
        return marked(self._as_written(), self._marks)

    def _as_written(self) -> Problem:
        arguments = self.arguments
        if self._is_smps:
            self._refuse("an SMPS problem", *_TABLE, *_PYOMO, "uncertain", "support", "num_scens")
            return read_smps(self.name, **given(arguments, *_SMPS, "time", "seed"))
        self._refuse("not an SMPS problem", *_SMPS)
        if self._sppy is not None:
            self._refuse("an mpi-sppy module", *_TABLE, *_PYOMO, "time")
            return self._sppy.problem(arguments)
        self._refuse("not an mpi-sppy module", "num_scens")
        if self._is_tree:
            self._refuse("a PySP model", *_TABLE, *_PYOMO, "time")
            return read_pysp(self.name, **given(arguments, "scenario_tree", "uncertain", "support"))
        problem = self._from_builder() if "builder" in arguments else self._annotated()
        if "data" not in arguments:
            self._refuse("given no --data", *_TABLE, "time")
            return problem
        return problem.with_data(**self._table_keywords())

    def _table_keywords(self) -> Arguments:
        arguments, files = self.arguments, self.arguments["data"]
        keywords = given(arguments, "probabilities", "decimal", "sheet", "layout", "time", "dayfirst", *_RECORDS)
        keywords["data"] = files[0] if len(files) == 1 else files
        if "column" in arguments:
            keywords["columns"] = dict(arguments["column"])
        if "censored" in arguments:
            keywords["censored"] = _censored(arguments["censored"])
        for flag, keyword in (("items", "items"), ("feature", "features"), ("known", "known")):
            if flag in arguments:
                keywords[keyword] = flat(arguments[flag])
        return keywords

    def problem_and_data(self) -> tuple[Problem, Arguments]:
        """The problem without --data, and that file as `evaluate`'s keywords: its rows may leave the support."""
        if "data" not in self.arguments or given(self.arguments, "feature", "known", *_DAY):
            return self.problem(), {}
        bare = copy.copy(self)
        bare.arguments = {name: value for name, value in self.arguments.items() if name not in (*_TABLE, "time")}
        return bare.history(), self._table_keywords()

    def _from_builder(self) -> ObservedProblem:
        self._refuse("given a --builder", "instance")
        name = self.arguments["builder"]
        if not hasattr(self.module, name):
            known = [key for key, each in vars(self.module).items() if callable(each) and _is_own(each, self.module)]
            raise ModelError(f"{self.name} defines no function `{name}`. {checks.suggestion(name, known)}")
        if "first_stage" not in self.arguments:
            raise OptionError("--builder needs the variables that are decided first. Pass --first-stage NAME.")
        return from_builder(getattr(self.module, name), **given(self.arguments, "first_stage", "uncertain", "support"))

    def _model(self) -> Any:
        """`model`, or else the file's only Pyomo model, whatever it is called."""
        kinds = pyo.ConcreteModel, pyo.AbstractModel
        models = {id(each): each for each in vars(self.module).values() if isinstance(each, kinds)}
        if len(models) == 1 and not hasattr(self.module, "model"):
            return models.popitem()[1]
        return self.attribute("model", "a Pyomo model; or name a function that builds one with --builder")

    def _annotated(self) -> ObservedProblem:
        old = getattr(self.module, "problem", None)
        changes = given(self.arguments, "first_stage", "uncertain", "support", "instance")
        if isinstance(old, ObservedProblem) and not changes:
            return old
        model = old.model if isinstance(old, AnnotatedProblem) and "instance" not in changes else self._model()
        if not isinstance(old, ObservedProblem):
            old = model._ucb_annotation() if hasattr(model, "_ucb_annotation") else getattr(model, "_ucb_problem", None)
        if old is not None and not changes:
            return old
        if isinstance(old, AnnotatedProblem) and "instance" not in changes:
            return marked(self._annotated_again(old, changes), old._marks)
        if not {"first_stage", "uncertain"} <= changes.keys():
            state = "is not annotated. Call pyomo_ucb.annotate on it, or" if old is None else "is annotated anew, so"
            raise ModelError(f"The model in {self.name} {state} pass --first-stage NAME and --uncertain NAME.")
        return marked(annotate(model, **changes), () if old is None else old._marks)

    def _annotated_again(self, old: AnnotatedProblem, changes: Arguments) -> ObservedProblem:
        if "uncertain" in changes:
            return annotate(old.model, **{"first_stage": old.first_stage, **changes})
        kept = {"first_stage": old.first_stage, "uncertain": old.uncertain, "support": old.support, **changes}
        new = annotate(old.model, **kept, predictor=old._predictor)
        new._table = old._table
        return new if "data" in self.arguments else new._with_rows_of(old)


def _is_own(function: Any, module: Any) -> bool:
    return getattr(function, "__module__", None) == module.__name__
