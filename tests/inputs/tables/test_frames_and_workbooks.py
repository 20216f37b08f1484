"""Dataframes of other libraries, workbooks as other programs write them, and what a builder gets."""

import datetime
import re
import sys
import zipfile

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from tabular import DATES, DEMAND, FOODS, LONG, ROWS, WIDE, rows, table

import pyomo_ucb as ucb
from examples.sold_out import shop
from pyomo_ucb.program.data.observations import checked_support

pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")
xlsxwriter = pytest.importorskip("xlsxwriter")
BACKWARDS = {food: WIDE[food].tolist() for food in reversed(FOODS)}


@pytest.mark.parametrize("frame", [pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch])
def test_any_dataframe_is_matched_by_name(frame):
    assert rows(frame(BACKWARDS)) == rows({"demand": frame(BACKWARDS)}) == ROWS
    assert rows([frame(BACKWARDS)] * 2) == ROWS * 2
    assert rows(frame(LONG.to_dict("list"))) == ROWS


def test_the_types_of_a_polars_frame_are_kept():
    days = [datetime.date.fromisoformat(date) for date in DATES]
    frame = pl.DataFrame(BACKWARDS | {"date": days, "shop": pl.Series(["1", "2", "1", "2"], dtype=pl.Categorical)})
    read = table(frame.reverse(), time="date", features=["shop"])
    assert read.rows.tolist() == ROWS and read.features["shop"].tolist() == ["1", "2", "1", "2"]
    assert rows([pl.Series(food, values) for food, values in BACKWARDS.items()]) == ROWS
    assert rows(pl.DataFrame({"demand": [1, None, 3]}), ["demand"], missing="drop") == [[1], [3]]


@pytest.mark.parametrize("frame", [pl.DataFrame, pa.table])
def test_the_given_features_as_any_dataframe(frame):
    heat = np.arange(20.0)
    problem = ucb.annotate(shop(1), "order", "demand", {"demand[1]": 3 * heat, "heat": heat}, features=["heat"])
    assert problem.given(frame({"heat": [7.0]})).data == approx(problem.given({"heat": 7}).data)


def test_parquet_without_pyarrow_says_what_to_install(tmp_path, monkeypatch):
    WIDE.to_parquet(tmp_path / "sales.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ucb.DataError, match=re.escape("pip install 'pyomo_ucb[parquet]'")):
        rows(tmp_path / "sales.parquet")


def doubled(path, boxes, results, formula="=2*A{}", mode="auto"):
    with xlsxwriter.Workbook(path) as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["boxes", "demand"])
        sheet.write_formula("D1", "=1+1", None, 2)
        for row, (count, result) in enumerate(zip(boxes, results, strict=True), 1):
            sheet.write(row, 0, count)
            sheet.write_formula(row, 1, formula.format(row + 1), None, result)
    return path


@pytest.mark.parametrize(
    ("results", "options"),
    [([0, 0, 0], {}), ([2, 4, 0], {}), ([2, 0, 0], {"formula": "=ROUND(2*A{},0)"}), ([0, 0, 0], {"mode": "manual"})],
)
def test_placeholder_zeros_are_refused(results, options, tmp_path):
    with pytest.raises(ucb.DataError, match="formula.*never computed"):
        rows(doubled(tmp_path / "sales.xlsx", [1, 2, 3], results, **options), ["demand"])


def test_zeros_that_are_results_are_read(tmp_path):
    assert rows(doubled(tmp_path / "a.xlsx", [0, 0, 3], [0, 0, 6]), ["demand"]) == [[0], [0], [6]]
    assert rows(doubled(tmp_path / "b.xlsx", [1, 2, 3], [0, 1, 2], "=A{}-1"), ["demand"]) == [[0], [1], [2]]


@pytest.mark.parametrize("kind", ["xlsx", "xls"])
def test_dates_that_count_from_1904(kind, tmp_path):
    serials = (pd.to_datetime(DATES) - pd.Timestamp("1904-01-01")).days.tolist()
    path = tmp_path / f"sales.{kind}"
    book = xlsxwriter.Workbook(path, {"date_1904": True}) if kind == "xlsx" else pytest.importorskip("xlwt").Workbook()
    sheet = book.add_worksheet() if kind == "xlsx" else book.add_sheet("Sales")
    for row, cells in enumerate([("date", "demand"), *zip(serials, serials, strict=True)]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    if kind == "xlsx":
        book.close()
    else:
        book.dates_1904 = True
        book.save(path)
    read = table(path, ["demand"], time="date")
    assert read.times.astype("datetime64[D]").astype(str).tolist() == DATES
    assert read.rows[:, 0].tolist() == serials


def test_strict_open_xml(tmp_path):
    WIDE.to_excel(tmp_path / "usual.xlsx")
    with zipfile.ZipFile(tmp_path / "usual.xlsx") as usual, zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict:
        for name in usual.namelist():
            content = usual.read(name)
            for part in (b"spreadsheetml", b"officeDocument", b"drawingml"):
                content = content.replace(b"schemas.openxmlformats.org/%s/2006" % part, b"purl.oclc.org/ooxml/" + part)
            strict.writestr(name, content)
    assert rows(tmp_path / "strict.xlsx") == ROWS


@pytest.mark.parametrize(
    "options", [{}, {"layout": "series"}, {"layout": "series", "uncertain": "price", "time": "at"}]
)
def test_a_builder_gets_an_hourly_series_as_one_vector(options):
    def build(row):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(1, 2))
        m.cost = pyo.Objective(expr=m.x * sum(hour * price for hour, price in enumerate(row["price"])))
        return m

    prices = np.random.default_rng(0).uniform(10, 90, (4, 24))
    series = pd.DataFrame({"at": pd.date_range("2025-01-06", periods=96, freq="h"), "price": prices.ravel()})
    assert ucb.solve(ucb.from_builder(build, "x", series, **options)).costs == approx(prices @ np.arange(24))


def test_support_by_name():
    names, anywhere = [*DEMAND, "price"], (np.full(4, -np.inf), np.full(4, np.inf))
    lower, upper = checked_support({"demand[lamb]": (1, 50), "demand": (0, 20), "price": (2, None)}, names, anywhere)
    assert lower.tolist() == [0, 1, 0, 2] and upper.tolist() == [20, 50, 20, np.inf]
    with pytest.raises(ucb.DataError, match="Did you mean 'demand'"):
        checked_support({"demnd": (0, 1)}, names, anywhere)
