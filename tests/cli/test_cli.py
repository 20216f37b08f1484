import csv
import json
import textwrap

import pytest
from common import ROOT, SMPS, needs_shared, on_data

import pyomo_ucb as ucb

VENDOR = ["models/newsvendor.py", "--data", "scenario_trees/newsvendor.csv"]
CHANCE = ["models.linear_chance", "--data", "scenario_trees/linear_chance.csv"]


@pytest.mark.parametrize(
    ("flags", "formulation"),
    [
        ("", ucb.APUB()),
        ("--formulation saa --method ph --rho 1", ucb.SAA()),
        ("--confidence 0.8 --resamples 100 --seed 3", ucb.APUB(0.8, 100, 3)),
        ("--formulation tro --theta 0.5 --shape kl --radius 0.1", ucb.TRO(0.5, ucb.PhiDivergence("kl", 0.1))),
        (
            "--theta 1 --shape Wasserstein --radius 2 --norm inf --on-sample",
            ucb.TRO(1.0, ucb.Wasserstein(2.0, float("inf"), True)),
        ),
        ("--theta 1 --shape mean_interval --confidence 0.5", ucb.TRO(1.0, ucb.MeanInterval(0.5))),
        ("--formulation robust_saa --test cvm", ucb.RobustSAA("cvm")),
        ("--formulation hoeffding --no-shuffle", ucb.HoeffdingUCB(shuffle=False)),
    ],
    ids=str,
)
def test_solve_equals_the_library(flags, formulation, cli, tmp_path):
    code, out, err = cli("solve", *VENDOR, *flags.split(), "--json", tmp_path / "out.json")
    expected = ucb.solve(on_data("newsvendor", ROOT / VENDOR[2]), formulation)
    saved = ucb.Result.read(tmp_path / "out.json")
    assert (code, err, saved.formulation) == (0, "", repr(formulation))
    assert saved.objective == pytest.approx(expected.objective, rel=2e-6)
    assert str(saved) == out.rstrip("\n")


@pytest.mark.parametrize(
    ("words", "shown"),
    [
        (
            ["solve", *CHANCE, "--formulation", "scenario", "--chance", "within_limit", "--discard", 1],
            "will hold with probability",
        ),
        (["solve", *CHANCE, "--formulation", "validated", "--chance", "within_limit", "--path", "fast"], "chosen"),
        (["solve", *VENDOR, "--formulation", "robust-saa", "--support", "-inf", "inf"], "asymptotic"),
        (
            [
                "solve",
                "mpisppy.tests.examples.farmer",
                "--num-scens",
                3,
                "--formulation",
                "saa",
                "--crops-multiplier",
                2,
            ],
            "WHEAT1",
        ),
        (["sweep", *VENDOR, "--shape", "cvar", "--level", 0.9, "--theta", "0:1:3"], "TRO against theta"),
        (["solve", "mpisppy.tests.examples.apl1p", "--num-scens", 20], "With 95% confidence"),
        (["sweep", *VENDOR], "APUB against confidence"),
        (["evaluate", *VENDOR, "--decision", "order=180"], "95% interval"),
        (["value-of-information", *VENDOR], "EVPI"),
        (["optimum-bound", *VENDOR, "--method", "batching"], "no decision has an expected cost below"),
        (["gap-bound", *VENDOR, "--decision", "order=150", "--coupling", "bonferroni"], "of the best"),
        (["price-of-data", *VENDOR, "--formulation", "robust-saa", "--rows", 3], "One more observation"),
        (["input-uncertainty", *VENDOR, "--decision", "order=150"], "helps most for demand"),
        (["input-uncertainty", *VENDOR, "--decision", "order=150", "--method", "fel"], "the true mean lies between"),
        (["study", VENDOR[0], "--size", 20, "--replications", 3, "--confidence", 0.5, 0.9], "APUB (at 90%)"),
        (["input-uncertainty", *VENDOR, "--decision", "order=150", "--method", "normal"], "lies between"),
        (["optimum-interval", *VENDOR, "--confidence", 0.9], "90%"),
        (["backtest", *VENDOR, "--formulation", "saa,apub", "--start", 55], "APUB (at 95%)"),
        (["compare", *VENDOR, "--folds", 2, "--ordered"], "Recommended"),
    ],
    ids=lambda each: each if isinstance(each, str) else each[0],
)
def test_subcommands(words, shown, cli, tmp_path):
    plot = ["--plot", tmp_path / "out.svg"] if words[0] in ("solve", "sweep", "compare") else []
    files = [word for kind in ("json", "csv", "xlsx") for word in (f"--{kind}", tmp_path / f"out.{kind}")]
    code, out, err = cli(*words, *files, *plot)
    assert (code, shown in out) == (0, True), out + err
    assert json.loads((tmp_path / "out.json").read_text())["version"] == 1
    assert len(list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))) > 1
    assert cli(words[0], "--help")[0] == 0


@needs_shared
def test_smps(cli):
    assert "381.8533" in cli("solve", SMPS / "lands" / "lands.cor")[1]
    code, _, err = cli("solve", SMPS / "ssn")
    assert (code, "--samples" in err) == (2, True)


def test_a_plain_model_and_a_spreadsheet(cli, tmp_path):
    (tmp_path / "plain.py").write_text("from common import vendor\nmodel = vendor()\n")
    (tmp_path / "sales.csv").write_text("sold;share\n3,5;0,2\n9;0,8\n")
    words = ["solve", tmp_path / "plain.py", "--data", tmp_path / "sales.csv", "--formulation", "saa"]
    assert "not annotated" in cli(*words)[2]
    code, out, _ = cli(
        *words,
        *["--first-stage", "order", "--uncertain", "demand", "--column", "demand=sold", "--probabilities", "share"],
    )
    assert (code, "order 9" in " ".join(out.split())) == (0, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["slove"], "Did you mean 'solve'"),
        (["solve", *VENDOR, "--confidense", 0.9], "Did you mean '--confidence'"),
        (["solve", *VENDOR, "--confidence", 95], "confidence=0.95"),
        (["solve", *VENDOR, "--formulation", "saa", "--confidence", 0.9], "--confidence does not apply to saa"),
        (["solve", *VENDOR, "--formulation", "tro"], "needs --theta"),
        (["solve", *VENDOR, "--json", "no/such/folder/out.json"], "Cannot write the --json file"),
        (["solve", *VENDOR, "--csv", VENDOR[2]], "would overwrite"),
        (["solve", VENDOR[0]], "no observations"),
        (["solve", "missing.py"], "no such file"),
        (["solve", "no.such.module"], "no file, folder or importable module"),
        (["solve", "mpisppy.tests.examples.farmer"], "--num-scens"),
        (["solve", "mpisppy.tests.examples.farmer", "--num-scens", 10**9], "past the limit"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_input_exits_2_without_a_traceback(words, message, cli):
    code, out, err = cli(*words)
    assert (code, out, message in err, "Traceback" in err) == (2, "", True, False), err


def test_the_users_own_error_keeps_its_traceback(cli, tmp_path):
    (tmp_path / "broken.py").write_text(textwrap.dedent("rate = 0\nmodel = 1 / rate\n"))
    code, _, err = cli("solve", tmp_path / "broken.py")
    assert (code, err.count("Traceback"), 'broken.py", line 2' in err) == (1, 1, True)
    assert "Traceback" in cli("solve", VENDOR[0], "--debug")[2]


@pytest.mark.parametrize(("flag", "name"), [("--csv", "plan.xlsx"), ("--json", "plan.XLS"), ("--xlsx", "plan.csv")])
def test_a_file_name_of_another_format_is_refused_before_the_solve(flag, name, cli, tmp_path):
    words = "models/newsvendor.py", "--data", "scenario_trees/newsvendor.csv", flag, tmp_path / name
    code, printed, errors = cli("solve", *words)
    assert (code, printed, "xlsx" in errors, (tmp_path / name).exists()) == (2, "", True, False)
