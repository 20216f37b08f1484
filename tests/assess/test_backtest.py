"""`backtest`, against a walk that is written out by hand."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import weeks
from common import ROOT, SHARED, needs_shared
from pytest import approx

import pyomo_ucb as ucb
from examples import bikes, restaurant
from pyomo_ucb.assess.backtest.decider import Decider

FORMULATIONS = [ucb.SAA(), ucb.TRO(0.3, ucb.CVaR(0.8))]


@pytest.mark.parametrize(("window", "every"), [(None, 1), (15, 1), (15, 4)])
def test_each_day_is_the_newsvendors_order_from_earlier_days(window, every):
    days = weeks.days(70)
    demand = days.demand.to_numpy()
    found = ucb.backtest(weeks.annotated(days, features=[]), ucb.SAA(), 20, window, every)
    stops = 20 + np.arange(50) // every * every
    orders = np.array([weeks.best_order(demand[stop - (window or stop) : stop]) for stop in stops])
    assert [each["order"] for each in found.decisions] == approx(orders)
    assert found.costs == approx(weeks.cost(orders, demand[20:]))
    assert found.beside["decided once"] == approx(weeks.cost(orders[0], demand[20:]))
    assert found.beside["hindsight"] == approx(demand[20:])
    assert found.next_decision["order"] == approx(weeks.best_order(demand[-(window or 70) :]))
    assert (found.mean, found.kept) == (approx(found.costs.mean()), np.mean(found.costs <= found.limits + 1e-6))


@pytest.mark.parametrize("make", [weeks.annotated, weeks.built])
def test_a_day_with_features_is_what_given_would_have_decided(make):
    days = weeks.days(36)
    for found, formulation in zip(ucb.backtest(make(days), FORMULATIONS, 32, 28), FORMULATIONS, strict=True):
        day = {"date": days.date[34], "temperature": days.temperature[34]}
        alone = ucb.solve(make(days[6:34]).given(day), formulation, certify=False)
        assert found.decisions[2] == approx(alone.first_stage, rel=1e-4)
        assert found.times[2] == "2024-02-04"


def test_changing_a_row_changes_nothing_that_was_decided_or_announced_before():
    days = weeks.days(90)
    changed = days.copy()
    changed.loc[60, "demand"] = 900
    changed.loc[61:, "temperature"] = -40.0
    one, other = (ucb.backtest(weeks.annotated(each), start=30, window=30) for each in (days, changed))
    assert (one.decisions[:31], one.limits[:31].tolist()) == (other.decisions[:31], other.limits[:31].tolist())
    assert one.decisions[31] != other.decisions[31]
    assert one.mean < one.beside["without features"].mean() - 20


@pytest.mark.parametrize("jump", [150, -80])
def test_the_limits_are_kept_through_a_break_in_level(jump):
    days = weeks.days(520, seed=3)
    days.loc[300:, "demand"] += jump
    assert ucb.backtest(weeks.annotated(days, features=[]), start=120, window=120).kept == approx(0.95, abs=0.02)


@pytest.mark.long
@needs_shared
def test_the_real_tables_earn_what_the_prototype_did():
    tables = SHARED / "data" / "tables"
    foods = [tables / "yaz_data.csv", tables / "yaz_target.csv"]
    problems = {
        811: restaurant.problem.with_data(foods, time="date", features=restaurant.FEATURES),
        10_800: bikes.problem.with_data(tables / "bike_day.csv", time="dteday", features=bikes.FEATURES),
    }
    for least, problem in problems.items():
        found = ucb.backtest(problem, ucb.SAA(), start=120, window=120)
        assert (found.mean >= least, found.kept) == (True, approx(0.95, abs=0.02))
        assert np.mean(found.costs >= found.limits - 1e-6) == found.kept  # a maximiser's limits are lower ones


@pytest.mark.parametrize(
    ("times", "period"),
    [
        (pd.bdate_range("2024-01-01", periods=8), "day"),
        (pd.date_range("2024-01-01", periods=8, freq="MS"), "month"),
        (pd.date_range("2024-01-01", periods=8, freq="14D"), "period"),
        (range(8), "week"),
    ],
)
def test_the_text_names_the_real_period(times, period):
    table = weeks.days(8).assign(week_of_sale=times).drop(columns="date")
    found = ucb.backtest(weeks.annotated(table, time="week_of_sale", features=[]))
    assert (f"on 4 {period}s" in str(found), len(found.to_frame("days"))) == (True, 4)


def test_dates_in_no_order_are_refused():
    with pytest.raises(ucb.DataError, match="time='date'"):
        ucb.backtest(weeks.annotated(weeks.days(20).sample(frac=1, random_state=0), time=None, features=[]))


def test_later_periods_do_not_leak_in_through_imputation():
    days = weeks.days(30).assign(sold_out=lambda frame: frame.demand > 150)
    days = days.assign(demand=days.demand.clip(upper=150))
    changed = days.assign(demand=days.demand.mask(days.index >= 27, 400))
    one, other = (
        ucb.backtest(weeks.annotated(each, features=[], censored="sold_out"), start=26) for each in (days, changed)
    )
    assert (one.decisions[:2] == other.decisions[:2], one.decisions[3] != other.decisions[3]) == (True, True)
    assert "judged on estimates" in other.notes[0] + one.notes[0]


def test_every_solve_has_the_users_options_and_one_clock(monkeypatch):
    runs, solve = [], ucb.SAA._solve
    monkeypatch.setattr(ucb.SAA, "_solve", lambda self, program, run: runs.append(run) or solve(self, program, run))
    ucb.backtest(weeks.annotated(weeks.days(8), features=[]), method="lshaped", gap=1e-3, time_limit=1e4)
    assert {(run.options.method, run.options.gap, id(run.clock)) for run in runs} == {
        ("lshaped", 1e-3, id(runs[0].clock))
    }
    assert len(runs) == 1 + 2 * 4 + 1  # the first decision, each period's and its hindsight, and the next


def test_a_checkpoint_of_release_cd04036_is_resumed(monkeypatch, tmp_path):
    problem = weeks.annotated(weeks.days(50), features=[])
    fresh = ucb.backtest(problem, start=10, window=10)
    monkeypatch.delattr(Decider, "evaluate")  # no period is solved again
    stored = shutil.copy(ROOT / "tests" / "stored" / "backtest_cd04036.npz", tmp_path)
    resumed = ucb.backtest(problem, start=10, window=10, checkpoint=stored)
    assert resumed.to_frame().drop(columns="time").values == approx(fresh.to_frame().drop(columns="time").values)


def test_compare_scores_a_problem_with_time_by_backtest():
    problem = weeks.annotated(weeks.days(45))
    friday = ucb.compare(problem.given({"weekday": "Fri", "temperature": 10}), [ucb.APUB()])
    plain = ucb.compare(problem, [ucb.APUB()])
    assert (friday.scored_by, plain.scored_by) == ("backtest", "backtest")
    assert friday.rows[0]["validated"] < plain.rows[0]["validated"]
    assert friday.first_stage["order"] == approx(165, abs=10)


def test_the_command_prints_saves_draws_and_reports(cli, tmp_path):
    weeks.days(50).to_excel(tmp_path / "days.xlsx", index=False)
    (tmp_path / "shop.py").write_text("import weeks\nmodel = weeks.shop()\n")
    words = [tmp_path / "shop.py", "--first-stage", "order", "--uncertain", "demand", "--data", tmp_path / "days.xlsx"]
    words += ["--time", "date", "--feature", "weekday", "temperature", "--given", "weekday=Sat,temperature=20"]
    files = {name: tmp_path / f"out.{end}" for name, end in (("json", "json"), ("report", "html"), ("plot", "png"))}
    code, out, err = cli("backtest", *words, "--start", 30, *(f"--{name}={path}" for name, path in files.items()))
    assert (code, err, "For the next day, the upper limit" in out) == (0, "", True)
    saved = json.loads(files["json"].read_text())
    assert (len(saved["costs"]), saved["next_decision"]["order"]) == (20, approx(204, abs=8))
    assert ("2024-02-19" in files["report"].read_text(), files["plot"].stat().st_size > 10_000) == (True, True)
    code, out, err = cli("solve", *words[:-1], "weekday=Sat", "temperature=90")
    assert (code, (out + err).count("unlike any seen")) == (0, 1)


@pytest.mark.parametrize(
    ("keywords", "message"), [({"start": 20}, "leaves none"), ({"window": 0}, "window"), ({"start": 2}, "at least 5")]
)
def test_refusals(keywords, message):
    with pytest.raises(ucb.Error, match=message):
        ucb.backtest(weeks.annotated(weeks.days(20)), **keywords)
