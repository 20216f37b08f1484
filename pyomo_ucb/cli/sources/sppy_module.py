"""An mpi-sppy module, given the configuration that mpi-sppy's own driver, generic_cylinders, would give it."""

import itertools
import math
import warnings
from types import ModuleType, SimpleNamespace
from typing import Any

from pyomo_ucb import checks
from pyomo_ucb.backends.sppy import import_sppy
from pyomo_ucb.cli.flags import Arguments, Parser, given
from pyomo_ucb.errors import ModelError, OptionError, UserCodeError
from pyomo_ucb.inputs.models.creator import from_creator
from pyomo_ucb.inputs.problem import Problem
from pyomo_ucb.program.data.observations import check_count

_SHARED = ("num_scens", "seed")  # they mean the same to a module as to the command
_CHANGE_THE_TASK = {
    "cvar": "Use --formulation tro --shape cvar.",
    "cc_indicator_var": "Use --formulation scenario --chance CONSTRAINT.",
    "solution_base_name": "Use --json or --csv.",
    **dict.fromkeys(("admm", "stoch_admm", "unpickle_scenarios_dir", "unpickle_bundles_dir"), "Leave it out."),
    **dict.fromkeys(("pickle_scenarios_dir", "pickle_bundles_dir", "write_scenario_lp_mps_files_dir"), "Leave it out."),
}


def is_sppy_module(module: ModuleType | None) -> bool:
    return hasattr(module, "scenario_creator") or hasattr(module, "get_mpisppy_helper_object")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _refusal(name: str) -> OptionError:
    return OptionError(f"{_flag(name)} is a feature of mpi-sppy's own driver. {_CHANGE_THE_TASK[name]}")


def _driver_config(add_own: Any) -> Any:
    """The driver's configuration with the module's options in it, before any command line is read.

    The driver builds it and parses the process's arguments in one call, so this one object is made to skip the parsing.
    """

    def add_options(config: Any) -> None:
        add_own(config)
        idle = dict.fromkeys(("parse_command_line", "checker"), lambda *_: None)
        classes.append(type(config))
        object.__setattr__(config, "__class__", type("Unparsed", (type(config),), {"__slots__": (), **idle}))

    classes: list[type] = []
    config = import_sppy("mpisppy.generic.parsing").parse_args(SimpleNamespace(inparser_adder=add_options))
    object.__setattr__(config, "__class__", classes[0])
    return config


class SppyModule:
    """It takes its own flags out of the command line first, since one may share its name with one of ours."""

    def __init__(self, name: str, module: ModuleType) -> None:
        self._name, self._module = name, module
        with checks.user_code(f"inparser_adder of {name}"):
            self._config = _driver_config(getattr(module, "inparser_adder", lambda config: None))
        self._drivers = set(_driver_config(lambda config: None))
        self._is_count_ours = False  # whether --num-scens was given to a module that does not declare it

    def _parser(self, names: set[str]) -> Parser:
        """For these options of the configuration only."""
        parser = Parser(prog=f"pyomo-ucb solve {self._name}", conflict_handler="resolve", add_help=False)
        self._config.initialize_argparse(parser)
        kept = {f"CONFIGBLOCK.{name}" for name in names}
        parser._actions[:] = [action for action in parser._actions if action.dest in kept]
        for flag, action in list(parser._option_string_actions.items()):
            if action.dest not in kept:
                del parser._option_string_actions[flag]
        return parser

    def without_own_flags(self, words: list[str]) -> list[str]:
        own = set(self._config) - self._drivers - set(_SHARED)
        values, rest = self._parser(own).parse_known_args(words)
        self._config.import_argparse(values)
        for word, following in itertools.pairwise([*rest, "--"]):
            if word == "--cvar" and following.startswith("--"):  # the driver's switch; the command's takes a value
                raise _refusal("cvar")
        return rest

    def take_driver_flags(self, arguments: Arguments, extra: list[str]) -> tuple[list[str], list[str]]:
        """Set the rest of the configuration, and those `arguments` that it implies. Returns unknown and known flags."""
        config = self._config
        self._is_count_ours = "num_scens" in arguments and "num_scens" not in config
        if self._is_count_ours:
            config.num_scens_optional()
        shared = [f"{_flag(name)}={value}" for name, value in given(arguments, *_SHARED).items()]
        values, unknown = self._parser(self._drivers | set(_SHARED)).parse_known_args([*shared, *extra])
        names = [key.partition(".")[2] for key in vars(values) if key.startswith("CONFIGBLOCK.")]
        config.import_argparse(values)
        idle = [name for name in names if not self._translated(name, arguments)]
        if idle and not unknown:
            flags = checks.listing(map(_flag, idle), 12)
            warnings.warn(f"{flags}: passed to the module, but of no effect on the methods here.", stacklevel=1)
        return unknown, [_flag(name) for name in config]

    def _translated(self, name: str, arguments: Arguments) -> bool:
        """Whether this option of the driver has a meaning here, which is then put in `arguments`."""
        value = self._config[name]
        if name in _CHANGE_THE_TASK and value:
            raise _refusal(name)
        if name in ("solver_name", "EF_solver_name") and "highs" not in value:
            arguments.setdefault("solver", value.removesuffix("_persistent"))
        if name == "EF":
            arguments.setdefault("method", "extensive")
        return name in ("solver_name", "EF_solver_name", "EF", "module_name", *_SHARED)

    def problem(self, arguments: Arguments) -> Problem:
        config, helper = self._config, self._module
        if config.get("num_scens") is not None:
            check_count(max(config.num_scens, 0))
        try:
            with checks.user_code(f"The mpi-sppy module {self._name}"):
                if hasattr(helper, "get_mpisppy_helper_object"):
                    helper = helper.get_mpisppy_helper_object(config)
                keywords: Any = getattr(helper, "kw_creator", lambda config: {})(config)
                names = self._names(helper)
        except UserCodeError as error:
            if self._is_count_ours and "num_scens" in str(error).replace("-", "_"):
                raise OptionError(f"{self._name} takes no --num-scens. Leave it out. ({error})") from None
            raise
        if not hasattr(helper, "scenario_creator"):
            raise ModelError(f"The helper object of {self._name} has no scenario_creator. Give it one.")
        return from_creator(helper.scenario_creator, names, keywords, **given(arguments, "uncertain", "support"))

    def _names(self, helper: Any) -> Any:
        factors, count = self._config.get("branching_factors"), self._config.get("num_scens")
        count = math.prod(factors) if factors else count
        try:
            return getattr(helper, "scenario_names_creator", lambda n: [f"scen{at}" for at in range(n)])(count)
        except TypeError:
            if count is not None:
                raise
            raise OptionError(f"Say how many scenarios {self._name} is to make with --num-scens.") from None
