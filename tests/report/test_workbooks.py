import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from common import vendor_problem

import pyomo_ucb as ucb
from pyomo_ucb.report.excel import xlsx

ITEMS = ["=1+1", "#N/A", "@x", "bell\x07", "007"]
DAYS = pd.DataFrame(
    {"date": pd.date_range("2024-01-01", periods=30), "demand": np.random.default_rng(0).gamma(9, 2, 30)}
)


def sheets_of(outcome, path):
    outcome.to_excel(path)
    return pd.read_excel(path, sheet_name=None, dtype=object, keep_default_na=False, engine="calamine")


@pytest.fixture(scope="module")
def result():
    m = pyo.ConcreteModel()
    m.demand, m.short = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0, None))
    m.order = pyo.Var(ITEMS, bounds=(1, 2))
    m.duals = pyo.Var(["north", "south"], ["=a", "b"], bounds=lambda m, _, to: (3, 3) if to == "b" else (0, 0))
    m.add_component("a/very:long*name?that[no]sheet can have", long := pyo.Var([1], bounds=(0, 0)))
    m.cover = pyo.Constraint(expr=sum(m.order.values()) + m.short >= m.demand)
    m.penalty = pyo.Expression(expr=4 * m.short)
    m.cost = pyo.Objective(expr=sum(m.order.values()) + m.penalty)
    return ucb.solve(ucb.annotate(m, [m.order, m.duals, long], [m.demand], DAYS, time="date"), ucb.APUB())


def test_a_results_workbook(result, tmp_path):
    sheets = sheets_of(result, tmp_path / "out.xlsx")
    assert list(sheets)[:4] == ["Summary", "Decision", "order", "duals (variable)"]
    summary = dict(sheets["Summary"].to_numpy())
    assert summary["Certified value"] == pytest.approx(result.certificate.value, rel=1e-14)
    assert summary["Conclusion"] == result.certificate.promise
    assert sheets["Decision"].value.tolist() == pytest.approx(list(result.first_stage.values()))
    assert sheets["duals (variable)"].to_dict("list") == {"duals": ["north", "south"], "=a": [0, 0], "b": [3, 3]}
    assert sheets["Duals"].dual[0] == pytest.approx(result.duals["cover"])
    observations, penalty = sheets["Observations"], 4 * np.maximum(DAYS.demand - 10, 0)
    assert observations.penalty.tolist() == pytest.approx(penalty.tolist())
    assert observations.demand.tolist() == pytest.approx(DAYS.demand.tolist())
    assert observations.time[0] == datetime.datetime(2024, 1, 1)
    assert sheets["KPIs"]["mean"][0] == pytest.approx(penalty.mean())


def test_text_stays_text(result, tmp_path):
    found = sheets_of(result, tmp_path / "out.xlsx")["order"].index_1.tolist()
    assert found[:3] + found[4:] == ITEMS[:3] + ITEMS[4:]
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert {cell.data_type for sheet in book for row in sheet.rows for cell in row} <= {"s", "n", "d", "b"}
    assert max(map(len, book.sheetnames)) <= 31
    with zipfile.ZipFile(tmp_path / "out.xlsx") as parts:
        assert not any(b"<f>" in parts.read(name) for name in parts.namelist())


def test_a_saved_result_has_a_workbook(result, tmp_path):
    result.save(tmp_path / "result.json")
    assert {"Decision", "Duals", "Observations"} <= set(
        sheets_of(ucb.Result.read(tmp_path / "result.json"), tmp_path / "out.xlsx")
    )


def test_backtests_and_comparisons_have_workbooks(tmp_path):
    problem = vendor_problem(DAYS, time="date")
    backtest = ucb.backtest(problem, start=25)
    sheets = sheets_of(backtest, tmp_path / "backtest.xlsx")
    assert any(list(sheet.get("cost", ())) == pytest.approx(backtest.costs.tolist()) for sheet in sheets.values())
    comparison = ucb.compare(problem, [ucb.TRO(0.5, ucb.CVaR(0.8))])
    sheets = sheets_of(comparison, tmp_path / "comparison.xlsx")
    assert len(sheets["Formulations"]) == len(comparison.rows)
    assert sheets["Decision"].value[0] == pytest.approx(comparison.recommended.first_stage["order"])


def test_a_table_past_excels_limit_says_that_it_is_cut(result, tmp_path, monkeypatch):
    monkeypatch.setattr(xlsx, "_MOST_ROWS", 11)
    observations = sheets_of(result, tmp_path / "out.xlsx")["Observations"]
    assert len(observations) == 10
    assert "cut short" in observations.columns[-1]
