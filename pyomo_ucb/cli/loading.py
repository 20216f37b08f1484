"""From MODEL and its flags to a problem: a Python file or module, an mpi-sppy module, or SMPS files."""

import argparse
import copy
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from pyomo_ucb import checks
from pyomo_ucb.backends.sppy import import_sppy
from pyomo_ucb.cli.flags import Arguments, Parser, given, numbers, pair
from pyomo_ucb.errors import DataError, ModelError, OptionError
from pyomo_ucb.inputs.models.annotated import AnnotatedProblem, annotate
from pyomo_ucb.inputs.models.creator import from_creator
from pyomo_ucb.inputs.problem import Problem
from pyomo_ucb.inputs.smps import read_smps
from pyomo_ucb.inputs.smps.problem import SUFFIXES
from pyomo_ucb.program.observations import check_count

_TABLE = ("data", "column", "probabilities", "decimal", "sheet")
_SMPS = ("samples", "stoch")


def add_problem_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a Python file or module that defines `model`, an mpi-sppy module, or an SMPS core",
    )
    add = parser.add_argument_group("problem").add_argument
    add("--data", metavar="FILE", help="the observations: CSV, TSV, xlsx or Parquet")
    add("--first-stage", action="append", metavar="NAME", help="for a model that is not annotated; repeatable")
    add("--uncertain", action="append", metavar="NAME", help="a mutable Param; repeatable")
    add("--support", nargs=2, type=numbers, metavar=("LOWER", "UPPER"), help="each a number, or a list: 0,0 20,14")
    add("--column", type=pair, action="append", metavar="PARAM=HEADER", help="repeatable")
    add("--probabilities", metavar="HEADER", help="the column of the rows' probabilities")
    add("--decimal", metavar="MARK", help=". or , where the file leaves that open")
    add("--sheet", help="of a workbook")
    add("--num-scens", type=int, help="for an mpi-sppy module, whose own options are taken too")
    add("--samples", type=int, help="draw this many of an SMPS problem's scenarios")
    add("--stoch", metavar="FILE", help="the SMPS stoch file, where there are several")
    add("--seed", type=int, help="for everything random; by default 0")


class Source:
    """What MODEL names. `extra` are the flags that the parser did not know, and `known` those that it did."""

    def __init__(self, arguments: Arguments, extra: list[str], known: list[str]) -> None:
        self._arguments, self._extra, self._known = arguments, extra, known
        self.name = arguments["model"]
        path = Path(self.name)
        named = path.exists() or any(path.with_name(path.name + suffix).exists() for suffix in SUFFIXES["core"])
        self.is_smps = named and path.suffix != ".py" and not (path / "__init__.py").exists()
        if (
            not self.is_smps
            and not path.exists()
            and ("/" in self.name or path.suffix.lower() in (".py", ".cor", ".mps"))
        ):
            raise DataError(f"Cannot read {path}: there is no such file. Check the path.")
        self.module = None if self.is_smps else _imported(self.name)
        if not hasattr(self.module, "scenario_creator"):
            self._refuse_extra(extra, known)

    @staticmethod
    def _refuse_extra(extra: list[str], known: list[str]) -> None:
        for word in extra[:1]:
            flag = word.partition("=")[0]
            raise OptionError(f"Unknown option {flag}. {checks.suggestion(flag, known)}")

    def _refuse(self, what: str, *names: str) -> None:
        for name in given(self._arguments, *names):
            raise OptionError(
                f"--{name.replace('_', '-')} does not apply to {self.name}, which is {what}. Leave it out."
            )

    def attribute(self, name: str, what: str) -> Any:
        if not hasattr(self.module, name):
            raise ModelError(f"{self.name} defines no `{name}`. It must be {what}.")
        return getattr(self.module, name)

    def problem(self) -> Problem:
        arguments = self._arguments
        if self.is_smps:
            self._refuse("an SMPS problem", *_TABLE, "first_stage", "uncertain", "support", "num_scens")
            return read_smps(self.name, **given(arguments, *_SMPS, "seed"))
        self._refuse("not an SMPS problem", *_SMPS)
        if hasattr(self.module, "scenario_creator") and not ("data" in arguments and hasattr(self.module, "model")):
            self._refuse("an mpi-sppy module", *_TABLE, "first_stage")
            return self._from_creator()
        self._refuse("not an mpi-sppy module", "num_scens")
        self._refuse_extra(self._extra, self._known)
        problem = self._annotated()
        if "data" not in arguments:
            self._refuse("given no --data", *_TABLE)
            return problem
        return problem.with_data(arguments["data"], **self._table_options())

    def _table_options(self) -> Arguments:
        columns = {"columns": dict(self._arguments["column"])} if "column" in self._arguments else {}
        return columns | given(self._arguments, "probabilities", "decimal", "sheet")

    def problem_and_data(self) -> tuple[Problem, Arguments]:
        """The problem without --data, and that file as `evaluate`'s keywords: its rows may leave the support."""
        if "data" not in self._arguments:
            return self.problem(), {}
        data, bare = {"data": self._arguments["data"], **self._table_options()}, copy.copy(self)
        bare._arguments = {name: value for name, value in self._arguments.items() if name not in _TABLE}
        return bare.problem(), data

    def _annotated(self) -> AnnotatedProblem:
        ready = getattr(self.module, "problem", None)
        model = ready.model if isinstance(ready, AnnotatedProblem) else self.attribute("model", "a Pyomo ConcreteModel")
        old = ready if isinstance(ready, AnnotatedProblem) else getattr(model, "_ucb_problem", None)
        changes = given(self._arguments, "first_stage", "uncertain", "support")
        if old is None and not {"first_stage", "uncertain"} <= changes.keys():
            raise ModelError(
                f"The model in {self.name} is not annotated. Call pyomo_ucb.annotate on it, or pass "
                "--first-stage NAME and --uncertain NAME."
            )
        if old is None or "uncertain" in changes:
            return annotate(model, **{"first_stage": old and old.first_stage, **changes})
        if not changes:
            return old
        kept = {"first_stage": old.first_stage, "uncertain": old.uncertain, "support": old.support, **changes}
        rows: Arguments = {} if "data" in self._arguments else {"data": old.data, "probabilities": old.probabilities}
        return annotate(model, **kept, **rows, columns=old._table.columns)

    def _from_creator(self) -> Problem:
        module, arguments = self.module, self._arguments
        config = import_sppy("mpisppy.utils.config").Config()
        with checks.user_code(f"inparser_adder of {self.name}"):
            getattr(module, "inparser_adder", lambda config: None)(config)
        config.num_scens_optional()
        parser = Parser(prog=f"pyomo-ucb solve {self.name}", conflict_handler="resolve", add_help=False)
        config.initialize_argparse(parser)
        shared = [
            f"--{name.replace('_', '-')}={arguments[name]}"
            for name in ("num_scens", "seed")
            if name in arguments and name in config
        ]
        own, extra = parser.parse_known_args([*shared, *self._extra])
        self._refuse_extra(extra, [*self._known, *parser._option_string_actions])
        config.import_argparse(own)
        if config.num_scens is not None:
            check_count(max(config.num_scens, 0))
        elif "inparser_adder" not in vars(module) or not hasattr(module, "scenario_names_creator"):
            raise OptionError(f"{self.name} is an mpi-sppy module. Say how many scenarios to make with --num-scens.")
        with checks.user_code(f"The mpi-sppy module {self.name}"):
            keywords: Arguments = getattr(module, "kw_creator", lambda config: {})(config)
            try:
                names = getattr(module, "scenario_names_creator", lambda n: [f"scen{at}" for at in range(n)])(
                    config.num_scens
                )
            except TypeError:
                if config.num_scens is not None:
                    raise
                raise OptionError(f"Say how many scenarios {self.name} is to make with --num-scens.") from None
        creator = self.attribute("scenario_creator", "a function")
        return from_creator(creator, names, keywords, **given(arguments, "uncertain", "support"))


def _imported(name: str) -> ModuleType:
    """As Python would run it: a file's folder is importable, and so is the working directory."""
    is_file = name.endswith(".py")
    sys.path[:0] = [str(Path(name).resolve().parent)] * is_file + [str(Path.cwd())]
    if name.startswith("mpisppy."):
        import_sppy()
    if is_file:
        stem = Path(name).stem
        spec = importlib.util.spec_from_file_location(stem + "_model" * (stem in sys.modules), name)
    else:
        with checks.user_code(f"Importing {name}"):
            try:
                spec = importlib.util.find_spec(name)
            except (ModuleNotFoundError, ValueError):
                spec = None
    if spec is None or spec.loader is None:
        raise ModelError(f"{name} is no file, folder or importable module. Check the name.")
    if spec.origin and Path(spec.origin).is_file() and b"mpisppy" in Path(spec.origin).read_bytes():
        import_sppy()
    with checks.user_code(name):
        if not is_file:
            return importlib.import_module(name)
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    return module
