"""The wheel and the sdist, each installed with its dependencies in a new environment outside the checkout."""

import configparser
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from common import ROOT

import pyomo_ucb as ucb
from models import product_mix

pytestmark = pytest.mark.long

ISOLATED = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")}
MAIN_JOB = "solve", "product_mix.py", "--data", "product_mix.csv", "--formulation", "apub"


def run(*words, cwd):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=1800, cwd=cwd, env=ISOLATED)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The wheel is built from the sdist, and so shows what that lacks."""
    folder = tmp_path_factory.mktemp("built")
    shutil.copytree(ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "*.egg-info", "build", "dist"))
    run(sys.executable, "-m", "build", "--outdir", folder, "source", cwd=folder)
    return {"wheel": next(folder.glob("*.whl")), "sdist": next(folder.glob("*.tar.gz"))}


@pytest.fixture(scope="module")
def objective():
    """Of the main job, in this checkout."""

    problem = product_mix.build()._ucb_problem.with_data(ROOT / "scenario_trees" / "product_mix.csv")
    return ucb.solve(problem, ucb.APUB(), certify=False).objective


class Installation:
    def __init__(self, folder: Path) -> None:
        self.folder, self.programs = folder, folder / "environment" / "bin"

    def install(self, *requirements, python=sys.executable):
        run(python, "-m", "venv", "environment", cwd=self.folder)
        self.python("-m", "pip", "install", "--no-compile", *requirements)
        for name in ("models/product_mix.py", "scenario_trees/product_mix.csv", "tests/tour.py"):
            shutil.copy(ROOT / name, self.folder)
        assert self.python("-c", "import pyomo_ucb; print(pyomo_ucb.__file__)").startswith(str(self.folder))

    def python(self, *words):
        return run(self.programs / "python", *words, cwd=self.folder)

    def check_main_job(self, objective, ranks):
        launcher = [self.programs / "mpiexec", "-n", ranks] if ranks > 1 else []
        outputs = "--json", "result.json", "--report", "report.html"
        printed = run(*launcher, self.programs / "pyomo-ucb", *MAIN_JOB, *outputs, cwd=self.folder)
        assert printed.count("With 95% confidence") == 1  # ranks that had not found each other would each print it
        assert json.loads((self.folder / "result.json").read_text())["objective"] == pytest.approx(objective)
        assert "With 95% confidence" in (self.folder / "report.html").read_text()

    def check_tour(self):
        assert "The tour is complete." in self.python("tour.py")


@pytest.fixture
def new(tmp_path):
    yield Installation(tmp_path)
    shutil.rmtree(tmp_path / "environment", ignore_errors=True)  # each takes most of a gigabyte


@pytest.mark.parametrize("kind", ["wheel", "sdist"])
def test_without_mpi(kind, built, new, objective):
    new.install(built[kind])
    assert "mpi4py" not in new.python("-m", "pip", "freeze")
    new.check_main_job(objective, ranks=1)
    if kind == "wheel":
        new.check_tour()


@pytest.mark.parametrize("kind", ["wheel", "sdist"])
def test_with_mpi(kind, built, new, objective):
    new.install(f"{built[kind]}[mpich]")
    new.check_main_job(objective, ranks=2)


def test_the_oldest_versions(built, new, objective):
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    if setup["options"]["python_requires"] != f">=3.{sys.version_info.minor}":
        pytest.skip(f"the oldest versions have wheels for the oldest Python, {setup['options']['python_requires']}")
    ranges = (setup["options"]["install_requires"] + setup["options.extras_require"]["mpich"]).split()
    new.install(built["wheel"], *(each.partition(",")[0].replace(">=", "==") for each in ranges))
    new.check_main_job(objective, ranks=2)
    new.check_tour()


def test_a_newer_python(built, new, objective):
    names = (f"python3.{minor}" for minor in range(30, sys.version_info.minor, -1))
    python = os.environ.get("PYOMO_UCB_PYTHON") or next(filter(None, map(shutil.which, names)), None)
    if python is None:
        pytest.skip("no newer Python is on the PATH, and PYOMO_UCB_PYTHON names none")
    new.install(f"{built['wheel']}[mpich]", python=python)
    new.check_main_job(objective, ranks=2)
    new.check_tour()
