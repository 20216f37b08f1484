"""The installed package, the examples, and the files that the samplers generate."""

import shutil

import pandas as pd
import pytest
from common import ROOT, SHARED, needs_shared, python

from scenario_trees import generate


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.long)])
def test_an_installed_copy_runs_outside_the_checkout(source, tmp_path):
    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    wanted = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "*.egg-info", "build"))
        built = python("-m", "pip", "wheel", "--no-deps", "-w", tmp_path, tmp_path / "source", PYTHONPATH="")
        assert built.returncode == 0, built.stderr
        wanted = next(tmp_path.glob("*.whl"))
    site = tmp_path / "site"
    installed = python("-m", "pip", "install", "--no-deps", "--target", site, wanted, PYTHONPATH="")
    assert installed.returncode == 0, installed.stderr
    assert sorted(each.name.partition("-")[0] for each in site.iterdir()) == ["bin", "pyomo_ucb", "pyomo_ucb"]
    (tmp_path / "mix.py").write_text((ROOT / "models" / "product_mix.py").read_text() + "print(ucb.__file__)\n")
    words = "solve", "mix.py", "--data", ROOT / "scenario_trees" / "product_mix.csv", "--report", "report.html"
    done = python(site / "bin" / "pyomo-ucb", *words, cwd=tmp_path, PYTHONPATH=str(site))
    assert (done.returncode, done.stdout.startswith(str(site))) == (0, True), done.stderr
    assert "With 95% confidence" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("name", generate.SIZES)
def test_scenario_files_are_what_their_samplers_draw(name):
    pd.testing.assert_frame_equal(pd.read_csv(ROOT / "scenario_trees" / f"{name}.csv"), generate.table(name), atol=2e-4)


def test_the_spreadsheet_is_what_its_sampler_draws():
    stored = pd.read_excel(ROOT / "scenario_trees" / "restaurant.xlsx", engine="openpyxl")
    pd.testing.assert_frame_equal(stored, generate.restaurant_days(), check_dtype=False)


@needs_shared
def test_the_restaurant_example():
    done = python("-m", "examples.restaurant", SHARED / "data" / "tables" / "yaz_target.csv")
    assert done.stdout.count("prepare[") == 7, done.stderr
    assert "the expected profit is at least" in done.stdout


def test_the_studies_run():
    done = python("-m", "examples.published", "--replications", 2, "table_4_1", "table_4_9", "table_3_1", "tables_5")
    assert done.stdout.count("\nTable") == 4, done.stderr


@pytest.mark.long
def test_the_studies_of_bounds_run():
    done = python("-m", "examples.published_bounds", "--replications", 4, timeout=900)
    assert done.stdout.count("\n|---|") == 8, done.stderr


def test_importing_the_package_registers_every_plugin():
    script = """
import pyomo_ucb, pyomo.environ as pyo
before = {name: pyo.TransformationFactory.doc(name) for name in pyo.TransformationFactory if name.startswith("ucb.")}
assert "data" in pyo.TransformationFactory.get_class("ucb.apub").CONFIG and pyo.SolverFactory("ucb").available()
assert all(isinstance(pyo.TransformationFactory(name), pyo.Transformation) for name in before)
assert before == {name: pyo.TransformationFactory.doc(name) for name in pyo.TransformationFactory if "ucb." in name}
"""
    done = python("-c", script)
    assert done.returncode == 0, done.stderr
