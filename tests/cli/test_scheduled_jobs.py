"""The guards, the outputs and the what-if flags."""

import logging
import sys
import tempfile

import openpyxl
import pandas as pd
import pytest

import pyomo_ucb as ucb
from pyomo_ucb.cli import running
from pyomo_ucb.cli.plans import plans_of

VENDOR = ["models/newsvendor.py", "--data", "scenario_trees/newsvendor.csv"]
MIX = ["models/product_mix.py", "--data", "scenario_trees/product_mix.csv"]


def outputs(folder, *names):
    files = {name: folder / f"out.{'html' if name == 'report' else name}" for name in names}
    return files, [word for name, path in files.items() for word in (f"--{name}", path)]


def test_a_good_run_passes_both_guards(cli):
    code, _, err = cli("decide", *VENDOR, "--require-certificate", "--require-gap", 0.01)
    assert (code, err) == (0, "")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--formulation saa --require-certificate", "SAA() has none of its own"),
        ("--no-certify --method lshaped --max-iterations 1 --require-gap 1e-4", "status is iteration_limit"),
    ],
)
def test_a_poor_run_writes_everything_and_exits_with_3(flags, cause, cli, tmp_path):
    files, words = outputs(tmp_path, "json", "csv", "xlsx")
    code, out, err = cli("solve", *MIX, *flags.split(), *words)
    assert (code, len(err.splitlines())) == (3, 1)
    assert cause in err
    assert "Decision" in out
    assert all(path.stat().st_size for path in files.values())


def test_the_cause_is_the_reason_for_withholding_the_certificate(cli, tmp_path):
    column = pd.read_csv("scenario_trees/newsvendor.csv").columns[0]
    pd.DataFrame({column: [50.0] * 20}).to_csv(tmp_path / "flat.csv", index=False)
    code, _, err = cli("decide", VENDOR[0], "--data", tmp_path / "flat.csv", "--require-certificate")
    assert code == 3
    assert "alike" in err


def test_a_bad_guard_is_refused_before_solving(cli):
    assert cli("solve", *VENDOR, "--require-gap", -1)[:2] == (2, "")


def test_a_failed_output_does_not_stop_the_others(cli, tmp_path, monkeypatch):
    lost = tmp_path / "lost"
    lost.mkdir()
    unmet = running.unmet
    monkeypatch.setattr("pyomo_ucb.cli.running.unmet", lambda *given: lost.rmdir() or unmet(*given))  # after the solve
    files, words = outputs(tmp_path, "csv", "xlsx")
    code, out, err = cli("solve", *VENDOR, "--no-certify", "--json", lost / "out.json", *words)
    assert (code, "out.json" in err, "Decision" in out) == (2, True, True)
    assert all(path.exists() for path in files.values())


def test_the_command_leaves_the_process_as_it_was(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", None)

    def state():
        return sys.stdout, sys.stdout.errors, logging.getLogger("pyomo").level, logging.root.manager.disable

    before = state()
    assert cli("solve", *VENDOR, "--no-certify", "--json", tmp_path / "out.json")[0] == 0
    assert state() == before
    assert [path.name for path in tmp_path.iterdir()] == ["out.json"]


def test_values_make_up_one_plan_until_a_name_comes_again():
    assert plans_of(["x[a,b]=1", "y=2", "x[a,b]=3,y=4e1", "old.json"]) == [
        {"x[a,b]": "1", "y": "2"},
        {"x[a,b]": "3", "y": "4e1"},
        "old.json",
    ]


def test_two_decisions_are_compared(cli, tmp_path):
    assert cli("solve", *VENDOR, "--formulation", "saa", "--xlsx", tmp_path / "best.xlsx")[0] == 0
    (name, best), *_ = list(openpyxl.load_workbook(tmp_path / "best.xlsx")["Decision"].values)[1:]
    twice = cli("evaluate", *VENDOR, "--decision", tmp_path / "best.xlsx", "--decision", f"{name}=1")
    against = cli("evaluate", *VENDOR, "--decision", f"{name}={best}", "--against", f"{name}=1")
    assert twice[0] == 0
    assert "The saving is certified" in twice[1]
    assert twice[1].startswith(against[1].rstrip())


def test_fix_start_duals_and_no_fallback(cli, tmp_path):
    flags = "--formulation saa --method lshaped --no-fallback --fix make[1]=5 --start make[2]=3 --duals --table duals"
    files, words = outputs(tmp_path, "json", "csv")
    code, out, _ = cli("solve", *MIX, *flags.split(), *words)
    result = ucb.Result.read(files["json"])
    assert (code, result.first_stage["make[1]"]) == (0, 5)
    assert [stage.method for stage in result.stages] == ["start", "lshaped"]
    assert dict(pd.read_csv(files["csv"])[["constraint", "dual"]].to_numpy()) == pytest.approx(result.duals)
    assert all(name in out for name in result.duals)
