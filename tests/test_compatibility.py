"""What was written against a release, or stored with it, still works.

The files in `stored/` are of released formats. Never write them again: add samples of each new release.
"""

import json
import shutil
import zipfile

import interface
import pytest
from common import ROOT, on_data
from stored_runs import RUNS, STORED, ten_products

import pyomo_ucb as ucb

RELEASES = {"a745c1e": 1, "cd04036": 2}  # each with the format of its checkpoints
# Holding out a third gave a promise that was often false. Every row now serves, unless a share is given.
CORRECTED_DEFAULTS = {("pyomo_ucb.compare", "holdout"): "None"}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def today():
    return interface.describe()


@pytest.fixture(params=RELEASES)
def released(request):
    return json.loads((STORED / f"interface_{request.param}.json").read_text())


def assert_takes(new, old, what):
    """Every call that `old` took means the same to `new`."""
    was_required = {name for name, _, default in old if default is None}
    new = [[name, kind, None if name in was_required else default] for name, kind, default in new]  # it may gain one
    positional = [each for each in old if each[1].startswith("POSITIONAL")]
    assert new[: len(positional)] == positional, what
    assert [each for each in old if each not in new] == [], what
    required = [name for name, kind, default in new if default is None and not kind.startswith("VAR")]
    assert set(required) <= {name for name, _, _ in old}, what


def test_names_stay(released, today):
    assert set(released["names"]) <= set(today["names"])


@pytest.mark.parametrize("part", ["bases", "flags", "plugins"])
def test_base_classes_flags_and_plugin_options_stay(part, released, today):
    for name, listed in released[part].items():
        assert set(listed) <= set(today[part][name]), name


def test_arguments_stay(released, today):
    for name, old in released["arguments"].items():
        old = [[*each[:2], CORRECTED_DEFAULTS.get((name, each[0]), each[2])] for each in old]
        assert_takes(today["arguments"][name], old, name)


def test_members_stay(released, today):
    for owner, members in released["members"].items():
        for name, old in members.items():
            assert_takes(today["members"][owner][name], old, f"{owner}.{name}")


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", RUNS)
def test_finished_checkpoints_give_their_figures(name, release, tmp_path):
    figures = json.loads((STORED / f"figures_{release}.json").read_text())
    shutil.copy(STORED / f"checkpoint_{RELEASES[release]}_{name}.npz", tmp_path / "run")
    for _ in range(2):  # the second time, from whatever the first has written
        assert RUNS[name](checkpoint=tmp_path / "run") == pytest.approx(figures[name], rel=2e-6)


@pytest.mark.parametrize("name", ["validated", "comparison", "cd04036", "cd04036_comparison"])
def test_other_stored_results_open_whole(name):
    content = json.loads((STORED / f"result_1_{name}.json").read_text())
    content = content.get("recommended", content)
    assert ucb.Result.read(STORED / f"result_1_{name}.json").to_dict().items() >= content.items()


@pytest.mark.parametrize("version", RELEASES.values())
@pytest.mark.parametrize("method", ["extensive", "lshaped", "ph"])
def test_stored_checkpoints_resume(method, version, tmp_path):
    problem, steps = ten_products(), []
    shutil.copy(STORED / f"checkpoint_{version}_{method}.npz", tmp_path / "run")
    assert all(name.endswith(".npy") for name in zipfile.ZipFile(tmp_path / "run").namelist())
    result = ucb.solve(problem, ucb.APUB(), method=method, gap=1e-4, checkpoint=tmp_path / "run", progress=steps.append)
    assert steps[0].number >= 3
    assert result.objective == pytest.approx(ucb.Result.read(STORED / "result_1.json").objective, rel=1e-4)


@pytest.mark.parametrize("method", ["lshaped", "ph"])
def test_stored_checkpoints_of_integer_models_resume(method, tmp_path):
    problem = on_data("servers", ROOT / "scenario_trees" / "servers.csv")
    shutil.copy(STORED / f"checkpoint_2_servers_{method}.npz", tmp_path / "run")
    result = ucb.solve(problem, method=method, checkpoint=tmp_path / "run")
    assert result.objective == pytest.approx(ucb.solve(problem, method="extensive").objective, rel=2e-6)


def test_stored_results_open_whole(tmp_path):
    content = json.loads((STORED / "result_1.json").read_text())
    assert ucb.Result.read(STORED / "result_1.json").to_dict().items() >= {**content, "version": 1}.items()
    for changed, message in (
        (json.dumps({**content, "version": 99}), "newer"),
        (json.dumps(content)[:-9], "damaged"),
        ("[]", "damaged"),
    ):
        (tmp_path / "result.json").write_text(changed)
        with pytest.raises(ucb.DataError, match=message):
            ucb.Result.read(tmp_path / "result.json")
