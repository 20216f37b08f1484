"""--help is written without the library, so it is checked against it here."""

import re

import pytest
from common import python

from pyomo_ucb.ambiguity.weights.divergence import KINDS
from pyomo_ucb.assess import bounds
from pyomo_ucb.cli.commands import CALLS
from pyomo_ucb.cli.options import FORMULATIONS, SHAPES
from pyomo_ucb.cli.subcommands import SUBCOMMANDS, parser_of
from pyomo_ucb.formulations.constraints.paths import PATHS
from pyomo_ucb.formulations.constraints.validators import VALIDATORS
from pyomo_ucb.formulations.robust_saa.formulation import TESTS
from pyomo_ucb.inputs.tables import LAYOUTS
from pyomo_ucb.methods.run.options import METHODS

CHOICES = {
    "solve": {
        "formulation": FORMULATIONS, "shape": SHAPES, "kind": KINDS, "test": TESTS, "path": PATHS,
        "validator": VALIDATORS, "layout": LAYOUTS, "method": METHODS,
    },
    "gap-bound": {"method": bounds.METHODS, "coupling": bounds.COUPLINGS},
}  # fmt: skip


@pytest.mark.parametrize(("command", "flag"), [(command, flag) for command in CHOICES for flag in CHOICES[command]])
def test_it_lists_every_choice(command, flag):
    text = parser_of(command)._option_string_actions[f"--{flag}"].help
    assert set(CHOICES[command][flag]) <= set(re.findall(r"[\w-]+", text))


def test_every_subcommand_has_a_call():
    assert list(SUBCOMMANDS) == list(CALLS)


def imported_by(*words):
    done = python("-X", "importtime", *words)
    assert done.returncode == 0, done.stderr
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize("words", [["--help"], ["solve", "-h"]])
def test_it_imports_no_library(words):
    assert imported_by("-m", "pyomo_ucb", *words) & {"pyomo.environ", "numpy"} == set()  # only enough to register


def test_the_package_leaves_the_slow_libraries_until_they_are_needed():
    slow = {"scipy.stats", "scipy.optimize", "scipy.signal", "pandas", "sklearn", "matplotlib", "mpisppy", "jinja2"}
    assert imported_by("-c", "import pyomo_ucb") & {"numpy", "scipy", "highspy"} == set()
    assert imported_by("-c", "from pyomo_ucb import *") & slow == set()
