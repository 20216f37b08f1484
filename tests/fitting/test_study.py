"""The study of regret measures what it says, and the fit meets its aims on a part of it."""

import numpy as np
import pytest

import pyomo_ucb as ucb
from examples.decisions.__main__ import Store, main, regrets
from examples.decisions.cases import CASES


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.table is None])
def test_each_closed_form_is_its_models_cost(name):
    case = CASES[name]
    rows = case.sample(6, np.random.default_rng(0))
    result = ucb.solve(case.problem(rows))
    assert case.costs(result.first_stage, rows) == pytest.approx(result.costs, rel=1e-6, abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("name", ["budget", "portfolio", "suppliers", "batches"])
def test_the_fit_cuts_the_regret(name):
    store = Store(None)
    smoothed, plain = (regrets(name, 30, label, 20, store) for label in ("Smoothed", "SAA"))
    assert smoothed.min() >= -1e-6 and smoothed.mean() < 0.75 * plain.mean()


@pytest.mark.long
def test_the_command_prints_a_table_and_draws_a_picture(tmp_path, capsys):
    main(["farm", "--replications", "2", "--picture", str(tmp_path / "study.png")])
    assert "| farm | left-skewed yields |" in capsys.readouterr().out
    assert (tmp_path / "study.png").stat().st_size > 10_000
